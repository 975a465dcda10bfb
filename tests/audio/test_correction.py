import io
from pathlib import Path

import numpy as np
import pytest

from wavefolk_torch import Archive, DataError, parse_notes
from wavefolk_torch.audio.correction import corrected
from wavefolk_torch.audio.recording import listen
from wavefolk_torch.datasets.sounds import hummed
from wavefolk_torch.melody import inter_onsets

RIGHT = "C3 C3 G3 G3 A3 A3 G3:2 F3 F3 E3 E3 D3 D3 C3:2"
SUNG = "C3 C3 E3 E3 F3 F3 E3:2 F3 F3 G3 G3 D3 D3 C3:2"


@pytest.fixture(scope="module")
def clip():
    return listen(Path("hum.wav"), io.BytesIO(hummed(parse_notes(SUNG))))


def words_of(melody):
    """As the page writes them."""
    names = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B"]
    lengths = inter_onsets(melody)
    notes = zip(melody.pitch.tolist(), lengths, strict=True)
    return [f"{names[pitch % 12]}{pitch // 12 - 1}:{length:.2f}" for pitch, length in notes]


def test_unchanged_notes_change_nothing(clip):
    same = corrected(clip, parse_notes(" ".join(words_of(clip.transcription))))
    for ours, theirs in zip(same.notes, clip.notes, strict=True):
        assert np.array_equal(ours, theirs)
    assert np.array_equal(same.frames.pitch, clip.frames.pitch)
    assert np.array_equal(same.frames.salience, clip.frames.salience)


def test_a_correction_finds_the_tune_that_was_meant(clip, demo):
    mended = corrected(clip, parse_notes(RIGHT))
    before, after = Archive(demo).search([clip, mended], top=120)
    assert after.matches[0].family == "Twinkle, Twinkle"
    earlier = next(match for match in before.matches if match.id == after.matches[0].id)
    assert after.matches[0].score > earlier.score + 0.1


def test_dropped_and_added_notes_leave_the_others_in_their_time(clip):
    words, start = words_of(clip.transcription), clip.notes.start
    edited = corrected(clip, parse_notes(" ".join([*words[:2], *words[3:9], "B3", *words[9:]])))
    assert np.delete(edited.notes.start, 8).tolist() == np.delete(start, 2).tolist()
    assert start[8] < edited.notes.start[8] < start[9]
    assert edited.transcription.pitch[8] == 59
    assert edited.frames.pitch[edited.notes.start[8] + 2] == pytest.approx(59, abs=1)


@pytest.mark.parametrize("place", [0, 7, None])
def test_notes_that_were_never_sung_get_a_time_of_their_own(clip, place):
    words, added = words_of(clip.transcription), ["A3:1", "B3:1", "A3:0.5", "G3:2"]
    place = len(words) if place is None else place
    typed = parse_notes(" ".join([*words[:place], *added, *words[place:]]))
    edited = corrected(clip, typed)
    assert inter_onsets(edited.transcription) == pytest.approx(inter_onsets(typed), abs=0.07)
    for start, stop, pitch in zip(*edited.notes, strict=True):
        assert np.median(edited.frames.pitch[start:stop]) == pytest.approx(pitch, abs=0.2)
    first_heard = edited.transcription.onset[len(added) if place == 0 else 0]
    assert edited.seconds_at(first_heard) == pytest.approx(
        clip.seconds_at(clip.transcription.onset[0])
    )


def test_playing_on_after_a_hum_finds_the_tune_better(demo):
    opening, rest = "C3 C3 G3 G3 A3 A3 G3:2", "F3 F3 E3 E3 D3 D3 C3:2"
    hum = listen(Path("hum.wav"), io.BytesIO(hummed(parse_notes(opening))))
    longer = corrected(hum, parse_notes(" ".join([*words_of(hum.transcription), rest])))
    (found,) = Archive(demo).search(longer)
    assert (found.matches[0].family, found.weak) == ("Twinkle, Twinkle", False)
    assert found.matches[0].passages[0].query.last_note >= len(longer) - 1


def test_an_endless_correction_is_refused(clip):
    with pytest.raises(DataError, match="notes alone"):
        corrected(clip, parse_notes("C6:50 D6:50 " * 40))
