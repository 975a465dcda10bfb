"""Time and peak memory of leave-one-out, with and without MAP, as the corpus grows."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.common import (
    describe_machine,
    in_new_process,
    parser,
    peak_memory,
    print_table,
    seconds,
    split,
)
from wavefolk_torch import PaperModel, evaluate, evaluate_grid

_MTC_ANN = 360  # melodies


def measure(size: int | None, with_map: bool, device: torch.device) -> dict[str, Any]:
    """On a random sample of train and dev. Copies of MTC-ANN would be merged, and cost nothing."""
    corpus = split("train", "dev")
    sample = [corpus[i] for i in np.random.default_rng(0).permutation(len(corpus))[:size].tolist()]
    before = peak_memory()
    grid = partial(evaluate_grid, scale=[1, 3], threshold=[0.4], k=[1, 3])
    work = partial(evaluate, PaperModel()) if with_map else grid
    taken = seconds(partial(work, sample, device=device), device)
    return {
        "job": "one cell, with MAP" if with_map else "four cells, without MAP",
        "melodies": f"{len(sample):,}",
        "time (s)": f"{taken:.1f}",
        "peak memory (MiB)": peak_memory(),
        "of which the evaluation": peak_memory() - before,
    }


def main(args: argparse.Namespace) -> None:
    describe_machine(args.device)
    sizes = [_MTC_ANN, 3 * _MTC_ANN, 10 * _MTC_ANN, None]
    print_table(
        [
            in_new_process(measure, n, with_map, args.device)
            for with_map in (False, True)
            for n in sizes
        ]
    )


if __name__ == "__main__":
    main(parser(__doc__).parse_args())
