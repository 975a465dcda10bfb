"""The folder of a finished job. Every report is made from it, so any can be rebuilt later.

- ``metrics.json`` has the figures and what made them. It marks a finished job.
- ``predictions.csv`` has each query's answer, and ``average_precision.csv`` its average precision.
- ``results.csv`` has the accuracy of the one setting, or of each cell of a grid.
- ``error.txt`` stands in place of these if the job failed.

``draft.py`` has these appear together, and ``mistakes.py`` adds two files for the study of errors.
"""

import csv
import io
import json
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wavefolk_torch.errors import DataError, WavefolkError, first_line
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.text import columns_of, format_csv, unguard

FORMAT_VERSION = 2
SETTING_COLUMNS = ("representation", "segmentation", "scale", "threshold", "metric", "k")
RESULT_COLUMNS = (*SETTING_COLUMNS, "segments", "accuracy")
METRICS_FILE, ERROR_FILE = "metrics.json", "error.txt"
DRAFT_FOLDER = ".unfinished-job"  # in a job's folder, until that job has succeeded
EARLIER_PREFIX = "earlier-job-"  # of the folders in it, to which the jobs before it were moved
_PRECISION_FILE = "average_precision.csv"

_REQUIRED_METRICS = (
    "accuracy",
    "n_queries",
    "corpus",
    "model",
    "settings",
    "overrides",
)

Row = dict[str, Any]
_Parser = Callable[[str], Any]  # turns a cell into its value, or raises ``ValueError``


@dataclass(frozen=True)
class Job:
    """What a job's folder holds."""

    folder: Path
    metrics: dict[str, Any]
    predictions: list[Row]  # id, family, predicted, score
    cells: list[Row]  # RESULT_COLUMNS: one row, or a grid's many
    # For each row of predictions. Grids, and jobs of earlier releases, have none.
    average_precision: list[float] = field(default_factory=list)
    precision_without_expansion: list[float] = field(default_factory=list)

    @property
    def is_grid(self) -> bool:
        return "best_cell" in self.metrics

    @property
    def trainings(self) -> list[Row]:
        """What is known of the training of its model: nothing, one, or one for each fold."""
        one = self.metrics.get("training")
        return [one] if one else self.metrics.get("fold_training", [])


# Writing


def write_job(job: Job) -> None:
    """Write the job's tables and metrics. Its ``folder`` must be a draft."""
    write_in_draft(job.folder / "predictions.csv", format_csv(job.predictions))
    write_in_draft(job.folder / "results.csv", results_csv(job.cells))
    if job.average_precision:
        rows = [
            {"id": row["id"], "average_precision": value}
            for row, value in zip(job.predictions, job.average_precision, strict=True)
        ]
        if job.metrics["expansion"]:
            for row, value in zip(rows, job.precision_without_expansion, strict=True):
                row["without_expansion"] = value
        write_in_draft(job.folder / _PRECISION_FILE, format_csv(rows))
    write_metrics(job.folder, job.metrics)


def write_metrics(folder: Path, metrics: Mapping[str, Any]) -> None:
    content = {"format_version": FORMAT_VERSION, **metrics}
    write_text(folder / METRICS_FILE, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def results_csv(rows: Sequence[Row]) -> str:
    """Give the text of ``results.csv``, which always starts with ``RESULT_COLUMNS``."""
    return format_csv(rows, columns_of([dict.fromkeys(RESULT_COLUMNS), *rows]))


def write_in_draft(path: Path, text: str) -> None:
    """Write a file without waiting for the disk. No one reads a draft before it is complete."""
    try:
        path.write_bytes(text.encode(errors="backslashreplace"))
    except OSError as error:
        raise WavefolkError(f"{path}: cannot be written: {first_line(error)}") from None


def write_text(path: Path, text: str) -> None:
    """Write a file that replaces any earlier one only once it is complete and on disk."""
    with write_atomically(path) as file:
        file.write(text.encode(errors="backslashreplace"))


# Reading


def find_jobs(root: Path) -> tuple[list[Job], list[str]]:
    """Read the finished jobs in or under ``root``, and give a line for each unfinished one."""
    return _find(root, read_job)


def find_trainings(root: Path) -> tuple[list[Job], list[str]]:
    """Read the jobs of ``wavefolk train``, which have only metrics, as ``find_jobs`` does."""

    def read(folder: Path) -> Job:
        try:
            return Job(folder, _read_metrics(folder), [], [])
        except (OSError, ValueError) as error:
            raise DataError(f"{folder / METRICS_FILE}: {first_line(error)}") from None

    return _find(root, read)


def _find(root: Path, read: Callable[[Path], Job]) -> tuple[list[Job], list[str]]:
    if not root.is_dir():
        raise DataError(f"{root}: no such folder")
    jobs, unfinished = [], []
    for folder in sorted(_job_folders(root), key=lambda path: [p.zfill(9) for p in path.parts]):
        if not (folder / METRICS_FILE).exists():
            unfinished.append(f"{folder}: {_cause_of_failure(folder)}")
            continue
        if (draft := folder / DRAFT_FOLDER).exists():
            unfinished.append(f"a rerun of {folder}, whose job stays: {_cause_of_failure(draft)}")
        try:
            jobs.append(read(folder))
        except DataError as error:
            unfinished.append(str(error))
    return jobs, unfinished


def _job_folders(root: Path) -> Iterator[Path]:
    """Yield the folders in which a job was started, but no draft and none that was moved aside."""
    for folder, subfolders, files in os.walk(root):
        if {METRICS_FILE, ERROR_FILE, DRAFT_FOLDER, ".hydra"} & {*subfolders, *files}:
            yield Path(folder)
        subfolders[:] = [s for s in subfolders if not s.startswith((DRAFT_FOLDER, EARLIER_PREFIX))]


def _cause_of_failure(folder: Path) -> str:
    if not (folder / ERROR_FILE).exists():
        return "it did not finish"
    cause, _, _traceback = decode((folder / ERROR_FILE).read_bytes()).partition("\n\n")
    return cause.strip()


def read_job(folder: Path) -> Job:
    """Read a job's folder, or raise a ``DataError`` that says what is wrong with it."""
    try:
        metrics = _read_metrics(folder)
        if metrics["format_version"] > FORMAT_VERSION:
            raise ValueError("a newer wavefolk wrote it")
        if missing := [name for name in _REQUIRED_METRICS if name not in metrics]:
            raise KeyError(missing[0])
        is_old = metrics["format_version"] == 1
        metrics = _of_format_1(metrics) if is_old else metrics
        predictions = _read_predictions(folder)
        if len(predictions) != metrics["n_queries"]:
            raise ValueError("predictions.csv does not have a row for each query")
        cells = _read_cells(folder)
        if len(cells) != metrics.get("n_cells", 1):
            raise ValueError("results.csv does not have a row for each cell")
        precision = unexpanded = _read_precision(folder, predictions, "average_precision")
        if metrics["expansion"]:
            unexpanded = [] if is_old else _read_precision(folder, predictions, "without_expansion")
        return Job(folder, metrics, predictions, cells, precision, unexpanded)
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        file = getattr(error, "filename", None) or folder
        raise DataError(f"{file}: not the results of a finished evaluation: {cause}") from None


def _of_format_1(metrics: Row) -> Row:
    """Bring old metrics up to date. Their intervals ignored the families, and are dropped."""
    kept = {name: value for name, value in metrics.items() if not name.endswith("_interval")}
    asked = metrics["overrides"].get("expansion", "")
    kept["expansion"] = int(asked) if asked.isdecimal() else metrics["settings"].get("expansion", 0)
    if "map" in kept and not kept["expansion"]:
        kept["map_without_expansion"] = kept["map"]
    if kept["model"] == "embedding" and encoder_of(metrics) != "ConvEncoder":
        kept["model"] = encoder_of(metrics)
    return kept


def encoder_of(metrics: Row) -> str | None:
    """Return the class name of the network of ``model=embedding``."""
    encoder = metrics["settings"].get("encoder")
    is_named = isinstance(encoder, dict) and "_target_" in encoder
    return str(encoder["_target_"]).rpartition(".")[2] if is_named else None


def _read_metrics(folder: Path) -> Row:
    return json.loads(decode((folder / METRICS_FILE).read_bytes()))


# The CSV files, which a spreadsheet may have saved since they were written


def _read_predictions(folder: Path) -> list[Row]:
    columns = {"id": _text, "family": _text, "predicted": _text, "score": _optional(_decimal)}
    table = _read_columns(folder / "predictions.csv", columns)
    if repeated := [id for id, count in Counter(table["id"]).items() if count > 1]:
        raise ValueError(f"predictions.csv has the id {repeated[0]} more than once")
    return _as_rows(table)


def _read_cells(folder: Path) -> list[Row]:
    columns = {name: _optional(_text) for name in RESULT_COLUMNS} | {
        "scale": _optional(int),
        "threshold": _optional(_decimal),
        "k": _optional(int),
        "segments": _optional(int),
        "accuracy": _share,
    }
    return _as_rows(_read_columns(folder / "results.csv", columns))


def _read_precision(folder: Path, predictions: Sequence[Row], column: str) -> list[float]:
    if not (path := folder / _PRECISION_FILE).exists():
        return []
    table = _read_columns(path, {"id": _text, column: _share})
    by_id = dict(zip(table["id"], table[column], strict=True))
    if missing := [row["id"] for row in predictions if row["id"] not in by_id]:
        raise ValueError(f"predictions.csv has the id {missing[0]}, and {_PRECISION_FILE} does not")
    return [by_id[row["id"]] for row in predictions]


def _read_columns(path: Path, columns: Mapping[str, _Parser]) -> dict[str, list[Any]]:
    """Read these columns, without empty rows. A ``ValueError`` names the file and the cell."""
    content = decode(path.read_bytes())
    heading = content.partition("\n")[0]
    separator = max(",;\t", key=heading.count)
    try:
        lines = csv.reader(io.StringIO(content), delimiter=separator)
        header = [name.strip().lower() for name in next(lines, [])]
        rows = {number: line for number, line in enumerate(lines, 2) if "".join(line).strip()}
        for number, line in rows.items():
            if "".join(line[len(header) :]).strip():
                raise ValueError(f"row {number} has more cells than the header")
        return {name: _values(name, parse, header, rows) for name, parse in columns.items()}
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path.name}: {error}") from None


def _as_rows(table: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _values(name: str, parse: _Parser, header: list[str], rows: dict[int, list[str]]) -> list[Any]:
    if name not in header:
        raise ValueError(f"it lacks the column {name}")
    place, values = header.index(name), []
    for number, line in rows.items():
        cell = line[place].strip() if place < len(line) else ""
        try:
            values.append(parse(cell))
        except ValueError:
            fault = f"cannot be {cell}" if cell else "is missing"
            raise ValueError(f"row {number}: {name} {fault}") from None
    return values


def _text(cell: str) -> str:
    """Parse a cell of text, which may not be empty."""
    if not cell:
        raise ValueError
    return unguard(cell)


def _decimal(cell: str) -> float:
    return float(cell.replace(",", "."))


def _share(cell: str) -> float:
    """Parse a number from 0 to 1, give or take an error of rounding, or a percentage."""
    value = _decimal(cell[:-1]) / 100 if cell.endswith("%") else _decimal(cell)
    if not -1e-6 <= value <= 1 + 1e-6:
        raise ValueError
    return value


def _optional(parse: _Parser) -> _Parser:
    """Let a column have empty cells, which become ``None``."""
    return lambda cell: parse(cell) if cell else None
