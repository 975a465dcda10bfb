"""Running ``evaluate`` and ``train`` under Hydra, with its failures cut down to one line."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from wavefolk_torch.cli.composing import composing_once
from wavefolk_torch.cli.console import fail, say, warn
from wavefolk_torch.cli.corpora import open_data
from wavefolk_torch.cli.job import Settings
from wavefolk_torch.cli.overrides import for_several_models, quote_paths
from wavefolk_torch.cli.startup import making_lasting_objects
from wavefolk_torch.cli.summary import summarise
from wavefolk_torch.errors import SettingError, WavefolkError, first_line, missing_extra
from wavefolk_torch.ops import sharing
from wavefolk_torch.report.jobs import ERROR_FILE, METRICS_FILE, find_jobs, write_text

_PACKAGE = Path(__file__).resolve().parents[1]
# An installed package holds conf/, and a source tree has it beside the package.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_LAUNCHER_EXTRAS = {"joblib": "joblib", "submitit": "slurm"}

_sweeps: list[tuple[Path, bool]] = []  # the running sweep's folder, and whether it gets a page


class RememberSweep(Callback):
    """Notes where a sweep writes. Hydra's closing callback is skipped when a job fails."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        _sweeps.append((folder, config.report is not False))
        if earlier := len(list(folder.glob(f"*/{METRICS_FILE}"))):
            warn(
                [
                    f"{folder} already holds finished jobs ({earlier}). New jobs replace those of "
                    "their number, and the others stay in the summary"
                ]
            )


class _JobFailed(BaseException):
    """Passes through Hydra, which would print a traceback for an ``Exception``."""


def launch(command: str, words: Sequence[str]) -> int:
    with making_lasting_objects():
        import_module(f"wavefolk_torch.cli.{command}")
    open_data.cache_clear()
    _sweeps.clear()
    words = _with_local_gpus(for_several_models(quote_paths(words)))
    for library in ("fontTools", "matplotlib"):  # Hydra would print their every INFO line
        logging.getLogger(library).setLevel(logging.WARNING)
    try:
        with _hydra_process([f"wavefolk {command}", *words]), composing_once():
            hydra.main(str(CONFIG_DIR), command, version_base="1.3")(_run_job)()
    except _JobFailed:
        return 1
    except (HydraException, OmegaConfBaseException) as error:
        raise _in_one_line(error) from None
    except OSError as error:
        if error.filename is None:
            raise
        raise WavefolkError(f"{error.filename}: {first_line(error)}") from None
    finally:
        sharing.forget()
        is_complete = all(_finish_sweep(command, *sweep) for sweep in _sweeps)
    return 0 if is_complete else 1


def _with_local_gpus(words: list[str]) -> list[str]:
    """submitit's local launcher hides every GPU unless it is asked for them."""
    chosen = "hydra/launcher=submitit_local"
    is_set = any("hydra.launcher.gpus_per_node" in word for word in words)
    if chosen not in words or is_set or not (gpus := torch.cuda.device_count()):
        return words
    place = words.index(chosen)
    return [*words[:place], f"hydra.launcher.gpus_per_node={gpus}", *words[place:]]


@contextmanager
def _hydra_process(argv: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and hands its errors to the caller only under HYDRA_FULL_ERROR."""
    saved_argv, had_variable = sys.argv, "HYDRA_FULL_ERROR" in os.environ
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, "1"
    try:
        yield
    finally:
        sys.argv = saved_argv
        if not had_variable:
            del os.environ["HYDRA_FULL_ERROR"]


def _run_job(config: DictConfig) -> float | None:
    """Returns the job's main metric, for sweepers that optimise."""
    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    for stale in (METRICS_FILE, ERROR_FILE):
        (folder / stale).unlink(missing_ok=True)
    try:
        command = import_module(f"wavefolk_torch.cli.{runtime.job.config_name}")
        with sharing.sharing() if runtime.mode == RunMode.MULTIRUN else nullcontext():
            return command.run(Settings(config, runtime))
    except (WavefolkError, OmegaConfBaseException) as caught:
        error = caught if isinstance(caught, WavefolkError) else _in_one_line(caught)
        fail(error)
        write_text(folder / ERROR_FILE, f"{error}\n")
        if runtime.mode == RunMode.RUN:  # in a sweep, the other jobs go on
            raise _JobFailed from None
        return None


def _finish_sweep(command: str, folder: Path, with_page: bool) -> bool:
    if command == "train":
        return not any(folder.rglob(ERROR_FILE))
    jobs, unfinished = find_jobs(folder) if folder.is_dir() else ([], [])
    if jobs:
        summarise(folder, jobs, unfinished, with_page)
    if unfinished:
        warn([f"left out {line}" for line in unfinished])
        say(f"{len(unfinished)} of {len(jobs) + len(unfinished)} jobs did not finish")
    return not unfinished


def _in_one_line(error: Exception) -> WavefolkError:
    text = str(error).strip()
    for launcher, extra in _LAUNCHER_EXTRAS.items():
        if (
            f"Could not find 'hydra/launcher/{launcher}" in text
            or f"load 'hydra/launcher/{launcher}" in text
        ):
            return missing_extra(f"the {launcher} launcher", extra)
    if unknown := re.match(r"Could not override '([^']*)'", text):
        return SettingError(f"{unknown[1]}: there is no such setting; --help lists them")
    if choice := re.search(
        r"Could not find '(.*)/(.*)'\s+Available options[^\n]*\n((?:\t.*\n)*)", text
    ):
        return SettingError(
            f"{choice[1]}={choice[2]}: expected one of {', '.join(choice[3].split())}"
        )
    if several := re.match(r"Ambiguous value for argument '(.*)'", text):
        return SettingError(f"{several[1]}: to sweep, add -m; for a grid or a list, write [a,b]")
    subject = getattr(error, "override", None) or getattr(error, "full_key", None)
    return SettingError(f"{subject}: {first_line(error)}" if subject else first_line(error))
