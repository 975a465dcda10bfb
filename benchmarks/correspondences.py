"""How often the family aligner, and MAFFT, put notes in one column that belong together.

*Words* is the share of the pairs of notes that start the same syllable and lie in one column.
*Motifs* is the share of the places of an annotated motif that meet one of its places in another
song. Both are means over families. The aligner sees neither words nor motifs.
"""

import argparse
import csv
import gzip
import json
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import print_table, split
from wavefolk_torch import Melody, load_meertens
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.variation.alignment import align

Integers = NDArray[np.int64]
Aligner = Callable[[Sequence[Melody]], Sequence[Integers]]
Columns = Mapping[str, Integers]  # by id


class WordsFamily(NamedTuple):
    melodies: list[Melody]
    pairs: list[tuple[str, str, Integers]]  # two ids, and ``[syllables, 2]`` a note of each

    def score(self, columns: Columns) -> float:
        met = [columns[a][notes[:, 0]] == columns[b][notes[:, 1]] for a, b, notes in self.pairs]
        return float(np.concatenate(met).mean())


class MotifFamily(NamedTuple):
    melodies: list[Melody]
    motifs: dict[str, dict[str, list[slice]]]  # by motif and id, the notes of each place

    def score(self, columns: Columns) -> float:
        shares = []
        for songs in self.motifs.values():
            places = [[set(columns[id][notes]) for notes in own] for id, own in songs.items()]
            for pair in combinations(places, 2):
                fewer, more = sorted(pair, key=len)
                shares.append(np.mean([any(_meet(a, b) for b in more) for a in fewer]))
        return float(np.mean(shares))


def _meet(first: set[int], second: set[int]) -> bool:
    return 2 * len(first & second) >= min(len(first), len(second))


def words_families(name: str) -> list[WordsFamily]:
    """The families of ``train`` or ``dev`` in which some songs share words."""
    by_id = {melody.id: melody for melody in split(name)}
    with gzip.open(data_dir() / "correspondences" / f"words-{name}.jsonl.gz") as lines:
        return [
            WordsFamily(
                [by_id[id] for id in family["members"]],
                [(pair["a"], pair["b"], np.array(pair["notes"])) for pair in family["pairs"]],
            )
            for family in map(json.loads, lines)
        ]


def motif_families() -> list[MotifFamily]:
    """The families of MTC-ANN in which its experts marked motifs."""
    places: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with (data_dir() / "correspondences" / "motifs.csv").open(encoding="utf-8") as rows:
        for row in csv.DictReader(rows):
            notes = slice(int(row["first_note"]), int(row["last_note"]) + 1)
            places[row["family"]][row["motif"]][row["id"]].append(notes)
    corpus = load_meertens("mtc_ann")
    return [
        MotifFamily([melody for melody in corpus if melody.family == family], motifs)
        for family, motifs in places.items()
    ]


def mafft(melodies: Sequence[Melody]) -> list[Integers]:
    """Align pitch classes as letters. MAFFT cannot transpose, so it is given our common key."""
    shifts = align(melodies).transpositions
    letters = np.array(list("ABCDEFGHIJKL"))
    fasta = "".join(
        f">{number}\n{''.join(letters[(melody.pitch + shift) % 12])}\n"
        for number, (melody, shift) in enumerate(zip(melodies, shifts, strict=True))
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "family.fasta"
        path.write_text(fasta, encoding="ascii")
        command = ["mafft", "--quiet", "--text", "--globalpair", "--maxiterate", "1000", str(path)]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = ["".join(entry.splitlines()[1:]) for entry in output.split(">")[1:]]
    return [np.flatnonzero(np.array(list(row)) != "-") for row in rows]


def mean_score(aligner: Aligner, families: Sequence[WordsFamily | MotifFamily]) -> float:
    scores = []
    for family in families:
        ids = [melody.id for melody in family.melodies]
        scores.append(family.score(dict(zip(ids, aligner(family.melodies), strict=True))))
    return float(np.mean(scores))


ALIGNERS: dict[str, Aligner] = {"align": lambda melodies: align(melodies).columns, "mafft": mafft}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--aligners", nargs="+", choices=ALIGNERS, default=list(ALIGNERS))
    chosen = options.parse_args().aligners
    sets = {f"words, {name}": words_families(name) for name in ("train", "dev")}
    sets["motifs"] = motif_families()
    print_table(
        [
            {"measure": measure, "families": len(families)}
            | {name: f"{mean_score(ALIGNERS[name], families):.3f}" for name in chosen}
            for measure, families in sets.items()
        ]
    )


if __name__ == "__main__":
    main()
