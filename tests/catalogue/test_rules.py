"""The rules of docs/families.md, one example each."""

import shutil

import pytest

from tests.catalogue.helpers import about, agree, decided, move, sort
from tests.helpers import write_midi
from wavefolk_torch import (
    Archive,
    Catalogue,
    ConflictError,
    LabelledStretch,
    NameTakenError,
    SettingError,
    Suggestion,
    read_corpus,
)

A = ["a0", "a1", "a2", "a3"]


def all_in(family, ids=A):
    return dict.fromkeys(ids, family)


@pytest.fixture
def mine(heap):
    """The catalogue, once the four variants of a are accepted as Mine in decision 1."""
    catalogue = Catalogue.of(heap)
    catalogue.accept(Suggestion("family", "like a0", A, []), family="Mine")
    return catalogue


@pytest.mark.usefixtures("mine")
class TestFolders:
    def test_a_new_folder_is_asked_about_and_moving_back_changes_nothing(self, heap):
        move(heap, "checked", "a0", "a1")
        catalogue = Catalogue.of(heap)
        (question,) = catalogue.questions()
        assert (decided(catalogue), question.kind) == (all_in("Mine"), "folder")
        assert question.text == "The new folder “checked” holds a0, a1. Is it a family?"
        move(heap, "", "a0", "a1")
        catalogue = Catalogue.of(heap)
        assert (decided(catalogue), catalogue.questions()) == (all_in("Mine"), [])

    def test_a_folder_that_is_no_family_labels_no_later_tune(self, heap):
        move(heap, "checked", "a0", "b0")
        catalogue = Catalogue.of(heap)
        catalogue.answer(*catalogue.questions(), False)
        move(heap, "", "a0", "b0")
        Catalogue.of(heap)
        move(heap, "checked", "a2", "c0")
        catalogue = Catalogue.of(heap)
        assert (decided(catalogue), catalogue.questions()) == (all_in("Mine"), [])

    def test_yes_makes_it_a_family_and_can_be_undone(self, heap):
        move(heap, "Jigs", "a0", "b0")
        catalogue = Catalogue.of(heap)
        yes = catalogue.answer(*catalogue.questions(), True)
        assert decided(catalogue) == all_in("Mine") | all_in("Jigs", ["a0", "b0"])
        catalogue.undo(yes.number)
        assert (decided(catalogue), len(catalogue.questions())) == (all_in("Mine"), 1)

    @pytest.mark.parametrize("folder", ["Reels", "reels"])
    def test_a_folder_that_names_a_family_takes_only_undecided_tunes_unasked(self, heap, folder):
        sort(heap, b0="Reels")
        move(heap, folder, "a1", "b1")
        assert decided(Catalogue.of(heap)) == all_in("Mine") | all_in("Reels", ["b0", "b1"])
        catalogue = agree(heap)
        assert catalogue.labels()["a1"] == "Reels"
        catalogue.undo(catalogue.history()[0].number)
        assert Catalogue.of(heap).labels()["a1"] == "Mine"

    def test_an_answer_is_refused_if_its_tunes_were_decided_on_since(self, heap):
        move(heap, "checked", "a0")
        (question,) = (catalogue := sort(heap, a0="Z")).questions()
        with pytest.raises(ConflictError, match="put a0 in Z"):
            catalogue.answer(question, True, revision=1)

    def test_a_visit_to_its_own_familys_folder_costs_a_tune_nothing(self, heap):
        for folder in ("Mine", ""):
            move(heap, folder, "a0")
            assert decided(Catalogue.of(heap)) == all_in("Mine")

    def test_a_new_folder_is_not_taken_by_a_family_that_once_had_its_name(self, heap):
        Catalogue.of(heap).rename("Mine", "Polkas")
        move(heap, "Mine", "b0")
        assert agree(heap).labels()["b0"] == "Mine"

    def test_the_name_of_a_folder_that_is_away_is_taken(self, heap):
        move(heap, "Reels", "b0")
        agree(heap)
        shutil.rmtree(heap / "Reels")
        with pytest.raises(NameTakenError):
            Catalogue.of(heap).rename("Mine", "Reels")

    def test_a_renamed_family_keeps_its_folder(self, heap):
        move(heap, "Reels", "b0")
        agree(heap).rename("Reels", "Polkas")
        for ids in (["b1"], ["b2"]):
            move(heap, "Reels", *ids)
            assert Catalogue.of(heap).labels()[ids[0]] == "Polkas"
            move(heap, "", *(file.stem for file in (heap / "Reels").iterdir()))
            Catalogue.of(heap)

    def test_a_folder_renamed_on_disk_takes_its_additions_along(self, heap):
        move(heap, "Reels", "b0", "b1")
        agree(heap).assign("b2", "Reels")
        (heap / "Reels").rename(heap / "Polkas")
        assert decided(Catalogue.of(heap)) == all_in("Mine") | all_in("Reels", ["b0", "b1", "b2"])
        assert decided(agree(heap)) == all_in("Mine") | all_in("Polkas", ["b0", "b1", "b2"])

    def test_ignoring_folders_for_a_day_overrules_nothing(self, heap):
        move(heap, "Mine", "a0", "b0")
        Catalogue.of(heap)
        ignoring = Catalogue.of(heap, read_corpus(heap, ignore_folders=True))
        assert decided(ignoring) == all_in("Mine")
        assert decided(Catalogue.of(heap)) == all_in("Mine", [*A, "b0"])


class TestUndo:
    @pytest.mark.parametrize(
        ("other_work", "told"),
        [
            (lambda tab: tab.rename("Mine", "Theirs"), "renamed Mine to Theirs"),
            (lambda tab: tab.assign("a3", None), "took a3 out of Mine"),
            (lambda tab: tab.assign("b0", "Mine"), "put b0 in Mine"),
        ],
    )
    def test_it_is_refused_over_work_that_was_not_seen(self, heap, mine, other_work, told):
        ((card, _),), seen = mine.answered(), mine.revision
        other_work(Catalogue.of(heap))
        before = decided(mine)
        with pytest.raises(ConflictError, match=told):
            mine.undo(1, revision=seen)
        with pytest.raises(ConflictError, match=told):
            mine.reopen(card.key, revision=seen)
        assert decided(mine) == before
        assert told in mine.undo(1, revision=mine.revision)

    def test_unrelated_work_does_not_stop_it(self, heap, mine):
        sort(heap, b0="B")
        assert (mine.undo(1, revision=1), decided(mine)) == ("", {"b0": "B"})

    def test_nor_does_an_addition_that_was_itself_undone(self, mine):
        mine.undo(mine.assign("b0", "Mine").number)
        assert (mine.undo(1, revision=1), decided(mine)) == ("", {})

    def test_a_verdict_that_is_redone_takes_the_place_of_a_later_one(self, mine):
        ((card, _),) = mine.answered()
        mine.undo(1)
        mine.reject(card)
        with pytest.raises(ConflictError, match="rejected"):
            mine.redo(1, revision=2)
        assert mine.redo(1, revision=3).startswith("this also undid: rejected a0")
        assert (decided(mine), [one.undone for one in mine.history()]) == (
            all_in("Mine"),
            [True, False],
        )

    def test_a_later_name_stays(self, mine):
        first = mine.rename("Mine", "B")
        mine.rename("B", "C")
        mine.undo(first.number)
        assert decided(mine) == all_in("C")

    def test_a_move_is_undone_into_the_renamed_family(self, mine):
        out = mine.assign("a0", "Other")
        mine.rename("Mine", "New")
        mine.undo(out.number)
        assert decided(mine) == all_in("New")

    def test_additions_stay_with_a_family_whose_rename_is_undone(self, mine):
        renamed = mine.rename("Mine", "New")
        mine.accept(Suggestion("addition", "New", ["b0"], ["a0"]))
        mine.undo(renamed.number)
        assert decided(mine) == all_in("Mine", [*A, "b0"])

    def test_a_name_that_comes_back_merges_nothing(self, mine):
        renamed = mine.rename("Mine", "New")
        mine.assign("b0", "Mine")
        assert "shown as Mine (2)" in mine.undo(renamed.number)
        assert decided(mine) == all_in("Mine (2)") | {"b0": "Mine"}

    def test_twice_is_once_and_it_can_be_redone(self, mine):
        for _ in range(2):
            mine.undo(1, revision=1)
        assert (mine.revision, decided(mine)) == (2, {})
        mine.redo(1, revision=2)
        assert (decided(mine), len(mine.history())) == (all_in("Mine"), 1)

    def test_a_downloaded_table_does_not_hold_what_is_undone(self, heap, mine):
        (table := heap.parent / "labels.csv").write_text(mine.table())
        catalogue = Catalogue.of(heap, read_corpus(heap, table))
        assert "labels.csv is out of date" in catalogue.undo(1)
        assert decided(Catalogue.of(heap, read_corpus(heap, table))) == {}

    def test_nor_if_it_is_first_used_after_the_undo(self, heap, mine):
        (table := heap.parent / "labels.csv").write_text(mine.table())
        mine.undo(1)
        catalogue = Catalogue.of(heap, read_corpus(heap, table))
        assert (decided(catalogue), [one.kind for one in catalogue.questions()]) == ({}, ["labels"])

    @pytest.mark.usefixtures("mine")
    def test_ones_own_table_does_and_that_is_said(self, heap):
        (table := heap.parent / "own.csv").write_text("id,family\na0,Mine\n")
        catalogue = Catalogue.of(heap, read_corpus(heap, table))
        assert catalogue.undo(1) == "the label in own.csv still holds a0 in Mine"


class TestNames:
    def test_an_addition_under_a_new_name_renames_the_family(self, mine):
        mine.accept(Suggestion("addition", "Mine", ["b0"], ["a0"]), family="New")
        assert decided(mine) == all_in("New", [*A, "b0"])

    @pytest.mark.parametrize("name", ["New", "Mine", "Other"])
    def test_a_merge_under_any_name_gives_one_family(self, mine, name):
        mine.assign(["b0", "b1"], "Other")
        merge = mine.accept(Suggestion("merge", "Mine", ["b0", "b1"], ["a0"], "Other"), family=name)
        assert decided(mine) == all_in(name, [*A, "b0", "b1"])
        mine.undo(merge.number)
        assert decided(mine) == all_in("Mine") | all_in("Other", ["b0", "b1"])

    @pytest.mark.parametrize("name", ["Mine", "MINE"])
    def test_a_second_card_under_one_name_is_asked_about(self, mine, name):
        card = Suggestion("family", "like b0", ["b0", "b1"], [])
        with pytest.raises(NameTakenError) as asked:
            mine.accept(card, family=name)
        assert (asked.value.taken, decided(mine)) == ("Mine", all_in("Mine"))
        mine.accept(card, family=name, merge=True)
        assert decided(mine) == all_in("Mine", [*A, "b0", "b1"])

    def test_a_doubt_in_another_case_starts_no_second_family(self, mine):
        mine.assign("b0", "B")
        mine.accept(Suggestion("doubt", "Mine", ["b0"], ["a0"], "B"), family="mine")
        assert decided(mine) == all_in("Mine", [*A, "b0"])

    def test_a_family_is_found_by_its_id_and_its_earlier_names(self, mine):
        (family,) = mine.families()
        mine.rename("Mine", "MINE")
        mine.assign("b0", "B")
        mine.rename("MINE", "B", merge=True)
        assert {mine.family(one) for one in (family.id, "Mine", "B")} == {*mine.families()}
        assert (mine.family("Mine").size, mine.family("Yours")) == (5, None)

    def test_a_stale_tab_does_not_bring_an_old_name_back(self, mine):
        mine.rename("Mine", "New")
        with pytest.raises(ConflictError, match="renamed Mine to New"):
            mine.assign("b0", "Mine", revision=1)

    def test_no_name_and_no_member_are_refused(self, mine):
        with pytest.raises(SettingError, match="at least one"):
            mine.accept(Suggestion("family", "B", ["b0", "b1"], []), members=[])
        for blank in (" ", "\u200b"):
            with pytest.raises(SettingError, match="expected a name"):
                mine.assign("a0", blank)

    @pytest.mark.parametrize("name", ["#N/A", "NA", "<NA>", "#REF!", "=1+1", "'x", "007"])
    def test_any_name_comes_back_from_the_table(self, heap, mine, name):
        mine.rename("Mine", name)
        (table := heap.parent / "labels.csv").write_text(mine.table())
        assert read_corpus(heap, table).families == (name,)

    def test_the_history_names_the_left_out_and_the_earlier_labels(self, mine):
        card = Suggestion("family", "B", ["b0", "b1", "b2"], [])
        assert "left out b2" in mine.accept(card, members=["b0", "b1"]).details
        assert mine.assign(["a0", "b0"], "C").details == ("a0 was in Mine", "b0 was in B")


def test_a_stretch_keeps_its_family_through_a_rename(heap, mine):
    mine.assign("b0", "Mine", stretch=(12, 40.5))
    mine.rename("Mine", "New")
    catalogue = Catalogue.of(heap)
    assert (catalogue.stretches()["b0"], catalogue.labels()["b0"]) == (
        [LabelledStretch(12, 40.5, "New")],
        None,
    )
    catalogue.assign("b0", None, stretch=(12, 40.5))
    assert catalogue.stretches() == {}


class TestWhoseCatalogue:
    @pytest.mark.parametrize("shared", [["a0"], ["a0", "a1"]])
    def test_a_small_folder_does_not_take_that_of_one_that_is_away(self, heap, mine, demo, shared):
        write_midi((small := heap.with_name("small")) / "own.mid", demo[110])
        for id in shared:
            shutil.copy(heap / f"{id}.mid", small)
        away = heap.rename(heap.with_name("unplugged"))
        assert Catalogue.of(small).file != mine.file
        assert decided(Catalogue.of(away.rename(heap))) == all_in("Mine")

    @pytest.mark.usefixtures("mine")
    def test_a_collection_that_returns_finds_it_even_after_its_copy_took_it(self, heap):
        copy = shutil.copytree(heap, heap.with_name("copy"))
        away = heap.rename(heap.with_name("unplugged"))
        sort(copy, b0="B")
        assert decided(Catalogue.of(away.rename(heap))) == all_in("Mine") | {"b0": "B"}


def test_a_file_that_is_copied_and_later_deleted_is_asked_about(heap, mine):
    shutil.copy(heap / "a0.mid", heap / "copy.mid")
    Catalogue.of(heap)
    (heap / "a0.mid").unlink()
    catalogue = Catalogue.of(heap)
    catalogue.answer(*catalogue.questions(), True)
    assert catalogue.labels()["copy"] == "Mine"


class TestAnArchiveThatChanges:
    def test_added_melodies_get_suggestions(self, heap, demo):
        catalogue = Catalogue(archive := Archive(read_corpus(heap)), heap.parent / "c.sqlite")
        catalogue.accept(*about(catalogue, "a0"), family="Mine")
        archive.add([demo[4].replace(id="new", family=None)])
        assert [(one.kind, one.family) for one in about(catalogue, "new")] == [("addition", "Mine")]
