"""Reading back a job's CSV files, which a spreadsheet may have saved since."""

import csv
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from wavefolk_torch.io.encodings import decode
from wavefolk_torch.io.text import unguard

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
