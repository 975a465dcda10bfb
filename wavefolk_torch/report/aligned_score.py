"""An aligned score: the variants of a tune one under another in one key, note under note.

1. ``notation`` writes each variant in the key of the consensus, as a cell for each note.
2. ``spacing`` gives each column its place, and breaks the columns into systems.
3. ``staff`` draws the staves of each system, under a bar of stability.
4. The systems fill pages. One that is too tall goes on overleaf, under the consensus again.

Lengths are in staff spaces, unless their names say otherwise.
"""

import itertools
import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from wavefolk_torch.errors import SettingError, check_number, counted, some_of
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.text import visible
from wavefolk_torch.io.writing.spelling import Key
from wavefolk_torch.melody import Melody
from wavefolk_torch.report.drawing import (
    Drawing,
    Lettering,
    Stroke,
    rectangle,
    text_width,
    to_svg,
)
from wavefolk_torch.report.notation import (
    HEAD_WIDTH,
    Clef,
    Notation,
    Role,
    cells_between,
    notate,
    transposed,
)
from wavefolk_torch.report.spacing import Spacing
from wavefolk_torch.report.staff import (
    ColumnPlaces,
    DrawnStaff,
    draw_staff,
    halo,
    note_head,
    phrase_mark,
)
from wavefolk_torch.report.style import label

if TYPE_CHECKING:
    from wavefolk_torch.variation.alignment import FamilyAlignment

__all__ = ["AlignedScore", "aligned_score"]

A4_MM = (210.0, 297.0)
SUFFIXES = (".pdf", ".svg")

_POINTS_PER_MM = 72 / 25.4
_MARGIN_POINTS = 36
_LARGEST_SPACE_POINTS, _USUAL_SPACE_POINTS, _SMALLEST_SPACE_POINTS = 4.0, 3.4, 2.9
_USUAL_STAFF_HEIGHT = 8.4  # with the room between two staves
_HEADING_AND_BAR_HEIGHT = 22
_SHORTEST_STAFF = 28
_STAFF_GAP, _SYSTEM_GAP = 0.6, 3.5
_STABILITY_HEIGHT = 4.0
_NAME_SIZE, _REMARK_SIZE, _TITLE_SIZE = 2.0, 1.7, 3.4
_USUAL_LABEL, _LONGEST_LABEL = 22, 44  # letters
_BAND, _BAR, _SOFT = "#eef1f4", "#4a6278", "#555555"


@dataclass(frozen=True, repr=False)
class AlignedScore:
    """The pages of an aligned score. It shows itself in a notebook."""

    _pages: Sequence[tuple[Drawing, float]]  # each with the height that it fills
    _size: tuple[float, float]
    _space_points: float

    def __len__(self) -> int:
        return len(self._pages)

    def __repr__(self) -> str:
        return f"AlignedScore({counted(len(self), 'page')})"

    def _repr_html_(self) -> str:
        return "".join(f"<div>{page}</div>" for page in self.svg_pages())

    def svg_pages(self) -> list[str]:
        """Give each page as SVG, cut off below its last staff."""
        width, scale = self._size[0], self._space_points
        return [to_svg(page, width, filled, scale) for page, filled in self._pages]

    def pdf(self) -> bytes:
        """Give all pages as one PDF."""
        from wavefolk_torch.report.pdf import to_pdf

        return to_pdf([page for page, _ in self._pages], *self._size, self._space_points)

    def files(self, path: str | os.PathLike[str]) -> dict[Path, bytes]:
        """Give the names and the contents of the files that ``save`` writes.

        Raises:
            SettingError: If they would replace a longer score, and leave its later pages.
        """
        path = Path(path).expanduser()
        check_score_suffix(path)
        if path.suffix.lower() == ".pdf":
            return {path: self.pdf()}
        later = [_page_path(path, page) for page in range(2, len(self) + 1)]
        beyond = (_page_path(path, page) for page in itertools.count(len(self) + 1))
        stale = [str(page) for page in itertools.takewhile(Path.exists, beyond)]
        if stale and path.exists():
            raise SettingError(
                f"{path}: this score has {counted(len(self), 'page')}, and {some_of(stale)} would "
                "pass for more of it; remove what is left over, or choose another name"
            )
        return dict(zip([path, *later], map(str.encode, self.svg_pages()), strict=True))

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write ``score.pdf``, or ``score.svg`` with ``score-2.svg`` and so on, and list them."""
        files = self.files(path)
        for name, content in files.items():
            with write_atomically(name) as file:
                file.write(content)
        return list(files)


class ScoreRow(NamedTuple):
    """The consensus or a variant, as a row of the score."""

    id: str | None  # None for the consensus
    title: str  # empty unless it tells the variant from the others
    remark: str  # such as "typical", or its transposition
    melody: Melody  # in the common key
    notation: Notation


def aligned_score(
    alignment: "FamilyAlignment",
    *,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    page_mm: tuple[float, float] = A4_MM,
) -> AlignedScore:
    """Engrave a family note under note, with its consensus and a bar of stability on top.

    The typical variant comes first, then the others by their likeness to the consensus, and the
    misfits last. A variant has no staff in a system in which it has no note.

    Args:
        alignment: What ``align`` returns.
        title: The heading of the first page. By default the family's name, if all have the same.
        labels: By id, what to print before a staff in place of its id and title.
        page_mm: The width and the height of a page.

    Examples:
        >>> from wavefolk_torch.variation.alignment import align
        >>> tunes = [Melody(id, range(4), [1] * 4, [60, 64, 67, 72]) for id in "ab"]
        >>> len(aligned_score(align(tunes)).svg_pages())
        1
    """
    for side in page_mm:
        check_number("page_mm", side, 100, 5000)
    rows = _score_rows(alignment)
    short_ids = _short_ids([melody.id for melody in alignment.melodies])
    names = [_name_lines(row, labels or {}, short_ids) for row in rows]
    title = _title_of(alignment) if title is None else title
    scores = (
        _on_pages(alignment, rows, names, title, page_mm, space)
        for space in _space_points(len(rows), page_mm[1] * _POINTS_PER_MM)
    )
    return min(scores, key=len)  # the largest print among those with the fewest pages


def score_strips(alignment: "FamilyAlignment", pixels: float) -> list[tuple[ScoreRow, str]]:
    """Draw the score for a screen: one endless system, with an SVG for each row and no labels.

    All are equally wide, and a staff space has so many ``pixels``. The first is the consensus,
    under the bar of stability.
    """
    rows = _score_rows(alignment)
    places = Spacing([row.notation for row in rows], alignment.width).places(0, alignment.width)
    strips = []
    for row in rows:
        staff = draw_staff(row.notation, row.notation.cells, places)
        parts = [_stability_bar(alignment, places), staff] if row.id is None else [staff]
        drawing, height = _stacked(parts, _bands(alignment, places))
        strips.append((row, to_svg(drawing, places.end + 1, height, pixels, "px")))
    return strips


def check_score_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise SettingError(f"{path}: an aligned score is written as {' or '.join(SUFFIXES)}")


def _page_path(first: Path, page: int) -> Path:
    return first.with_stem(f"{first.stem}-{page}")


# The rows


def _score_rows(alignment: "FamilyAlignment") -> list[ScoreRow]:
    """Write the consensus and the variants in one key, in the order in which they are shown."""
    consensus = alignment.consensus
    clef, key = Clef.of(consensus), Key.of(consensus)
    columns = alignment.consensus_columns.tolist()
    agreed = dict(zip(columns, consensus.pitch.tolist(), strict=True))
    notation = notate(consensus, columns, ["same"] * len(columns), clef, key)
    top = ScoreRow(None, "", "", consensus, notation)

    ranked = []
    do_titles_differ = len({melody.title for melody in alignment.melodies}) > 1
    shifts = alignment.transpositions.tolist()
    for melody, own, shift in zip(alignment.melodies, alignment.columns, shifts, strict=True):
        moved = transposed(melody, shift, key)
        is_typical, is_misfit = melody.id == alignment.typical, melody.id in alignment.misfits
        roles: list[Role] = [
            "misfit" if is_misfit else _role(pitch, agreed.get(column))
            for pitch, column in zip(moved.pitch.tolist(), own.tolist(), strict=True)
        ]
        signed_shift = f"{shift:+}".replace("-", "\N{MINUS SIGN}")
        remarks = {"typical": is_typical, "does not fit": is_misfit, signed_shift: shift != 0}
        remark = ", ".join(text for text, applies in remarks.items() if applies)
        has_title = do_titles_differ and melody.title not in (melody.id, melody.family)
        notation = notate(moved, own.tolist(), roles, clef, key)
        row = ScoreRow(melody.id, melody.title if has_title else "", remark, moved, notation)
        likeness = roles.count("same") / (len(melody) + len(consensus))
        ranked.append(((not is_typical, is_misfit, -likeness, melody.id), row))
    return [top, *(row for _, row in sorted(ranked, key=lambda pair: pair[0]))]


def _role(pitch: int, agreed: int | None) -> Role:
    if agreed is None:
        return "added"
    return "same" if pitch == agreed else "replaced"


def _title_of(alignment: "FamilyAlignment") -> str:
    families = {melody.family or "" for melody in alignment.melodies}
    return families.pop() if len(families) == 1 else ""


def _short_ids(ids: Sequence[str]) -> dict[str, str]:
    """Cut long ids to fit before a staff, but not so far that two become the same."""
    for letters in range(_USUAL_LABEL, _LONGEST_LABEL + 1):
        short = {id: label(id, letters) for id in ids}
        if len(set(short.values())) == len(ids):
            break
    return short


def _name_lines(
    row: ScoreRow, labels: Mapping[str, str], short_ids: Mapping[str, str]
) -> list[Lettering]:
    """Set a row's label, to end at x = 0 and to be centred on its staff."""
    if row.id is None:
        return [Lettering("Consensus", 0, 2.7, _NAME_SIZE, anchor="end", weight="bold")]
    if row.id in labels:
        name, *rest = _wrapped(labels[row.id], _LONGEST_LABEL) or [""]
        small_print = [*rest, row.remark]
    else:
        name, small_print = short_ids[row.id], [*_wrapped(row.title, _USUAL_LABEL), row.remark]
    small_print = list(filter(None, small_print))
    y = 2.7 - len(small_print)
    return [
        Lettering(name, 0, y, _NAME_SIZE, anchor="end"),
        *(
            Lettering(text, 0, y + 2 * line, _REMARK_SIZE, _SOFT, "end")
            for line, text in enumerate(small_print, 1)
        ),
    ]


def _wrapped(text: str, letters: int) -> list[str]:
    """Break a text into at most two lines of so many letters, and cut off what is left."""
    return textwrap.wrap(visible(text), letters, max_lines=2, placeholder="…")


# Systems and pages


class _System(NamedTuple):
    top: list[DrawnStaff]  # the bar of stability and the consensus, which every page repeats
    staves: list[DrawnStaff]
    bands: list[float]


def _space_points(rows: int, height_points: float) -> list[float]:
    """List the sizes of a staff space that are worth trying, the largest first.

    They let a whole system fit on a page, unless that would make the print too small.
    """
    system_height = rows * _USUAL_STAFF_HEIGHT + _HEADING_AND_BAR_HEIGHT
    fitting = (height_points - 2 * _MARGIN_POINTS) / system_height
    if fitting < _SMALLEST_SPACE_POINTS:
        return [_USUAL_SPACE_POINTS, _SMALLEST_SPACE_POINTS]
    sizes = {min(fitting, size) for size in (_LARGEST_SPACE_POINTS, _USUAL_SPACE_POINTS)}
    return sorted(sizes, reverse=True)


def _on_pages(
    alignment: "FamilyAlignment",
    rows: Sequence[ScoreRow],
    names: Sequence[Sequence[Lettering]],
    title: str,
    page_mm: tuple[float, float],
    space_points: float,
) -> AlignedScore:
    width, height = (side * _POINTS_PER_MM / space_points for side in page_mm)
    margin = _MARGIN_POINTS / space_points
    indent = 1.2 + max(text_width(line.text, line.size) for lines in names for line in lines)
    if (length := width - 2 * margin - indent) < _SHORTEST_STAFF:
        raise SettingError(f"a page {page_mm[0]:g} mm wide has no room beside the labels")
    spacing = Spacing([row.notation for row in rows], alignment.width)
    systems = [_system(alignment, rows, names, places) for places in spacing.systems(length)]
    heading = _heading(title, rows, bool(alignment.transpositions.any()), width - 2 * margin)
    pages = _fill_pages(heading, systems, margin, indent, height)
    if len(pages) > 1:
        for number, (page, _) in enumerate(pages, 1):
            page.add(Lettering(str(number), width - margin, margin - 2, _NAME_SIZE, anchor="end"))
    return AlignedScore(pages, (width, height), space_points)


def _system(
    alignment: "FamilyAlignment",
    rows: Sequence[ScoreRow],
    names: Sequence[Sequence[Lettering]],
    places: ColumnPlaces,
) -> _System:
    bar = _stability_bar(alignment, places)
    if any(map(_is_numbered, places.x)):
        bar.drawing.add(Lettering("Column", -1.2, -0.6, 1.5, _SOFT, "end"))
    bar.drawing.add(Lettering("Stability", -1.2, 2.7, _REMARK_SIZE, _SOFT, "end"))
    system = _System([bar], [], _bands(alignment, places))
    for row, name in zip(rows, names, strict=True):
        if cells := cells_between(row.notation, min(places.x), max(places.x) + 1):
            staff = draw_staff(row.notation, cells, places)
            staff.drawing.place(Drawing(*name), x=-1.2)
            staff = staff._replace(  # a label of many lines reaches further than the notes
                top=min(staff.top, name[0].y - name[0].size),
                bottom=max(staff.bottom, name[-1].y + 1),
            )
            if row.id is None:
                system.top.append(staff._replace(bottom=staff.bottom + 1.2))
            else:
                system.staves.append(staff)
    return system


def _stability_bar(alignment: "FamilyAlignment", places: ColumnPlaces) -> DrawnStaff:
    """Draw a bar for each column, between lines for 0 and 1, and number every tenth column."""
    base, left = _STABILITY_HEIGHT, min(places.x.values()) - 0.6
    drawing = Drawing()
    for share, y in (("1", 0), ("0", base)):
        drawing.add(Stroke(left, y, places.end, y, 0.06, _BAR))
        drawing.add(Lettering(share, left - 0.5, y + 0.5, 1.5, _SOFT, "end"))
    for column, x in places.x.items():
        top = base * (1 - alignment.stability[column])
        drawing.add(rectangle(x + 0.08, top, x + HEAD_WIDTH - 0.08, base, _BAR))
        if _is_numbered(column):
            drawing.add(Lettering(str(column), x + HEAD_WIDTH / 2, -0.6, 1.5, _SOFT, "middle"))
    return DrawnStaff(drawing, -2.0, base + 0.4)


def _is_numbered(column: int) -> bool:
    return column > 0 and column % 10 == 0


def _bands(alignment: "FamilyAlignment", places: ColumnPlaces) -> list[float]:
    """List the places of the consensus's notes, from which pale bands lead the eye down."""
    return [places.x[c] for c in alignment.consensus_columns.tolist() if c in places.x]


def _height_of(staves: Sequence[DrawnStaff]) -> float:
    return sum(staff.bottom - staff.top + _STAFF_GAP for staff in staves)


def _stacked(staves: Sequence[DrawnStaff], bands: Sequence[float]) -> tuple[Drawing, float]:
    """Put staves one under another, in front of the bands, and give their height too."""
    height = _height_of(staves)
    top = -staves[0].top if len(staves) > 1 else 0  # the bands hang from the bar of stability
    drawing = Drawing(
        *(rectangle(x - 0.1, top, x + HEAD_WIDTH + 0.1, height, _BAND) for x in bands)
    )
    y = 0.0
    for staff in staves:
        drawing.place(staff.drawing, y=y - staff.top)
        y += _height_of([staff])
    return drawing, height


def _heading(
    title: str, rows: Sequence[ScoreRow], is_transposed: bool, width: float
) -> tuple[Drawing, float]:
    """Draw the title and a legend of the marks that occur, and give their height too."""
    drawing, y = Drawing(), 1.5
    for text in _wrapped(title, 90):
        size = min(_TITLE_SIZE, 0.85 * width / text_width(text, 1))
        drawing.add(Lettering(text, 0, y + 1.1, size, weight="bold"))
        y += 5
    heads = [cell.head for row in rows for cell in row.notation.cells]
    roles = {head.role for head in heads}
    legend = [
        ("replaced" in roles, Drawing(halo(0, 0), note_head(0, 0, "replaced")), "another pitch"),
        ("added" in roles, Drawing(note_head(0, 0, "added")), "not in the consensus"),
        (any(h.ends_phrase for h in heads), Drawing(phrase_mark(0.6, 0.6)), "end of a phrase"),
        (
            is_transposed,
            Drawing(Lettering("±n", 1.7, 0.6, _REMARK_SIZE, _SOFT, "end")),
            "transposed by n semitones",
        ),
    ]
    x = 0.6
    for mark, text in ((mark, text) for occurs, mark, text in legend if occurs):
        room = 6 + text_width(text, _REMARK_SIZE)
        if x + room > width:
            x, y = 0.6, y + 3
        drawing.place(mark, x, y)
        drawing.add(Lettering(text, x + 2.5, y + 0.6, _REMARK_SIZE, _SOFT))
        x += room
    return drawing, y + 3


def _fill_pages(
    heading: tuple[Drawing, float],
    systems: Sequence[_System],
    margin: float,
    indent: float,
    height: float,
) -> list[tuple[Drawing, float]]:
    """Give the pages, each with the height that it fills.

    A system is divided only if it is taller than a page, and then into about equal parts.
    """
    page, foot = Drawing(), height - margin
    page.place(heading[0], margin, margin)
    pages, y, is_empty = [], margin + heading[1], True
    for system in systems:
        waiting = system.staves
        while waiting:
            if not is_empty and y + _height_of([*system.top, *waiting]) > foot:
                pages.append((page, y - _SYSTEM_GAP + margin))
                page, y = Drawing(), margin
            room = foot - y - _height_of(system.top)
            parts = math.ceil(_height_of(waiting) / max(room, 1))
            count = math.ceil(len(waiting) / parts)
            while count > 1 and _height_of(waiting[:count]) > room:
                count -= 1
            drawing, filled = _stacked([*system.top, *waiting[:count]], system.bands)
            page.place(drawing, margin + indent, y)
            y += filled + _SYSTEM_GAP
            is_empty, waiting = False, waiting[count:]
    return [*pages, (page, y - _SYSTEM_GAP + margin)]
