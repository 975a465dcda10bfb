"""Reading back a job's CSV files, which a spreadsheet may have saved since."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from wavefolk_torch.io.encodings import decode
from wavefolk_torch.io.text import parse_csv

Column = Callable[[str], Any]  # turns a cell into its value, or raises ``ValueError``


def read_table(path: Path, columns: Mapping[str, Column]) -> list[dict[str, Any]]:
    """Only these columns, and no empty rows. A ``ValueError`` names the file and the cell."""
    content = decode(path.read_bytes())
    header = content.partition("\n")[0]
    try:
        rows = parse_csv(content, ";" if header.count(";") > header.count(",") else ",")
        numbered = ((number, row) for number, row in enumerate(rows, 2) if any(row.values()))
        return [_values(number, row, columns) for number, row in numbered]
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None


def _values(number: int, row: dict[str, str], columns: Mapping[str, Column]) -> dict[str, Any]:
    values = {}
    for name, value_of in columns.items():
        if name not in row:
            raise ValueError(f"it lacks the column {name}")
        try:
            values[name] = value_of(row[name])
        except ValueError:
            fault = f"cannot be {row[name]}" if row[name] else "is missing"
            raise ValueError(f"row {number}: {name} {fault}") from None
    return values


def filled(cell: str) -> str:
    if not cell:
        raise ValueError
    return cell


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
