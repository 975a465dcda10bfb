"""Dots and tuplets, as MEI and Plaine & Easie both have them."""

from fractions import Fraction
from functools import cache

from wavefolk_torch.io.score import FIFTHS, SEMITONES, TICKS

_MOST_SHOWN = 5

LETTERS = "CDEFGAB"
CLEF_STEPS = {"F": 24, "C": 28, "G": 32}  # of the line on which each clef stands

Signature = dict[str, int]

# So many notes in the time of so many. For other numbers it depends on the metre and the writer.
_PLAIN_TUPLETS = {1: 1, 2: 3, 3: 2, 4: 3, 6: 4}


class Doubts:
    """Keeps each doubt once, with the first place at which it arose."""

    def __init__(self) -> None:
        self.place = ""  # where the reader is now, such as "bar 12"
        self._first_places: dict[str, str] = {}

    def add(self, doubt: str, place: str | None = None) -> None:
        self._first_places.setdefault(doubt, self.place if place is None else place)

    def remarks(self) -> list[str]:
        said = [
            f"{place}: {doubt}" if place else doubt for doubt, place in self._first_places.items()
        ]
        if len(said) > _MOST_SHOWN:
            return [*said[:_MOST_SHOWN], f"and {len(said) - _MOST_SHOWN} more such doubts"]
        return said


def step_of(letter: str, octave: int) -> int:
    return 7 * octave + LETTERS.index(letter)


def letter_of(step: int) -> str:
    return LETTERS[step % 7]


@cache
def pitch_of(step: int, alteration: int) -> int:
    return 12 * (step // 7 + 1) + SEMITONES[letter_of(step)] + alteration


def signature_of(sharps: int) -> Signature:
    """One of the usual signatures. Flats count as negative."""
    return {letter: (sharps - place + 6) // 7 for place, letter in enumerate(FIFTHS)}


def sharps_in(signature: Signature) -> int | None:
    """The inverse of ``signature_of``. It is ``None`` for a signature that belongs to no key."""
    sharps = sum(signature.values())
    return sharps if dict.fromkeys(LETTERS, 0) | signature == signature_of(sharps) else None


class Accidentals:
    """The alterations that are in force on one staff. An accidental holds in its own octave."""

    def __init__(self) -> None:
        self.signature: Signature = {}
        self._written: dict[int, tuple[int, Fraction | int]] = {}  # by step: alteration and time

    def alteration(self, step: int) -> int:
        if step in self._written:
            return self._written[step][0]
        return self.signature.get(letter_of(step), 0)

    def write(self, step: int, alteration: int, time: Fraction | int = 0) -> None:
        self._written[step] = alteration, time

    def cancel(self, step: int) -> None:
        self._written.pop(step, None)

    def end_bar(self) -> None:
        self._written = {}

    def end_word(self, time: Fraction | int) -> None:
        """In chant. An accidental that no note has followed yet belongs to the next word."""
        if self._written:
            self._written = {step: sign for step, sign in self._written.items() if sign[1] >= time}

    def change_key(self, signature: Signature) -> None:
        self.signature, self._written = signature, {}


def in_ticks(quarter_notes: Fraction) -> float:
    return quarter_notes.numerator * TICKS / quarter_notes.denominator


def dotted(length: Fraction, dots: int) -> Fraction:
    return length * (2 - Fraction(1, 2 ** min(dots, 8))) if dots > 0 else length


def usual_ratio(count: int, doubts: Doubts) -> Fraction:
    """The factor on the notes of a tuplet, if the source gives only its number."""
    if count in _PLAIN_TUPLETS:
        return Fraction(_PLAIN_TUPLETS[count], count)
    in_time_of = 2 ** ((count - 1).bit_length() - 1)  # the power of two below
    doubts.add(f"a group of {count} has no length, and was taken in the time of {in_time_of}")
    return Fraction(in_time_of, count)
