"""A sweep of 24 jobs with ``-m``, beside the same in an earlier commit and beside the grid.

Each is a whole process, and they take turns. It fails if the two sweeps' figures differ.
"""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.common import print_table, split_paths

_ROOT = Path(__file__).resolve().parents[1]
_MAY_DIFFER = ("format_version", "corpus", "versions", "code", "accuracy_interval", "map_interval")


def run(tree: Path, words: list[str], output: Path) -> tuple[float, float]:
    """Seconds on the clock, and of CPU time where the system tells."""
    settings = [f"data.path='{split_paths('dev')[0].resolve()}'", "report=false"]
    folders = [f"hydra.run.dir='{output}'", f"hydra.sweep.dir='{output}'"]
    command = [sys.executable, "evaluate.py", *words, *settings, *folders]
    # As for a user: Python keeps its bytecode, and the sweep's folder is new.
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
    shutil.rmtree(output, ignore_errors=True)
    start, before = time.perf_counter(), os.times()
    subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def check_same(earlier: Path, now: Path) -> None:
    """Compare the figures and each query's answer. A job's other files differ between formats."""
    jobs = [path.parent.name for path in earlier.glob("*/metrics.json")]
    assert jobs, "the earlier sweep wrote nothing"
    for job in jobs:
        theirs, ours = (
            json.loads((at / job / "metrics.json").read_bytes()) for at in (earlier, now)
        )
        for figure in ("accuracy", "map", "n_segments"):
            assert ours[figure] == theirs[figure], f"{figure} of job {job} differs"
        for name in ("predictions.csv", "average_precision.csv"):
            tables = [(at / job / name).read_bytes() for at in (earlier, now)]
            assert tables[0] == tables[1], f"{name} of job {job} differs"


def main(args: argparse.Namespace) -> None:
    axes = {"scale": args.scale, "k": "1,3,5", "metric": "cityblock,euclidean"}
    sweep = ["-m", *(f"{key}={values}" for key, values in axes.items())]
    grid = [f"{key}=[{values}]" for key, values in axes.items()]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        packed = subprocess.check_output(["git", "archive", args.commit], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as files:
            files.extractall(earlier := folder / "tree", filter="data")
        for tree in (earlier, _ROOT):  # numba compiles on first use
            run(tree, ["scale=0"], folder / "warm-up")
        jobs = {
            f"sweep at {args.commit}": (earlier, sweep, folder / "earlier"),
            "sweep": (_ROOT, sweep, folder / "now"),
            "grid, without MAP": (_ROOT, grid, folder / "grid"),
        }
        turns = [[run(*job) for job in jobs.values()] for _ in range(args.rounds)]
        check_same(folder / "earlier", folder / "now")
    best = [min(times) for times in zip(*turns, strict=True)]
    print_table(
        [
            {
                "command": job,
                "time (s)": f"{clock:.1f}",
                "CPU (s)": f"{cpu:.1f}",
                "times the sweep's": f"{clock / best[1][0]:.2f}",
            }
            for job, (clock, cpu) in zip(jobs, best, strict=True)
        ]
    )


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("commit", nargs="?", default="92f9c5b", help="the last without sharing")
    options.add_argument("--rounds", type=int, default=1, help="the best of this many counts (1)")
    options.add_argument("--scale", default="0,1,2,3", help="the scales to sweep (0,1,2,3)")
    main(options.parse_args())
