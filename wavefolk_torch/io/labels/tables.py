"""Label tables, as spreadsheets and people save them.

The table's layout is not guessed from its looks. The separator and the id column are those that
name the most melodies. The family column is named by the header, or is the only other one.
A column named ``title`` gives the melodies their titles, and all others go into their records.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wavefolk_torch.errors import DataError, some_of
from wavefolk_torch.io.formats import without_suffix
from wavefolk_torch.io.labels.names import MelodyNames
from wavefolk_torch.io.labels.sheets import (
    FAMILY_HEADERS,
    Row,
    Sheet,
    header_key,
    read_sheets,
    tidy,
)
from wavefolk_torch.io.records import SEPARATOR, field_name, record_of
from wavefolk_torch.io.zips import read_maybe_packed
from wavefolk_torch.melody import Melody

_ID_HEADERS = ("id", "file", "filename", "path", "melodyid", "songid", "tuneid", "melody", "song")

_Labels = tuple[str, str]  # a family and a group


@dataclass(frozen=True)
class _Layout:
    """The rows of a label table, and which of its columns holds what."""

    rows: list[Row]  # below the header
    fields: dict[int, str]  # the names of the columns that go into a record
    id: int
    family: int
    group: int | None


def apply_labels(
    melodies: Sequence[Melody],
    path: Path,
    group_column: str | None = None,
    encoding: str | None = None,
    family_column: str | None = None,
) -> tuple[list[Melody], list[str]]:
    """Apply a ``LabelTable`` once, giving the labelled melodies and notices."""
    return LabelTable(path, group_column, encoding, family_column).apply(melodies)


class LabelTable:
    """A table that is applied again and again. No work is repeated while its bytes stay."""

    def __init__(
        self, path: Path, group_column: str | None, encoding: str | None, family_column: str | None
    ) -> None:
        self.path, self._encoding = path, encoding
        self._group_column, self._family_column = group_column, family_column
        self._data: bytes | None = None
        self._labelled: dict[tuple[object, ...], Melody] = {}  # by a melody and what it was given

    def apply(self, melodies: Sequence[Melody]) -> tuple[list[Melody], list[str]]:
        """The melodies with the table's families and groups in place of their own, and notices."""
        names = MelodyNames(melodies)
        try:
            self._read(names)
            chosen, strays = _assign(self._layout, names)
        except DataError as error:
            raise DataError(f"{self.path}: {error}") from None
        described = _rows_for_records(self._layout, names)
        earlier, self._labelled, labelled = self._labelled, {}, []
        for i, melody in enumerate(melodies):
            labels, rows = chosen.get(i, ("", "")), described.get(i, [])
            key = melody, labels, *[row.line for row in rows]
            self._labelled[key] = earlier.get(key) or _labelled(melody, labels, rows, self._layout)
            labelled.append(self._labelled[key])
        return labelled, _notices(self.path, self._assumed, strays, labelled)

    def _read(self, names: MelodyNames) -> None:
        if (data := read_maybe_packed(self.path)) != self._data:
            sheets, assumed = read_sheets(data, self._encoding)
            self._layout = _find_layout(sheets, names, self._group_column, self._family_column)
            self._data, self._assumed, self._labelled = data, assumed, {}


def _labelled(melody: Melody, labels: _Labels, rows: list[Row], layout: _Layout) -> Melody:
    family, group = labels
    cells = [(name, row.cell(column)) for row in rows for column, name in layout.fields.items()]
    # The table's title holds, and no other is lost: not that of a second row, nor the file's own.
    given = [" ".join(text.split()) for name, text in cells if field_name(name) == "title"]
    titles = list(dict.fromkeys(filter(None, given)))
    described = record_of((name, text) for name, text in cells if field_name(name) != "title")
    if not (titles or described):
        return melody.replace(family=family, group=group)
    title, record = melody.title, {**melody.record, **described}
    if titles and titles != [own := " ".join(title.split())]:
        title, known = titles[0], record.get("other_titles", "").split(SEPARATOR)
        others = [text for text in (*known, *titles, own) if text != title]
        record.pop("other_titles", None)
        record |= record_of(("other_titles", text) for text in others)
    return melody.replace(family=family, group=group, title=title, record=record)


def _notices(
    path: Path, assumed: str | None, strays: list[str], labelled: list[Melody]
) -> list[str]:
    """Name the encoding if it was ``assumed``, and the rows and melodies that found no partner."""
    notices = []
    if assumed:
        name = re.sub("^cp(125.)", r"Windows-\1 (cp\1)", assumed)
        notices.append(
            f"{path}: bytes that are not UTF-8 were read as {name}; --encoding sets another"
        )
    if strays:
        notices.append(f"labels without a file ({len(strays)}): {some_of(strays)}")
    if missing := [melody.id for melody in labelled if not melody.family]:
        notices.append(f"files without a label ({len(missing)}): {some_of(missing)}")
    return notices


def _find_layout(
    sheets: list[Sheet], names: MelodyNames, group_column: str | None, family_column: str | None
) -> _Layout:
    """Pick the sheet or separator, and in it the columns of ids, families and groups.

    A sheet that is shown goes before a hidden one, then one whose header names the families, and
    then the one that names the most melodies.
    """
    headers = [header_key(family_column)] if family_column else list(FAMILY_HEADERS)
    candidates = []
    for rows, is_visible in sheets:
        paired = sum(len(row.cells) - row.cells.count("") > 1 for row in rows)
        hits = _hits_by_column(rows, names) if paired else []
        if matched := max(hits, default=0):
            titles = _split_header(rows, hits, names, headers)[0]
            is_named = bool({*headers} & {*map(header_key, titles)})
            candidates.append(((is_visible, is_named, matched, paired), rows, hits))
    if not candidates:
        raise DataError(
            f"no row has the id of a melody (such as {names.melodies[0].id}) and a family, "
            "separated by a comma, semicolon or tab"
        )
    (_, is_named, matched, _), rows, hits = max(candidates, key=lambda one: one[0])
    if family_column and not is_named:
        raise DataError(f"no column is named {family_column}")
    titles, rows = _split_header(rows, hits, names, headers)
    header = [header_key(title) for title in titles]
    named_id = _column(header, _ID_HEADERS)
    if named_id is not None and named_id < len(hits) and 2 * hits[named_id] >= matched:
        id = named_id
    elif header or hits.count(matched) == 1:
        id = hits.index(matched)
    else:
        raise DataError("two columns hold melody ids: add a header that names id and family")
    group = _column(header, [header_key(group_column or "group")])
    if group_column and group is None:
        raise DataError(f"no column is named {group_column}")
    family = _family_column(_column(header, headers), rows, id, group, names)
    for row in rows:
        _check_quoting(row, id, family, header)
    fields = {i: title for i, title in enumerate(titles) if title and i not in (id, family, group)}
    body = [row for row in rows if not _repeats_header(row, header)]
    return _Layout(body, fields, id, family, group)


def _hits_by_column(rows: list[Row], names: MelodyNames) -> list[int]:
    """For each column, how well its distinct cells name melodies."""
    columns: dict[int, set[str]] = defaultdict(set)
    for row in rows:
        for column, cell in enumerate(row.cells):
            columns[column].add(cell)
    return [sum(map(names.weight, cells)) for cells in columns.values()]


def _split_header(
    rows: list[Row], hits: list[int], names: MelodyNames, headers: list[str]
) -> tuple[list[str], list[Row]]:
    """The header's cells, if there is one, and the rows below it.

    It is the last row above the first melody that has a known column name in it.
    """
    id = hits.index(max(hits))
    first = next(i for i, row in enumerate(rows) if names.find(row.cell(id))[0])
    for i in reversed(range(first)):
        keys = [header_key(cell) for cell in rows[i].cells]
        if sum(map(bool, keys)) > 1 and set(keys) & {*_ID_HEADERS, *headers}:
            return rows[i].cells, rows[i + 1 :]
    return [], rows


def _column(header: list[str], choices: Sequence[str]) -> int | None:
    name = next((name for name in choices if name in header), None)
    if name and header.count(name) > 1:
        raise DataError(f"two columns are named {name}")
    return header.index(name) if name else None


def _family_column(
    named: int | None, rows: list[Row], id: int, group: int | None, names: MelodyNames
) -> int:
    """The column that the header names, or else the only one beside the ids and the groups."""
    if named is not None and named != id:
        return named
    matched = [row for row in rows if names.find(row.cell(id))[0]]
    used = {i for row in matched for i, cell in enumerate(row.cells) if cell} - {id, group}
    if len(used) == 1:
        return used.pop()
    if not used:
        raise DataError("no column holds families")
    widest = max(matched, key=lambda row: sum(map(bool, row.cells)))
    raise DataError(
        f"line {widest.line} has several columns that could be the family: add a header that names "
        "it 'family', and put quotes around names that contain the separator"
    )


def _check_quoting(row: Row, id: int, family: int, header: list[str]) -> None:
    for cell in row.cell(id), row.cell(family):
        if "\n" in cell.strip() and re.search("\n.*[,;\t]", cell):
            raise DataError(f"line {row.line} opens a quote that swallows the rows below it")
    if header and any(row.cells[len(header) :]):
        raise DataError(
            f"line {row.line} has more cells than the header: "
            "put quotes around names that contain the separator"
        )


def _repeats_header(row: Row, header: list[str]) -> bool:
    """Whether the row is the header again, as where two tables were joined."""
    if len(row.cells) != len(header) or header[0] != header_key(row.cell(0)):
        return False
    return [header_key(cell) for cell in row.cells] == header


def _rows_by_melody(rows: list[Row], id: int, names: MelodyNames) -> dict[int, list[Row]]:
    """For each melody that some rows name, those that name it most closely."""
    closest: dict[int, int] = {}
    claims: dict[int, list[Row]] = {}
    for row in rows:
        found, closeness = names.find(row.cell(id))
        for i in found:
            if i not in closest or closeness > closest[i]:
                closest[i], claims[i] = closeness, [row]
            elif closeness == closest[i]:
                claims[i].append(row)
    return claims


def _rival_files(name: str, names: MelodyNames) -> list[str]:
    """The files that a name fits, if they are several and not one tune in several formats."""
    if len(found := names.find(name).melodies) < 2:
        return []
    sources = sorted({names.melodies[i].source for i in found})
    return sources if len({without_suffix(source) for source in sources}) > 1 else []


def _assign(layout: _Layout, names: MelodyNames) -> tuple[dict[int, _Labels], list[str]]:
    """Each melody's labels, and the ids of the labelled rows that belong to no melody."""

    def labels_in(row: Row) -> _Labels:
        return tidy(row.cell(layout.family)), tidy(row.cell(layout.group))

    rows = [row for row in layout.rows if row.cell(layout.family)]
    chosen, used, conflicts = {}, set(), []
    for i, rivals in _rows_by_melody(rows, layout.id, names).items():
        chosen[i] = labels_in(rivals[0])
        used.update([row.line for row in rivals])
        if len(rivals) > 1 and len(set(map(labels_in, rivals))) > 1:
            said = " and ".join(f"{labels_in(row)[0]} (line {row.line})" for row in rivals)
            conflicts.append(f"{names.melodies[i].id} is {said}")
    for row in rows:
        if row.line in used and (files := _rival_files(name := row.cell(layout.id), names)):
            raise DataError(f"line {row.line}: {tidy(name)} fits {some_of(files)}; add its folder")
    if conflicts:
        raise DataError(f"conflicting labels: {some_of(conflicts)}")
    # A downloaded table also lists stretches of recordings, which are no files.
    strays = [row for row in rows if row.line not in used and "#t=" not in row.cell(layout.id)]
    return chosen, [tidy(row.cell(layout.id)) or f"line {row.line}" for row in strays]


def _rows_for_records(layout: _Layout, names: MelodyNames) -> dict[int, list[Row]]:
    """For each melody, the rows whose other columns describe it. They need no family for that."""
    if not layout.fields:
        return {}
    rows = [row for row in layout.rows if not _rival_files(row.cell(layout.id), names)]
    return _rows_by_melody(rows, layout.id, names)
