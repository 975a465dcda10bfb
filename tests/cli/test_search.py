"""search, add, discover and audit."""

import csv
import io
import json
from pathlib import Path

import pytest

from tests.helpers import write_midi
from wavefolk_torch import read_corpus

TWINKLE = "CCGG AAG2 FFEE DDC2"


@pytest.fixture
def heap(wavefolk, demo):
    """Unlabelled tunes in one folder."""
    for melody in demo[::3]:
        write_midi(Path("heap", f"{melody.id}.mid"), melody)
    return "heap"


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_search_needs_no_labels_and_no_training(wavefolk, heap, demo):
    run = wavefolk("search", heap, "--notes", TWINKLE)
    assert run.code == 0
    assert "twinkle" in run.out.splitlines()[2]
    new = write_midi(Path("new.mid"), demo[1])
    (answer,) = json.loads(wavefolk("search", heap, "--json", new).out)
    assert answer["matches"][0]["id"].startswith("alle-meine")
    assert answer["matches"][0]["passages"][0]["query"]["first_note"] >= 1
    rows = rows_of(wavefolk("search", heap, new, "--csv", "--top", 2, "--from-start").out)
    assert [(row["id"], row["rank"]) for row in rows] == [("new", "1"), ("new", "2")]
    assert wavefolk("inspect", "--notes", TWINKLE, "--collection", heap).out == "notes.png\n"


def test_bad_queries_are_named_and_cost_no_other(wavefolk, heap):
    run = wavefolk("search", heap, "--notes", "CDE", "--notes", TWINKLE, "--json")
    assert (run.code, len(json.loads(run.out))) == (1, 1)
    assert "too short" in run.err
    assert "at character 3" in wavefolk("search", heap, "--notes", "CD?E").err
    assert "give a tune" in wavefolk("search", heap).err
    assert "weak evidence" in wavefolk("search", heap, "--notes", "C^f_B,g^Da_E^c=B,_a").out


def test_an_unlabelled_checkpoint_is_searched_and_added_to(wavefolk, heap, demo):
    assert "model=passages" in wavefolk("train", "--data", heap, "--checkpoint", "a.pt").out
    new = write_midi(Path("new.mid"), demo[1])
    assert "wavefolk search" in wavefolk("predict", "a.pt", new).err
    assert "now holds 41" in wavefolk("add", "a.pt", new).out
    before = Path("a.pt").read_bytes()
    refusal = wavefolk("add", "a.pt", new).err
    assert "already holds new, so nothing was added; leave those out" in refusal
    assert Path("a.pt").read_bytes() == before
    assert json.loads(wavefolk("search", "a.pt", new, "--json").out)[0]["matches"][0]["id"] == "new"


def test_what_discover_proposes_is_a_label_table_that_audit_reads(wavefolk, heap):
    Path(heap, "yankee-doodle-3.mid").rename(Path(heap, "=yankee.mid"))
    table = wavefolk("discover", heap, "--csv").out
    Path("found.csv").write_text(table, encoding="utf-8")
    corpus = read_corpus(heap, "found.csv")
    assert [melody.family or "" for melody in corpus] == [row["family"] for row in rows_of(table)]
    assert (corpus[0].id, bool(corpus[0].family), len(corpus.families) >= 12) == (
        "=yankee",
        True,
        True,
    )
    assert "like " in wavefolk("discover", heap).out
    moved = next(melody for melody in corpus if melody.id == "amazing-grace-5")
    Path("wrong.csv").write_text(
        table.replace(f"\n{moved.id},{moved.family}", f"\n{moved.id},{corpus[0].family}")
    )
    (first, *_) = rows_of(wavefolk("audit", heap, "--labels", "wrong.csv", "--csv").out)
    assert (first["id"], first["better_family"]) == (moved.id, moved.family)


def test_names_without_octaves_are_searched_in_their_likely_readings(wavefolk):
    run = wavefolk("search", "demo", "--notes", "C C G G A A G F F E E D D C", "--top", 1)
    assert "twinkle" in run.out
    assert "C4 C4 G4 G4" in run.out


def test_unreadable_queries_can_be_skipped_in_a_search_of_the_demo(wavefolk, demo):
    Path("bad.mid").write_text("no tune")
    write_midi(Path("new.mid"), demo[1])
    run = wavefolk("search", "demo", "bad.mid", "new.mid", "--skip-unreadable")
    assert (run.code, "skipped bad.mid" in run.err, "alle-meine" in run.out) == (0, True, True)
