"""What ``wavefolk train`` keeps of a collection."""

import json
from pathlib import Path

from wavefolk_torch import Archive, parse_notes
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed


def test_recordings_stay_recordings_from_a_folder_and_from_a_checkpoint(wavefolk):
    Path("box").mkdir()
    Path("box/hum.wav").write_bytes(hummed(parse_notes(DEMO_NOTES)))
    for source, saved in (("box", "first.pt"), ("first.pt", "second.pt")):
        run = wavefolk("train", "--data", source, "--checkpoint", saved)
        assert run.code == 0, run.err
        archive = Archive.load(saved)
        assert list(archive.recordings) == [archive.collection[0].id]


def test_a_model_that_cannot_work_is_not_saved(wavefolk, tunes, tmp_path):
    saved = tmp_path / "a.pt"
    run = wavefolk("train", "--data", tunes, "song_scale=phrases", "--checkpoint", saved)
    assert "no phrase marks" in run.err
    assert not saved.exists()


def test_train_takes_the_index_that_a_search_has_cached(wavefolk, tunes, tmp_path, monkeypatch):
    searched = wavefolk("search", tunes, "--notes", "CDEF GABc", "--json")
    with monkeypatch.context() as patch:
        patch.setattr("wavefolk_torch.matching.passages.model.features_of", None)
        run = wavefolk("train", "--data", tunes, "model=passages", "--checkpoint", "a.pt")
    assert run.code == 0
    saved = wavefolk("search", "a.pt", "--notes", "CDEF GABc", "--json")
    assert scores_in(saved.out) == scores_in(searched.out)


def scores_in(output):
    return [(match["id"], match["score"]) for match in json.loads(output)[0]["matches"]]
