"""Drawings of music, made of lines, polygons, glyphs and text. They are written as SVG here.

Lengths are in staff spaces, and y grows downwards. The glyphs are outlines from Leipzig, the music
font that comes with verovio, so that a reader of the file needs no such font.
"""

import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from html import escape
from importlib.resources import files
from typing import Literal, NamedTuple
from xml.etree import ElementTree

from wavefolk_torch.io.text import visible

INK = "#000000"
FONT_UNITS = 250  # in a staff space


class Stroke(NamedTuple):
    """A straight line."""

    x: float
    y: float
    to_x: float
    to_y: float
    thickness: float
    colour: str = INK


class Polygon(NamedTuple):
    """A filled shape."""

    corners: Sequence[tuple[float, float]]
    colour: str = INK


class Glyph(NamedTuple):
    """A sign of the music font, by its code point in SMuFL."""

    code: int
    x: float
    y: float
    colour: str = INK
    size: float = 1.0


class Lettering(NamedTuple):
    """One line of text, whose baseline is at ``y``."""

    text: str
    x: float
    y: float
    size: float
    colour: str = INK
    anchor: Literal["start", "middle", "end"] = "start"
    weight: Literal["normal", "bold"] = "normal"


Shape = Stroke | Polygon | Glyph | Lettering


class Drawing:
    """Shapes and other drawings, each of which covers those that were added before it."""

    def __init__(self, *shapes: Shape) -> None:
        self._parts: list[tuple[Shape | Drawing, float, float]] = []
        self.add(*shapes)

    def add(self, *shapes: Shape) -> None:
        self._parts += [(shape, 0.0, 0.0) for shape in shapes]

    def place(self, other: "Drawing", x: float = 0.0, y: float = 0.0) -> None:
        """Add another drawing, with its origin at this point."""
        self._parts.append((other, x, y))

    def shapes(self, x: float = 0.0, y: float = 0.0) -> Iterator[tuple[Shape, float, float]]:
        """Give every shape in order, with the origin from which its coordinates count."""
        for part, right, down in self._parts:
            if isinstance(part, Drawing):
                yield from part.shapes(x + right, y + down)
            else:
                yield part, x + right, y + down


def rectangle(left: float, top: float, right: float, bottom: float, colour: str) -> Polygon:
    return Polygon([(left, top), (right, top), (right, bottom), (left, bottom)], colour)


def text_width(text: str, size: float) -> float:
    """Estimate the width of a text generously, since the reader of an SVG chooses the font."""

    def in_ems(letter: str) -> float:
        if unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw…":
            return 1.0
        if letter in " .,:'ijlfrt":
            return 0.38
        return 0.72 if letter.isupper() else 0.64

    return size * sum(map(in_ems, text))


@cache
def glyph_path(code: int) -> str:
    """Read a glyph's outline as the data of an SVG path, in font units with y upwards."""
    source = (files("verovio") / "data" / "Leipzig" / f"{code:04X}.xml").read_bytes()
    return ElementTree.fromstring(source)[0].attrib["d"]


# SVG


def to_svg(drawing: Drawing, width: float, height: float, scale: float, unit: str = "pt") -> str:
    """Write a drawing as SVG, in which a staff space measures ``scale`` of the ``unit``."""
    shapes = list(drawing.shapes())
    codes = sorted({shape.code for shape, _, _ in shapes if isinstance(shape, Glyph)})
    upright = f"scale({1 / FONT_UNITS} {-1 / FONT_UNITS})"
    outlines = (f'<path id="g{c:X}" transform="{upright}" d="{glyph_path(c)}"/>' for c in codes)
    return "\n".join(
        [
            '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
            f'width="{width * scale:.1f}{unit}" height="{height * scale:.1f}{unit}" '
            f'viewBox="0 0 {width:.2f} {height:.2f}" font-family="Helvetica, Arial, sans-serif">',
            f"<defs>{''.join(outlines)}</defs>",
            f'<rect width="{width:.2f}" height="{height:.2f}" fill="#ffffff"/>',
            *(_svg_element(*placed) for placed in shapes),
            "</svg>\n",
        ]
    )


def _svg_element(shape: Shape, left: float, top: float) -> str:
    def point(x: float, y: float) -> str:
        return f"{left + x:.2f} {top + y:.2f}"

    fill = "" if shape.colour == INK else f' fill="{shape.colour}"'
    match shape:
        case Stroke(x, y, to_x, to_y, thickness, colour):
            line = f"M{point(x, y)}L{point(to_x, to_y)}"
            return f'<path d="{line}" stroke="{colour}" stroke-width="{thickness:g}"/>'
        case Polygon(corners):
            return f'<path d="M{"L".join(point(*corner) for corner in corners)}Z"{fill}/>'
        case Glyph(code, x, y, _, size):
            moved = f"translate({point(x, y)})" + (f" scale({size:g})" if size != 1 else "")
            return f'<use xlink:href="#g{code:X}" transform="{moved}"{fill}/>'
        case Lettering(text, x, y, size, _, anchor, weight):
            # Tiny type that is then enlarged is badly spaced, so it is set large and reduced.
            return (
                f'<text transform="translate({point(x, y)}) scale(0.1)" font-size="{10 * size:g}" '
                f'text-anchor="{anchor}" font-weight="{weight}"{fill}>'
                f"{escape(visible(text))}</text>"
            )
