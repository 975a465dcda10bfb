"""The files of a finished job. Every report is made from these, so any can be rebuilt later."""

import csv
import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.encodings import decode
from wavefolk_torch.io.files import write_atomically
from wavefolk_torch.io.text import columns_of, format_csv, unguard

# Reading back a job's CSV files, which a spreadsheet may have saved since.


Column = Callable[[str], Any]  # turns a cell into its value, or raises ``ValueError``


def read_table(path: Path, columns: Mapping[str, Column]) -> dict[str, list[Any]]:
    """The values of these columns, without empty rows. A ``ValueError`` names the file and cell."""
    content = decode(path.read_bytes())
    first_line = content.partition("\n")[0]
    separator = max(",;\t", key=first_line.count)
    try:
        lines = csv.reader(io.StringIO(content), delimiter=separator)
        header = [name.strip().lower() for name in next(lines, [])]
        rows = {number: line for number, line in enumerate(lines, 2) if "".join(line).strip()}
        for number, line in rows.items():
            if any(line[len(header) :]):
                raise ValueError(f"row {number} has more cells than the header")
        return {name: _values(name, value_of, header, rows) for name, value_of in columns.items()}
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path.name}: {error}") from None


def as_rows(table: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _values(
    name: str, value_of: Column, header: list[str], rows: dict[int, list[str]]
) -> list[Any]:
    if name not in header:
        raise ValueError(f"it lacks the column {name}")
    place, values = header.index(name), []
    for number, line in rows.items():
        cell = line[place] if place < len(line) else ""
        try:
            values.append(value_of(cell))
        except ValueError:
            fault = f"cannot be {cell}" if cell else "is missing"
            raise ValueError(f"row {number}: {name} {fault}") from None
    return values


def filled(cell: str) -> str:
    if not cell:
        raise ValueError
    return unguard(cell)


def decimal(cell: str) -> float:
    return float(cell.replace(",", "."))


def share(cell: str) -> float:
    """From 0 to 1, give or take an error of rounding."""
    value = decimal(cell[:-1]) / 100 if cell.endswith("%") else decimal(cell)
    if not -1e-6 <= value <= 1 + 1e-6:
        raise ValueError
    return value


def optional(column: Column) -> Column:
    return lambda cell: column(cell) if cell else None


FORMAT_VERSION = 1
SETTING_COLUMNS = ("representation", "segmentation", "scale", "threshold", "metric", "k")
RESULT_COLUMNS = (*SETTING_COLUMNS, "segments", "accuracy")
METRICS_FILE, ERROR_FILE = "metrics.json", "error.txt"
PRECISION_FILE = "average_precision.csv"

_PREDICTIONS = {"id": filled, "family": filled, "predicted": filled, "score": optional(decimal)}
_CELLS = {name: optional(filled) for name in RESULT_COLUMNS} | {
    "scale": optional(int),
    "threshold": optional(decimal),
    "k": optional(int),
    "segments": optional(int),
    "accuracy": share,
}
_REQUIRED = (
    "accuracy",
    "accuracy_interval",
    "n_queries",
    "corpus",
    "model",
    "settings",
    "overrides",
)

Row = dict[str, Any]


@dataclass(frozen=True)
class Job:
    folder: Path
    metrics: dict[str, Any]
    predictions: list[Row]  # id, family, predicted, score
    cells: list[Row]  # RESULT_COLUMNS: one row, or a grid's many
    # For each row of predictions. Grids, and jobs of earlier releases, have none.
    average_precision: list[float] = field(default_factory=list)

    @property
    def is_grid(self) -> bool:
        return "best_cell" in self.metrics


def write_text(path: Path, text: str) -> None:
    with write_atomically(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_metrics(folder: Path, metrics: Mapping[str, Any]) -> None:
    content = {"format_version": FORMAT_VERSION, **metrics}
    write_text(folder / METRICS_FILE, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def write_results(folder: Path, rows: Sequence[Row]) -> None:
    write_text(
        folder / "results.csv", format_csv(rows, columns_of([dict.fromkeys(RESULT_COLUMNS), *rows]))
    )


def write_job(job: Job) -> None:
    write_text(job.folder / "predictions.csv", format_csv(job.predictions))
    write_results(job.folder, job.cells)
    if job.average_precision:
        rows = [
            {"id": row["id"], "average_precision": value}
            for row, value in zip(job.predictions, job.average_precision, strict=True)
        ]
        write_text(job.folder / PRECISION_FILE, format_csv(rows))
    else:
        (job.folder / PRECISION_FILE).unlink(missing_ok=True)  # of an earlier job in this folder
    write_metrics(job.folder, job.metrics)  # last, since its presence says that the job finished


def read_job(folder: Path) -> Job:
    try:
        metrics = json.loads(decode((folder / METRICS_FILE).read_bytes()))
        if metrics["format_version"] > FORMAT_VERSION:
            raise ValueError("a newer wavefolk wrote it")
        if missing := [name for name in _REQUIRED if name not in metrics]:
            raise KeyError(missing[0])
        predictions = as_rows(read_table(folder / "predictions.csv", _PREDICTIONS))
        if len(predictions) != metrics["n_queries"]:
            raise ValueError("predictions.csv does not have a row for each query")
        cells = as_rows(read_table(folder / "results.csv", _CELLS))
        if len(cells) != metrics.get("n_cells", 1):
            raise ValueError("results.csv does not have a row for each cell")
        return Job(folder, metrics, predictions, cells, _read_precision(folder, predictions))
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        file = getattr(error, "filename", None) or folder
        raise DataError(f"{file}: not the results of a finished evaluation: {cause}") from None


def _read_precision(folder: Path, predictions: Sequence[Row]) -> list[float]:
    if not (path := folder / PRECISION_FILE).exists():
        return []
    table = read_table(path, {"id": filled, "average_precision": share})
    by_id = dict(zip(table["id"], table["average_precision"], strict=True))
    if missing := [row["id"] for row in predictions if row["id"] not in by_id]:
        raise ValueError(f"predictions.csv has the id {missing[0]}, and {PRECISION_FILE} does not")
    return [by_id[row["id"]] for row in predictions]


def find_jobs(root: Path) -> tuple[list[Job], list[str]]:
    """The finished jobs in or under ``root``, and a line for each job that did not finish."""
    if not root.is_dir():
        raise DataError(f"{root}: no such folder")
    folders = {
        path.parent for name in (METRICS_FILE, ERROR_FILE, ".hydra") for path in root.rglob(name)
    }
    jobs, unfinished = [], []
    for folder in sorted(folders, key=lambda path: [part.zfill(9) for part in path.parts]):
        try:
            if (folder / ERROR_FILE).exists():
                raise DataError(f"{folder}: {decode((folder / ERROR_FILE).read_bytes()).strip()}")
            if not (folder / METRICS_FILE).exists():
                raise DataError(f"{folder}: it did not finish")
            jobs.append(read_job(folder))
        except DataError as error:
            unfinished.append(str(error))
    return jobs, unfinished
