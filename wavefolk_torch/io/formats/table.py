"""A table of tunes: a row for each, with its melody in one column as Volpiano or ABC."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from wavefolk_torch.errors import DataError, some_of
from wavefolk_torch.io.formats.abc import read_abc
from wavefolk_torch.io.formats.volpiano import CLEF, read_chant
from wavefolk_torch.io.labels.sheets import FAMILY_HEADERS, Row, header_key, read_sheets, tidy
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import Entry, Excerpt, Score

# The names of columns, as ``header_key`` gives them. The first in which a row has something counts.
_IDS = (
    *("id", "nodeid", "chantid", "settingid", "songid", "tuneid"),
    *("file", "filename", "number", "no"),
)
_TITLES = ("title", "incipit", "name", "fulltextstandardized", "fulltext")
_CANTUS = {"volpiano", "cantusid", "differentia", "feast", "siglum", "folio"}
_ABC_FIELDS = {"M": ("metre", "meter"), "L": ("unit", "unitnotelength"), "K": ("key", "mode")}
_HEADER_ROWS = 20  # that may hold a title, and the header
# A quick look for a cell of Volpiano or ABC, or a column of that name, before any parsing.
_SIGN = r'(?i)[,;\t]"?(?:[12]--|[XTMLK]:|volpiano|abc)|^"?(?:volpiano|abc)"?[,;\t]'


@dataclass(frozen=True)
class TuneTable:
    """The rows below a header, and the column in which they have their melodies."""

    titles: list[str]  # of the columns, as they are written
    rows: list[Row]
    melody: int  # the column

    @cached_property
    def header(self) -> list[str]:
        return [header_key(title) for title in self.titles]

    def entries(self, stem: str, family: str | None = None) -> list[Entry]:
        """An entry for each row with a melody, numbered by its id. ``family`` names a column."""
        if family and header_key(family) not in self.header:
            raise DataError(f"no column is named {family}; it has {some_of(self.header, 30)}")
        families = [header_key(family)] if family else FAMILY_HEADERS
        return [
            Entry(self._cell(row, _IDS) or f"{stem}#{row.line}", partial(self._read, row, families))
            for row in self.rows
            if self._has_melody(row)
        ]

    @property
    def blank_rows(self) -> int:
        return sum(not self._has_melody(row) for row in self.rows)

    def _has_melody(self, row: Row) -> bool:
        """Whether the row has notes. Cantus also has rows with a clef and bar lines alone."""
        return any(c.isalpha() or c in "89" for c in row.cell(self.melody))

    def _column(self, row: Row, names: Sequence[str]) -> int | None:
        """The first of the named columns in which the row has something."""
        columns = (self.header.index(name) for name in names if name in self.header)
        return next(filter(row.cell, columns), None)

    def _cell(self, row: Row, names: Sequence[str]) -> str:
        return tidy(row.cell(self._column(row, names)))

    def _read(self, row: Row, families: Sequence[str]) -> Score:
        text = row.cell(self.melody)
        if _is_volpiano(text) or self.header[self.melody : self.melody + 1] == ["volpiano"]:
            chant = _without_psalm_ending(text) if _CANTUS & {*self.header} else text
            score = read_chant([(row.line, chant)])
            score.excerpt = Excerpt(f"{text}\n", ".volpiano")  # with the ending of the psalm tone
        else:
            score = next(read_abc(self._whole_tune(row, text).encode())).read()
        title = self._cell(row, _TITLES) or score.title
        used = {self.melody, *(self._column(row, names) for names in (_IDS, _TITLES, families))}
        others = ((name, row.cell(i)) for i, name in enumerate(self.titles) if i not in used)
        record = score.record | record_of(others)
        return replace(score, title=title, family=self._cell(row, families), record=record)

    def _whole_tune(self, row: Row, text: str) -> str:
        """The cell as a whole ABC tune. Its metre and key may stand in columns of their own."""
        text = text if "\n" in text else re.sub(r"(?:\\r)?\\n", "\n", text)
        if re.search("^K:", text, re.MULTILINE):
            return text if re.search("^X:", text, re.MULTILINE) else f"X:1\n{text}"
        fields = {name: self._cell(row, columns) for name, columns in _ABC_FIELDS.items()}
        if "key" in self.header:
            fields["K"] = f"{self._cell(row, ['key'])} {self._cell(row, ['mode'])}".strip()
        return (
            "X:1\n" + "".join(f"{name}:{value}\n" for name, value in fields.items() if value) + text
        )


def find_table(data: bytes, encoding: str | None = None) -> TuneTable | None:
    """The table of tunes in a file, or ``None`` if no column holds melodies."""
    tables = (_table_in(rows) for rows, is_visible in read_sheets(data, encoding)[0] if is_visible)
    return max(filter(None, tables), key=lambda table: len(table.header), default=None)


def begins_table(head: str) -> bool:
    """Whether the head of a text is that of a table of tunes."""
    if not re.search(_SIGN, head):
        return False
    try:
        return find_table(head.encode(errors="replace")) is not None
    except DataError:
        return False


def _table_in(rows: list[Row]) -> TuneTable | None:
    """Find the first column in which at least half of the filled cells hold a melody."""
    width = max((len(row.cells) for row in rows[:_HEADER_ROWS]), default=0)
    for column in range(min(width, 200)):
        cells = [row.cell(column) for row in rows]
        keys = [header_key(cell) for cell in cells[:_HEADER_ROWS]]
        top = next((i for i, key in enumerate(keys) if key in _TESTS_BY_HEADER), None)
        if top is not None:
            if _half_pass(_TESTS_BY_HEADER[keys[top]], cells[top + 1 :]):
                return _table_below(top, rows, column)
        elif width > 1 and any(cells) and _half_pass(_is_melody, cells):
            # The header is the first row of other text that reaches this column.
            first = next(i for i, cell in enumerate(cells) if _is_melody(cell))
            top = next((i for i in range(first) if cells[i]), None)
            return TuneTable([], rows, column) if top is None else _table_below(top, rows, column)
    return None


def _half_pass(test: Callable[[str], bool], cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(test, filled)) >= len(filled)


def _table_below(top: int, rows: list[Row], column: int) -> TuneTable:
    """The table whose header is row ``top``, without any repeats of that header."""
    titles = rows[top].cells
    return TuneTable(titles, [row for row in rows[top + 1 :] if row.cells != titles], column)


def _without_psalm_ending(volpiano: str) -> str:
    """Cut a chant at its double bar, for which some indexers type a single one.

    In the Cantus Database, what follows is the ending of the psalm tone.
    """
    start = next((i for i, sign in enumerate(volpiano) if sign.isalpha()), 0)
    end = volpiano.find("4" if "4" in volpiano[start:] else "3", start)
    return volpiano if end < 0 else volpiano[: end + 1]


def _is_volpiano(cell: str) -> bool:
    return bool(CLEF.match(cell) and re.fullmatch(r"[-\w(){}\[\].]*--[-\w(){}\[\]. ]*", cell[:400]))


def _is_melody(cell: str) -> bool:
    has_key = re.search(r"(?:^|\\n)K: ?[A-Hn].*(?:\n|\\n)", cell, re.MULTILINE)
    return _is_volpiano(cell) or bool(has_key)


# Under one of these headers, a cell needs less to count as a melody.
_TESTS_BY_HEADER: dict[str, Callable[[str], bool]] = {
    "volpiano": lambda cell: "-" in cell and not re.search("[,;\t]", cell),
    "abc": lambda cell: _is_melody(cell) or "|" in cell,
}
