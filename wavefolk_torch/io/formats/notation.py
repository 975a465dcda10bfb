"""The rules of staff notation, which formats such as MEI and GABC leave to their readers.

These formats say what is written, so pitches follow from the signature and the accidentals, and
lengths from dots and tuplets. Where a reader has to guess, it says so in ``Doubts``.

A *step* counts the white keys from C0, so middle C is step 28. An *alteration* is in semitones. A
*signature* maps letters to their alterations, and need not be one of the usual fifteen.
"""

from fractions import Fraction
from functools import cache

from wavefolk_torch.io.score import FIFTHS, IN_TUNE, SEMITONES, TICKS

_MOST_SHOWN = 5  # doubts in the remark of one tune

LETTERS = "CDEFGAB"
CLEF_STEPS = {"F": 24, "C": 28, "G": 32}  # of the line on which each clef stands

Signature = dict[str, float]

_COMMA = 12 / 53  # semitones; Turkish music measures its accidentals in these
# The alteration of each microtonal accidental, with its names in MusicXML, MEI and MuseScore.
_MICROTONE_NAMES = [
    (0.5, "quarter-sharp 1qs accidentalQuarterToneSharpStein"),
    (-0.5, "quarter-flat 1qf accidentalQuarterToneFlatStein"),
    (1.5, "three-quarters-sharp 3qs accidentalThreeQuarterTonesSharpStein"),
    (-1.5, "three-quarters-flat 3qf accidentalThreeQuarterTonesFlatZimmermann"),
    (0.5, "natural-up nu accidentalQuarterToneSharpNaturalArrowUp arrow-up accidentalArrowUp"),
    (-0.5, "natural-down nd accidentalQuarterToneFlatNaturalArrowDown"),
    (-0.5, "arrow-down accidentalArrowDown"),
    (1.5, "sharp-up su accidentalThreeQuarterTonesSharpArrowUp"),
    (0.5, "sharp-down sd accidentalQuarterToneSharpArrowDown"),
    (-0.5, "flat-up fu accidentalQuarterToneFlatArrowUp"),
    (-1.5, "flat-down fd accidentalThreeQuarterTonesFlatArrowDown"),
    (2.5, "double-sharp-up xu accidentalFiveQuarterTonesSharpArrowUp"),
    (1.5, "double-sharp-down xd accidentalThreeQuarterTonesSharpArrowDown"),
    (-1.5, "flat-flat-up ffu accidentalThreeQuarterTonesFlatArrowUp"),
    (-2.5, "flat-flat-down ffd accidentalFiveQuarterTonesFlatArrowDown"),
    (0.5, "sori accidentalSori"),
    (-0.5, "koron accidentalKoron"),
    (1 * _COMMA, "sharp-1 ks accidental1CommaSharp accidentalKomaSharp"),
    (2 * _COMMA, "sharp-2 accidental2CommaSharp"),
    (3 * _COMMA, "sharp-3 accidental3CommaSharp"),
    (4 * _COMMA, "bs accidentalBakiyeSharp"),
    (5 * _COMMA, "sharp-5 accidental5CommaSharp"),
    (5 * _COMMA, "slash-quarter-sharp kms accidentalKucukMucennebSharp"),
    (8 * _COMMA, "slash-sharp bms accidentalBuyukMucennebSharp"),
    (-1 * _COMMA, "flat-1 kf accidental1CommaFlat accidentalKomaFlat"),
    (-2 * _COMMA, "flat-2 accidental2CommaFlat"),
    (-3 * _COMMA, "flat-3 accidental3CommaFlat"),
    (-4 * _COMMA, "flat-4 accidental4CommaFlat slash-flat bf accidentalBakiyeFlat"),
    (-5 * _COMMA, "kmf accidentalKucukMucennebFlat"),
    (-8 * _COMMA, "double-slash-flat bmf accidentalBuyukMucennebFlat"),
]
MICROTONES = {name: semitones for semitones, names in _MICROTONE_NAMES for name in names.split()}

# So many notes in the time of so many. For other numbers it depends on the metre and the writer.
_PLAIN_TUPLETS = {1: 1, 2: 3, 3: 2, 4: 3, 6: 4}


class Doubts:
    """What a reader did not understand or had to guess, each once and with its first place."""

    def __init__(self) -> None:
        self.place = ""  # where the reader is now, such as "bar 12"
        self._first_places: dict[str, str] = {}

    def add(self, doubt: str, place: str | None = None) -> None:
        """Note a doubt, at the reader's present place unless another is given."""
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
def pitch_of(step: int, alteration: float) -> float:
    """The MIDI note number of a step with its alteration. That of a microtone has a fraction."""
    return 12 * (step // 7 + 1) + SEMITONES[letter_of(step)] + alteration


def signature_of(sharps: int) -> Signature:
    """The usual key signature with so many sharps. Flats count as negative."""
    return {letter: (sharps - place + 6) // 7 for place, letter in enumerate(FIFTHS)}


def sharps_in(signature: Signature) -> int | None:
    """The number of sharps in a signature, or ``None`` if it belongs to no usual key."""
    sharps = round(sum(signature.values()))
    return sharps if dict.fromkeys(LETTERS, 0) | signature == signature_of(sharps) else None


class Accidentals:
    """The alterations that are in force on one staff. An accidental holds in its own octave."""

    def __init__(self) -> None:
        self.signature: Signature = {}
        self._written: dict[int, tuple[float, Fraction | int]] = {}  # by step, with its time

    def alteration(self, step: int) -> float:
        if step in self._written:
            return self._written[step][0]
        return self.signature.get(letter_of(step), 0)

    def write(self, step: int, alteration: float, time: Fraction | int = 0) -> None:
        self._written[step] = alteration, time

    def cancel(self, step: int) -> None:
        self._written.pop(step, None)

    def end_bar(self) -> None:
        self._written = {}

    def end_word(self, time: Fraction | int) -> None:
        """End the accidentals of a word of chant. One that no note has followed yet holds on."""
        if self._written:
            self._written = {
                step: (alteration, written_at)
                for step, (alteration, written_at) in self._written.items()
                if written_at >= time
            }

    def change_key(self, signature: Signature) -> None:
        self.signature, self._written = signature, {}


class PrintedMicrotones:
    """The microtones in force on one staff, in a format that states the pitch of each note.

    Programs that cannot play a microtone state a natural note, and only print the sign. That sign
    holds as any other does: from the key signature, for the bar in its octave, and over a tie.
    If the file ``marks_every_note`` that is a microtone, a sign holds only over a tie.
    """

    def __init__(self, marks_every_note: bool = False) -> None:
        self._marks_every_note = marks_every_note
        self._signature: Signature = {}
        self._written: dict[int, dict[float, float]] = {}  # in this bar, by step and then by time
        self._tied: dict[int, tuple[float, float]] = {}  # by step, a note's end and its alteration

    def change_key(self, signature: Signature) -> None:
        """Take a key signature. Its whole semitones are in the stated pitches already."""
        self._signature = {letter: amount for letter, amount in signature.items() if amount % 1}
        self._written = {}

    def end_bar(self) -> None:
        self._written = {}

    def alteration(
        self, step: int, stated: float, accidental: str, start: float, tied_until: float | None
    ) -> float:
        """The true alteration of a note, which has a ``stated`` one and may have an ``accidental``.

        Times are in ticks, and ``tied_until`` is the end of a note that is tied to the next.
        """
        is_natural, alteration = abs(stated) < IN_TUNE, stated
        if accidental:
            unstated = MICROTONES.get(accidental, 0) if is_natural else 0
            if unstated or self._signature or step in self._written:
                self._written.setdefault(step, {})[start] = unstated
            alteration = unstated or stated
        elif is_natural:
            alteration = self._in_force(step, start) or stated
        if tied_until is not None:
            self._tied[step] = tied_until, alteration
        return alteration

    def _in_force(self, step: int, time: float) -> float:
        if step in self._tied and abs(self._tied[step][0] - time) < 1:
            alteration = self._tied[step][1]
            return alteration if alteration % 1 else 0
        if self._marks_every_note:
            return 0
        # Voices may come one after another, so not every sign that was met lies earlier.
        for written_at, alteration in reversed(self._written.get(step, {}).items()):
            if written_at <= time:
                return alteration
        return self._signature.get(letter_of(step), 0)


def in_ticks(quarter_notes: Fraction) -> float:
    numerator, denominator = quarter_notes.as_integer_ratio()
    return numerator * TICKS / denominator


def dotted(length: Fraction, dots: int) -> Fraction:
    return length * (2 - Fraction(1, 2 ** min(dots, 8))) if dots > 0 else length


def usual_ratio(count: int, doubts: Doubts) -> Fraction:
    """The factor on the notes of a tuplet, if the source gives only its number."""
    if count in _PLAIN_TUPLETS:
        return Fraction(_PLAIN_TUPLETS[count], count)
    in_time_of = 2 ** ((count - 1).bit_length() - 1)  # the power of two below
    doubts.add(f"a group of {count} has no length, and was taken in the time of {in_time_of}")
    return Fraction(in_time_of, count)
