import io
from pathlib import Path

import numpy as np
import pytest

from wavefolk_torch import Archive, DataError, parse_notes
from wavefolk_torch.audio.correction import corrected
from wavefolk_torch.audio.recording import listen
from wavefolk_torch.datasets.sounds import hummed

RIGHT = "C3 C3 G3 G3 A3 A3 G3:2 F3 F3 E3 E3 D3 D3 C3:2"
SUNG = "C3 C3 E3 E3 F3 F3 E3:2 F3 F3 G3 G3 D3 D3 C3:2"


@pytest.fixture(scope="module")
def clip():
    return listen(Path("hum.wav"), io.BytesIO(hummed(parse_notes(SUNG))))


def words_of(melody):
    """As the page writes them."""
    names = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B"]
    lengths = np.append(np.diff(melody.onset), melody.duration[-1])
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


def test_more_notes_than_fit_are_refused(clip):
    with pytest.raises(DataError, match="notes alone"):
        corrected(clip, parse_notes("C6 D6 " * 400))
