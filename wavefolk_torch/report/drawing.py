"""Drawings of music, made of lines, polygons, glyphs and text, and written as SVG or PDF.

Lengths are in staff spaces, and y grows downwards. The glyphs are outlines from Leipzig, the music
font that comes with verovio, so that a reader of the file needs no such font.
"""

import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from html import escape
from importlib.resources import files
from typing import Literal, NamedTuple
from xml.etree import ElementTree

import numpy as np
from fontTools.pens.recordingPen import RecordingPen
from fontTools.svgLib.path import parse_path
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.path import Path as Outline

from wavefolk_torch.io.text import visible
from wavefolk_torch.report.style import styled

INK = "#000000"

_FONT_UNITS = 250  # in a staff space
_POINTS_PER_INCH = 72
_PEN_CODES = {"moveTo": Outline.MOVETO, "lineTo": Outline.LINETO, "curveTo": Outline.CURVE4}
_PDF_FONT = "DejaVu Sans"  # which comes with matplotlib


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
def _glyph_path(code: int) -> str:
    """Read a glyph's outline as the data of an SVG path, in font units with y upwards."""
    source = (files("verovio") / "data" / "Leipzig" / f"{code:04X}.xml").read_bytes()
    return ElementTree.fromstring(source)[0].attrib["d"]


# SVG


def to_svg(drawing: Drawing, width: float, height: float, scale: float, unit: str = "pt") -> str:
    """Write a drawing as SVG, in which a staff space measures ``scale`` of the ``unit``."""
    shapes = list(drawing.shapes())
    codes = sorted({shape.code for shape, _, _ in shapes if isinstance(shape, Glyph)})
    upright = f"scale({1 / _FONT_UNITS} {-1 / _FONT_UNITS})"
    outlines = (f'<path id="g{c:X}" transform="{upright}" d="{_glyph_path(c)}"/>' for c in codes)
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


# PDF


def to_pdf(pages: Sequence[Drawing], width: float, height: float, scale: float) -> bytes:
    """Write drawings as the pages of a PDF, in which a staff space measures ``scale`` points."""
    from matplotlib.backends.backend_pdf import PdfPages

    output = io.BytesIO()
    with styled(), PdfPages(output, metadata={"CreationDate": None}) as document:
        for page in pages:
            document.savefig(_figure(page, width, height, scale))
    return output.getvalue()


def _figure(page: Drawing, width: float, height: float, scale: float) -> Figure:
    inches = scale / _POINTS_PER_INCH
    figure = Figure((width * inches, height * inches))
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    outlines, colours, thicknesses = [], [], []
    for shape, left, top in page.shapes():
        if isinstance(shape, Lettering):
            axes.text(
                left + shape.x,
                top + shape.y,
                visible(shape.text),
                size=shape.size * scale,
                color=shape.colour,
                ha={"start": "left", "middle": "center", "end": "right"}[shape.anchor],
                weight=shape.weight,
                family=[*dict.fromkeys([_PDF_FONT, *map(_font_with, shape.text)])],
            )
        else:
            outlines.append(_outline(shape, left, top))
            colours.append(shape.colour)
            thicknesses.append(shape.thickness * scale if isinstance(shape, Stroke) else 0)
    shapes = PathCollection(
        outlines, facecolors=colours, edgecolors=colours, linewidths=thicknesses, capstyle="butt"
    )
    axes.add_collection(shapes, autolim=False)
    return figure


@cache
def _font_with(letter: str) -> str:
    """Name an installed font that has this letter. Without one, the letter is drawn as a box."""
    if get_font(findfont(_PDF_FONT)).get_char_index(ord(letter)):
        return _PDF_FONT
    for font in sorted(fontManager.ttflist, key=lambda font: font.name):
        is_plain = font.style == "normal" and not re.search("Last ?Resort|Emoji", font.name)
        with suppress(OSError, RuntimeError):  # it has gone, or cannot be read
            if is_plain and get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return _PDF_FONT


def _outline(shape: Stroke | Polygon | Glyph, left: float, top: float) -> Outline:
    origin = np.array([left, top])
    match shape:
        case Stroke(x, y, to_x, to_y):
            return Outline(origin + np.array([(x, y), (to_x, to_y)]))
        case Polygon(corners):
            return Outline(origin + np.array([*corners, corners[0]]), closed=True)
        case Glyph(code, x, y, _, size):
            glyph = _glyph_outline(code)
            return Outline(origin + np.array([x, y]) + size * np.array(glyph.vertices), glyph.codes)


@cache
def _glyph_outline(code: int) -> Outline:
    pen = RecordingPen()
    parse_path(_glyph_path(code), pen)
    points = [point for _, step in pen.value for point in step]
    codes = [_PEN_CODES[verb] for verb, step in pen.value for _ in step]
    return Outline(np.array(points) * [1, -1] / _FONT_UNITS, codes)
