"""Which GPUs the workers of a sweep use, when the launcher starts them on this machine.

The launching process notes the GPUs that it was given, in a variable that its workers inherit.
Before a worker starts CUDA, it sets its own ``CUDA_VISIBLE_DEVICES`` from those. It goes by their
names and not by ``cuda:N``, since a process can see only one MIG instance. Slurm assigns GPUs
itself, so its workers get no such note.
"""

import json
import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from hydra.conf import HydraConf

from wavefolk_torch.cli.console import warn
from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.saving import taking_turns

if TYPE_CHECKING:
    from filelock import BaseFileLock

VISIBLE = "CUDA_VISIBLE_DEVICES"

_OFFER = "WAVEFOLK_SWEEP_GPUS"  # in JSON: their names, and the folder of the workers' claims
_LOCAL_LAUNCHERS = ("JoblibLauncher", "LocalLauncher")


def check_gpu_request(runtime: HydraConf, spread: bool) -> None:
    """Before a sweep starts workers on this machine, say if it asks for GPUs that are not there."""
    if not runtime.launcher._target_.endswith(_LOCAL_LAUNCHERS) or VISIBLE in runtime.job.env_set:
        return
    if spread:
        require_gpus_to_spread()
    if (wanted := runtime.launcher.get("gpus_per_node")) and wanted > torch.cuda.device_count():
        found = torch.cuda.device_count()
        outcome = f"only {found}" if found else "no CUDA device, so the jobs get none"
        warn([f"hydra.launcher.gpus_per_node={wanted}: torch finds {outcome}"])


def require_gpus_to_spread() -> None:
    if not torch.cuda.device_count():
        raise SettingError("spread_gpus=true: torch finds no CUDA device")


@contextmanager
def offering_gpus(runtime: HydraConf) -> Iterator[None]:
    """Offer this process's GPUs to the workers that it starts within the block."""
    if not runtime.launcher._target_.endswith(_LOCAL_LAUNCHERS):
        yield
        return
    visible = os.environ.get(VISIBLE)
    given = map(str, range(torch.cuda.device_count())) if visible is None else visible.split(",")
    names = [name.strip() for name in given if name.strip()]
    # Windows cannot delete the claim of a worker that joblib keeps alive.
    with tempfile.TemporaryDirectory(prefix="wavefolk-", ignore_cleanup_errors=True) as folder:
        os.environ[_OFFER] = json.dumps([names, folder])
        try:
            yield
        finally:
            del os.environ[_OFFER]
            os.environ.pop(VISIBLE, None)  # with n_jobs=1, joblib's worker is this process
            os.environ.update({} if visible is None else {VISIBLE: visible})


def chooses_its_gpus(runtime: HydraConf) -> bool:
    """Say whether this job was offered GPUs, and the user has not named its own."""
    return _OFFER in os.environ and VISIBLE not in runtime.job.env_set


def take_gpus(runtime: HydraConf, spread: bool) -> None:
    """Show this worker the first ``gpus_per_node`` of the GPUs, or with ``spread`` one of those."""
    if not chooses_its_gpus(runtime):
        return
    names, folder = json.loads(os.environ[_OFFER])
    names = names[: runtime.launcher.get("gpus_per_node")]  # submitit would count these from 0
    if spread and names:
        names = [_claim(tuple(names), Path(folder))[0]]
    os.environ[VISIBLE] = ",".join(names)


@cache  # a process cannot change its GPU once CUDA has started, so it keeps the name and the lock
def _claim(names: tuple[str, ...], folder: Path) -> tuple[str, "BaseFileLock"]:
    """Claim the GPU that has the fewest workers. The system frees a claim when its worker ends."""
    from filelock import FileLock

    with taking_turns(folder / "claims"):
        workers = Counter(file.stem for file in folder.glob("[0-9]*") if _is_locked(file))
        place = min(range(len(names)), key=lambda place: workers[str(place)])
        lock = FileLock(folder / f"{place}.{os.getpid()}")
        lock.acquire()
    return names[place], lock


def _is_locked(file: Path) -> bool:
    from filelock import FileLock, Timeout

    try:
        with FileLock(file, timeout=0):
            return False
    except Timeout:
        return True
