import os
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import FIXTURES, tune
from wavefolk_torch import (
    AlignmentModel,
    Archive,
    CheckpointError,
    Classifier,
    DataError,
    PaperModel,
    PassagesModel,
    SettingError,
    discover,
    read_corpus,
)
from wavefolk_torch.archive.search import search_readings
from wavefolk_torch.io.typed import likely_readings
from wavefolk_torch.training.checkpoint import Checkpoint, save_checkpoint


def excerpt(melody, notes, shift=0):
    return tune(melody.pitch[notes] + shift, melody.duration[notes], id="part")


def test_a_match_says_where_and_in_which_key(demo):
    (result,) = Archive(demo[::8]).search(excerpt(demo[48], slice(10, 26), -3), top=2)
    best = result.matches[0]
    assert (best.id, best.transposition, result.weak, len(result.matches)) == (
        demo[48].id,
        3,
        False,
        2,
    )
    ours, theirs = best.passages[0].query, best.passages[0].match
    assert (ours.first_note, ours.last_note, theirs.first_note, theirs.last_note) == (1, 16, 11, 26)
    assert theirs.start == demo[48].onset[10]


def test_swapped_halves_are_two_passages(demo):
    melody = demo[88]
    order = [*range(len(melody) // 2, len(melody)), *range(len(melody) // 2)]
    passages = Archive([melody]).search(excerpt(melody, order))[0].matches[0].passages
    assert sorted(passage.match.first_note for passage in passages) == [1, len(melody) // 2 + 1]


def test_from_start_prefers_the_tune_that_starts_so(demo):
    motif, varied = demo[8].pitch[:16].tolist(), demo[8].pitch[:16] + ([0, 0, 0, 2] * 4)
    inside = tune([*demo[0].pitch, *motif], id="inside")
    archive = Archive([inside, tune([*varied, *demo[16].pitch], id="opens")])
    found = [archive.search(tune(motif), from_start=s)[0].matches[0].id for s in (False, True)]
    assert found == ["inside", "opens"]


def test_a_short_query_says_so(demo):
    with pytest.raises(DataError, match="3 notes are too short"):
        Archive(demo[:4]).search(tune([60, 62, 64]))


def test_the_paper_model_searches_without_labels(demo):
    archive = Archive([melody.replace(family=None) for melody in demo[::4]], PaperModel())
    (result,) = archive.search(demo[8])
    assert (result.matches[0].id, result.matches[0].transposition, result.weak) == (
        demo[8].id,
        0,
        False,
    )


@pytest.mark.parametrize("name", ["passages", "alignment", "learned"])
def test_a_checkpoint_keeps_its_index_and_only_new_tunes_are_indexed(
    name, demo, tmp_path, monkeypatch
):
    from wavefolk_torch.ops.notes import Notes

    models = {"passages": PassagesModel(), "alignment": AlignmentModel()}
    model = models.get(name) or Classifier.load(FIXTURES / "format1-learned.pt").model
    expected = Archive(demo[:30], model).search(demo[31])[0].matches
    Archive(demo[:20], model).save(path := tmp_path / "a.pt")
    packed, pack = [], Notes.pack
    monkeypatch.setattr(
        Notes, "pack", lambda some, device: packed.extend(some) or pack(some, device)
    )
    archive = Archive.load(path)
    archive.add(demo[20:30])
    archive.save(path)
    archive = Archive.load(path)
    assert packed == list(demo[20:30])
    found = archive.search(demo[31])[0].matches
    assert [(m.id, pytest.approx(m.score, abs=1e-4)) for m in found] == [
        (m.id, m.score) for m in expected
    ]


def test_an_index_of_other_melodies_is_refused(demo, tmp_path):
    for name, some in (("a.pt", demo[:5]), ("b.pt", demo[5:10])):
        Archive(some).save(tmp_path / name)
    a, b = (torch.load(tmp_path / name, weights_only=True) for name in ("a.pt", "b.pt"))
    torch.save(a | {"index": b["index"]}, tmp_path / "a.pt")
    with pytest.raises(CheckpointError, match="its index is damaged"):
        Archive.load(tmp_path / "a.pt")


def test_format_2_still_opens_whole():
    archive = Archive.load(FIXTURES / "format2-passages.pt")
    (melody,) = (m for m in archive.collection if m.id == "mscz")
    assert (melody.title, melody.metre, melody.upbeat, melody.bar_lines[:2].tolist()) == (
        "Kite String",
        "3/4",
        1,
        [1, 4],
    )
    best = archive.search(melody)[0].matches[0]
    assert (best.id, best.score) == ("mscz", pytest.approx(1, abs=1e-3))


def test_a_model_of_your_own_can_retrieve(demo):
    class Mine:
        """Finds by the number of notes, and cannot score everything."""

        def fit(self, references, device):
            self.lengths = torch.tensor([len(melody) for melody in references], device=device)

        def score(self, queries):
            raise AssertionError

        def quick(self):
            return self

        def nearest(self, queries, *, at_least=1, groups=None):
            apart = torch.stack([(self.lengths - len(query)).abs() for query in queries])
            return (1 / (1 + apart)).sort(descending=True, stable=True)[::-1]

        def find(self, query, top, from_start=False):
            columns, scores = self.nearest([query])
            return columns[0], scores[0], [None] * top

    melodies = [
        tune(range(40 + i, 40 + i + n)[::-1] if i % 2 else range(40, 40 + n), id=f"m{i}")
        for i, n in enumerate([9, 9, 30, 15, 22])
    ]
    archive = Archive(melodies, Mine())
    assert archive.search(tune([60] * 30), from_start=True)[0].matches[0].id == "m2"
    assert [member.status for member in discover(archive)] == ["proposed", "proposed"] + [
        "alone"
    ] * 3


def test_the_exact_opening_of_a_chant_is_not_weak(data):
    chants = read_corpus(data("traditions/chant-dev.jsonl.gz"))
    chosen = [melody for melody in chants[::40] if len(melody) > 20]
    found = Archive(chants).search([excerpt(melody, slice(16)) for melody in chosen])
    assert np.mean([result.weak for result in found]) <= 0.1


@pytest.mark.parametrize("slip", ["hum.wav", Path("hum.wav"), ["CCGG AAG2"]])
def test_a_path_or_text_in_place_of_a_melody_is_explained(demo, slip):
    archive = Archive(demo[:4])
    for call in (Archive, archive.search, archive.add):
        with pytest.raises(SettingError, match="is no melody or recording"):
            call(slip)
    archive.add(demo[4])
    assert repr(archive) == "Archive('corpus', 5 melodies, model=passages)"


@pytest.mark.skipif(os.name == "nt", reason="links need a privilege on Windows")
def test_a_link_to_a_family_does_not_rename_it(tunes):
    families = Archive.open(tunes).collection.families
    (tunes / "A favourite").symlink_to(tunes / families[-1])
    assert Archive.open(tunes).collection.families == families


def test_a_checkpoint_keeps_what_it_was_trained_on(demo, tmp_path):
    path, training = tmp_path / "a.pt", {"data": "our songs", "epochs": []}
    first = Archive(demo[:4])
    save_checkpoint(path, Checkpoint(first.model, first.collection, training=training))
    with Archive.updating(path) as archive:
        archive.add(demo[4])
    Archive.open(path).save(path)
    saved = Archive.load(path)
    assert (len(saved.collection), saved.store.checkpoint.training) == (5, training)


@pytest.mark.parametrize("chosen", [None, 2])
def test_readings_that_are_searched_together_find_what_each_does_alone(demo, chosen):
    archive, names = Archive(demo[::3]), "C C G G A A G F F E E D D C "
    readings = likely_readings(2 * names)  # some of which play out a repeat
    together = search_readings(archive, readings, chosen=chosen)
    assert len(together) == len(readings) > 2
    assert chosen is None or together[0][0] is readings[chosen]
    for place, (reading, result) in enumerate(together):
        (alone,) = archive.search(reading)
        for ours, theirs in zip(result.matches, alone.matches, strict=True):
            assert (ours.id, ours.score) == (theirs.id, pytest.approx(theirs.score, abs=1e-5))
            assert ours.passages == ([] if place else theirs.passages)


def test_a_match_that_is_too_long_to_trace_has_no_passages(demo, monkeypatch):
    short, long = min(demo, key=len), max(demo, key=len)
    limit = len(short) * len(long)
    monkeypatch.setattr("wavefolk_torch.matching.alignment.vectors._MAX_TRACED_CELLS", limit)
    (found,) = Archive([short, long], AlignmentModel()).search(long)
    assert [(m.id, bool(m.passages)) for m in found.matches] == [(long.id, False), (short.id, True)]


def test_other_errors_in_tracing_a_match_are_raised(demo):
    class Failing(AlignmentModel):
        def correspond(self, query, reference):
            raise DataError("it has no lyrics")

    with pytest.raises(DataError, match="no lyrics"):
        Archive(demo[:2], Failing()).search(demo[0])
