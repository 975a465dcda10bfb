"""Searching all of MTC-FS-INST from a checkpoint: the first answer, further ones, and memory."""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import best_times, in_new_process, peak_memory, print_table, seconds, split
from wavefolk_torch import Archive, Melody, load_meertens
from wavefolk_torch.ops.devices import CPU


def varied(melody: Melody, copy: int, random: np.random.Generator) -> Melody:
    """With a tenth of its notes moved by a step, so that the copies have figures of their own."""
    moves = random.choice([-2, -1, 0, 1, 2], len(melody), p=[0.03, 0.02, 0.9, 0.02, 0.03])
    return melody.replace(id=f"{melody.id}/{copy}", pitch=melody.pitch + moves * bool(copy))


def build(path: Path, copies: int) -> int:
    corpus, random = split("train", "dev", "unlabelled"), np.random.default_rng(0)
    archive = Archive(
        [varied(m, copy, random) for copy in range(copies) for m in corpus], device=CPU
    )
    archive.save(path)
    return len(archive.collection)


def query(path: Path) -> dict[str, Any]:
    archive, queries = Archive.load(path, device=CPU), load_meertens("mtc_ann")[::3]
    times = [seconds(partial(archive.search, melody), CPU) for melody in queries][1:]
    return {
        "median (ms)": f"{1000 * np.median(times):.0f}",
        "95th percentile (ms)": f"{1000 * np.percentile(times, 95):.0f}",
        "peak memory (MiB)": peak_memory(),
    }


def measure(copies: int) -> dict[str, Any]:
    def python(*words: str) -> None:
        subprocess.run([sys.executable, *words], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        size = in_new_process(build, path := Path(folder, "archive.pt"), copies)
        words = ["-m", "wavefolk_torch", "search", str(path), "--notes", "CCGG AAG2 FFEE DDC2"]
        rivals = {"ours": partial(python, *words), "torch": partial(python, "-c", "import torch")}
        times = best_times(rivals, 3, CPU)
        return {
            "melodies": f"{size:,}",
            "checkpoint (MiB)": path.stat().st_size >> 20,
            "first answer (s)": f"{times['ours']:.1f}",
            "times import torch": f"{times['ours'] / times['torch']:.1f}",
            **in_new_process(query, path),
        }


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--copies", type=int, nargs="+", default=[1, 10], help="sizes (1 10)")
    print_table([measure(copies) for copies in options.parse_args().copies])
