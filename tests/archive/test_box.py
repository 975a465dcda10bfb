"""Recordings as members of a collection."""

from pathlib import Path

import pytest

from tests.audio.made_frames import in_turn, pause, played
from tests.helpers import ROOT
from wavefolk_torch import (
    AlignmentModel,
    Archive,
    Catalogue,
    DataError,
    PaperModel,
    PassagesModel,
    RecordingMatch,
    parse_notes,
)
from wavefolk_torch.audio import reading
from wavefolk_torch.audio.recording import with_notes
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.io.sources import Source


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recorded(id, *parts):
    return with_notes(in_turn(*parts)[0], id, f"{id}.wav")


def opening(melody, notes=24):
    return melody.replace(
        id="opening",
        phrase_end=None,
        **{name: getattr(melody, name)[:notes] for name in ("onset", "duration", "pitch")},
    )


@pytest.fixture(scope="module")
def box(demo):
    return [
        recorded("one", played(demo[0], 2), played(demo[16], 5, key=3)),
        recorded("two", pause(10), played(demo[48], 4, key=-2), played(demo[96])),
    ]


def test_notes_and_a_hum_find_the_recording_and_the_seconds(box, demo):
    hum = recorded("hum", played(opening(demo[48]), 2.5))
    for found in Archive(box).search([opening(demo[48]), hum]):
        best = found.matches[0]
        assert (best.file, best.transposition, found.weak) == ("two.wav", -2, False)
        assert best.seconds.start == pytest.approx(10, abs=1.5)
    assert Archive(box).search(opening(demo[72]))[0].weak


def test_scores_and_recordings_in_one_collection(box, demo):
    archive = Archive([*demo[::8], *box])
    assert {match.id for match in archive.search(demo[16], top=2)[0].matches} == {
        demo[16].id,
        "one",
    }
    assert archive.similar(demo[96].id).matches[0].id == "two"
    assert "two" not in [match.id for match in archive.similar("two", top=99).matches]


@pytest.fixture(scope="module")
def strangers(demo):
    """Three recordings of other families than those of ``demo[:48]``."""
    return [
        recorded(f"tape {first}", *(played(demo[first + step]) for step in (0, 8, 16)))
        for first in (48, 72, 96)
    ]


@pytest.mark.parametrize("notes", [8, 14])
def test_a_few_notes_are_not_found_by_chance_in_three_recordings(strangers, ann, notes):
    queries = [opening(song, notes) for song in ann[::18]]
    beside = Archive([*ann, *strangers]).search(queries, top=1)
    assert sum(isinstance(found.matches[0], RecordingMatch) for found in beside) <= 1
    assert sum(not found.weak for found in Archive(strangers).search(queries, top=1)) <= 2


@pytest.mark.parametrize("model", [PassagesModel, AlignmentModel, PaperModel])
@pytest.mark.parametrize("is_hummed", [False, True])
def test_a_recording_ranks_by_its_lead_among_the_scores_of_any_model(
    strangers, demo, model, is_hummed
):
    def ask(archive, melody):
        query = recorded("hum", played(opening(melody), 2.5)) if is_hummed else opening(melody)
        return archive.search(query, top=3)[0]

    alone, beside = (Archive([*demo[:48], *more], model()) for more in ([], strangers))
    on_tape = ask(beside, demo[72])
    assert (on_tape.matches[0].id, on_tape.weak) == ("tape 72", False)
    assert on_tape.matches[0].score > on_tape.matches[1].score

    before, after = ask(alone, demo[16]), ask(beside, demo[16])
    assert (after.matches, after.weak) == (before.matches, before.weak)


def test_a_larger_box_asks_for_a_larger_lead(box, strangers, demo):
    small, large = (
        Archive(members).search(opening(demo[16]))[0].matches[0]
        for members in (box, [*box, *strangers])
    )
    assert small.id == large.id == "one"
    assert 0.5 < large.score < small.score


def test_frames_last_through_saving_and_every_change(box, demo):
    before = Archive(box).search(opening(demo[48]))
    Archive(box).save("box.pt")
    archive = Archive.load("box.pt")
    assert archive.search(opening(demo[48])) == before
    archive.add([demo[72]])
    archive = Archive(archive, PaperModel(), device="cpu")
    archive = archive.with_melodies(m.replace(id=m.id.upper()) for m in archive.collection)
    assert list(archive.recordings) == ["ONE", "TWO"]
    assert not archive.with_melodies([demo[0].replace(id="ONE")]).recordings


def test_a_member_is_analysed_once_until_its_file_changes(monkeypatch):
    (path := Path("hum.wav")).write_bytes(hummed(parse_notes(DEMO_NOTES)))
    first = reading.read_member(Source.of_file(path))
    path = path.rename("moved.wav")
    with monkeypatch.context() as patch:
        patch.setattr(reading, "analyse", None)
        again = reading.read_member(Source.of_file(path))
    assert (again.fingerprint, again.source) == (first.fingerprint, path.name)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(DataError, match="too short"):
        reading.read_member(Source.of_file(path))


def test_a_stored_checkpoint_with_a_recording_still_opens():
    archive = Archive.load(ROOT / "tests/fixtures/format2-recordings.pt")
    (found,) = archive.search(parse_notes(DEMO_NOTES))
    assert (found.matches[0].file, found.weak) == ("hum.wav", False)
    assert found.matches[0].seconds.start == pytest.approx(0.25, abs=1)


def test_what_a_model_learns_of_weak_evidence_holds_beside_recordings(box, demo):
    class Wary(AlignmentModel):
        def fit_from(self, references, device, index):
            super().fit_from(references, device, index)
            self.weak_lead, self.weak_below = None, 2.0

    members = [*demo[1:4], box[1]]
    assert not Archive(members, AlignmentModel()).search(demo[2])[0].weak
    assert Archive(members, Wary()).search(demo[2])[0].weak


def test_a_server_fits_its_model_before_it_warms_up_on_another_thread(box, demo):
    pytest.importorskip("flask")
    from wavefolk_torch.web.state import ServerState

    archive = Archive([*demo[1:4], box[1]], PaperModel())
    ServerState(Catalogue(archive, "decisions.sqlite"))
    assert archive.written.is_fitted
