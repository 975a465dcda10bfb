"""This file starts ``wavefolk evaluate`` and ``wavefolk train`` under Hydra.

``launch`` turns the command line into overrides that Hydra's grammar accepts. For each job, Hydra
calls ``running.run_job``, which calls ``run`` in ``evaluate.py`` or ``train.py``. A sweep ends with
a summary of its jobs.
"""

import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from wavefolk_torch.cli.console import fail, say, warn
from wavefolk_torch.cli.gpus import check_gpu_request, offering_gpus
from wavefolk_torch.cli.results import summarise
from wavefolk_torch.cli.running import JobFailed, in_one_line, run_job
from wavefolk_torch.cli.settings import open_collection
from wavefolk_torch.cli.startup import making_lasting_objects
from wavefolk_torch.errors import SettingError, WavefolkError, first_line
from wavefolk_torch.io.text import format_table
from wavefolk_torch.ops import sharing
from wavefolk_torch.report.jobs import DRAFT_FOLDER, METRICS_FILE, find_jobs, find_trainings
from wavefolk_torch.report.tables import training_rows, validation_caveat

_PACKAGE = Path(__file__).resolve().parents[1]
# An installed package holds conf/, and a source tree has it beside the package.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_FLAGS = {
    "--data": "data.path",
    "--labels": "data.labels",
    "--encoding": "data.encoding",
    "--family": "data.family",
    "--decisions": "data.decisions",
    "--train-on": "train_on",
    "--train-labels": "train_labels",
    "--checkpoint": "checkpoint",
    "--weights": "weights",
    "--init-from": "init_from",
}
_SWITCHES = {
    "--skip-unreadable": "data.skip_unreadable",
    "--catalogue": "data.catalogue",
    "--overwrite": "overwrite",
}
_PATH_KEYS = (*_FLAGS.values(), "hydra.run.dir", "hydra.sweep.dir")
_WINDOWS_PATH = re.compile(r"[A-Za-z]:\\|\\\\|\.{1,2}\\")  # a drive, a share, or a relative one
_ESCAPE = re.compile(r"\\[ ,=:()\[\]{}]")  # as Hydra knows them
_HYDRA_SYNTAX = ("'", '"', "[", "${")

_sweeps: list[tuple[Path, bool]] = []  # the running sweep's folder, and whether it gets a page
_sweep_cleanup = ExitStack()  # undoes, as ``launch`` ends, what ``RememberSweep`` has set up


def launch(command: str, words: Sequence[str]) -> int:
    """Run the job or the sweep that these words ask for, and return the exit status."""
    with making_lasting_objects():
        import_module(f"wavefolk_torch.cli.{command}")
    open_collection.cache_clear()
    _sweeps.clear()
    words = _for_several_models(quote_paths(words))
    for library in ("fontTools", "matplotlib"):  # Hydra would print their every INFO line
        logging.getLogger(library).setLevel(logging.WARNING)
    try:
        with _hydra_process([f"wavefolk {command}", *words]), _sweep_cleanup:
            hydra.main(str(CONFIG_DIR), command, version_base="1.3")(run_job)()
    except JobFailed:
        return 1
    except (HydraException, OmegaConfBaseException) as error:
        raise in_one_line(error) from None
    except OSError as error:
        if error.filename is None:
            raise
        raise WavefolkError(f"{error.filename}: {first_line(error)}") from None
    finally:
        sharing.forget()
        is_complete = all(_finish_sweep(command, *sweep) for sweep in _sweeps)
    return 0 if is_complete else 1


@contextmanager
def _hydra_process(argv: list[str]) -> Iterator[None]:
    """Give Hydra this command line, and have it raise its errors and not print them."""
    saved_argv, had_variable = sys.argv, "HYDRA_FULL_ERROR" in os.environ
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, "1"
    try:
        yield
    finally:
        sys.argv = saved_argv
        if not had_variable:
            del os.environ["HYDRA_FULL_ERROR"]


class RememberSweep(Callback):
    """This callback notes where a sweep writes, since Hydra skips the closing one on a failure."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            check_gpu_request(config.hydra, spread=config.spread_gpus is True)
        except SettingError as error:  # Hydra would only warn of it, and go on
            fail(error)
            raise JobFailed from None
        folder = Path(config.hydra.sweep.dir)
        _sweeps.append((folder, config.report is not False))
        _sweep_cleanup.enter_context(offering_gpus(config.hydra))
        if earlier := len(list(folder.glob(f"*/{METRICS_FILE}"))):
            warn(
                [
                    f"{folder} already holds finished jobs ({earlier}). New jobs move those of "
                    "their number aside, and the others stay in the summary"
                ]
            )


def _finish_sweep(command: str, folder: Path, with_page: bool) -> bool:
    """Summarise the jobs in a sweep's folder, and say whether all of them finished."""
    find = find_trainings if command == "train" else find_jobs
    jobs, unfinished = find(folder) if folder.is_dir() else ([], [])
    if command == "train":
        if rows := training_rows(jobs):
            print(format_table(rows))
        if caveat := validation_caveat(jobs):
            say(caveat)
    elif jobs:
        summarise(folder, jobs, unfinished, with_page)
    if unfinished:
        warn([f"left out {line}" for line in unfinished])
        # An earlier job that stays where a rerun has failed is no job of this sweep.
        finished = sum(not (job.folder / DRAFT_FOLDER).exists() for job in jobs)
        say(f"{len(unfinished)} of {finished + len(unfinished)} jobs did not finish")
    return not unfinished


# From the command line to overrides


def quote_paths(words: Sequence[str]) -> list[str]:
    """Replace our flags by overrides, and quote overrides whose value is plainly one path."""
    is_sweep = "-m" in words or "--multirun" in words
    paths: dict[str, list[str]] = {}
    rest, remaining = [], iter(words)
    for word in remaining:
        key, has_value, value = word.partition("=")
        if key in _FLAGS:
            if not (value := value if has_value else next(remaining, "")):
                raise SettingError(f"{key} needs a value")
            paths.setdefault(_FLAGS[key], []).append(_quoted(value))
        elif word in _SWITCHES:
            rest.append(f"{_SWITCHES[word]}=true")
        elif key in _PATH_KEYS and has_value:
            rest.append(f"{key}={_quote_value(value, is_sweep)}")
        else:
            rest.append(word)
    for key, values in paths.items():
        rest.append(f"{key}={values[0]}" if len(values) == 1 else f"{key}=[{','.join(values)}]")
    # Hydra wants its overrides in one run, so the flags without a value go before them.
    return sorted(rest, key=lambda word: word not in ("-m", "--multirun", "--resolve"))


def _for_several_models(words: Sequence[str]) -> list[str]:
    """In a sweep over models, let ``model.KEY=`` pass for the models that it is not meant for.

    Hydra would refuse the whole sweep. With ``++`` it adds the key, and the job drops it again.
    """
    swept = next((word for word in words if re.fullmatch(r"model=\w+(,\s*\w+)+", word)), None)
    if swept is None:
        return list(words)
    forced = [re.sub(r"^\+?(?=model\.)", "++", word) for word in words]
    names_a_class = any(word.startswith("++model._target_=") for word in forced)
    if names_a_class and "custom" not in re.findall(r"\w+", swept):
        raise SettingError(f"model._target_ is for model=custom, which is not among {swept}")
    return forced


def _quote_value(value: str, is_sweep: bool) -> str:
    """Quote one path whole, and the paths of a list or a sweep singly if they have backslashes."""
    if os.path.exists(os.path.expanduser(value)):
        return _quoted(value)
    is_list = value.startswith("[") and value.endswith("]")
    items = value[1:-1] if is_list else value
    is_escaped = _ESCAPE.search(items) and not _WINDOWS_PATH.match(items)
    if is_escaped or items.startswith(_HYDRA_SYNTAX) or "${" in value or value in ("", "null"):
        return value
    if not is_list and not (is_sweep and "," in value):
        return _quoted(value)
    if "\\" not in value or {"'", '"'} & set(value):
        return value
    quoted = ",".join(_quoted(item.strip()) for item in items.split(","))
    return f"[{quoted}]" if is_list else quoted


def _quoted(path: str) -> str:
    """Quote a path so that Hydra takes each of its characters as it is."""
    return QuotedString(path.replace("${", "\\${"), Quote.single).with_quotes()
