"""Drawings of music as PDF, by matplotlib, which SVG does without since it is slow to import."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from fontTools.pens.recordingPen import RecordingPen
from fontTools.svgLib.path import parse_path
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.path import Path as Outline

from wavefolk_torch.io.text import visible
from wavefolk_torch.report.drawing import (
    FONT_UNITS,
    Drawing,
    Glyph,
    Lettering,
    Polygon,
    Stroke,
    glyph_path,
)
from wavefolk_torch.report.style import styled

_POINTS_PER_INCH = 72
_PEN_CODES = {"moveTo": Outline.MOVETO, "lineTo": Outline.LINETO, "curveTo": Outline.CURVE4}
_PDF_FONT = "DejaVu Sans"  # which comes with matplotlib

_rgba = cache(to_rgba)


def to_pdf(pages: Sequence[Drawing], width: float, height: float, scale: float) -> bytes:
    """Write drawings as the pages of a PDF, in which a staff space measures ``scale`` points."""
    output = io.BytesIO()
    with styled(), PdfPages(output, metadata={"CreationDate": None}) as document:
        for page in pages:
            document.savefig(_figure(page, width, height, scale))
    return output.getvalue()


def _figure(page: Drawing, width: float, height: float, scale: float) -> Figure:
    inches = scale / _POINTS_PER_INCH
    size = width * inches, height * inches
    figure = Figure(size, constrained_layout=False)  # with any layout engine, it is drawn twice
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
    rgba = np.array([*map(_rgba, colours)])
    shapes = PathCollection(
        outlines, facecolors=rgba, edgecolors=rgba, linewidths=thicknesses, capstyle="butt"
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
    parse_path(glyph_path(code), pen)
    points = [point for _, step in pen.value for point in step]
    codes = [_PEN_CODES[verb] for verb, step in pen.value for _ in step]
    return Outline(np.array(points) * [1, -1] / FONT_UNITS, codes)
