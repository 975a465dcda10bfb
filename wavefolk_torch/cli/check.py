"""``wavefolk check``: the engine against the paper's method, and a device against the CPU.

Each job of ``check_jobs.py`` is timed on both, and the result is a table that is fit for a bug
report. ``segment.py`` has the command's arguments.
"""

import gc
import math
import platform
import traceback
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch import __version__
from wavefolk_torch.cli.check_jobs import SMALL_CORPUS, CheckJob, check_jobs
from wavefolk_torch.cli.console import say
from wavefolk_torch.cli.inputs import open_paths
from wavefolk_torch.datasets import demo_corpus
from wavefolk_torch.errors import check_integer, first_line
from wavefolk_torch.evaluation.protocols import split_corpus
from wavefolk_torch.io.text import format_table, visible
from wavefolk_torch.ops.devices import CPU, NOTES_FOR_A_GPU, resolve_device
from wavefolk_torch.ops.plans import PLANS, Plan

_DEMO_FAMILIES = 15
_LARGER, _LARGER_WITHOUT_GPU = 6000, 600  # melodies
_COLUMNS = (
    *("job", "melodies", "CPU (s)", "device (s)", "speed-up", "peak (MiB)", "auto"),
    *("largest difference", "result"),
)

_Row = dict[str, str]


def check(args: Namespace) -> int:
    """Print the table, and return 1 if any job differs or fails."""
    device = resolve_device(args.device, job_notes=math.inf)
    usual_size = _LARGER_WITHOUT_GPU if device == CPU else _LARGER
    size = usual_size if args.size is None else args.size
    check_integer("--size", size, 4 * _DEMO_FAMILIES, 1000 * _DEMO_FAMILIES)
    corpus = open_paths(args.paths or ["demo"], args).collection
    corpus = split_corpus(corpus, "leave_one_out").corpus  # refuses one that has no queries
    print(f"wavefolk {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {torch.get_num_threads()} threads")
    print(f"corpus: {visible(corpus.name)}")
    print(_start(device), flush=True)
    rows: list[_Row] = []
    with TemporaryDirectory(prefix="wavefolk-", ignore_cleanup_errors=True) as folder:
        jobs = check_jobs(corpus, demo_corpus(size // _DEMO_FAMILIES), Path(folder))
        try:
            for number, job in enumerate(jobs, 1):
                say(f"[{number}/{len(jobs)}] {job.name}, {job.melodies:,} melodies")
                rows.append(_row_of(job, device))
                if "error" in rows[-1] and not _still_works(device):
                    rows += [_heading(later) | {"result": "not run"} for later in jobs[number:]]
                    break
        finally:  # after Ctrl+C, the jobs so far are still worth reporting
            _print_rows(rows)
    return int(any(row["result"] not in ("agrees", "timed") for row in rows))


def _start(device: torch.device) -> str:
    """Start the device, and describe it. The table's times leave the start out."""
    if device == CPU:
        return "no GPU is checked: the CPU stands in for one, and follows a GPU's plan of work"
    try:
        start = perf_counter()
        _try_out(device)
        seconds = perf_counter() - start
        name = platform.machine()
        if device.type == "cuda":
            card = torch.cuda.get_device_properties(device)
            name = f"{card.name}, {card.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"
    except Exception as error:  # such as a card that this build of torch has no kernels for
        return f"device: {device} does not start: {first_line(error)}"
    return f"device: {device} ({name}), started in {seconds:.1f} s"


def _try_out(device: torch.device) -> None:
    (torch.ones(2, 2, device=device) @ torch.ones(2, 2, device=device)).cpu()


def _still_works(device: torch.device) -> bool:
    """After some errors CUDA refuses all further work, and later jobs would get the blame."""
    try:
        if device != CPU:
            _free_memory(device)
            _try_out(device)
    except Exception:
        return False
    return True


def _print_rows(rows: list[_Row]) -> None:
    print(format_table([{name: row.get(name) for name in _COLUMNS} for row in rows]))
    print("auto: where device=auto runs a job of that size, if there is a GPU")
    for row in rows:
        if "error" in row:
            print(visible(f"{row['job']}, {row['melodies']} melodies: {row['error']}"))
    if any(row["result"] == "not run" for row in rows):
        print("not run: the device took no more work after that error")


def _heading(job: CheckJob) -> _Row:
    auto = "GPU" if job.notes >= NOTES_FOR_A_GPU else "CPU"
    return {"job": job.name, "melodies": f"{job.melodies:,}", "auto": auto}


def _row_of(job: CheckJob, device: torch.device) -> _Row:
    """Run a job on the CPU and on the device. Both must give its definition, or else agree."""
    row, where = _heading(job), CPU
    try:
        # The CPU takes its compiled loops even for a small job, so that they are checked too.
        with _following(replace(PLANS["cpu"], small_job_cells=0)):
            on_cpu, cpu_time = _timed(job, CPU, warm_up=not job.is_larger)
        row["CPU (s)"] = f"{cpu_time:.2f}"
        if device == CPU and (job.is_larger or job.melodies > SMALL_CORPUS):
            return row | {"result": "timed"}  # a CPU would take minutes over a GPU's plan
        expected = np.asarray(job.definition()) if job.definition else on_cpu
        where = device
        if device == CPU:
            with _following(PLANS["gpu"]):
                on_device, device_time = _timed(job, CPU, warm_up=False)
        else:
            _free_memory(device)
            on_device, device_time = _timed(job, device, warm_up=True)
            row["speed-up"] = f"{cpu_time / device_time:.1f}"
        row["device (s)"] = f"{device_time:.2f}"
        if device.type == "cuda":
            row["peak (MiB)"] = f"{torch.cuda.max_memory_allocated(device) / 2**20:,.0f}"
        differences = np.maximum(abs(on_cpu - expected), abs(on_device - expected))
    except Exception as error:  # the report is for just this case, and the other jobs go on
        return row | _failure(error, where)
    agrees = (differences <= job.tolerance).mean() >= 1 - job.strays
    row["largest difference"] = f"{differences.max():.1e}"
    return row | {"result": "agrees" if agrees else "DIFFERS"}


def _timed(job: CheckJob, device: torch.device, warm_up: bool) -> tuple[NDArray[Any], float]:
    """Give a job's numbers and its seconds. A first run also loads kernels and claims memory."""
    if warm_up:
        job.run(device)
    _wait_for(device)
    start = perf_counter()
    numbers = job.run(device)
    _wait_for(device)
    return np.asarray(numbers), perf_counter() - start


def _wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()


def _free_memory(device: torch.device) -> None:
    """Let go of what earlier jobs have left on a GPU, above all one that has failed."""
    gc.collect()
    torch.get_device_module(device).empty_cache()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)


@contextmanager
def _following(plan: Plan) -> Iterator[None]:
    """Make all work follow one plan, whatever ``WAVEFOLK_PLAN`` says."""
    usual = dict(PLANS)
    PLANS.update(dict.fromkeys(PLANS, plan))
    try:
        yield
    finally:
        PLANS.update(usual)


def _failure(error: Exception, device: torch.device) -> _Row:
    """Say what went wrong, on which device, and at which line of ours."""
    package = Path(__file__).parents[1]
    frames = traceback.extract_tb(error.__traceback__)
    last = [frame for frame in frames if Path(frame.filename).is_relative_to(package)][-1]
    line = f"{Path(last.filename).relative_to(package).as_posix()}:{last.lineno}"
    # MPS has no class for this error, and a sweep passes on only the text.
    is_memory = isinstance(error, MemoryError) or "out of memory" in str(error)
    return {
        "result": "OUT OF MEMORY" if is_memory else "FAILS",
        "error": f"{type(error).__name__} on {device}, at {line}: {first_line(error)}",
    }
