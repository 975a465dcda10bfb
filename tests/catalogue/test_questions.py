"""Only a person's act changes a decision. Tables and folders that disagree lead to a question."""

import json
from pathlib import Path

import pytest

from tests.catalogue.helpers import decided, move, sort
from wavefolk_torch import Catalogue, ConflictError, Follower, Suggestion, read_corpus

EIGHT = [f"{letter}{n}" for letter in "ab" for n in range(4)]


def table_of(**families):
    return "id,family\n" + "".join(f"{id},{family}\n" for id, family in families.items())


def opened(heap, **families):
    Path("own.csv").write_text(table_of(**families))
    return Catalogue.of(heap, read_corpus(heap, "own.csv"))


@pytest.mark.parametrize("is_download", [False, True])
def test_a_table_that_is_read_half_saved_costs_nothing(heap, is_download):
    table = Path("own.csv")
    catalogue = opened(heap, e0="E", c0="Reels", c1="Reels", **dict.fromkeys(EIGHT, "Theirs"))
    catalogue.assign(EIGHT, "Mine")
    if is_download:
        table.write_text(catalogue.table())
    catalogue.rename("Reels", "Polkas")
    follower, whole, before = Follower(heap, table), table.read_text(), catalogue.labels()
    catalogue.follow(follower.snapshot)
    for text in (table_of(e0="E"), table_of(e0="E", a0="Mi"), whole):
        table.write_text(text)
        follower.refresh()
        catalogue.follow(follower.snapshot)
        assert {catalogue.labels()[id] for id in EIGHT} == {"Mine"}
    assert (catalogue.labels(), catalogue.questions(), catalogue.revision) == (before, [], 2)


def test_a_search_with_an_old_table_overrules_nothing(heap, wavefolk):
    Catalogue(read_corpus(heap), "ours.sqlite").assign(["a0", "a1"], "Mine")
    Path("old.csv").write_text(table_of(a0="Old", a1="Older", b0="B"))
    flags = "--labels", "old.csv", "--decisions", "ours.sqlite", "--json"
    answer = wavefolk("search", heap, heap / "a0.mid", *flags)
    assert json.loads(answer.out)[0]["matches"][0]["family"] == "Mine"
    assert "old.csv disagree with your decisions on 2 tunes" in answer.err
    catalogue = Catalogue(read_corpus(heap), "ours.sqlite")
    assert (decided(catalogue), catalogue.revision) == ({"a0": "Mine", "a1": "Mine"}, 1)
    assert catalogue.questions() == []


def test_tunes_that_visit_a_new_folder_keep_their_families(heap):
    move(heap, "Reels", "b0", "b1")
    before = sort(heap, a0="Mine", a1="Mine", a2="Mine").labels()
    for ids in (["b0"], ["a0", "a1", "a2"]):
        move(heap, "checked", *ids)
        catalogue = Catalogue.of(heap)
        assert (catalogue.labels(), len(catalogue.questions())) == (before, 1)
    move(heap, "", "a0", "a1", "a2")
    move(heap, "Reels", "b0")
    catalogue = Catalogue.of(heap)
    assert (catalogue.labels(), catalogue.questions(), catalogue.revision) == (before, [], 3)


@pytest.mark.parametrize("is_yes", [True, False])
def test_one_question_holds_the_whole_batch(heap, is_yes):
    catalogue = opened(heap, a0="A", a1="A", b0="B", c0="C", c1="C")
    catalogue.assign(["a0", "b0"], "Mine")
    catalogue.rename("C", "Sea")
    before = decided(catalogue)
    edited = {"a0": "X", "a1": "A", "b0": "A", "c0": "See", "c1": "See"}
    catalogue = opened(heap, **edited)
    (question,) = catalogue.questions()
    assert question.details == ("Sea becomes See", "a0: from Mine to X", "b0: from Mine to A")
    assert decided(catalogue) == before
    answer = catalogue.answer(question, is_yes)
    catalogue = opened(heap, **edited)
    assert (decided(catalogue), catalogue.questions()) == (edited if is_yes else before, [])
    catalogue.undo(answer.number)
    assert (decided(catalogue), catalogue.questions()) == (before, [question])
    assert opened(heap, a0="A", a1="A", b0="B", c0="C", c1="C").questions() == []


def test_an_answer_covers_only_what_was_asked(heap):
    sort(heap, a0="Mine", a1="Mine", a2="Mine")
    (question,) = opened(heap, a0="X").questions()
    with pytest.raises(ConflictError, match="has changed"):
        opened(heap, a0="X", a1="Y").answer(question, True)


def test_a_label_that_was_overruled_knowingly_is_not_asked_about(heap):
    catalogue = opened(heap, a0="A", a1="A", b0="B", b1="B")
    catalogue.accept(Suggestion("doubt", "B", ["a0"], ["b0"], "A"))
    first = catalogue.assign("b1", "X")
    catalogue.assign("b1", "Y")
    catalogue.undo(first.number)
    assert catalogue.questions() == []


def test_many_new_folders_can_be_answered_at_once(heap):
    Catalogue.of(heap)
    for letter in "abcde":
        move(heap, letter.upper(), f"{letter}0", f"{letter}1")
    catalogue = Catalogue.of(heap)
    assert decided(catalogue) == {}
    catalogue.answer(catalogue.questions()[0], True)
    assert (catalogue.corpus().families, catalogue.questions()) == (tuple("ABCDE"), [])
