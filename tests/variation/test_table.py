"""The table of notes."""

import re
import sys

import pytest

from tests.helpers import ROOT, tune
from tests.variation.by_hand import aligned
from wavefolk_torch import DataError, read_corpus
from wavefolk_torch.variation.table import as_frame, melody_rows, note_rows


def field(rows, name):
    return [row[name] for row in rows]


@pytest.mark.parametrize(
    ("metre", "music", "beats", "levels"),
    [
        ("4/4", "D2|G2ABc2d2|G8|]", [4, 1, 2, 2.5, 3, 4, 1], [2, 0, 2, 3, 1, 2, 0]),
        ("6/8", "G>ABc3|G6|]", [1, 1.5, 5 / 3, 2, 1], [0, 3, 2, 1, 0]),
        ("3/2", "G4A2B2c4|G12|]", [1, 2, 2.5, 3, 1], [0, 1, 2, 1, 0]),
        ("3/8", "GAB|G3|]", [1, 2, 3, 1], [0, 1, 1, 0]),
        ("2/4", "G2A2-|A2B2|[M:3/4]z4c2|G6|]", [1, 2, 2, 3, 1], [0, 1, 1, 1, 0]),
    ],
)
def test_beats_follow_the_bars(tmp_path, metre, music, beats, levels):
    (tmp_path / "a.abc").write_text(f"X:1\nM:{metre}\nL:1/8\nK:G\n{music}\n")
    rows = melody_rows(read_corpus(tmp_path / "a.abc")[0])
    assert field(rows, "beat") == pytest.approx(beats)
    assert field(rows, "beat_strength") == [0.5**level for level in levels]


def test_degrees_and_phrases():
    rows = melody_rows(tune([66, 69, 73, 76, 68], key="F# minor", phrase_end=[0, 0, 1, 0, 0]))
    assert field(rows, "degree") == ["1", "b3", "5", "b7", "2"]
    assert field(rows, "phrase") == [1, 1, 1, 2, 2]
    assert field(rows, "place_in_phrase") == [0, 0.5, 1, 0, 1]


def test_what_the_source_lacks_is_not_guessed():
    for row in melody_rows(tune([60, 62, 64])):
        assert row["beat"] is row["beat_strength"] is row["place_in_phrase"] is None


def test_a_family_has_one_tonic():
    rows = note_rows(aligned({"a": "GEDC", "b": "G-DC", "c": "GED-"}, [0, 2, 7]))
    assert field(rows, "column") == [0, 1, 2, 3, 0, 2, 3, 0, 1, 2]
    assert "".join(field(rows, "degree")) == "5321521532"
    assert (rows[-1]["tune"], rows[-1]["pitch"], rows[-1]["common_pitch"]) == ("c", 69, 62)
    assert as_frame(rows).groupby("column").size().tolist() == [3, 2, 3, 2]


def test_a_row_ends_with_its_family_and_whether_it_is_a_misfit():
    rows = note_rows(aligned({"a": "CD", "b": "CD", "odd": "g-"}, misfits=["odd"], family="ours"))
    assert list(rows[0])[-2:] == ["family", "misfit"]
    assert field(rows, "family") == ["ours"] * 5
    assert field(rows, "misfit") == [False] * 4 + [True]


def test_the_docs_define_every_field_in_its_order():
    page = (ROOT / "docs/tradition.md").read_text(encoding="utf-8")
    section = page.partition("### The table of notes")[2]
    assert re.findall(r"^\| `(\w+)`", section, re.M) == list(note_rows(aligned({"a": "CD"}))[0])


def test_without_pandas_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(DataError, match=r"\[notebook\]"):
        as_frame([])
