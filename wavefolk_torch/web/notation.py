"""A melody as MEI, written from its numbers alone: no text of the user's gets into it."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from wavefolk_torch.io.score import FIFTHS, MODES, SEMITONES, sharps_of
from wavefolk_torch.melody import Melody, bar_length

MAX_DRAWN_NOTES = 600


class _Value(NamedTuple):
    division: int  # of a whole note
    dots: int = 0
    is_triplet: bool = False


_PLAIN = {4 / n * (1 + dots / 2): _Value(n, dots) for n in (1, 2, 4, 8, 16, 32) for dots in (0, 1)}
_TRIPLETS = {8 / 3 / n: _Value(n, 0, True) for n in (4, 8, 16)}
_SIMPLE = {length: _PLAIN[length] for length in (0.25, 0.5, 1, 1.5, 2, 3, 4)}
_SIGNS = {-2: "ff", -1: "f", 0: "n", 1: "s", 2: "x"}


class _Symbol(NamedTuple):
    bar: int
    time: float  # qn from the start of the bar
    value: _Value
    note: int | None  # None for a rest
    tie: str = ""


def to_mei(melody: Melody, colours: Mapping[int, str]) -> str:
    """``colours`` are by note. Without bar lines, unseen ones let the staff be broken."""
    sharps, has_bars = (
        _signature(melody),
        melody.bar_lines is not None and not melody.is_in_free_time,
    )
    metre = (
        melody.metre.split("/") if has_bars and melody.metre and bar_length(melody.metre) else None
    )
    beat = 1.5 if metre and metre[1] == "8" and int(metre[0]) % 3 == 0 else 1
    writer = _Writer(melody, sharps, colours)
    bars = [list(bar) for _, bar in groupby(_symbols(melody, has_bars), lambda symbol: symbol.bar)]
    lines = ["single" if has_bars else "invis"] * (len(bars) - 1) + ["end"]
    measures = "".join(
        f'<measure right="{line}"><staff n="1"><layer n="1">{writer.bar(bar, beat)}'
        "</layer></staff></measure>"
        for bar, line in zip(bars, lines, strict=True)
    )
    clef = (
        'clef.shape="G" clef.line="2"'
        if np.median(melody.pitch) >= 57
        else 'clef.shape="F" clef.line="4"'
    )
    signs = f'keysig="{abs(sharps)}{"s" * (sharps > 0)}{"f" * (sharps < 0)}"'
    signs += f' meter.count="{metre[0]}" meter.unit="{metre[1]}"' if metre else ""
    return (
        '<mei xmlns="http://www.music-encoding.org/ns/mei" meiversion="5.0">'
        "<music><body><mdiv><score>"
        f'<scoreDef><staffGrp><staffDef n="1" lines="5" {clef} {signs}/></staffGrp></scoreDef>'
        f"<section>{measures}</section></score></mdiv></body></music></mei>"
    )


def _signature(melody: Melody) -> int:
    """That of its key, or else the one that leaves the fewest accidentals."""
    key = re.fullmatch(r"([A-G])([#b]?) (\w+)", melody.key or "")
    if key and key[3] in MODES and abs(sharps := sharps_of(key[1], key[2], key[3])) <= 7:
        return sharps
    return min(range(-5, 7), key=lambda n: (((7 * melody.pitch + 1 - n) % 12 > 6).sum(), abs(n)))


def _symbols(melody: Melody, has_bars: bool) -> Iterator[_Symbol]:
    onset, duration = melody.onset[:MAX_DRAWN_NOTES], melody.duration[:MAX_DRAWN_NOTES]
    steps = np.append(np.diff(onset), duration[-1])
    if not has_bars:
        values = _PLAIN | _TRIPLETS
        if melody.is_in_free_time:  # its usual note becomes an eighth
            steps, values = steps / np.median(steps) / 2, _SIMPLE
        time = 0.0
        for note, step in enumerate(steps.tolist()):
            length = _nearest(step, values)
            yield _Symbol(int(time / 4 + 1e-6), time % 4, values[length], note)
            time += length
        return
    lines = np.unique(np.append(np.asarray(melody.bar_lines), 0))
    for note, (start, step, held) in enumerate(zip(onset, steps, duration, strict=True)):
        held = held if step - held >= 0.24 and abs(held * 4 - round(held * 4)) < 1e-3 else step
        pieces = list(_pieces(start, start + held, lines))
        ties = ["i", *"m" * (len(pieces) - 2), "t"] if len(pieces) > 1 else [""]
        yield from (_Symbol(*piece, note, tie) for piece, tie in zip(pieces, ties, strict=True))
        if held < step:
            yield from (
                _Symbol(*piece, None) for piece in _pieces(start + held, start + step, lines)
            )


def _pieces(start: float, end: float, lines: np.ndarray) -> Iterator[tuple[int, float, _Value]]:
    """A stretch of time in at most four values, cut at the bar lines."""
    for _ in range(4):
        bar = int(np.searchsorted(lines, start + 0.06)) - 1
        stop = min(end, lines[bar + 1]) if bar + 1 < len(lines) else end
        length = _nearest(stop - start, values := _PLAIN | _TRIPLETS)
        if stop - start > 1 and abs(length - (stop - start)) > 0.2:
            length = max(value for value in _PLAIN if value <= stop - start)
            stop = start + length
        yield bar, start - lines[bar], values[length]
        if (start := stop) > end - 0.1:
            return


def _nearest(length: float, values: Mapping[float, _Value]) -> float:
    return min(values, key=lambda value: abs(math.log(value / max(length, 1e-3))))


class _Writer:
    def __init__(self, melody: Melody, sharps: int, colours: Mapping[int, str]) -> None:
        self._pitches, self._sharps, self._colours = melody.pitch.tolist(), sharps, colours
        self._has_stems = (
            len(melody) < 3 or bool(np.ptp(np.diff(melody.onset)) > 1e-6) or bool(melody.metre)
        )
        self._held: dict[tuple[str, int], int] = {}  # accidentals, by letter and octave
        self._has_bars = melody.bar_lines is not None

    def bar(self, symbols: list[_Symbol], beat: float) -> str:
        if self._has_bars:  # a reader cannot know where an unseen bar ends
            self._held = {}

        def group(symbol: _Symbol) -> tuple[int, bool, bool]:
            is_beamed = symbol.value.division >= 8 and symbol.note is not None and self._has_stems
            span = 2 if symbol.value == _Value(4, 0, True) else beat
            return int(symbol.time / span + 0.02), is_beamed, symbol.value.is_triplet

        written = []
        for (_, is_beamed, is_triplet), run in groupby(symbols, group):
            text = "".join(parts := [self._symbol(symbol) for symbol in run])
            text = f"<beam>{text}</beam>" if is_beamed and len(parts) > 1 else text
            written.append(
                f'<tuplet num="3" numbase="2">{text}</tuplet>'
                if is_triplet and len(parts) > 1
                else text
            )
        return "".join(written)

    def _symbol(self, symbol: _Symbol) -> str:
        value = f'dur="{symbol.value.division}"' + ' dots="1"' * symbol.value.dots
        if symbol.note is None:
            return f"<rest {value}/>"
        # Its place on the line of fifths from F, among the twelve nearest to the key.
        pitch, lowest = self._pitches[symbol.note], self._sharps - 2
        alteration, place = divmod((7 * pitch + 1 - lowest) % 12 + lowest, 7)
        letter = FIFTHS[place]
        octave = min(max((pitch - alteration - SEMITONES[letter]) // 12 - 1, 0), 9)
        more = value if self._has_stems else 'dur="4" stem.visible="false"'
        if alteration != self._held.get(
            (letter, octave), (self._sharps - place + 6) // 7
        ) and symbol.tie in ("", "i"):
            self._held[letter, octave] = alteration
            more += f' accid="{_SIGNS[alteration]}"'
        more += f' tie="{symbol.tie}"' if symbol.tie else ""
        more += f' color="{self._colours[symbol.note]}"' if symbol.note in self._colours else ""
        return f'<note pname="{letter.lower()}" oct="{octave}" {more}/>'
