"""What changes in a tradition: the counts, their intervals, the report and the command."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import read_csv
from tests.variation.by_hand import aligned, melody_of
from wavefolk_torch import Archive, Catalogue, DataError
from wavefolk_torch.report.variation import (
    paths_of_changes,
    rates_figure,
    replacements_figure,
    write_changes,
)
from wavefolk_torch.variation.changes import changes_in, count_changes

FATES = ("kept", "replaced", "dropped", "omitted")


def rate(changes, by, kind):
    (row,) = (row for row in changes.rates if (row["by"], row["kind"]) == (by, kind))
    return row


def totals(alignment):
    (family,) = changes_in([alignment]).families
    return [family[fate] for fate in FATES]


def test_each_note_counts_once_and_a_missing_passage_counts_apart():
    pair = aligned({"a": "CDEFGCcdefg", "b": "CD-FAC-----"}, [0, 3], key="C major")
    assert totals(pair) == [8, 2, 1, 5]
    changes = changes_in([pair])
    assert rate(changes, "all", "all")["kept"] == pytest.approx(8 / 11)
    assert rate(changes, "all", "all")["kept_low"] is None
    swaps = [(row["degree"], row["replacement"], row["share"]) for row in changes.replacements]
    assert swaps == [("5", "6", 1), ("6", "5", 1)]
    assert [(row["semitones"], row["notes"]) for row in changes.sizes] == [(2, 2)]


def test_strophes_count_once_and_misfits_not_at_all():
    rows = {"NLB000001_01": "CDEFG", "NLB000001_02": "CDEFG", "b": "CDEFA", "odd": "ggggg"}
    family = aligned(rows, weights=[0.5, 0.5, 1, 1], misfits=["odd"])
    assert totals(family) == totals(aligned({"a": "CDEFG", "b": "CDEFA"})) == [8, 2, 0, 0]
    changes = changes_in([family])
    assert "left out 1 misfit: odd" in changes.notices
    assert changes.families[0]["melodies"] == 3


def test_notes_are_sorted_by_beat_place_and_length():
    notation = {"metre": "2/4", "upbeat": 0, "phrase_end": [0, 0, 0, 0, 1]}
    pair = aligned({"a": "CDEFG", "b": "CDGFG"}, duration=[1, 0.5, 0.5, 1, 3], **notation)
    kept = {(row["by"], row["kind"]): row["kept"] for row in changes_in([pair]).rates}
    assert {kind: share for kind, share in kept.items() if share < 1 and kind[0] != "degree"} == {
        ("all", "all"): 0.8,
        ("beat", "between beats"): 0,
        ("phrase", "inside"): 0.5,
        ("length", "shorter"): 0.5,
    }
    assert rate(changes_in([pair]), "beat", "between beats")["kept_difference"] == -1
    plain = changes_in([aligned({"a": "CDE", "b": "CDE"})])
    assert {row["by"] for row in plain.rates} == {"all", "degree"}
    assert "there are no rates by beat, as no melody has a metre" in plain.notices


def test_among_equal_families_the_interval_is_students_over_their_rates():
    replaced = [2, 3, 5, 4, 6]
    pairs = [aligned({"a": "C" * 20, "b": "D" * n + "C" * (20 - n)}) for n in replaced]
    row = rate(changes_in(pairs), "all", "all")
    margin = 2.776 * np.std(replaced, ddof=1) / 20 / np.sqrt(5)
    assert [row["replaced_low"], row["replaced_high"]] == pytest.approx(
        [0.2 - margin, 0.2 + margin], abs=1e-4
    )
    assert (row["dropped"], row["dropped_high"]) == (0, None)  # never seen is not impossible


def test_what_is_left_out_is_named(demo):
    extra = [melody_of("CDEFG", "stray"), melody_of("CDEFG", "only", family="Lone")]
    changes = count_changes([*demo[:3], *extra])
    assert [row["family"] for row in changes.families] == [demo[0].family]
    assert [notice.rpartition(": ")[2] for notice in changes.notices[:2]] == ["stray", "Lone"]
    with pytest.raises(DataError, match=r"no variants to compare.*Lone"):
        count_changes(extra)
    with pytest.raises(DataError, match="no melody has a family"):
        count_changes(extra[:1])


def test_a_rare_degree_shows_its_count_and_has_no_colour():
    pair = aligned({"a": "C" * 19 + "CE", "b": "C" * 19 + "DF"}, key="C major")
    axes = replacements_figure(changes_in([pair])).axes[0]
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == ["1 (n = 39)", "2 (n = 1)", "3 (n = 1)", "4 (n = 1)"]
    (image,) = axes.images
    assert image.get_array().mask.all(1).tolist() == [False, True, True, True]
    assert image.get_clim() == (0, 25)  # not 100, the share of each rare degree


def test_a_share_without_an_interval_is_hollow():
    pairs = [aligned({"a": "C" * 20, "b": "D" * n + "C" * (20 - n)}) for n in (2, 5)]
    figure = rates_figure(changes_in(pairs))
    dots = [axes.collections[-1] for axes in figure.axes]  # kept, replaced and dropped
    assert [(dot.get_facecolor() == 1).all() for dot in dots] == [False, False, True]
    assert figure.legends[0].texts[0].get_text().startswith("no interval")


def test_a_report_of_copies_keeps_names_as_text(tmp_path):
    changes = changes_in([aligned({"a": "CDE", "b": "CDE"}, family="=<b>茉莉花")])
    page = write_changes(replace(changes, name="<i>"), tmp_path).read_text(encoding="utf-8")
    assert all(text in page for text in ("=&lt;b&gt;茉莉花", "&lt;i&gt;", "No note is replaced"))
    assert "What becomes of a note. Each" in page  # the figure has no panel for beats or phrases
    assert {*tmp_path.rglob("*.*")} == {*paths_of_changes(tmp_path)}
    assert (tmp_path / "sizes.csv").read_text().startswith("semitones,notes,")


def test_the_command(wavefolk, tunes, demo):
    narrowed = wavefolk("variation", tunes, "--json", "--where", f"family={demo[0].family}")
    assert [row["melodies"] for row in json.loads(narrowed.out)["families"]] == [4]
    assert not Path("variation").exists()
    assert "kept %" in wavefolk("variation", tunes).out
    assert len(read_csv("variation/families.csv")) == 4
    assert "--overwrite" in wavefolk("variation", tunes).err
    assert "the name of a folder" in wavefolk("variation", tunes, "-o", "variation/report.html").err


def test_the_command_takes_the_families_of_a_catalogue(wavefolk, tunes, demo):
    Catalogue(Archive.open(tunes), "decisions.sqlite").rename(demo[0].family, "Renamed")
    run = wavefolk("variation", tunes, "--decisions", "decisions.sqlite", "--json")
    assert "Renamed" in [row["family"] for row in json.loads(run.out)["families"]]
