"""How long one query takes once the collection is loaded.

Each model searches MTC-ANN. Given a checkpoint, the learned model also searches all of MTC-FS-INST.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.common import (
    describe_machine,
    in_new_process,
    models,
    parser,
    peak_memory,
    print_table,
    seconds,
    split,
)
from wavefolk_torch import Classifier, load_meertens

_QUERIES = 200


def measure(
    name: str, in_archive: bool, checkpoint: Path | None, device: torch.device
) -> dict[str, Any]:
    ann = load_meertens("mtc_ann")
    collection = split("train", "dev", "unlabelled") if in_archive else ann
    strangers = ann if in_archive else split("dev")
    chosen = np.random.default_rng(0).permutation(len(strangers))[: 1 + _QUERIES].tolist()
    classifier = Classifier(collection, models(checkpoint)[name], device=device)
    first, *times = (seconds(partial(classifier.predict, strangers[i]), device) for i in chosen)
    return {
        "model": name,
        "collection": f"{len(collection):,}",
        "loading (s)": f"{first:.1f}",
        "median (ms)": f"{1000 * np.median(times):.1f}",
        "95th percentile (ms)": f"{1000 * np.percentile(times, 95):.1f}",
        "peak memory (MiB)": peak_memory(),
    }


def main(args: argparse.Namespace) -> None:
    describe_machine(args.device)
    jobs = [(name, False) for name in models(args.checkpoint)]
    if args.checkpoint:
        jobs.append(("learned", True))
    print_table([in_new_process(measure, *job, args.checkpoint, args.device) for job in jobs])


if __name__ == "__main__":
    main(parser(__doc__, with_checkpoint=True).parse_args())
