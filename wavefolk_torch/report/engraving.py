"""A melody as a staff in SVG: we write it as MEI, and verovio draws that.

verovio can abort the process on bad input, so the MEI is written from the melody's numbers alone,
and no text of the user's gets into it.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files
from itertools import groupby
from typing import Any

import numpy as np
import verovio

from wavefolk_torch.errors import SettingError, WavefolkError
from wavefolk_torch.io.directions import CODA, FINE, SEGNO, TO_CODA
from wavefolk_torch.io.writing.bars import Bar
from wavefolk_torch.io.writing.layout import VALUES, Group, Layout, Measure, Symbol
from wavefolk_torch.io.writing.repeats import order_of
from wavefolk_torch.io.writing.rounding import timing_of
from wavefolk_torch.melody import Melody

MAX_DRAWN_NOTES = 600
_MAX_DRAWN_BARS = 2 * MAX_DRAWN_NOTES
_LONGEST_ENDING = 8  # bars
_PALETTE = ("#b3400f", "#0b6aa2", "#2c7a39", "#8a3ffc", "#a06a00")
_SCALE = 36  # percent
_ACCIDENTALS = {-2: "ff", -1: "f", 0: "n", 1: "s", 2: "x"}
_LINES = {
    "unseen": "invis",
    "single": "single",
    "double": "dbl",
    "repeat": "rptend",
    "final": "end",
}
_TIES = {(False, True): "i", (True, True): "m", (True, False): "t"}  # by continued, and going on
_UPRIGHT_BOLD = 'fontstyle="normal" fontweight="bold"'
_GLYPHS = {SEGNO: "U+E047", CODA: "U+E048"}  # in SMuFL
_WORDS = {FINE: "Fine", TO_CODA: "To Coda"}
_TIMING_NOTICES = {
    "played": "The note values are rounded.",
    "free": "Played in free time, so the note values are a guess.",
}

_engraver = ThreadPoolExecutor(1)  # a toolkit belongs to one thread


class EngravingError(WavefolkError):
    """A staff cannot be drawn, through a fault of the server and not of the request."""


def engrave(melody: Melody, passages: Sequence[Any], width: int) -> str:
    """Draw a melody ``width`` pixels wide, with a colour for each of the ``passages``.

    A passage is a pair of its first and last note, counted from 1.
    """
    colours: dict[int, str] = {}
    for number, passage in enumerate(passages[: len(_PALETTE)]):
        if not isinstance(passage, list) or [type(end) for end in passage] != [int, int]:
            raise SettingError("colours: expected pairs of a first and a last note")
        notes = range(max(passage[0] - 1, 0), min(passage[1], MAX_DRAWN_NOTES))
        colours = dict.fromkeys(notes, _PALETTE[number]) | colours
    return _engraver.submit(_render, to_mei(melody, colours), width).result()


def staff_notice(melody: Melody) -> str:
    """How the staff differs from the melody, for the page to say."""
    is_cut = len(melody) > MAX_DRAWN_NOTES
    cut = f"The staff shows the first {MAX_DRAWN_NOTES} notes." if is_cut else ""
    return f"{_TIMING_NOTICES.get(timing_of(melody), '')} {cut}".strip()


@cache
def _toolkit() -> Any:
    verovio.enableLog(verovio.LOG_OFF)
    toolkit = verovio.toolkit(False)
    if not toolkit.setResourcePath(fonts := str(files("verovio") / "data")):
        raise EngravingError(f"verovio cannot load its fonts from {fonts}: install it again")
    margins = {f"pageMargin{side}": 10 for side in ("Top", "Bottom", "Left", "Right")}
    toolkit.setOptions(
        {
            "inputFrom": "mei",
            "scale": _SCALE,
            "header": "none",
            "footer": "none",
            "pageHeight": 60_000,
            "adjustPageHeight": True,
            "spacingSystem": 2,
            "spacingStaff": 6,
            "spacingLinear": 0.22,
            **margins,
        }
    )
    return toolkit


def _render(mei: str, width: int) -> str:
    toolkit = _toolkit()
    toolkit.setOptions({"pageWidth": width * 100 // _SCALE})
    if not toolkit.loadData(mei):
        raise EngravingError("verovio cannot draw this melody")
    return toolkit.renderToSVG(1)


# Writing MEI


def to_mei(melody: Melody, colours: Mapping[int, str]) -> str:
    """Write a melody as MEI, with ``colours`` by note. The first head of note 0 is ``note-0``."""
    layout = Layout(melody)
    first, stop = _drawn_bars(layout.bars)
    bars = layout.bars[first:stop]
    opens, closes = _ending_brackets(bars)
    writer = _MeiWriter(layout, colours, has_stems=_has_rhythm(melody))
    opening, body = "", []
    for number, measure in zip(range(len(bars)), layout.measures(first), strict=False):
        signatures = _signatures(measure)
        if number == 0:
            opening = signatures
        elif signatures:
            body.append(f"<scoreDef{signatures}/>")
        if number in opens:
            body.append(f'<ending n="{measure.bar.ending}" label="{measure.bar.ending}.">')
        body.append(writer.measure(measure, order_of(melody) if number == 0 else ""))
        if number in closes:
            body.append("</ending>")
    return (
        '<mei xmlns="http://www.music-encoding.org/ns/mei" meiversion="5.0">'
        f"<music><body><mdiv><score><scoreDef{opening}>"
        f'<staffGrp><staffDef n="1" lines="5" {_clef(melody)}/></staffGrp></scoreDef>'
        f"<section>{''.join(body)}</section></score></mdiv></body></music></mei>"
    )


def _drawn_bars(bars: list[Bar]) -> tuple[int, int]:
    """The range of bars to draw. Silent ones at the start go, unless a repeat may play them."""
    notes = [[e.note for e in bar.events if e.note is not None] for bar in bars]
    first = next(number for number, inside in enumerate(notes) if inside)
    goes_back = any(bar.line == "repeat" or bar.exits or bar.section for bar in bars)
    if first <= _LONGEST_ENDING and goes_back:
        first = 0
    beyond = (n for n, inside in enumerate(notes) if inside and inside[0] >= MAX_DRAWN_NOTES)
    return first, min(next(beyond, len(bars)), first + _MAX_DRAWN_BARS)


def _has_rhythm(melody: Melody) -> bool:
    """Whether to draw stems. Chant and typed note names have no rhythm, and get none."""
    steps = np.diff(melody.onset)
    is_even = len(melody) >= 3 and np.ptp([*steps, *melody.duration]) < 1e-6
    return bool(melody.metre) or not (is_even and steps[0] == 1)


def _clef(melody: Melody) -> str:
    shape, line = ("G", 2) if np.median(melody.pitch) >= 57 else ("F", 4)
    return f'clef.shape="{shape}" clef.line="{line}"'


def _signatures(measure: Measure) -> str:
    signs = ""
    if measure.shows_key:
        sharps = measure.bar.key.sharps
        signs += f' keysig="{abs(sharps)}{"s" * (sharps > 0)}{"f" * (sharps < 0)}"'
    if measure.shows_metre:
        signs += ' meter.count="{}" meter.unit="{}"'.format(*measure.bar.metre.name.split("/"))
    return signs


def _ending_brackets(bars: Sequence[Bar]) -> tuple[set[int], set[int]]:
    """The bars in which endings open, and those in which they close.

    The last ending has no repeat sign, and is one bar long.
    """
    opens, closes = {number for number, bar in enumerate(bars) if bar.ending}, set()
    for first in opens:
        last = first
        for number in range(first, len(bars)):
            if number > first and (bars[number].ending or bars[number].starts_repeat):
                break
            if bars[number].line == "repeat":
                last = number
                break
        closes.add(last)
    return opens, closes


def _directions(bar: Bar, order: str) -> Iterator[str]:
    """What stands above a bar and directs the order of play. ``order`` is for the first bar."""
    above = 'staff="1" place="above"'
    for mark in bar.entries:
        # An ornament is drawn as a shape. A <repeatMark> would need a font that the page lacks.
        yield f'<mordent {above} tstamp="1" glyph.auth="smufl" glyph.num="{_GLYPHS[mark]}"/>'
    if bar.section:
        yield f'<dir {above} tstamp="0"><rend {_UPRIGHT_BOLD}>{bar.section}</rend></dir>'
    if order:
        yield f'<dir {above} tstamp="0">Play {order}</dir>'
    if words := ", ".join(_WORDS.get(one, one) for one in bar.exits):
        beats = bar.length * int(bar.metre.name.partition("/")[2] or 4) / 4
        end = f"{float(1 + beats):.3f}"  # time stamps count from 1
        yield f'<dir {above} tstamp="{end}"><rend halign="right">{words}</rend></dir>'


class _MeiWriter:
    def __init__(self, layout: Layout, colours: Mapping[int, str], has_stems: bool) -> None:
        self._layout, self._colours, self._has_stems = layout, colours, has_stems
        self._heads: Counter[int] = Counter()  # how many heads each note has had so far

    def measure(self, measure: Measure, order: str) -> str:
        left = ' left="rptstart"' if measure.bar.starts_repeat else ""
        layer = "".join(map(self._group, measure.groups))
        staff = f'<staff n="1"><layer n="1">{layer}</layer></staff>'
        content = staff + "".join(_directions(measure.bar, order))
        return f'<measure{left} right="{_LINES[measure.bar.line]}">{content}</measure>'

    def _group(self, group: Group) -> str:
        drawn = [s for s in group.symbols if s.note is None or s.note < MAX_DRAWN_NOTES]
        text = "".join(self._beams(drawn))
        if not (group.ratio and text):
            return text
        # A beam over the whole tuplet shows its extent, and then the number is enough.
        is_one_beam = all(map(_has_flag, drawn)) and len(drawn) > 1
        bracket = f'bracket.visible="{str(not is_one_beam).lower()}"'
        return '<tuplet num="{}" numbase="{}" {}>{}</tuplet>'.format(*group.ratio, bracket, text)

    def _beams(self, symbols: list[Symbol]) -> Iterator[str]:
        for has_flag, run in groupby(symbols, _has_flag):
            elements = list(map(self._symbol, run))
            text = "".join(elements)
            yield f"<beam>{text}</beam>" if has_flag and len(elements) > 1 else text

    def _symbol(self, symbol: Symbol) -> str:
        division, dots = VALUES[symbol.value]
        value = f'dur="{division}"' + (f' dots="{dots}"' if dots else "")
        if symbol.note is None or not (head := self._layout.head(symbol)):
            return f"<rest {value}/>"
        name, has_accidental = head
        self._heads[symbol.note] += 1
        suffix = f"-{self._heads[symbol.note]}" if symbol.is_continued else ""
        shows_accidental = has_accidental and not symbol.is_continued
        attributes = {
            "xml:id": f"note-{symbol.note}{suffix}",
            "pname": name.letter.lower(),
            "oct": str(min(max(name.octave, 0), 9)),
            "accid": _ACCIDENTALS[name.alteration] if shows_accidental else None,
            "tie": _TIES.get((symbol.is_continued, symbol.goes_on)),
            "stem.visible": None if self._has_stems else "false",
            "color": self._colours.get(symbol.note),
        }
        given = " ".join(f'{key}="{text}"' for key, text in attributes.items() if text)
        return f"<note {given} {value}/>"


def _has_flag(symbol: Symbol) -> bool:
    return symbol.note is not None and symbol.value < 1
