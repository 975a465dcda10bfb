"""The stable passages of a family, and how rare they are."""

import numpy as np

from tests.variation.by_hand import aligned, melody_of
from wavefolk_torch.variation.core import StablePassage, count_containing, stable_passages

FAMILY = {"a": "-CEGcGECDD", "b": "ACEGcGEDDD", "c": "BCEGcGEFDD"}


def test_a_passage_is_found_and_counted_in_any_key():
    alignment = aligned(FAMILY, [0, 2, -3], family="ours")
    collection = [
        *alignment.melodies,
        melody_of("CEGcGE", "a relative that was not aligned", family="ours"),
        melody_of("DDCEGcGEF", "has it", shift=4),
        melody_of("CDEFGABc", "lacks it"),
    ]
    assert stable_passages(alignment, collection) == [
        StablePassage(1, 6, 1, 6, "C4 E4 G4 C5 G4 E4", 1.0, 3, 3, 1, 2, 0.5)
    ]
    assert stable_passages(alignment)[0].share_elsewhere is None
    assert [one.notes for one in stable_passages(alignment, shortest=2)][1:] == ["D4 D4"]


def test_a_misfit_counts_neither_in_the_family_nor_elsewhere():
    alignment = aligned(FAMILY | {"odd": "gCEGcGEggg"}, misfits=["odd"])
    (passage,) = stable_passages(alignment, alignment.melodies)
    assert (passage.in_family, passage.variants, passage.others) == (3, 3, 0)


def test_one_interval_in_five_may_differ_but_no_match_spans_two_melodies():
    intervals = np.diff(melody_of("CEGcGECDEFG").pitch)
    counts = {
        "CEGcGECDEFG": 1,
        "CEGdGECDEFG": 1,
        "CEGGcGECCDEFG": 1,
        "CEGdGECCEFG": 0,
        "CEGcGE ECDEFG": 0,
        "C CEGcGECDE D": 1,
    }
    for text, count in counts.items():
        assert count_containing([melody_of(word) for word in text.split()], intervals) == count
