"""The original of a melody is its file, or its own text from a file of several."""

import json
import unicodedata
import zipfile

import pytest

from tests.helpers import FIXTURES, midi_bytes, note_events, notes_of, tune
from tests.io.test_records import ESAC
from wavefolk_torch import read_melodies
from wavefolk_torch.io.originals import ChangedError, GoneError, originals_of
from wavefolk_torch.io.reading import read_upload

FIRST = 'X:1\nT:Café\n% as played\nK:G\n"G"~GAB {d}c|\nW:words\n'
SECOND = 'X:1\nT:The same notes\nK:G\n"Em"GAB c|\n'
BOOK = f"%%abc-charset iso-8859-1\nL:1/4\n\nA preface.\n\n{FIRST}\nSome prose here.\n\n{SECOND}"
HEADER = "%%abc-charset utf-8\nL:1/4\n\n"


def original_of(melody):
    originals, errors = originals_of([melody])
    if errors:
        raise errors[0]
    return originals[0]


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book.abc").write_bytes(BOOK.encode("latin-1"))
    return tmp_path / "book.abc"


@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_tune_from_a_book_has_its_own_text_under_the_header(book, is_zipped):
    if is_zipped:
        with zipfile.ZipFile(book.with_name("all.zip"), "w") as zipped:
            zipped.write(book, "folder/book.abc")
    melodies = read_melodies(book.with_name("all.zip") if is_zipped else book)
    assert [original_of(melody) for melody in melodies] == [
        ("book#1", ".abc", (HEADER + FIRST).encode()),
        ("book#1-2", ".abc", (HEADER + SECOND).encode()),
    ]


def test_a_file_of_one_tune_comes_whole_whichever_track_was_read(tmp_path):
    path = tmp_path / unicodedata.normalize("NFD", "Café.mid")
    path.write_bytes(midi_bytes(note_events(tune([72, 74, 76])), note_events(tune([48, 50]))))
    for track in (None, 1, 2):
        (melody,) = read_melodies(path, track=track)
        assert original_of(melody) == ("Café", ".mid", path.read_bytes())


def test_every_original_reads_as_its_melody(tmp_path):
    features = {"midipitch": [60, 62], "duration_frac": ["1", "1"], "IOI_frac": ["1", None]}
    lines = (json.dumps({"id": id, "features": features}) for id in ("a1", "a", "é"))
    (tmp_path / "a.jsonl").write_text("\n".join(lines), encoding="utf-8")
    (tmp_path / "b.sm").write_text(ESAC, encoding="utf-8")
    names = ("abccolumn.csv", "cantus.csv", "musescore2.mscz", "chanttext.volpiano")
    paths = [tmp_path, FIXTURES / "cases/notation", *(FIXTURES / "cases/scores" / n for n in names)]
    for melody in read_melodies(paths):
        name, suffix, content = original_of(melody)
        (copy,) = read_upload(name + suffix, content).all_melodies()
        is_chant = suffix == ".volpiano"  # which may go on with the ending of its psalm tone
        assert notes_of(copy)[: len(melody) if is_chant else None] == notes_of(melody)


def test_a_source_that_has_changed_or_gone_is_named(book):
    first, second = read_melodies(book)
    book.write_text(
        "L:1/4\n\n" + FIRST.replace("GAB", "GAA") + "\n" + SECOND.replace("X:1", "X:7"), "utf-8"
    )
    with pytest.raises(ChangedError, match=r"book\.abc has changed since book#1 was read"):
        original_of(first)
    (renumbered,), (error,) = originals_of([first, second])
    assert (b"X:7" in renumbered.content, type(error)) == (True, ChangedError)
    book.write_text("Private, and no tune.")
    with pytest.raises(ChangedError, match="no longer gives book#1: it holds no ABC tune"):
        original_of(first)
    book.unlink()
    with pytest.raises(GoneError, match=r"book\.abc is no longer where book#1 was read from"):
        original_of(first)
    with pytest.raises(GoneError, match="has no original"):
        original_of(tune([60]))
