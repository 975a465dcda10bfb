"""Time and peak memory of leave-one-out at the default settings, as the corpus grows."""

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
from wavefolk_torch import PaperModel, evaluate

_MTC_ANN = 360  # melodies


def measure(size: int | None, device: torch.device) -> dict[str, Any]:
    """On a random sample of train and dev. Copies of MTC-ANN would be merged, and cost nothing."""
    corpus = split("train", "dev")
    sample = [corpus[i] for i in np.random.default_rng(0).permutation(len(corpus))[:size].tolist()]
    before = peak_memory()
    taken = seconds(partial(evaluate, PaperModel(), sample, device=device), device)
    return {
        "melodies": f"{len(sample):,}",
        "time (s)": f"{taken:.1f}",
        "peak memory (MiB)": peak_memory(),
        "of which the evaluation": peak_memory() - before,
    }


def main(args: argparse.Namespace) -> None:
    describe_machine(args.device)
    sizes = [_MTC_ANN, 3 * _MTC_ANN, 10 * _MTC_ANN, None]
    print_table([in_new_process(measure, size, args.device) for size in sizes])


if __name__ == "__main__":
    main(parser(__doc__).parse_args())
