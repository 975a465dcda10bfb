"""The same weeks of work, as formats 2 to 4 stored them."""

import shutil
from pathlib import Path

import pytest

from tests.helpers import FIXTURES
from wavefolk_torch import Catalogue, LabelledStretch, Suggestion
from wavefolk_torch.catalogue import copies, store


@pytest.fixture
def tunes(demo):
    """t0 to t3 have the labels A, A, B and B."""
    return [
        m.replace(id=f"t{i}", family="AABB"[i] if i < 4 else None) for i, m in enumerate(demo[::10])
    ]


def copy_of(name, tmp_path):
    return Path(shutil.copy(FIXTURES / f"{name}.sqlite", tmp_path))


@pytest.mark.parametrize("name", ["format2-weeks", "format3-catalogue", "format4-catalogue"])
def test_it_opens_whole_and_goes_on(name, tunes, demo, tmp_path):
    another = demo[5].replace(id="t11", family=None)
    catalogue = Catalogue([*tunes[:10], another], file := copy_of(name, tmp_path))
    families = ["B", "B", "A", "A", "Één", "Één", None, None, None, "Één", None]
    assert list(catalogue.labels().values()) == families
    assert [one.number for one in catalogue.history() if one.undone] == [8]
    assert [(card.members, said["members"]) for card, said in catalogue.answered()] == [
        (["t4", "t5", "t6"], ["t4", "t5"]),
        (["t7", "t8"], ["t7", "t8"]),
    ]
    assert catalogue.still_open([Suggestion("addition", "Één", ["t6"], [])]) == []
    assert [(one.id, one.family) for one in catalogue.questions()] == [("t11", "Asked")]
    assert catalogue.stretches().get("t6", []) == [LabelledStretch(1, 20.5, "B")] * (
        name != "format2-weeks"
    )

    catalogue.undo(7)  # the merge of Other into Één
    catalogue.undo(1)  # the first of two renames of A
    later = Catalogue([*tunes, demo[7].replace(id="new", family="A")], file)
    assert [later.labels()[id] for id in ("t9", "t0", "new", "t10")] == ["Other", "B", "B", "Away"]
    assert later.trouble == []


def test_format_2_is_kept_as_it_was_and_can_be_restored(tunes, tmp_path):
    labels = Catalogue(tunes, file := copy_of("format2-weeks", tmp_path)).labels()
    with store.transaction(copies.folder_of(file) / "format-2.sqlite") as kept:
        assert kept.format() == 2
    for damaged in (file, *copies.hourly_copies(file)):
        damaged.write_bytes(b"")
    Catalogue.restore(file)
    assert Catalogue(tunes, file).labels() == labels
