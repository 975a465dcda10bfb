import pytest

from wavefolk_torch import DataError, parse_notes


@pytest.mark.parametrize(
    ("text", "pitches", "onsets"),
    [
        ("GABc", [67, 69, 71, 72], [0, 0.5, 1, 1.5]),
        ("K:G F2 G>A | d", [66, 67, 69, 74], [0, 1, 1.75, 2]),
        ("X:1\nT:Mine\nL:1/4\nK:F\nAB c", [69, 70, 72], [0, 1, 2]),
        ("G2 A2 B4", [67, 69, 71], [0, 1, 2]),
        ("G A B c", [67, 69, 71, 72], [0, 0.5, 1, 1.5]),
        ("G, A, C D", [55, 57, 60, 62], [0, 0.5, 1, 1.5]),
        ("G A B C", [67, 69, 71, 72], [0, 1, 2, 3]),
        ("g, a, bb, f#", [67, 69, 70, 66], [0, 1, 2, 3]),
        ("C4 G4 C5 B4", [60, 67, 72, 71], [0, 1, 2, 3]),
        ("C4:1.5 D4:1/2 r E♭4", [60, 62, 63], [0, 1.5, 3]),
    ],
)
def test_abc_and_note_names(text, pitches, onsets):
    melody = parse_notes(text)
    assert (melody.pitch.tolist(), melody.onset.tolist()) == (pitches, onsets)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GABc d?dB", r"'\?' at character 7 .*GABc d>>\?<<dB"),
        ("C D F# Q4 G", "'Q4' at character 8"),
        ("hello", "'h' at character 1"),
        ("K:Q abc", "not a key"),
        ("", "no notes"),
    ],
)
def test_the_message_points_at_the_place(text, message):
    with pytest.raises(DataError, match=message):
        parse_notes(text)
