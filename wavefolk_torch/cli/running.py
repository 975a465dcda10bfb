"""Running one job of ``evaluate`` or ``train``, and what becomes of it if it fails.

The job writes a draft, which takes its place in the job's folder once all has succeeded. A mistake
of the user's is cut down to one line. In a sweep, no failure stops the other jobs.
"""

import gc
import logging
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from wavefolk_torch.cli.console import fail, warnings_in_one_line
from wavefolk_torch.cli.gpus import take_gpus
from wavefolk_torch.cli.settings import Settings
from wavefolk_torch.errors import SettingError, WavefolkError, first_line, missing_extra
from wavefolk_torch.io.saving import taking_turns
from wavefolk_torch.ops import sharing
from wavefolk_torch.report.draft import Draft

_OUT_OF_MEMORY = (MemoryError, torch.OutOfMemoryError)
_LAUNCHER_EXTRAS = {"joblib": "joblib", "submitit": "slurm"}


class JobFailed(BaseException):
    """Passes through Hydra, which would print a traceback for an ``Exception``."""


def run_job(config: DictConfig) -> float | None:
    """Run one job, and return its main metric for sweepers that optimise."""
    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    if runtime.mode == RunMode.MULTIRUN:
        return _run_in_sweep(config, Draft(folder))
    with taking_turns(folder / "job"):  # two that start in one second get the same folder
        return _run_alone(config, Draft(folder))


def _run_alone(config: DictConfig, draft: Draft) -> float | None:
    try:
        return _run_command(config, draft)
    except BaseException as error:
        if draft.follows_a_job and not draft.has_work:
            draft.discard()  # a mistyped command leaves no trace on a finished job
        elif not isinstance(error, KeyboardInterrupt):
            draft.fail(_account_of(error))
        if (plain := _as_plain_error(error)) is None:
            raise  # with its traceback, and for a debugger
        fail(plain)
        raise JobFailed from None


def _run_in_sweep(config: DictConfig, draft: Draft) -> float | None:
    """Run a job whose failure, of whatever kind, costs the other jobs nothing."""
    try:
        with sharing.sharing():
            return _run_command(config, draft)
    except (Exception, SystemExit) as error:
        if (plain := _as_plain_error(error)) is None:
            traceback.print_exception(error)
        fail(plain or _one_line_of(error))
        draft.fail(_account_of(error))
        if not isinstance(error, WavefolkError):  # a CPU that is out of memory has no own error
            sharing.forget()
        del plain  # it may be the error itself, whose traceback holds the job's tensors
    gc.collect()  # only now has the traceback let go of the job's tensors
    torch.cuda.empty_cache()
    return None


@warnings_in_one_line()  # a sweep's worker has not come through ``main``
def _run_command(config: DictConfig, draft: Draft) -> float | None:
    runtime = HydraConfig.get()
    take_gpus(runtime, spread=config.get("spread_gpus") is True)
    command = import_module(f"wavefolk_torch.cli.{runtime.job.config_name}")
    _save_configuration(config, draft.results / ".hydra")
    with _logging_to(draft.results / f"{runtime.job.config_name}.log"):
        settings = Settings(config, runtime, draft)
        outcome = command.run(settings)
    settings.publish()
    outcome.announce()
    return outcome.objective


def _save_configuration(config: DictConfig, folder: Path) -> None:
    """Write Hydra's three files. Hydra itself would write them over those of an earlier job."""
    folder.mkdir()
    runtime = HydraConfig.instance().cfg
    parts = {"config": config, "hydra": runtime, "overrides": HydraConfig.get().overrides.task}
    for name, part in parts.items():
        (folder / f"{name}.yaml").write_text(OmegaConf.to_yaml(part), encoding="utf-8")


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Keep what a user's model logs. If that is nothing, there is no file."""
    handler = logging.FileHandler(path, encoding="utf-8", delay=True)
    handler.setFormatter(logging.Formatter("[%(asctime)s][%(name)s][%(levelname)s] - %(message)s"))
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
        handler.close()


def _as_plain_error(error: BaseException) -> WavefolkError | None:
    """Reword an error for which a traceback would be of no help."""
    if isinstance(error, OmegaConfBaseException):
        return in_one_line(error)
    if isinstance(error, _OUT_OF_MEMORY):
        return WavefolkError(f"the job ran out of memory: {first_line(error)}")
    return error if isinstance(error, WavefolkError) else None


def _one_line_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {first_line(error)}"


def _account_of(error: BaseException) -> str:
    """Give the text of ``error.txt``: the cause, and after an empty line any traceback."""
    if plain := _as_plain_error(error):
        return f"{plain}\n"
    return f"{_one_line_of(error)}\n\n{''.join(traceback.format_exception(error))}"


def in_one_line(error: Exception) -> WavefolkError:
    """Reword an error of Hydra's so that it names the setting and says what to do."""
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
