"""The catalogue as on an archivist's tenth day."""

import json
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.catalogue.helpers import about, decided, sort, swap
from tests.helpers import FIXTURES, read_csv, write_midi
from wavefolk_torch import (
    Archive,
    Catalogue,
    CatalogueError,
    ConflictError,
    Suggestion,
    read_corpus,
)


class TestLabels:
    @pytest.fixture
    def table(self, heap):
        catalogue = Catalogue.of(heap)
        catalogue.accept(*about(catalogue, "a0"), family="Mine", members=["a0", "a1", "a2"])
        (table := heap.parent / "labels.csv").write_text(catalogue.table())
        return table

    def reopened(self, heap, table, old="", new=""):
        table.write_text(table.read_text().replace(old, new))
        return Catalogue.of(heap, read_corpus(heap, table))

    def test_a_name_that_is_corrected_in_the_table_is_asked_about_once(self, heap, table):
        catalogue = self.reopened(heap, table, "Mine", "Right")
        (question,) = catalogue.questions()
        assert (catalogue.labels()["a0"], question.details) == ("Mine", ("Mine becomes Right",))
        catalogue.answer(question, True)
        assert decided(catalogue) == dict.fromkeys(["a0", "a1", "a2"], "Right")
        assert not about(catalogue, "a3")  # the refusal went with the name
        catalogue.rename("Right", "Later")
        for again in (self.reopened(heap, table), Catalogue.of(heap)):
            assert (again.labels()["a0"], again.questions()) == ("Later", [])

    def test_an_old_download_overrules_nothing(self, heap, table):
        sort(heap, a0="Moved", b0="New")
        catalogue = self.reopened(heap, table)
        assert decided(catalogue) == {"a0": "Moved", "a1": "Mine", "a2": "Mine", "b0": "New"}

    def test_a_label_that_is_blanked_in_a_download_is_asked_about(self, heap, table):
        catalogue = self.reopened(heap, table, "a1,Mine", "a1,")
        assert catalogue.labels()["a1"] == "Mine"
        catalogue.answer(*catalogue.questions(), True)
        assert decided(catalogue) == {"a0": "Mine", "a2": "Mine"}

    def test_names_can_be_swapped_and_downloaded(self, tunes):
        catalogue = Catalogue.of(tunes)
        a, b = catalogue.corpus().families[:2]
        for old, new in ((a, "spare"), (b, a), ("spare", b)):
            catalogue.rename(old, new)
        (table := tunes.parent / "t.csv").write_text(catalogue.table(), encoding="utf-8")
        assert catalogue.labels() != {m.id: m.family for m in read_corpus(tunes)}
        for labels in (table, None):
            assert Catalogue.of(tunes, read_corpus(tunes, labels)).labels() == catalogue.labels()


class TestProposals:
    def test_new_variants_are_additions_without_the_refused_member(self, heap, demo):
        catalogue = Catalogue.of(heap)
        catalogue.accept(*about(catalogue, "a0"), family="Mine", members=["a0", "a1", "a2"])
        for n in (4, 5):
            write_midi(heap / f"a{n}.mid", demo[n])
        catalogue = Catalogue.of(heap)
        (addition,) = about(catalogue, "a4")
        assert (addition.kind, addition.family, {*addition.members}) == (
            "addition",
            "Mine",
            {"a4", "a5"},
        )
        assert about(catalogue, "a0") == about(catalogue, "a3") == []

    def test_a_rejected_pair_is_not_proposed_again(self, heap, demo):
        catalogue = Catalogue.of(heap)
        (rejected,) = about(catalogue, "b0")
        catalogue.reject(rejected)
        write_midi(heap / "b4.mid", demo[28])
        later = Catalogue.of(heap).suggestions()
        assert max(len({*one.members} & {*rejected.members}) for one in later) == 1

    def test_any_decision_can_be_undone(self, heap):
        catalogue = Catalogue.of(heap)
        first = catalogue.accept(*about(catalogue, "a0"), family="A")
        catalogue.assign("b0", "B")
        catalogue.rename("A", "B", merge=True)
        catalogue.undo(first.number)
        assert decided(catalogue) == {"b0": "B"}
        assert [decision.undone for decision in catalogue.history()] == [False, False, True]
        assert about(catalogue, "a0")[0].kind == "family"


class TestIdentity:
    def test_renaming_swapping_correcting_leaving_and_moving(self, heap, demo):
        sort(heap, a0="A", b0="B", c0="C", d0="D", e0="E")
        (heap / "a0.mid").rename(heap / "new.mid")
        swap(heap / "b0.mid", heap / "c0.mid")
        write_midi(
            heap / "d0.mid",
            demo[72].replace(pitch=demo[72].pitch + (np.arange(len(demo[72])) == 3)),
        )
        away = (heap / "e0.mid").rename(heap.parent / "e0.mid")
        moved = heap.rename(heap.with_name("moved"))
        before = sorted(moved.rglob("*"))
        catalogue = Catalogue.of(moved)
        assert decided(catalogue) == {"new": "A", "c0": "B", "b0": "C", "d0": "D"}
        assert sorted(moved.rglob("*")) == before
        catalogue.assign("e1", "E")
        catalogue.rename("E", "F")
        away.rename(moved / "back.mid")
        assert Catalogue.of(moved).labels()["back"] == "F"

    def test_a_copy_of_the_folder_is_told_of_the_decisions_and_finds_them_once_alone(self, heap):
        file = sort(heap, a0="A").file
        catalogue = Catalogue.of(copy := shutil.copytree(heap, heap.with_name("copy")))
        assert (decided(catalogue), str(file) in catalogue.notices[0]) == ({}, True)
        shutil.rmtree(heap)
        assert decided(Catalogue.of(copy)) == {"a0": "A"}

    def test_twins_stay_two_and_are_asked_about_when_both_are_renamed(self, heap):
        shutil.copy(heap / "a0.mid", heap / "twin.mid")
        sort(heap, a0="A", twin="T")
        (heap / "twin.mid").rename(heap / "other.mid")
        assert decided(Catalogue.of(heap)) == {"a0": "A", "other": "T"}
        (heap / "other.mid").rename(heap / "x.mid")
        (heap / "a0.mid").rename(heap / "y.mid")
        Catalogue.of(heap)
        catalogue = Catalogue.of(heap)
        assert (decided(catalogue), len(catalogue.questions())) == ({}, 4)
        catalogue.answer(
            next(q for q in catalogue.questions() if (q.id, q.family) == ("x", "T")), True
        )
        catalogue.answer(*catalogue.questions(), True)
        assert decided(Catalogue.of(heap)) == {"x": "T", "y": "A"}

    def test_twins_in_a_renumbered_book_are_not_guessed(self, demo, tmp_path):
        def book(*melodies):
            numbered = [
                m.replace(id=f"b#{i}", family=None, title="") for i, m in enumerate(melodies)
            ]
            return Catalogue(numbered, tmp_path / "c.sqlite")

        catalogue = book(demo[0], demo[0], demo[30])
        for i, family in enumerate("ABC"):
            catalogue.assign(f"b#{i}", family)
        catalogue = book(demo[60], demo[0], demo[0], demo[30])
        assert (decided(catalogue), len(catalogue.questions())) == ({"b#3": "C"}, 4)

    def test_another_tune_under_an_old_name_is_asked_about(self, heap, demo):
        sort(heap, a0="A")
        write_midi(heap / "a0.mid", demo[110])
        catalogue = Catalogue.of(heap)
        assert decided(catalogue) == {}
        catalogue.answer(*catalogue.questions(), False)
        assert Catalogue.of(heap).questions() == []


class TestSeveralAtOnce:
    def test_none_undoes_another_and_stale_facts_conflict(self, heap):
        one, two = Catalogue.of(heap), Catalogue.of(heap)
        (proposal,), seen = about(two, "a0"), two.revision
        with ThreadPoolExecutor(6) as pool:
            list(
                pool.map(
                    lambda n: (one, two)[n % 2].assign(f"{'bcd'[n % 3]}{n // 3}", "X"), range(12)
                )
            )
        one.accept(proposal, family="First")
        for stale in (
            lambda: two.accept(proposal, family="Second"),
            lambda: two.reject(Suggestion("family", "Other", ["a0", "e0"], [])),
            lambda: two.assign("a0", "Second", revision=seen),
            lambda: two.rename("First", "X"),
            lambda: two.rename("Gone", "Y"),
        ):
            with pytest.raises(ConflictError):
                stale()
        assert sorted(decided(two).values()) == ["First"] * 4 + ["X"] * 12

    def test_two_commands_add_to_one_checkpoint(self, heap, demo):
        Archive(demo[100:]).save(path := heap.parent / "archive.pt")
        command = [sys.executable, "-m", "wavefolk_torch", "add", path]
        adding = [subprocess.Popen([*command, heap / f"{letter}0.mid"]) for letter in "abc"]
        assert [process.wait() for process in adding] == [0, 0, 0]
        assert {"a0", "b0", "c0"} <= {melody.id for melody in Archive.load(path).collection}

    def test_killing_the_process_loses_nothing_that_it_acknowledged(self, heap):
        code = (
            "import sys; from wavefolk_torch import Catalogue, read_corpus\n"
            "catalogue = Catalogue(read_corpus(sys.argv[1]), sys.argv[2])\n"
            "for _ in range(9999): print(catalogue.assign('a0', 'A').number, flush=True)"
        )
        command, told = [sys.executable, "-c", code, heap, file := heap.parent / "c.sqlite"], set()
        writers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(3)]
        for count, writer in enumerate(writers, 1):
            told |= {int(writer.stdout.readline()) for _ in range(3 * count)}
            writer.kill()
            told |= set(map(int, writer.communicate()[0].split()))
        assert told <= {
            decision.number for decision in Catalogue(read_corpus(heap), file).history()
        }


class TestTheFile:
    @pytest.mark.parametrize("left", [0, 0.3, 0.99])
    def test_one_that_is_cut_short_is_named_kept_and_restored(self, heap, wavefolk, left):
        file = sort(heap, a0="A", b0="B").file
        file.write_bytes(damaged := file.read_bytes()[: int(left * file.stat().st_size)])
        moved = heap.rename(heap.with_name("moved"))
        assert f'wavefolk restore "{file}"' in wavefolk("discover", moved, "--catalogue").err
        assert file.read_bytes() == damaged
        assert wavefolk("restore", file).code == 0
        assert decided(Catalogue.of(moved)) == {"a0": "A", "b0": "B"}
        assert next(file.parent.glob("*.damaged-*")).read_bytes() == damaged
        assert "not damaged" in wavefolk("restore", file).err

    def test_foreign_and_newer_files_are_refused(self, heap):
        corpus, file = read_corpus(heap), heap.parent / "file"
        for content in (b"id,family", b'{"format_version": 1, "decis'):
            file.write_bytes(content)
            with pytest.raises(CatalogueError, match="left as it is"):
                Catalogue(corpus, file)
            assert file.read_bytes() == content
        with closing(sqlite3.connect(newer := Catalogue.of(heap).file)) as database:
            database.execute("PRAGMA user_version = 99")
        with pytest.raises(CatalogueError, match="newer"):
            Catalogue.of(heap)
        assert newer.exists()

    def test_format_1_is_taken_over_whole_and_kept(self, demo, tmp_path):
        old = Path(shutil.copy(FIXTURES / "format1-decisions.json", tmp_path))
        assert len(Catalogue(demo[2:], old).history()) == 2  # while its melodies are away
        catalogue = Catalogue(demo, old)
        assert [catalogue.labels()[melody.id] for melody in demo[:2]] == ["Ducks", demo[1].family]
        assert {one.key: answer for one, answer in catalogue.answered()} == json.loads(
            old.read_text()
        )["decisions"]
        assert old.read_bytes() == (FIXTURES / old.name).read_bytes()

    def test_format_2_still_opens_whole(self, demo, tmp_path):
        catalogue = Catalogue(
            demo[:8], shutil.copy(FIXTURES / "format2-catalogue.sqlite", tmp_path)
        )
        assert list(catalogue.labels().values())[:4] == ["Eenden", "Eenden", None, demo[3].family]
        assert [decision.undone for decision in catalogue.history()] == [True, False, False, False]


def test_the_commands_take_the_catalogues_labels(heap, wavefolk):
    file = sort(heap, a0="A", a1="A", b0="B").file
    Path("out.csv").write_text(wavefolk("discover", heap, "--catalogue", "--csv").out)
    assert [(row["family"], row["status"]) for row in read_csv("out.csv")[1:3]] == [
        ("A", "given"),
        ("A", "added"),
    ]
    assert wavefolk("audit", heap, "--decisions", file).code == 0
    found = json.loads(wavefolk("search", heap, heap / "b0.mid", "--catalogue", "--json").out)
    assert found[0]["matches"][0]["family"] == "B"
    for flag in (["--catalogue"], ["--decisions", file, "--overwrite"]):
        assert wavefolk("train", "--data", heap, *flag, "--checkpoint", "a.pt").code == 0
        assert Archive.load("a.pt").collection.families == ("A", "B")
    assert "no such catalogue" in wavefolk("audit", heap, "--decisions", "typo").err


@pytest.mark.parametrize("flags", [[], ["--catalogue"]])
def test_where_narrows_discover_and_audit(heap, wavefolk, flags):
    rows = [
        f"{x}{n},{x.upper()},{'Clare' if x < 'c' else 'Sligo'}" for x in "abc" for n in range(4)
    ]
    rows[0], rows[8] = "a0,B,Clare", "c0,B,Sligo"
    Path("t.csv").write_text("\n".join(["id,family,place", *rows]))
    words = heap, "--labels", "t.csv", "--where", "place=Clare", "--json", *flags
    found = json.loads(wavefolk("discover", *words).out)
    assert [row["record"] for row in found] == [{"place": "Clare"}] * 8
    doubted = {row["id"] for row in json.loads(wavefolk("audit", *words).out)["doubts"]}
    assert doubted & {"a0", "c0"} == {"a0"}
