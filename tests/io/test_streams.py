"""Melodies to and from music21."""

import sys

import music21
import pytest

from tests.helpers import notes_of, tune
from wavefolk_torch import DataError, read_corpus
from wavefolk_torch.io.streams import from_music21, to_music21

BOOK = """X:1
T:Upbeat, ties and endings
M:3/4
L:1/8
K:Gm
D2|:G2 ^F2 G2-|G2 (3ABc d2|1 e2 z2 d2|c6:|2 G4|]

X:2
T:Changes
M:6/8
L:1/8
K:Ador
A>Bc efg|a3 g3 !fine!||[M:9/8][K:Bb]BAG F3 B3|B6 z3 !D.C.!|]
"""


def test_a_round_trip_keeps_the_notation(tmp_path):
    (tmp_path / "book.abc").write_text(BOOK)
    for melody in read_corpus(tmp_path / "book.abc"):
        back = from_music21(to_music21(melody))
        assert notes_of(back) == notes_of(melody)
        assert back.bar_lines.tolist() == melody.bar_lines.tolist()
        for field in ("title", "metre", "key", "upbeat", "spelling", "signs", "final_rest"):
            assert getattr(back, field) == getattr(melody, field), field
        assert back.record == {}


def test_music21_sees_the_upbeat_and_the_flats(tmp_path):
    (tmp_path / "book.abc").write_text(BOOK)
    notes = to_music21(read_corpus(tmp_path / "book.abc")[0]).stripTies().flatten().notes
    assert [(note.nameWithOctave, note.beat) for note in notes[:3]] == [
        ("D4", 3),
        ("G4", 1),
        ("F#4", 2),
    ]
    assert "B-4" in [note.nameWithOctave for note in notes]


def test_notes_without_a_metre_get_none():
    chant = tune([60, 62, 64, 62, 65, 64, 62, 60, 60, 59, 60], [1, 1, 1, 3, 1, 1, 1, 1, 1, 1, 1])
    back = from_music21(to_music21(chant))
    assert (back.id, back.metre, notes_of(back)) == ("tune", None, notes_of(chant))
    bare = from_music21(music21.stream.Stream([music21.note.Note(name) for name in "CDEFG"]))
    assert (bare.id, bare.title, bare.metre, bare.bar_lines) == ("melody", "", None, None)
    assert bare.pitch.tolist() == [60, 62, 64, 65, 67]


def test_one_part_of_several_is_taken():
    parts = [music21.converter.parse(f"tinyNotation: 2/4 {n}") for n in ("c'4 d' e'2", "C2 G2")]
    score = music21.stream.Score()
    for part in parts:
        score.insert(0, part)
    assert from_music21(score).pitch.tolist() == [72, 74, 76]
    assert from_music21(score, "bass", track=2).pitch.tolist() == [48, 55]


@pytest.mark.parametrize("given", ["a.xml", music21.stream.Stream(), music21.stream.Opus()])
def test_what_is_no_tune_is_refused(given):
    with pytest.raises(DataError, match="music21"):
        from_music21(given)


def test_without_music21_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "music21", None)
    with pytest.raises(DataError, match=r"\[notebook\]"):
        to_music21(tune([60]))
