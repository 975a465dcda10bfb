"""Files are renamed, copied and cut beside a label table and marked recordings."""

import json
import shutil
from pathlib import Path

import pytest

from tests.catalogue.helpers import decided, move, served, swap
from wavefolk_torch import Catalogue, CatalogueError, LabelledStretch, Melody, parse_notes
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed

pytestmark = pytest.mark.filterwarnings("ignore:the subfolders", "ignore:the labels are those")


def labelled(heap, rows=None):
    if rows:
        Path("t.csv").write_text("\n".join(["id,family", *rows.split()]))
    return Catalogue.of(heap, labels="t.csv")


def rename(heap, old, new):
    (heap / f"{old}.mid").rename(heap / f"{new}.mid")


class TestARowGoesOnMeaningItsTune:
    def test_after_a_renaming_until_the_table_has_followed(self, heap):
        labelled(heap, "b0,B c0,C").rename("B", "C", merge=True)
        for old, new in (("b0", "x"), ("x", "y")):
            rename(heap, old, new)
            catalogue = labelled(heap)
            assert (decided(catalogue), catalogue.questions()) == ({new: "C", "c0": "C"}, [])
            assert f"t.csv still has the earlier ids of 1 tune: {new}." in catalogue.notices[0]
        catalogue = labelled(heap, "y,B c0,C")
        assert (decided(catalogue), catalogue.notices) == ({"y": "C", "c0": "C"}, [])
        assert decided(labelled(heap, "c0,C")) == {"c0": "C"}

    def test_after_a_swap_and_a_half_saved_table(self, heap):
        labelled(heap, "c0,C a0,A b0,B")
        swap(heap / "a0.mid", heap / "b0.mid")
        for rows in (None, "c0,C", "c0,C a0,A b0,B"):
            catalogue = labelled(heap, rows)
            assert decided(catalogue) == {"a0": "B", "b0": "A", "c0": "C"}
            assert "2 tunes: a0, b0" in catalogue.notices[0]
        catalogue = labelled(heap, "c0,C a0,B b0,C")
        assert (decided(catalogue), catalogue.notices) == ({"a0": "B", "b0": "C", "c0": "C"}, [])

    def test_after_a_swap_with_a_tune_that_has_no_row(self, heap):
        labelled(heap, "a0,A")
        swap(heap / "a0.mid", heap / "b0.mid")
        assert decided(labelled(heap)) == {"b0": "A"}
        catalogue = labelled(heap, "b0,A")
        assert (decided(catalogue), catalogue.notices) == ({"b0": "A"}, [])

    def test_after_a_renumbering(self, heap):
        labelled(heap, "a0,A a1,B a2,B")
        for n in (3, 2, 1, 0):
            rename(heap, f"a{n}", f"a{n + 1}")
        for _ in range(2):
            assert decided(labelled(heap)) == {"a1": "A", "a2": "B", "a3": "B"}

    def test_but_a_row_that_is_written_for_the_new_id_holds(self, heap):
        labelled(heap, "a0,A b0,B")
        rename(heap, "a0", "x")
        assert decided(labelled(heap, "x,B b0,B")) == {"x": "B", "b0": "B"}

    @pytest.mark.parametrize("was_used", [True, False])
    def test_in_a_download(self, heap, was_used):
        (catalogue := Catalogue.of(heap)).assign(["a0", "a1"], "Mine")
        Path("t.csv").write_text(catalogue.table())
        if was_used:
            labelled(heap)
        rename(heap, "a0", "x")
        catalogue = labelled(heap)
        assert (decided(catalogue), catalogue.questions()) == ({"x": "Mine", "a1": "Mine"}, [])


class TestTheTableOfTheLastSitting:
    @pytest.fixture(autouse=True)
    def last_sitting(self, heap):
        move(heap, "Ennis", "a0")
        served(heap)
        Path("t.csv").write_text("id,family,type\na0,x,A\nb0,x,B\n")
        served(heap, "--labels", "t.csv", "--family", "type")

    def test_it_goes_on(self, heap, wavefolk, monkeypatch):
        Path("old.csv").write_text("id,family\nc0,C\n")
        Catalogue.of(heap, labels="old.csv")  # no sitting
        monkeypatch.chdir(heap)
        for catalogue in (served(heap), Catalogue.of(heap), served(heap)):
            assert (decided(catalogue), catalogue.notices) == ({"a0": "A", "b0": "B"}, [])
            assert catalogue.archive.melody("a0").record["folder"] == "Ennis"
        answer = wavefolk("discover", heap, "--catalogue", "--json")
        given = [row["id"] for row in json.loads(answer.out) if row["status"] == "given"]
        assert (given, "t.csv, which the catalogue was last" in answer.err) == (["a0", "b0"], True)

    def test_one_that_has_gone_is_named_and_a_flag_ends_it(self, heap):
        Path("t.csv").unlink()
        with pytest.raises(CatalogueError, match=r"t\.csv.*Give --labels"):
            served(heap)
        assert "last used with --labels" in Catalogue.of(heap, ignore_folders=True).notices[0]
        assert "last used with --labels" in served(heap, "--ignore-folders").notices[0]
        catalogue = served(heap)
        assert (decided(catalogue), catalogue.notices) == ({}, [])


@pytest.mark.parametrize("folder", ["checked", ""])
def test_a_tune_that_is_copied_stays_itself(heap, folder):
    move(heap, "A", "a0", "a1")
    Catalogue.of(heap, folder_families=True).assign("a0", "Mine")
    (heap / folder).mkdir(exist_ok=True)
    copy = Path(shutil.copy(heap / "A/a0.mid", heap / folder))
    catalogue = Catalogue.of(heap)
    assert decided(catalogue) == {"A/a0": "Mine", "a1": "A"}
    assert "identity" not in [one.kind for one in catalogue.questions()]
    copy.unlink()
    catalogue = Catalogue.of(heap)
    assert (decided(catalogue), catalogue.questions()) == ({"a0": "Mine", "a1": "A"}, [])


class TestATape:
    STRETCHES = (LabelledStretch(2, 5, "Mine"),)

    @pytest.fixture
    def tape(self, heap):
        (heap / "Ennis").mkdir()
        (tape := heap / "Ennis/tape.wav").write_bytes(hummed(parse_notes(DEMO_NOTES)))
        self.opened(heap).assign("tape", "Mine", stretch=(2, 5))
        return tape

    def opened(self, heap):
        return Catalogue.of(heap, recordings=True, ignore_folders=True)

    def test_a_copy_takes_no_stretch_away(self, heap, tape):
        (heap / "checked").mkdir()
        shutil.copy(tape, heap / "checked")
        catalogue = self.opened(heap)
        assert catalogue.stretches() == {"Ennis/tape.wav": [*self.STRETCHES]}
        assert catalogue.questions() == []

    @pytest.mark.parametrize(("cut", "is_asked"), [(1, False), (6, True)])
    def test_a_cut_sets_the_stretches_aside(self, heap, tape, cut, is_asked):
        whole, tune = tape.read_bytes(), parse_notes(DEMO_NOTES)
        rest = {name: getattr(tune, name)[cut:] for name in ("onset", "duration", "pitch")}
        tape.write_bytes(
            hummed(Melody("rest", **rest | {"onset": rest["onset"] - rest["onset"][0]}))
        )
        catalogue = self.opened(heap)
        if is_asked:
            (question,) = catalogue.questions()
            assert question.text == "Is tape the tune that was tape, with stretches in Mine?"
            catalogue.answer(question, True)
        assert (catalogue.stretches(), catalogue.families(), catalogue.questions()) == ({}, [], [])
        assert "set aside: Mine from 0:02 to 0:05" in catalogue.notices[-1]
        anew = catalogue.assign("tape", "Mine", stretch=(0, 1))
        assert catalogue.stretches() == {"tape": [LabelledStretch(0, 1, "Mine")]}
        assert not any("set aside" in notice for notice in catalogue.notices)
        catalogue.undo(anew.number)
        tape.write_bytes(whole)
        if is_asked:
            catalogue.undo(catalogue.history()[1].number)
        assert self.opened(heap).stretches() == {"tape": [*self.STRETCHES]}
