"""The other columns of a table become the tunes' records."""

import csv
import io
import json
from pathlib import Path

import pytest

from tests.helpers import FIXTURES
from wavefolk_torch import Archive, read_corpus
from wavefolk_torch.io.text import format_csv

NOTES = "GABc dedB dedB"


@pytest.fixture
def book(tmp_path):
    tunes = (f"X:{number}\nK:G\n{NOTES} {last}|\n" for number, last in enumerate("GAB", 1))
    (file := tmp_path / "book.abc").write_text("\n".join(tunes))
    return file


def records(corpus):
    return {melody.id: dict(melody.record) for melody in corpus}


def test_a_label_table_gives_records_also_to_tunes_without_a_family(book, tmp_path):
    (table := tmp_path / "labels.csv").write_text(
        "Songs of the west;;;;\n"
        "Place;File;Family;Date of recording;Singer\n"
        "Clare;book#1;A;12/3/1967;Ann\n"
        ";book#1;A;;Tom\n"
        "Kerry;book#2;;#N/A;\n"
    )
    corpus = read_corpus(book, table)
    assert [melody.family for melody in corpus] == ["A", None, None]
    assert records(corpus) == {
        "book#1": {"place": "Clare", "date_of_recording": "12/3/1967", "singer": "Ann; Tom"},
        "book#2": {"place": "Kerry"},
        "book#3": {},
    }
    Archive(corpus).save(tmp_path / "archive.pt")
    assert records(Archive.load(tmp_path / "archive.pt").collection) == records(corpus)


def test_a_table_of_tunes_gives_records_and_a_label_table_corrects_them(tmp_path):
    (tunes := tmp_path / "tunes.csv").write_text(
        f"id,title,family,Place,singer,abc\na,One,A,Clare,Ann,{NOTES}|\nb,Two,,,Tom,{NOTES}|\n"
    )
    assert records(read_corpus(tunes)) == {
        "a": {"place": "Clare", "singer": "Ann"},
        "b": {"singer": "Tom"},
    }
    (table := tmp_path / "labels.csv").write_text("id,family,place\na,A,Kerry\n")
    assert records(read_corpus(tunes, table))["a"] == {"place": "Kerry", "singer": "Ann"}


def test_a_release_gives_records():
    first = read_corpus(FIXTURES / "cases/MTC-FS-INST-2.0")[0].record
    assert (first["source"], first["type"]) == ("990002", "vocal")
    assert not first.keys() & {"tunefamily", "tunefamily_id", "filename"}


def test_families_named_like_missing_values_survive_our_own_table(book, tmp_path):
    names = ["#N/A", "NA", "#REF!"]
    rows = [{"id": f"book#{number}", "family": name} for number, name in enumerate(names, 1)]
    (table := tmp_path / "labels.csv").write_text(format_csv(rows))
    assert [melody.family for melody in read_corpus(book, table)] == names


def test_search_is_narrowed_by_records_and_prints_them(book, wavefolk):
    Path("labels.csv").write_text(
        "id,family,place,date\nbook#1,A,Clare,1967\nbook#2,A,Co. Clare,1920s\nbook#3,B,Kerry,1925\n"
    )
    search = ("search", book, "--labels", "labels.csv", "--notes", NOTES, "--where", "place=clare")
    (answer,) = json.loads(wavefolk(*search, "--where", "date=1900..1950", "--json").out)
    assert [match["record"] for match in answer["matches"]] == [
        {"place": "Co. Clare", "date": "1920s"}
    ]
    rows = csv.DictReader(io.StringIO(wavefolk(*search, "--csv").out))
    assert sorted(row["record_date"] for row in rows) == ["1920s", "1967"]
    assert "Co. Clare" in wavefolk(*search).out
    misspelt = wavefolk(*search, "--where", "dat=1967")
    assert (misspelt.code, "The fields are date, family" in misspelt.err) == (1, True)


def test_our_own_table_reads_back_to_the_same_records(book, tmp_path):
    record = {"name": "Ann", "file": "book#3", "label": "Topic", "notes": "=1", "class": "a"}
    own = {"id": "book#1", "family": "A", "group": "g", "title": "Reel"}
    (table := tmp_path / "labels.csv").write_text(format_csv([own | record]))
    book.write_text(book.read_text().replace("K:", "T:Reel\nK:"))
    first = read_corpus(book, table)[0]
    assert (first.family, first.group, first.record) == ("A", "g", record)


def test_a_title_column_gives_titles_and_loses_none(book, tmp_path):
    book.write_text(book.read_text().replace("K:", "T:Own\nK:"))
    (table := tmp_path / "labels.csv").write_text(
        "id,family,Title\nbook#1,A,Reel; or Jig\nbook#1,A,Second\nbook#2,,Own\nbook#3,B,\n"
    )
    corpus = read_corpus(book, table)
    assert [melody.title for melody in corpus] == ["Reel; or Jig", "Own", "Own"]
    assert list(records(corpus).values()) == [{"other_titles": "Second; Own"}, {}, {}]

    rows = [{"id": m.id, "family": m.family, "title": m.title, **m.record} for m in corpus]
    table.write_text(format_csv(rows))
    assert records(read_corpus(book, table)) == records(corpus)
