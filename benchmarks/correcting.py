"""Whether correcting the notes of a real hum improves the answer.

A person is imitated who knows the tune, and gives the right pitch to the notes that are furthest
off. They add and drop no notes.
"""

import argparse
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import print_table
from wavefolk_torch import Archive, Melody, Recording, WavefolkError, read_corpus, read_melodies
from wavefolk_torch.audio.correction import corrected
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.io.text import parse_csv

_Pitches = NDArray[np.int64]
_GAP = 2  # semitones: what an alignment pays for a note without a partner


def aligned(sung: list[int], tune: list[int]) -> tuple[int, list[int]]:
    """The cost of aligning a hum with the start of a tune, and the pitch that each note meant."""
    row: list[tuple[int, list[int]]] = [(_GAP * skipped, []) for skipped in range(len(tune) + 1)]
    for pitch in sung:
        above, row = row, [(row[0][0] + _GAP, [*row[0][1], pitch])]
        for j, right in enumerate(tune):
            paired = above[j][0] + abs(pitch - right), [*above[j][1], right]
            extra = above[j + 1][0] + _GAP, [*above[j + 1][1], pitch]
            skipped = row[j][0] + _GAP, row[j][1]
            row.append(min(paired, extra, skipped))
    return min(row)


def meant(sung: _Pitches, tune: Melody) -> _Pitches:
    """Guess the pitch that each sung note meant, in the key that fits the tune best."""
    opening = tune.pitch[: len(sung) + 8]
    key = round(np.median(sung) - np.median(opening))
    tries = [aligned(sung.tolist(), (opening + key + off).tolist()) for off in range(-4, 5)]
    return np.array(min(tries)[1])


def corrections(sung: _Pitches, right: _Pitches) -> dict[str, _Pitches]:
    """Return the pitches after each kind of correction, by its name in the table."""
    rank = np.argsort(-np.abs(sung - right), kind="stable").argsort()
    return {
        "none": sung,
        "the worst note": np.where(rank < 1, right, sung),
        "the three worst": np.where(rank < 3, right, sung),
        "all wrong pitches": right,
        "the middle note, by a wrong tone": sung + 2 * (np.arange(len(sung)) == len(sung) // 2),
    }


def main(args: argparse.Namespace) -> None:
    folder = data_dir() / "recordings/hums"
    archive = Archive(read_corpus(folder / "collection"))
    tunes = {melody.id: melody for melody in archive.collection}
    outcomes = defaultdict(list)
    for row in parse_csv((folder / "queries.csv").read_text())[args.first :: args.every]:
        try:
            clip = read_melodies(folder / "audio" / row["file"])[0]
        except WavefolkError:
            continue
        assert isinstance(clip, Recording)
        sung = clip.transcription.pitch
        for name, pitch in corrections(sung, meant(sung, tunes[row["tune"]])).items():
            typed = clip.transcription.replace(pitch=pitch)
            results = archive.search([typed, corrected(clip, typed)], top=1)
            outcomes[name].append([result.matches[0].id == row["tune"] for result in results])
    print(f"The right tune is first, of {len(outcomes['none'])} hums")
    shares = {name: np.mean(rows, 0) for name, rows in outcomes.items()}
    print_table(
        [
            {"corrected": name, "the notes alone": f"{alone:.2f}", "with the hum": f"{both:.2f}"}
            for name, (alone, both) in shares.items()
        ]
    )


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--every", type=int, default=4, help="take every so many of the hums")
    options.add_argument("--first", type=int, default=0, help="the first hum to take")
    main(options.parse_args())
