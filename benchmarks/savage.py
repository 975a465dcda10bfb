"""The findings of Savage et al. (Current Biology 32, 2022), from our alignments.

Their pairs of English and Japanese songs are aligned again with the gaps taken out, and the changes
are counted in their alignments and in ours. Their letters have no rhythm, so whether stressed
notes change least is asked of the Meertens collections. The aligner weighs accents, which could
favour that answer, so the families are also aligned by their pitches alone.
"""

import argparse
import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.common import print_table
from wavefolk_torch import Corpus, Melody, load_meertens
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.report.variation import readable_rates
from wavefolk_torch.variation.alignment import FamilyAlignment, align
from wavefolk_torch.variation.changes import changes_in

LETTERS = "CdDeEFgGaAbB"  # the semitones above the tonic

Pair = tuple[str, str]  # two rows of letters and gaps, equally long


def without_rhythm(id: str, pitch: Sequence[int]) -> Melody:
    return Melody(id, range(len(pitch)), [1] * len(pitch), pitch)


def realigned(pair: Pair) -> Pair:
    """Align two songs anew. Their letters get the one octave in which they move least."""
    degrees = [np.array([LETTERS.index(letter) for letter in row.replace("-", "")]) for row in pair]
    octaves = [[60 + lowest + (own - lowest) % 12 for own in degrees] for lowest in range(12)]
    pitches = min(octaves, key=lambda both: sum(np.abs(np.diff(own)).sum() for own in both))
    alignment = align(map(without_rhythm, "ab", pitches))
    first, second = (
        "".join(LETTERS[own[note]] if note >= 0 else "-" for note in notes)
        for own, notes in zip(degrees, alignment.note_grid(), strict=True)
    )
    return first, second


def counts(pairs: Sequence[Pair]) -> dict[str, object]:
    columns = [(a, b) for pair in pairs for a, b in zip(*pair, strict=True) if a != b]
    steps = [(LETTERS.index(a) - LETTERS.index(b)) % 12 for a, b in columns if "-" not in (a, b)]
    sizes = Counter(min(step, 12 - step) for step in steps)
    return {
        "insertions or deletions": len(columns) - len(steps),
        "substitutions": len(steps),
        "of 1 to 6 semitones": ", ".join(str(sizes[size]) for size in range(1, 7)),
    }


def matches(pair: Pair) -> set[tuple[int, int]]:
    """Give the numbers of the notes that share a column."""
    has_note = np.array([list(row) for row in pair]) != "-"
    return set(zip(*has_note.cumsum(1)[:, has_note.all(0)].tolist(), strict=True))


def compare_pairs() -> None:
    with (data_dir() / "correspondences" / "savage.csv").open(encoding="utf-8") as file:
        table = list(csv.DictReader(file))
    rows = []
    for language in ("English", "Japanese"):
        theirs = [(row["first"], row["second"]) for row in table if row["language"] == language]
        ours = list(map(realigned, theirs))
        shared = sum(len(matches(a) & matches(b)) for a, b in zip(theirs, ours, strict=True))
        agreement = f"{shared / sum(len(matches(pair)) for pair in theirs):.3f}"
        songs = {"pairs": f"{len(theirs)} {language}"}
        rows.append(songs | {"aligned by": "Savage et al."} | counts(theirs))
        rows.append(songs | {"aligned by": "align"} | counts(ours) | {"their matches": agreement})
    print_table(rows)


def by_pitches_alone(family: Sequence[Melody]) -> FamilyAlignment:
    bare = [without_rhythm(melody.id, melody.pitch) for melody in family]
    return replace(align(bare), melodies=tuple(family))


def compare_beats(name: str, corpus: Corpus) -> None:
    families = [[m for m in corpus if m.family == family] for family in corpus.families]
    families = [family for family in families if len(family) > 1]
    print(f"{name}: {len(families)} families\n")
    print_table(
        [
            {"aligned by": how} | {field: text for field, text in row.items() if field != "by"}
            for how, aligner in (("align", align), ("pitches alone", by_pitches_alone))
            for row in readable_rates(changes_in(list(map(aligner, families))))
            if row["by"] == "beat"
        ]
    )


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--only", choices=["pairs", "beats"])
    only = options.parse_args().only
    if only != "beats":
        compare_pairs()
    if only != "pairs":
        compare_beats("MTC-ANN", load_meertens("mtc_ann"))


if __name__ == "__main__":
    main()
