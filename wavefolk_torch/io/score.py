"""What every reader gives: a ``Score`` of parts with their notes, and the tune's title and record.

``voices.parts.melody_of`` then makes one melody of it. The limits, and the names of keys and notes,
which all readers share, are here too. Times are in quarter notes (qn), or in ``TICKS`` where that
is said.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.melody import MAX_NOTES, Sign

MAX_SCORE_NOTES = 10 * MAX_NOTES  # in all parts of one file
MAX_PARTS = 256
TICKS = 2**10 * 3**3 * 5 * 7  # in a quarter note; note values are whole in them, so sums are exact

# What readers pass over, in the words that the page shows.
CHORD_SYMBOLS, GRACE_NOTES, ORNAMENTS = "chord symbols", "grace notes", "ornaments"

SEMITONES = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
FIFTHS = "FCGDAEB"
# By how many fifths the signature of each mode lies above that of the major key on its tonic.
MODES = {
    "major": 0,
    "minor": -3,
    "ionian": 0,
    "dorian": -2,
    "phrygian": -4,
    "lydian": 1,
    "mixolydian": -1,
    "aeolian": -3,
    "locrian": -5,
}

_NAMES = "maxima long breve whole half quarter eighth 16th 32nd 64th 128th 256th 512th 1024th"
# The length of each note value in ticks, by the name that MusicXML and MuseScore give it.
NOTE_VALUES = {name: 32 * TICKS / 2**halvings for halvings, name in enumerate(_NAMES.split())}


class Note(NamedTuple):
    """One sounding note, with its ties merged. Its pitch is a MIDI note number."""

    onset: float  # qn
    duration: float  # qn
    pitch: int
    ends_phrase: bool = False
    velocity: int = 0
    letter: str = ""  # "A" to "G" at sounding pitch, if the source spells its notes


@dataclass
class Part:
    """A MIDI track and channel, a spine, a voice or a staff. Tracks and channels count from 1."""

    track: int
    channel: int | None = None
    name: str = ""
    notes: list[Note] = field(default_factory=list)
    is_drums: bool = False
    key: str | None = None  # the first, as it sounds
    bar_lines: list[float] = field(default_factory=list)  # qn
    signs: list[Sign] = field(default_factory=list)
    end: float = 0.0  # qn, with its final rests; needed only if no bar line stands there
    syllables: list[float] = field(default_factory=list)  # of the words that stand under it, in qn
    rests: list[float] = field(default_factory=list)  # where a voice has one that is printed, in qn
    voices: dict[int, "Part"] = field(default_factory=dict)  # a staff has its notes in these
    _tied: dict[int, int] = field(default_factory=dict, repr=False)  # pitch to the open note

    def __str__(self) -> str:
        return f"track {self.track}" + (f", channel {self.channel}" if self.channel else "")

    @property
    def note_count(self) -> int:
        """The number of notes in all voices of the part."""
        return len(self.notes) + sum(len(voice.notes) for voice in self.voices.values())

    def voice(self, number: int) -> "Part":
        """The voice with this number, which is added if the part does not have it yet."""
        if number not in self.voices:
            if len(self.voices) >= MAX_PARTS:
                raise too_many_parts()
            self.voices[number] = Part(self.track)
        return self.voices[number]

    def end_bar(
        self,
        time: float,
        ends_repeat: bool = False,
        starts_repeat: bool = False,
        is_double: bool = False,
    ) -> None:
        """Add a bar line at a time in qn. Any two lines make a double bar, thin or thick."""
        self.bar_lines.append(time)
        if is_double:
            self.signs.append(Sign(time, "bar", "double"))
        marks = {"end": ends_repeat, "start": starts_repeat}
        self.signs += [Sign(time, "repeat", name) for name, is_there in marks.items() if is_there]

    def add_note(
        self, start: float, length: float, pitch: int, is_tied: bool = False, letter: str = ""
    ) -> None:
        """Add a note, with times in ``TICKS``, or prolong a tied one of its pitch that ends there.

        ``is_tied`` says that a tie leads from this note to the next.
        """
        onset, duration, notes = start / TICKS, length / TICKS, self.notes
        if not (self._tied or is_tied):
            notes.append(Note(onset, duration, pitch, False, 0, letter))
            return
        index = self._tied.pop(pitch, None)
        if index is not None and abs(notes[index].onset + notes[index].duration - onset) < 1e-6:
            notes[index] = notes[index]._replace(duration=notes[index].duration + duration)
        else:
            index = len(notes)
            notes.append(Note(onset, duration, pitch, letter=letter))
        if is_tied:
            self._tied[pitch] = index


class Excerpt(NamedTuple):
    """One tune's own text, from a file that may hold several. It can be read on its own."""

    text: str
    suffix: str  # of a file that holds it, such as ".abc"


@dataclass
class Score:
    """All that a file says of one tune, before a part is chosen as its melody."""

    parts: list[Part] = field(default_factory=list)
    title: str = ""
    metre: str | None = None  # the first, such as 6/8
    syllables: list[float] = field(default_factory=list)  # of words that belong to no part, in qn
    remarks: list[str] = field(default_factory=list)  # on what had to be guessed or left out
    family: str | None = None  # in a table of tunes
    is_played: bool = False  # ornaments are then among the notes
    record: dict[str, str] = field(default_factory=dict)  # as ``records.record_of`` gives it
    left_out: set[str] = field(default_factory=set)  # such as CHORD_SYMBOLS; no cause for a warning
    excerpt: Excerpt | None = None


class Entry(NamedTuple):
    """One tune of a file. It is read only on demand, so that a bad tune costs no other."""

    number: str  # what the file calls it, if it may hold several
    read: Callable[[], Score]


def too_many_notes() -> DataError:
    return DataError(f"it has over {MAX_SCORE_NOTES:,} notes; a melody's limit is {MAX_NOTES:,}")


def too_many_parts() -> DataError:
    return DataError(f"it has more than {MAX_PARTS} parts")


def key_name(sharps: int, mode: str = "major", transposition: int = 0) -> str:
    """The name of a key, such as ``F# minor``, from the sharps of its written signature.

    The key sounds ``transposition`` semitones higher than it is written. Flats count as negative.
    """
    sharps = _sounding_sharps(sharps, transposition)
    mode = mode if mode in MODES else "major"
    accidentals, letter = divmod(min(max(sharps, -14), 14) - MODES[mode] + 1, 7)
    return f"{FIFTHS[letter]}{'#' * accidentals}{'b' * -accidentals} {mode}"


def sounding_letter(letter: str, transposition: int, sharps: int = 0) -> str:
    """The letter of a note that sounds ``transposition`` semitones higher than it is written.

    ``sharps`` is the written key signature, which decides between spellings such as F# and Gb.
    """
    fifths = _sounding_sharps(sharps, transposition) - sharps
    return FIFTHS[(FIFTHS.index(letter) + fifths) % 7]


def _sounding_sharps(sharps: int, transposition: int) -> int:
    """A transposed key signature, in the spelling that has from five flats to six sharps."""
    return (sharps + 7 * transposition + 5) % 12 - 5 if transposition % 12 else sharps


@cache
def note_name(letter: str, pitch_class: int) -> str:
    """The name of a note, such as ``A#`` or ``Bb``, or ``?`` if the letter cannot spell it."""
    if letter not in SEMITONES:
        return "?"
    alteration = (pitch_class - SEMITONES[letter] + 6) % 12 - 6
    return letter + "#" * alteration + "b" * -alteration if abs(alteration) <= 2 else "?"


def sharps_of(letter: str, accidental: str, mode: str = "major") -> int:
    """The number of sharps in the key with this tonic and mode. Flats count as negative."""
    shift = 7 * (accidental.count("#") - accidental.count("b"))
    return FIFTHS.index(letter.upper()) - 1 + shift + MODES[mode]
