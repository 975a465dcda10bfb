"""What every reader gives: a ``Score`` of parts with their notes, and the tune's title and record.

A reader only reports the signs that it meets, and what they mean is decided here for all formats:

- a microtone is rounded to the nearest semitone (``Part.add_note``);
- a simile mark stands for the notes before it (``Score.repeat``);
- hidden notes count only where nothing is printed (``Part.voice``);
- tied notes are one note (``with_ties_joined``);
- words such as *da capo* direct the order of play (``Score.add_words``);
- so does a list of sections, if it says more than the repeat signs (``Score.add_expansion``);
- shorthand expands only within a budget (``Score.count_shorthand``).

``voices.parts.melody_of`` then makes one melody of the score. The names of keys and notes are here
too. Times are in quarter notes (qn), or in ``TICKS`` where that is said.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple, TypeVar

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.directions import is_shown_by_repeats, section_signs, sign_of
from wavefolk_torch.melody import MAX_NOTES, Sign

MAX_SCORE_NOTES = 10 * MAX_NOTES  # in all parts of one file
MAX_PARTS = 256
TICKS = 2**10 * 3**3 * 5 * 7  # in a quarter note; note values are whole in them, so sums are exact
SLACK = 1e-6  # qn; times that differ by less are the same
IN_TUNE = 0.05  # semitones; a pitch that is off by less is no microtone
HIDDEN_VOICE = 10**9  # its number, which comes after that of any printed voice

NOTHING_TO_REPEAT = "a repeat sign has no notes before it to repeat"
TOO_FEW_BARS = "a repeat sign stands for more bars than there are before it"

# What readers pass over, in the words that the page shows.
CHORD_SYMBOLS, GRACE_NOTES, ORNAMENTS = "chord symbols", "grace notes", "ornaments"
SLASHES = "slashes"  # they mark beats for an accompanist, and have no pitch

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
    """One note. Its pitch is a MIDI note number."""

    onset: float  # qn
    duration: float  # qn
    pitch: int
    ends_phrase: bool = False
    velocity: int = 0
    letter: str = ""  # "A" to "G" at sounding pitch, if the source spells its notes
    is_tied: bool = False  # to the note of its pitch that starts at its end


class Rest(NamedTuple):
    """A printed rest. A hidden one is not reported: it only leaves room for another voice."""

    onset: float  # qn
    duration: float  # qn


_Timed = TypeVar("_Timed", Note, Rest)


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
    rests: list[Rest] = field(default_factory=list)
    microtones: list[float] = field(default_factory=list)  # the onsets of notes that were rounded
    voices: dict[int, "Part"] = field(default_factory=dict)  # a staff has its notes in these

    def __str__(self) -> str:
        return f"track {self.track}" + (f", channel {self.channel}" if self.channel else "")

    @property
    def note_count(self) -> int:
        """The number of notes in all voices of the part."""
        return len(self.notes) + sum(len(voice.notes) for voice in self.voices.values())

    @property
    def with_voices(self) -> list["Part"]:
        """The part and its voices, any of which may hold notes."""
        return [self, *self.voices.values()]

    @property
    def hidden_notes(self) -> list[Note]:
        """The notes that sound but are not printed, such as those that play out a trill."""
        return self.voices[HIDDEN_VOICE].notes if HIDDEN_VOICE in self.voices else []

    def voice(self, number: int, is_hidden: bool = False) -> "Part":
        """The voice with this number, which is added if the part does not have it yet.

        Hidden notes share one last voice, which only fills the gaps of the printed ones.
        """
        if is_hidden:
            number = HIDDEN_VOICE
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
        if ends_repeat:
            self.signs.append(Sign(time, "repeat", "end"))
        if starts_repeat:
            self.signs.append(Sign(time, "repeat", "start"))

    def add_note(
        self, start: float, length: float, pitch: float, is_tied: bool = False, letter: str = ""
    ) -> None:
        """Add a note, with times in ``TICKS``. ``is_tied`` says that a tie leads to the next.

        A microtone has a fraction in its pitch.
        """
        onset, whole = start / TICKS, int(pitch)
        if whole != pitch:
            whole = _nearest_semitone(pitch, letter)
            if abs(pitch - whole) >= IN_TUNE:
                self.microtones.append(onset)
        values = onset, length / TICKS, whole, False, 0, letter, is_tied
        self.notes.append(tuple.__new__(Note, values))  # Note(...) costs a call more for each note

    def add_rest(self, start: float, length: float) -> None:
        """Add a printed rest, with times in ``TICKS``."""
        self.rests.append(Rest(start / TICKS, length / TICKS))


def _nearest_semitone(pitch: float, letter: str) -> int:
    """A microtone as a MIDI note number. An exact quarter tone goes towards its plain letter."""
    is_flattened = letter in SEMITONES and (pitch - SEMITONES[letter]) % 12 > 6
    return math.floor(pitch + 0.5) if is_flattened else math.ceil(pitch - 0.5)


def with_ties_joined(notes: list[Note]) -> list[Note]:
    """The notes with each chain of ties as one note. A tie that finds no note here stays open."""
    if not any(map(attrgetter("is_tied"), notes)):
        return notes
    joined: list[Note] = []
    open_ties: dict[int, int] = {}  # by pitch, the index of the tied note
    for note in notes:
        index = open_ties.pop(note.pitch, None)
        held = note if index is None else joined[index]
        if index is not None and abs(held.onset + held.duration - note.onset) < SLACK:
            joined[index] = held._replace(
                duration=held.duration + note.duration,
                ends_phrase=held.ends_phrase or note.ends_phrase,
                is_tied=note.is_tied,
            )
        else:
            index = len(joined)
            joined.append(note)
        if note.is_tied:
            open_ties[note.pitch] = index
    return joined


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
    directions: list[Sign] = field(default_factory=list)  # the order of play, for all parts
    shorthand: int = 0  # the notes and bars that were not written out in the file

    def add_words(self, words: str, time: float, bar_end: float) -> None:
        """Take any words that stand at a time in qn, in a bar that ends at ``bar_end``."""
        if sign := sign_of(words, time, bar_end):
            self.directions.append(sign)

    def add_expansion(
        self, labels: Sequence[tuple[float, str]], order: Sequence[str], endings: Collection[str]
    ) -> None:
        """Take an expansion list: the ``order`` of all that is played, repeats included.

        ``labels`` are those of the sections, after their starts in qn, and some of them are
        ``endings``. Call it once the parts have their repeat signs. A list that says more than
        those takes their place, or the repeats would be played twice over.
        """
        repeats = {sign for part in self.parts for sign in part.signs if sign.kind == "repeat"}
        if not order or is_shown_by_repeats(order, labels, endings, repeats):
            return
        signs = section_signs(labels, order, self.remarks)
        if any(sign.kind == "order" for sign in signs):
            self.directions += signs
            for part in self.parts:
                part.signs = [
                    Sign(sign.time, "bar", "double") if sign.kind == "repeat" else sign
                    for sign in part.signs
                    if sign.kind != "ending"
                ]

    def count_shorthand(self, count: int) -> None:
        """Count notes or bars that shorthand stands for, before they are made."""
        self.shorthand += count
        if self.shorthand > MAX_SCORE_NOTES:
            raise ShorthandError(
                f"its shorthand expands to over {MAX_SCORE_NOTES:,} notes; "
                f"a melody's limit is {MAX_NOTES:,}"
            )

    def repeat(self, voice: Part, start: float, stop: float, distance: float) -> bool:
        """Take a simile mark, by which a voice has what it had ``distance`` earlier. All in qn.

        Notes that the file writes out under the mark stay, and rests there only hold its place.
        Returns whether the mark stands for any notes or rests.
        """
        if _starting_from(voice.notes, start):
            return True
        if not SLACK < distance <= start + SLACK:
            return False
        del voice.rests[len(voice.rests) - len(_starting_from(voice.rests, start)) :]
        notes = _starting_from(voice.notes, start - distance)
        rests = _starting_from(voice.rests, start - distance)
        times = math.ceil((stop - start - SLACK) / distance) if notes or rests else 0
        self.count_shorthand(times * (len(notes) + len(rests)))
        for shift in (distance * (time + 1) for time in range(times)):
            voice.notes += _shifted(notes, shift, stop)
            voice.rests += _shifted(rests, shift, stop)
        return bool(times)

    def repeat_bar(self, staff: Part, bars_back: int) -> None:
        """Take a simile mark by which a staff's latest bar has what it had ``bars_back`` before.

        The bar must have ended. The mark holds for all voices, unless one has notes in that bar.
        """
        if len(staff.bar_lines) <= bars_back:
            remark = TOO_FEW_BARS if len(staff.bar_lines) > 1 else NOTHING_TO_REPEAT
            if remark not in self.remarks:
                self.remarks.append(remark)
            return
        lines = staff.bar_lines
        start, stop = lines[-2:]
        source_start = lines[-2 - bars_back] if len(lines) > bars_back + 1 else 0.0
        if not any(_starting_from(voice.notes, start) for voice in staff.with_voices):
            for voice in staff.with_voices:
                self.repeat(voice, start, stop, start - source_start)

    def join_ties(self) -> None:
        """Make one note of the tied notes in each voice, once all have been read."""
        for part in self.parts:
            for voice in part.with_voices:
                voice.notes = with_ties_joined(voice.notes)


def _starting_from(events: Sequence[_Timed], time: float) -> Sequence[_Timed]:
    """The last of some notes or rests, as far back as they start at or after a time."""
    first = len(events)
    while first and events[first - 1].onset > time - SLACK:
        first -= 1
    return events[first:]


def _shifted(events: Sequence[_Timed], shift: float, stop: float) -> list[_Timed]:
    """Copies of notes or rests ``shift`` qn later, as far as they start before ``stop``."""
    shift_in_ticks = round(shift * TICKS, 3)  # so that a copy lies where a written note would
    return [
        event._replace(onset=(round(event.onset * TICKS, 3) + shift_in_ticks) / TICKS)
        for event in events
        if event.onset + shift < stop - SLACK
    ]


class Entry(NamedTuple):
    """One tune of a file. It is read only on demand, so that a bad tune costs no other."""

    number: str  # what the file calls it, if it may hold several
    read: Callable[[], Score]


class ShorthandError(DataError):
    """The shorthand of one tune stands for more than a score may hold."""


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


@lru_cache(maxsize=4096)
def note_name(letter: str, pitch: int) -> str:
    """The name of a note, such as ``A#`` or ``Bb``, or ``?`` if the letter cannot spell it."""
    if letter not in SEMITONES:
        return "?"
    alteration = (pitch - SEMITONES[letter] + 6) % 12 - 6
    return letter + "#" * alteration + "b" * -alteration if abs(alteration) <= 2 else "?"


def sharps_of(letter: str, accidental: str, mode: str = "major") -> int:
    """The number of sharps in the key with this tonic and mode. Flats count as negative."""
    shift = 7 * (accidental.count("#") - accidental.count("b"))
    return FIFTHS.index(letter.upper()) - 1 + shift + MODES[mode]
