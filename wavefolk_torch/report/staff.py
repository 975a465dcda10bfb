"""Draw one staff of an aligned score, with each note at the place of its column.

Lengths are in staff spaces. The top line is at the height 0, and the bottom line at 4.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from wavefolk_torch.report.drawing import INK, Drawing, Glyph, Lettering, Polygon, Shape, Stroke
from wavefolk_torch.report.notation import (
    ACCIDENTAL_ROOM,
    DIGIT_WIDTH,
    HEAD_WIDTH,
    BarSign,
    Cell,
    Notation,
    NoteSign,
    OpeningSign,
    Role,
    StaffSign,
    metre_room,
    room_of,
)

COLOURS: dict[Role, str] = {
    "same": INK,
    "replaced": "#c23b00",
    "added": "#0b6fc2",
    "misfit": "#707070",
}
_HALO, _LINES, _PHRASE = "#f7bd96", "#555555", "#1b7a3d"
_SMALL = 0.74  # the size of an added note's head
_CIRCLE = [(math.cos(a), math.sin(a)) for a in np.linspace(0, math.tau, 24, endpoint=False)]

# Code points in SMuFL
_WHOLE_HEAD, _HALF_HEAD, _BLACK_HEAD, _DOT = 0xE0A2, 0xE0A3, 0xE0A4, 0xE1E7
_WHOLE_REST, _EIGHTH_FLAG_UP, _METRE_ZERO, _TUPLET_ZERO = 0xE4E3, 0xE240, 0xE080, 0xE880
_ACCIDENTALS = {-2: 0xE264, -1: 0xE260, 0: 0xE261, 1: 0xE262, 2: 0xE263}

_SHARP_HEIGHTS = (0, 1.5, -0.5, 1, 2.5, 0.5, 2)  # in a signature under the treble clef
_FLAT_HEIGHTS = (2, 0.5, 2.5, 1, 3, 1.5, 3.5)
_CLEF_ROOM, _SIGNATURE_STEP = 4.0, 0.95
_MIDDLE = 2.0
_STEM, _THIN, _THICK = 3.2, 0.11, 0.45
_BEAM, _BEAM_STEP = 0.45, 0.72
_WIDEST_BEAM = 12.0  # between two stems. Across a wider gap in the columns, flags read better
_REPEAT_INDENT = 0.6


class ColumnPlaces(NamedTuple):
    """Where the columns of one system stand, counted from the start of its staves."""

    x: Mapping[int, float]  # by column, the left edge of its note heads
    clearance: Mapping[int, float]  # by column, the room that accidentals take before that
    end: float
    squeeze: float  # 1, or less where the signs must take less room than they ask for


class DrawnStaff(NamedTuple):
    """A staff, with the heights that its ink reaches."""

    drawing: Drawing
    top: float
    bottom: float


class _Head(NamedTuple):
    x: float
    y: float
    sign: NoteSign


def draw_staff(notation: Notation, cells: Sequence[Cell], places: ColumnPlaces) -> DrawnStaff:
    """Draw these cells of a melody, which are those of one system."""
    is_last = cells[-1].column == notation.cells[-1].column
    placed = list(_placed_signs(cells, places, is_last))
    notes = [(x, sign) for x, sign in placed if isinstance(sign, NoteSign)]
    heads = [_Head(x, sign.height, sign) for x, sign in notes if sign.height is not None]
    # The staff's lines stop at the melody's last bar line, even in the middle of a system.
    last_x, last = placed[-1]
    end = last_x + _bar_width(last) if is_last and isinstance(last, BarSign) else places.end

    shapes: list[Shape] = [halo(x, y) for x, y, sign in heads if sign.role == "replaced"]
    shapes += [Stroke(0, line, end, line, 0.09, _LINES) for line in range(5)]
    shapes += _signatures(notation, shows_metre=cells[0].column == notation.cells[0].column)
    for (x, sign), (next_x, following) in zip(placed, [*placed[1:], placed[-1]], strict=True):
        if isinstance(sign, BarSign):
            if isinstance(following, OpeningSign) and following.repeats_at_once:
                # Its thick line is the bar line, and serves a repeat that ends here too.
                x = next_x - _REPEAT_INDENT + _THICK - _bar_width(sign)
                sign = BarSign("repeat" if sign.line == "repeat" else "unseen", sign.words)
            shapes += _bar_line(x, sign)
        elif isinstance(sign, OpeningSign):
            shapes += _opening(x, sign)
        elif sign.height is None:
            shapes += _rest(x, sign)
        else:
            shapes += _note(_Head(x, sign.height, sign))
    if notation.has_stems:
        for _, group in groupby(notes, lambda note: note[1].group):
            shapes += _stems_of_group(list(group))
    shapes += _ties(heads, end)

    heights = [height for shape in shapes for height in _heights(shape)]
    drawing = Drawing(*shapes)
    return DrawnStaff(drawing, min(-1.5, *heights), max(5.7, *heights))


def signature_room(notation: Notation, shows_metre: bool) -> float:
    """Give the room that the clef, the key signature and perhaps the first metre take."""
    metre = metre_room(notation.metre) if shows_metre else 0
    return _CLEF_ROOM + _SIGNATURE_STEP * abs(notation.key.sharps) + 0.3 + metre


def note_head(x: float, y: float, role: Role, code: int = _BLACK_HEAD) -> Glyph:
    """Draw a head in the colour of its role. An added one is small, which grey print shows too."""
    size = _SMALL if role == "added" else 1
    return Glyph(code, x + HEAD_WIDTH * (1 - size) / 2, y, COLOURS[role], size)


def halo(x: float, y: float) -> Polygon:
    """Draw the disc behind a replaced note, by which grey print tells it from the others."""
    centre = x + HEAD_WIDTH / 2
    return Polygon([(centre + 1.15 * cos, y + 1.15 * sin) for cos, sin in _CIRCLE], _HALO)


def phrase_mark(x: float, y: float) -> Polygon:
    """Draw the wedge that ends a phrase, with its tip at this point."""
    return Polygon([(x, y), (x - 0.45, y - 1.2), (x + 0.45, y - 1.2)], _PHRASE)


def _placed_signs(
    cells: Sequence[Cell], places: ColumnPlaces, is_last: bool
) -> Iterator[tuple[float, StaffSign]]:
    """Give each sign with its left edge. Bar lines keep to the next note, and so line up."""

    def in_a_row(start: float, signs: Sequence[StaffSign]) -> Iterator[tuple[float, StaffSign]]:
        for sign in signs:
            yield start, sign
            start += sign.room * places.squeeze

    carried: list[StaffSign] = []
    for cell in cells:
        x, before = places.x[cell.column], [*carried, *cell.opening]
        lead = places.clearance[cell.column] + room_of(before)
        yield from in_a_row(x - lead * places.squeeze, before)
        following = [cell.head, *cell.after]
        if is_last and cell is cells[-1] and cell.column == max(places.x):
            *following, line = following  # it ends with the system, and so flush with it
            carried = [line]
        else:
            carried = cell.closing
        yield from in_a_row(x, following)
    if carried and isinstance(last := carried[-1], BarSign):
        length = room_of(carried[:-1]) * places.squeeze + _bar_width(last)
        yield from in_a_row(places.end - length, carried)


def _heights(shape: Shape) -> list[float]:
    match shape:
        case Stroke():
            return [shape.y, shape.to_y]
        case Polygon():
            return [y for _, y in shape.corners]
        case Glyph():
            return [shape.y - 1, shape.y + 0.8]
        case Lettering():
            return [shape.y - shape.size]


# Signatures and bar lines


def _signatures(notation: Notation, shows_metre: bool) -> Iterator[Shape]:
    clef, sharps = notation.clef, notation.key.sharps
    yield Glyph(clef.glyph, 0.7, clef.height)
    heights = _SHARP_HEIGHTS[:sharps] if sharps > 0 else _FLAT_HEIGHTS[:-sharps]
    for place, height in enumerate(heights):
        x = _CLEF_ROOM + place * _SIGNATURE_STEP
        yield Glyph(_ACCIDENTALS[1 if sharps > 0 else -1], x, height + clef.signature_drop)
    if shows_metre:
        yield from _metre(signature_room(notation, shows_metre=False), notation.metre)


def _metre(x: float, metre: str) -> Iterator[Shape]:
    numbers = metre.split("/")
    for number, height in zip(numbers, (1, 3), strict=False):
        indent = (max(map(len, numbers)) - len(number)) / 2
        for place, digit in enumerate(number):
            yield Glyph(_METRE_ZERO + int(digit), x + (indent + place) * DIGIT_WIDTH, height)


def _bar_width(sign: BarSign) -> float:
    return {"single": 0.05, "double": 0.55, "final": 0.9}.get(sign.line, 1.7)


def _bar_line(x: float, sign: BarSign) -> Iterator[Shape]:
    right = x + _bar_width(sign)
    if sign.line == "repeat":
        yield from _repeat_dots(x)
    if sign.line in ("repeat", "final"):
        yield _upright(right - 0.9, _THIN)
        yield _upright(right - _THICK / 2, _THICK)
    elif sign.line != "unseen":
        yield _upright(x, _THIN)
    if sign.line == "double":
        yield _upright(right - 0.05, _THIN)
    if sign.words:
        yield Lettering(sign.words, right, -1.6, 1.5, anchor="end")


def _opening(x: float, sign: OpeningSign) -> Iterator[Shape]:
    yield from _metre(x, sign.metre)
    if sign.starts_repeat:
        left = x + metre_room(sign.metre) - _REPEAT_INDENT
        yield _upright(left + _THICK / 2, _THICK)
        yield _upright(left + 0.9, _THIN)
        yield from _repeat_dots(left + 1.3)
    if sign.ending:
        yield Stroke(x - 0.8, -1.4, x - 0.8, -3, _THIN)
        yield Stroke(x - 0.8, -3, x + 4, -3, _THIN)
    if words := f"{sign.ending}. {sign.words}".strip() if sign.ending else sign.words:
        yield Lettering(words, x - 0.4, -1.5, 1.5)


def _upright(x: float, thickness: float) -> Stroke:
    return Stroke(x, 0, x, 4, thickness)


def _repeat_dots(x: float) -> list[Glyph]:
    return [Glyph(_DOT, x, 1.5), Glyph(_DOT, x, 2.5)]


# Notes and rests


def _rest(x: float, sign: NoteSign) -> Iterator[Shape]:
    height = 1 if sign.division == 1 else _MIDDLE
    yield Glyph(_WHOLE_REST + sign.division.bit_length() - 1, x, height)
    yield from _dots(x, 1.5, sign)
    if sign.bars > 1:
        yield Lettering(f"{sign.bars} bars", x, -0.6, 1.5, anchor="middle")


def _note(head: _Head) -> Iterator[Shape]:
    x, y, sign = head
    for line in [*range(math.ceil(y), 0), *range(5, math.floor(y) + 1)]:
        yield Stroke(x - 0.35, line, x + HEAD_WIDTH + 0.35, line, _THIN)
    code = {1: _WHOLE_HEAD, 2: _HALF_HEAD}.get(sign.division, _BLACK_HEAD)
    yield note_head(x - 0.18 * (code == _WHOLE_HEAD), y, sign.role, code)
    if sign.accidental is not None:
        left = x - ACCIDENTAL_ROOM + 0.15 - 0.6 * (sign.accidental == -2)
        yield Glyph(_ACCIDENTALS[sign.accidental], left, y, COLOURS[sign.role], 0.9)
    yield from _dots(x, y if y % 1 else y - 0.5, sign)
    if sign.ends_phrase:
        yield phrase_mark(x + HEAD_WIDTH + 0.9, min(-0.3, y - 1))  # clear of a high note's dot


def _dots(x: float, y: float, sign: NoteSign) -> Iterator[Shape]:
    for dot in range(sign.dots):
        yield Glyph(_DOT, x + HEAD_WIDTH + 0.35 + 0.55 * dot, y, COLOURS[sign.role])


def _ties(heads: Sequence[_Head], end: float) -> Iterator[Shape]:
    """Draw the ties, of which the first may come from the last system, and the last go on."""
    if heads[0].sign.symbol.is_continued:
        yield _tie(heads[0].x - 1.6, heads[0].x, heads[0].y)
    for head, right in zip(heads, [*(head.x for head in heads[1:]), end], strict=True):
        if head.sign.symbol.goes_on:
            yield _tie(head.x + HEAD_WIDTH, right, head.y)


def _tie(left: float, right: float, y: float) -> Polygon:
    side = 1 if y > _MIDDLE else -1  # away from the stem
    along = np.linspace(0, 1, 11)
    across, bulge = left - 0.2 + along * (right - left + 0.4), 4 * along * (1 - along)
    outer, inner = (y + side * (0.55 + depth * bulge) for depth in (0.62, 0.42))
    return Polygon([*zip(across, outer, strict=True), *zip(across[::-1], inner, strict=True)])


# Stems, flags and beams


def _stems_of_group(notes: Sequence[tuple[float, NoteSign]]) -> Iterator[Shape]:
    """Draw the stems of one beat or tuplet. Neighbours with flags share a beam."""
    shapes: list[Shape] = []
    for is_beamed, run in groupby(notes, lambda note: note[1].flags and note[1].height is not None):
        heads = [_Head(x, sign.height, sign) for x, sign in run if sign.height is not None]
        cuts = [
            place
            for place, (one, other) in enumerate(pairwise(heads), 1)
            if not is_beamed or other.x - one.x > _WIDEST_BEAM
        ]
        for first, stop in pairwise([0, *cuts, len(heads)] if heads else []):
            shapes += _stems(heads[first:stop])
    yield from shapes
    if number := notes[0][1].tuplet:
        stem_ends = [y for shape in shapes if isinstance(shape, Stroke) for y in _heights(shape)]
        middle, y = (notes[0][0] + notes[-1][0]) / 2, min([0, *stem_ends]) - 0.8
        for place, digit in enumerate(str(number)):
            yield Glyph(_TUPLET_ZERO + int(digit), middle + place, y, size=0.8)


def _stems(heads: Sequence[_Head]) -> Iterator[Shape]:
    """Draw the stem and flags of one note, or the stems and beams of several."""
    if heads[0].sign.division == 1:
        return
    heights = [head.y for head in heads]
    way = -1 if min(heights) + max(heights) > 2 * _MIDDLE else 1  # up, or down
    xs = [_stem_x(head, way) for head in heads]
    flags = [head.sign.flags for head in heads]
    length = _STEM + 0.6 * max(max(flags) - 2, 0) - 0.3 * (len(heads) > 1 and max(flags) == 1)
    rise = min(max((heights[-1] - heights[0]) / 2, -0.75), 0.75)
    slope = rise / max(xs[-1] - xs[0], HEAD_WIDTH)
    slants = [slope * (x - xs[0]) for x in xs]
    # The beam lies as near as it can, while every stem has its length and reaches the middle line.
    first_tip = way * max(
        max(way * y + length, way * _MIDDLE) - way * slant
        for y, slant in zip(heights, slants, strict=True)
    )
    tips = [first_tip + slant for slant in slants]
    colour = COLOURS["misfit"] if heads[0].sign.role == "misfit" else INK
    for x, y, tip in zip(xs, heights, tips, strict=True):
        yield Stroke(x, y + 0.15 * way, x, tip, _THIN, colour)
    if len(heads) == 1:
        if flags[0]:
            code = _EIGHTH_FLAG_UP + 2 * (flags[0] - 1) + (way > 0)
            yield Glyph(code, xs[0], tips[0], colour, 0.9)
        return
    for level, left, right in _beams(xs, flags):
        ends = (left - _THIN / 2, right + _THIN / 2)
        outer = [(x, tips[0] + slope * (x - xs[0]) - way * level * _BEAM_STEP) for x in ends]
        yield Polygon([*outer, *((x, y - way * _BEAM) for x, y in reversed(outer))], colour)


def _stem_x(head: _Head, way: int) -> float:
    half = HEAD_WIDTH / 2 * (_SMALL if head.sign.role == "added" else 1)
    return head.x + HEAD_WIDTH / 2 - way * (half - _THIN / 2)


def _beams(xs: Sequence[float], flags: Sequence[int]) -> Iterator[tuple[int, float, float]]:
    """Give the level and the ends of each beam. A note that is alone at a level has a stub."""
    for level in range(max(flags)):
        has_beam = [False, *(count > level for count in flags), False]
        edges = [place for place, (one, other) in enumerate(pairwise(has_beam)) if one != other]
        for first, stop in zip(edges[::2], edges[1::2], strict=True):
            if stop - first > 1:
                yield level, xs[first], xs[stop - 1]
            elif first == 0:
                yield level, xs[0], xs[0] + 1
            else:
                yield level, xs[first] - 1, xs[first]
