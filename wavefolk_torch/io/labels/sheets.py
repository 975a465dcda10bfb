"""The rows of a table, from a workbook or from text with any separator.

Label tables and tables of tunes are both read through ``read_sheets``. Every cell is text.
"""

import csv
import io
import re
import unicodedata
import warnings
from typing import NamedTuple

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.files import decode, decode_text, expansion_limit, too_large
from wavefolk_torch.io.text import unguard
from wavefolk_torch.io.zips import ZIP_MARK, is_workbook, open_zip, read_member, refuse_entities

# The names of a column of families, as ``header_key`` gives them.
FAMILY_HEADERS = (
    "family",
    "tunefamily",
    "familyname",
    "tunefamilyname",
    "familie",
    "label",
    "class",
)

# R's mark for a missing value, and a spreadsheet's errors, such as #N/A, #NV and #REF!.
_MISSING = re.compile(r"NA|<NA>|#(?:N/?[ABDV]|[A-Z/0]{3,9}[!?])")
_QUOTED_NA = re.compile(r'(?<![^\n,;\t])"NA"(?![^\n,;\t])')


class Row(NamedTuple):
    """A row that is not empty, with the line on which it begins, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]
    is_visible: bool = True


def read_sheets(data: bytes, encoding: str | None = None) -> tuple[list[Sheet], str | None]:
    """A workbook's sheets, or a text as each separator splits it, and any encoding assumed."""
    if data.startswith((ZIP_MARK, b"\xd0\xcf\x11\xe0")):
        return [Sheet(_numbered(cells), shown) for cells, shown in _read_workbook(data)], None
    text, assumed = decode_text(data, encoding)
    text = _QUOTED_NA.sub("'NA", text)  # in quotes, it is a name
    return [Sheet(_split(text, separator)) for separator in "\t;,"], assumed


def tidy(text: str) -> str:
    """The text in composed Unicode, with single spaces between its words and none around."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def header_key(cell: str) -> str:
    """A column's name for comparing, such as ``tunefamily`` for ``Tune family``."""
    return re.sub(r"[\W_]", "", tidy(cell).casefold())


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if any(cells := [_value(cell) for cell in cells]):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line}: {error}") from None
    return rows


def _numbered(sheet: list[list[str]]) -> list[Row]:
    rows = (Row(line, [_value(cell) for cell in cells]) for line, cells in enumerate(sheet, 1))
    return [row for row in rows if any(row.cells)]


def _value(cell: str) -> str:
    return "" if _MISSING.fullmatch(cell := cell.strip()) else unguard(cell)


def _read_workbook(data: bytes) -> list[tuple[list[list[str]], bool]]:
    """Each sheet's cells, ``[row][column]``, and whether it is shown."""
    zipped = open_zip(data) if data.startswith(b"PK") else None
    if not zipped or not is_workbook(zipped):
        raise DataError("this spreadsheet is not an .xlsx workbook: save it as one, or as CSV")
    limit = expansion_limit(len(data))
    if sum(entry.file_size for entry in zipped.infolist()) > limit:
        raise too_large("what it expands to", limit)
    for name in zipped.namelist():
        if name.endswith((".xml", ".rels")):
            refuse_entities(decode(read_member(zipped, name)))
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles, which we do not read
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = sheet.iter_rows(values_only=True)
                cells = [list(map(_as_text, row)) for row in rows]
                # openpyxl tells of merged cells only if it loads every cell of every range.
                _fill_merged(cells, decode(read_member(zipped, sheet._worksheet_path)))
                sheets.append((cells, sheet.sheet_state == "visible"))
            return sheets
    except Exception as error:  # openpyxl lets all kinds through on a damaged file
        raise DataError(f"not a valid workbook: {first_line(error)}") from None


def _fill_merged(cells: list[list[str]], xml: str) -> None:
    """A cell that is merged over several rows holds for each of them."""
    from openpyxl.utils import range_boundaries

    room = 100 * len(cells)  # ranges that overlap are no table
    for cell_range in re.findall(r"""mergeCell ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""", xml):
        column, top, _, bottom = range_boundaries(cell_range)
        rows = cells[top - 1 : bottom]
        if rows and len(rows[0]) >= column and (room := room - len(rows)) >= 0:
            for row in rows[1:]:
                row += [""] * (column - len(row))
                row[column - 1] = rows[0][column - 1]


def _as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
