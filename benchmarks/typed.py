"""How often note names without octaves find a relative of their tune.

The opening of one melody of each family is typed without rhythm, and the rest are searched.
"""

import argparse

import numpy as np

from benchmarks.common import labelled_corpora, parser, print_table
from wavefolk_torch import Archive, Corpus, Melody, parse_notes
from wavefolk_torch.archive.search import search_readings
from wavefolk_torch.io.typed import likely_readings

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")


def typed(melody: Melody, notes: int, with_octaves: bool) -> str:
    return " ".join(
        f"{_NAMES[pitch % 12]}{pitch // 12 - 1 if with_octaves else ''}:1"
        for pitch in melody.pitch[:notes].tolist()
    )


def measure(corpus: Corpus, notes: int, families: int) -> dict[str, str]:
    labels, random = corpus.labels, np.random.default_rng(0)
    large = np.flatnonzero(np.bincount(labels[labels >= 0]) > 1)
    chosen = random.permutation(large)[:families]
    own = {int(random.choice(np.flatnonzero(labels == family))) for family in chosen}
    archive = Archive([melody for i, melody in enumerate(corpus) if i not in own])
    rows = []
    for melody in (corpus[i] for i in sorted(own)):
        readings = likely_readings(typed(melody, notes, with_octaves=False))
        answers = search_readings(archive, readings, top=1)
        nearest = next(result for reading, result in answers if reading is readings[0])
        (exact,) = archive.search(parse_notes(typed(melody, notes, with_octaves=True)), top=1)
        results = nearest, answers[0][1], exact
        rows.append([result.matches[0].family == melody.family for result in results])
    columns = "the nearest octave", "the likely readings", "octaves given"
    return {name: f"{share:.2f}" for name, share in zip(columns, np.mean(rows, 0), strict=True)}


def main(args: argparse.Namespace) -> None:
    print_table(
        [
            {"corpus": name, **measure(corpus, args.notes, args.families)}
            for name, corpus in labelled_corpora().items()
            if name != "ANN"  # it has too few families
        ]
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--notes", type=int, default=14, help="that are typed")
    options.add_argument("--families", type=int, default=150, help="of each corpus")
    main(options.parse_args())
