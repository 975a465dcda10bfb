"""A melody as the signs of one staff, each with the room that it needs.

An engraver such as verovio places notes by their time. An aligned score places them by their
columns, and so gets its signs from here, in one ``Cell`` for each note. ``staff`` draws them.
Lengths are in staff spaces, and a height counts down from the staff's top line.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Literal, NamedTuple

import numpy as np

from wavefolk_torch.io.score import FIFTHS, key_name, note_name
from wavefolk_torch.io.writing.barring import has_rhythm
from wavefolk_torch.io.writing.bars import Bar, BarLine
from wavefolk_torch.io.writing.layout import VALUES, Layout, Measure, Symbol
from wavefolk_torch.io.writing.spelling import Key, PitchName, names_of
from wavefolk_torch.melody import Melody

HEAD_WIDTH = 1.26
ACCIDENTAL_ROOM = 1.5
DIGIT_WIDTH = 1.7  # in a time signature

_TREBLE_CLEF, _OCTAVE_TREBLE_CLEF, _BASS_CLEF = 0xE050, 0xE052, 0xE062  # code points in SMuFL

Role = Literal["same", "replaced", "added", "misfit"]  # of a note, beside the consensus


class Clef(NamedTuple):
    """A clef, with the heights of its glyph and of middle C."""

    glyph: int
    height: float
    middle_c: float
    signature_drop: float  # how far its key signatures lie below those of the treble clef

    @classmethod
    def of(cls, melody: Melody) -> "Clef":
        """Choose the treble clef, the tenor's treble clef or the bass clef."""
        middle = np.median(melody.pitch)
        if middle >= 60:
            return cls(_TREBLE_CLEF, height=3, middle_c=5, signature_drop=0)
        if middle >= 53:
            return cls(_OCTAVE_TREBLE_CLEF, height=3, middle_c=1.5, signature_drop=0)
        return cls(_BASS_CLEF, height=1, middle_c=-1, signature_drop=1)

    def height_of(self, name: PitchName) -> float:
        return self.middle_c - (7 * (name.octave - 4) + "CDEFGAB".index(name.letter)) / 2


@dataclass(eq=False)
class NoteSign:
    """A note head, or a rest if it has no ``height``."""

    symbol: Symbol
    group: int  # the number of its beat or tuplet, whose notes share a beam
    tuplet: int | None
    height: float | None = None
    accidental: int | None = None  # semitones
    unprinted: int | None = None  # the accidental that it owes to an earlier note of its bar
    role: Role = "same"
    ends_phrase: bool = False
    bars: int = 1  # that a rest stands for

    @cached_property
    def division(self) -> int:
        """The part of a whole note that it is written as: 4 for a quarter note."""
        return VALUES[self.symbol.value][0]

    @cached_property
    def dots(self) -> int:
        return VALUES[self.symbol.value][1]

    @property
    def flags(self) -> int:
        return max(self.division.bit_length() - 3, 0)

    @property
    def room(self) -> float:
        """The room from its left edge to the next sign, which grows with its value."""
        return self._room_of_symbol + 0.5 * self.ends_phrase

    @cached_property
    def _room_of_symbol(self) -> float:
        by_value = 1.75 + 0.9 * min(float(self.symbol.value), 4) ** 0.7
        return by_value + 0.45 * self.dots + 0.6 * self.symbol.goes_on


@dataclass(eq=False)
class BarSign:
    """A bar line, with what ends and starts at it."""

    line: BarLine
    words: str = ""  # such as Fine

    @property
    def room(self) -> float:
        return {"single": 1.0, "double": 1.5, "final": 1.0}.get(self.line, 2.7)


@dataclass(eq=False)
class OpeningSign:
    """What stands at the start of a bar: a new metre, a repeat sign, an ending or a direction."""

    metre: str
    starts_repeat: bool
    ending: str
    words: str

    @property
    def room(self) -> float:
        return metre_room(self.metre) + 2.0 * self.starts_repeat

    @property
    def repeats_at_once(self) -> bool:
        """Whether its repeat sign directly follows the bar line."""
        return self.starts_repeat and not self.metre


StaffSign = NoteSign | BarSign | OpeningSign


@dataclass
class Cell:
    """A note in its column, with the signs that lie between it and its neighbours.

    ``after`` has the tied heads and rests up to the next bar line, and ``closing`` has the signs
    from there to the last bar line before the next note. What remains is that note's ``opening``.
    A system may break between the two.
    """

    column: int
    head: NoteSign
    opening: list[StaffSign]
    after: list[StaffSign] = field(default_factory=list)
    closing: list[StaffSign] = field(default_factory=list)

    @property
    def room(self) -> float:
        return room_of([self.head, *self.after])


class Notation(NamedTuple):
    """All that one staff shows."""

    clef: Clef
    key: Key
    metre: str  # the first, or empty
    has_stems: bool
    cells: list[Cell]


def notate(
    melody: Melody, columns: Sequence[int], roles: Sequence[Role], clef: Clef, key: Key
) -> Notation:
    """Write a melody under this clef and key signature, with a column and a role for each note."""
    layout = Layout(_in_key(melody, key))
    first = next(number for number, bar in enumerate(layout.bars) if not _is_silent(bar))
    cells: list[Cell] = []
    waiting: list[StaffSign] = []  # since the last note began
    for sign in _signs(layout, first, clef):
        if isinstance(sign, NoteSign) and (note := sign.symbol.note) is not None:
            sign.role = roles[note]
            is_last_head = not sign.symbol.goes_on and note < len(melody) - 1
            if is_last_head and melody.phrase_end is not None:
                sign.ends_phrase = bool(melody.phrase_end[note])
            if not sign.symbol.is_continued:
                opening = _hand_over(waiting, cells[-1]) if cells else waiting
                cells.append(Cell(columns[note], sign, opening))
                waiting = []
                continue
        waiting.append(sign)
    cells[-1].after = waiting
    return Notation(clef, key, layout.bars[first].metre.name, has_rhythm(melody), cells)


def transposed(melody: Melody, semitones: int, key: Key) -> Melody:
    """Move a melody into this key. All names that its source gives move by one interval.

    Of the intervals with so many semitones, it is the one that leaves the fewest accidentals.
    """
    moved = melody.replace(pitch=(melody.pitch + semitones).clip(0, 127))
    words = melody.spelling.split()
    names = [*map(str, names_of(melody))]
    if len(words) != len(names):
        return moved
    pitches = moved.pitch.tolist()

    def spelt(fifths: int) -> list[str]:
        letters = [FIFTHS[(FIFTHS.index(name[0]) + fifths) % 7] for name in names]
        return [note_name(*note) for note in zip(letters, pitches, strict=True)]

    def accidentals(spelling: list[str]) -> int:
        return sum(
            name == "?" or name[1:].count("#") - name[1:].count("b") != key.alteration(name[0])
            for name in spelling
        )

    upwards = 7 * semitones % 12  # fifths, as from C to G# and not to Ab
    best = min(map(spelt, sorted([upwards, upwards - 12], key=abs)), key=accidentals)
    known = ["?" if word == "?" else name for word, name in zip(words, best, strict=True)]
    return moved.replace(spelling=" ".join(known))


def cells_between(notation: Notation, first: int, stop: int) -> list[Cell]:
    """Give the cells of a system of these columns, with the accidentals that it must repeat.

    An accidental does not hold over the break, even if its bar goes on.
    """
    cells, printed = [], set()
    for cell in notation.cells:
        if first <= cell.column < stop:
            head = cell.head
            if head.unprinted is not None and head.height not in printed:
                cell = replace(cell, head=replace(head, accidental=head.unprinted))
            if cell.head.accidental is not None:
                printed.add(head.height)
            cells.append(cell)
    return cells


def room_of(signs: Sequence[StaffSign]) -> float:
    return sum(sign.room for sign in signs)


def metre_room(metre: str) -> float:
    return DIGIT_WIDTH * max(map(len, metre.split("/"))) + 0.8 if metre else 0.0


def _in_key(melody: Melody, key: Key) -> Melody:
    """Give the melody one key throughout."""
    return melody.replace(
        key=key_name(*key),
        signs=[sign for sign in melody.signs if sign.kind != "key"],
    )


def _hand_over(waiting: list[StaffSign], cell: Cell) -> list[StaffSign]:
    """Give a cell the signs that follow its note, and return those that open the next cell."""
    lines = [place for place, sign in enumerate(waiting) if isinstance(sign, BarSign)]
    first, stop = (lines[0], lines[-1] + 1) if lines else (len(waiting), len(waiting))
    cell.after, cell.closing = waiting[:first], waiting[first:stop]
    return waiting[stop:]


def _signs(layout: Layout, first: int, clef: Clef) -> Iterator[StaffSign]:
    """Give the signs in order from the bar ``first``. Silent bars in a row become one."""
    groups = count()
    long_rest: NoteSign | None = None
    for measure in layout.measures(first):
        bar = measure.bar
        opening = _opening_of(measure, is_first=bar is layout.bars[first])
        is_plain_rest = _is_silent(bar) and bar.line in ("single", "unseen") and not bar.exits
        if long_rest and is_plain_rest and not opening:
            long_rest.bars += bar.line == "single"
            continue
        if opening:
            yield opening
        for group, number in zip(measure.groups, groups, strict=False):
            for symbol in group.symbols:
                sign = NoteSign(symbol, number, group.ratio[0] if group.ratio else None)
                if head := layout.head(symbol):
                    name, has_accidental = head
                    sign.height = clef.height_of(name)
                    if has_accidental and not symbol.is_continued:
                        sign.accidental = name.alteration
                    elif name.alteration != bar.key.alteration(name.letter):
                        sign.unprinted = name.alteration
                long_rest = sign if is_plain_rest else None
                yield sign
        if bar.line != "unseen":
            yield BarSign(bar.line, ", ".join(bar.exits))


def _opening_of(measure: Measure, is_first: bool) -> OpeningSign | None:
    bar = measure.bar
    metre = bar.metre.name if measure.shows_metre and not is_first else ""
    words = " ".join([bar.section, *bar.entries]).strip()
    signs = (metre, bar.starts_repeat, bar.ending, words)
    return OpeningSign(*signs) if any(signs) else None


def _is_silent(bar: Bar) -> bool:
    return all(event.note is None for event in bar.events)
