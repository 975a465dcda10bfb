"""The notes of one ABC tune, as written: repeats are not played out, and ornaments are dropped.

``Tune`` cuts each line into tokens, and gathers the notes, chords and rests of each voice. They get
their times only at the end, since a sign such as ``>`` changes the note before it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.directions import meaning_of, section_signs
from wavefolk_torch.io.formats.abc.fields import (
    ACCIDENTAL,
    VoiceSettings,
    alteration_of,
    natural_of,
    order_in,
    plain_text,
)
from wavefolk_torch.io.formats.abc.macros import Macros
from wavefolk_torch.io.score import (
    CHORD_SYMBOLS,
    GRACE_NOTES,
    MAX_PARTS,
    MAX_SCORE_NOTES,
    ORNAMENTS,
    TICKS,
    Part,
    Score,
    sounding_letter,
    too_many_notes,
    too_many_parts,
)
from wavefolk_torch.melody import MAX_QUARTER_NOTES, Sign

_LENGTH = r"[0-9]{0,4}(?:/{1,6}[0-9]{0,4})?"
_NOTE = rf"(?:{ACCIDENTAL})?[A-Ga-g][,'\u2019]{{0,6}}{_LENGTH}"
# Old tunes break their lines with !, so notes between two of them are no decoration. Words are.
_NO_WORD = r'(?:[^!|"h-tw]|"[^"!|]{0,40}"){0,40}'
_MUSIC = rf"(?!a\ (?:due|2|3)!)(?:{_NOTE}){{1,16}}\ {_NO_WORD}"
_TOKEN = re.compile(
    rf"""
    \ ?(?: (?P<note>{_NOTE})
    | (?P<overlay>\(& | &\)? )
    | (?P<space>[\s`\\$)~*H-WYh-w]+ | y[0-9.]{{0,6}} | \((?![0-9])[,']? | \.)  # slurs, ornaments
    | (?P<bar>(?::{{0,4}}(?:\[?\|[|\]]*|:\]|::):*|:\]|\[\])(?:\ ?[0-9][0-9,-]{{0,20}}\.?)?)
    | (?P<text>"[^"]*" | \{{[^{{}}|]*\}} | %.* | \[(?="[^"]*"\ ))
    | (?P<ending>\[\ ?[0-9][0-9,-]{{0,20}}\.?)
    | (?P<broken>>{{1,3}}|<{{1,3}})
    | (?P<tie>-[,']?)
    | (?P<rest>[ZX][0-9]{{5,20}} | [zxZX]{_LENGTH})
    | (?P<tuplet>\([0-9]{{1,2}}(?::[0-9]{{0,2}}){{0,2}})
    | (?P<field>\[[A-Za-z]:(?!\|)[^\[\]]*\])
    | (?P<chord_start>\[)
    | (?P<chord_end>\]{_LENGTH})
    | (?P<plus_chord>\+(?!f{{1,4}}\+)(?:{_NOTE}[ -]?){{1,12}}\+{_LENGTH})
    | (?P<decoration>!(?!{_MUSIC}!)[^!|\s][^!|]{{0,40}}! | \+[^+|\s][^+|]{{0,20}}\+ | !)
    | (?P<stray>.) )
    """,
    re.VERBOSE,
)
_NOTE_PARTS = re.compile(r"([^A-Ga-g]*)([A-Ga-g])([,'\u2019]*)(.*)")
_DOUBLE_BAR = re.compile(r"\|\||(?<!\[)\|\]|\[\|(?!\])")  # [|] is an unseen bar line
_ORNAMENT = re.compile(r"[!+].*(?:trill|mordent|turn|roll|slide)|[^!+]*[~MPT]")
_CHORD_SYMBOL = re.compile(r'"[ (]*[A-G](?![a-z]{4})')
_SYMBOLS = {"S": "segno", "O": "coda"}  # the decorations of one letter that direct the player
_LABEL = re.compile(r"(?:[Pp]art )?([A-Z])(?![A-Za-z'])")
_TUPLET_TIME = {2: 3, 3: 2, 4: 3, 6: 2, 8: 3}  # the others depend on the metre
_MAX_CHARACTERS = 5 * MAX_SCORE_NOTES
_MAX_GUESSES = 3  # that a warning spells out


class _NoteHead(NamedTuple):
    written: int  # the pitch of its letter and octave
    pitch: float
    letter: str
    is_tied: bool = False


class _AbcEvent(NamedTuple):
    """A note, a chord or, without any heads, a rest."""

    length: float  # ticks
    heads: Sequence[_NoteHead]
    is_hidden: bool = False  # as the rest x is


class _Words(NamedTuple):
    """A direction such as ``D.C.``. Its place and the end of its bar are numbers of events."""

    text: str
    place: int
    bar_end: int


class _AbcVoice:
    """What has been read of one voice, and what holds for its next note."""

    def __init__(self, settings: VoiceSettings) -> None:
        self.settings, self.key = settings, settings.key_name
        self.events: list[_AbcEvent] = []
        self.bars: list[int] = []  # the number of events before each bar line
        self.signs: list[Sign] = []  # their times are still numbers of events
        self.words: list[_Words] = []
        self.open_words: list[tuple[str, int]] = []  # whose bar has not ended yet
        self.sections: list[tuple[int, str]] = []  # the event that each starts with, and its label
        self.overlays: list[tuple[int, list[_AbcEvent]]] = []  # the event that each starts with
        self.long_overlay: int | None = None  # the event at which an open (& stands
        self.target = self.events  # where events go: here, or to the overlay
        self.accidentals: dict[int, float] = {}  # of this bar, by pitch or by pitch class
        # What each note's text means, until an accidental or a field changes that.
        self.note_cache: dict[str, _AbcEvent] = {}
        self.tied: Sequence[_NoteHead] = ()  # to the next event
        self.tied_to_endings: Sequence[_NoteHead] = ()  # from the last note before the first one
        self.is_plain = True  # no tie, tuplet or broken rhythm bears on the next event
        self.tuplet_ratio, self.tuplet_left = 1.0, 0  # and how many notes the tuplet still takes
        self.broken_ratio = 1.0  # on the next note, after > or <

    def add(self, event: _AbcEvent) -> None:
        """Add an event, under the tuplet or broken rhythm that bears on it."""
        if self.tuplet_left or self.broken_ratio != 1:
            factor = self.broken_ratio * (self.tuplet_ratio if self.tuplet_left else 1)
            event = event._replace(length=round(event.length * factor, 3))
            self.broken_ratio, self.tuplet_left = 1.0, max(self.tuplet_left - 1, 0)
        self.target.append(event)
        self.tied, self.is_plain = (), not self.tuplet_left

    def mark(self, kind: Any, value: str) -> None:
        self.signs.append(Sign(len(self.events), kind, value))

    def end_bar(self) -> None:
        if self.accidentals:
            self.accidentals, self.note_cache = {}, {}
        if self.long_overlay is None or self.target is self.events:
            self.target = self.events
            self.bars.append(len(self.events))
        if self.open_words:
            self.close_words()

    def close_words(self) -> None:
        self.words += [_Words(text, place, len(self.events)) for text, place in self.open_words]
        self.open_words = []

    def add_to(self, score: Score, sections: list[tuple[float, str]]) -> None:
        """Add the voice to a score as a part, with what ``&`` lays over it as further voices."""
        settings = self.settings
        part = Part(len(score.parts) + 1, None, settings.name, [], settings.is_drums, self.key)
        times = _lay_end_to_end(self.events, 0.0, part.voice(1) if self.overlays else part)
        for first, overlays in groupby(self.overlays, key=lambda overlay: overlay[0]):
            for number, (_, events) in enumerate(overlays, 2):
                _lay_end_to_end(events, times[first], part.voice(min(number, MAX_PARTS)))
        part.bar_lines = [times[count] / TICKS for count in self.bars]
        part.end = times[-1] / TICKS
        part.signs = [sign._replace(time=times[int(sign.time)] / TICKS) for sign in self.signs]
        self.close_words()
        for text, place, bar_end in self.words:
            score.add_words(text, times[place] / TICKS, times[bar_end] / TICKS)
        sections += [(times[place] / TICKS, label) for place, label in self.sections]
        if part.note_count:
            score.parts.append(part)


def _lay_end_to_end(events: list[_AbcEvent], time: float, part: Part) -> list[float]:
    """Add events to a part from a time in ticks. Returns each one's start, and the last end."""
    times = [time]
    for length, heads, is_hidden in events:
        for _, pitch, letter, is_tied in heads:
            part.add_note(time, length, pitch, is_tied, letter)
        if not (heads or is_hidden):
            part.add_rest(time, length)
        time += length
        times.append(time)
    return times


class Tune:
    """Reads one tune: give ``read`` its lines in order, then take its ``score``.

    ``guesses`` are those that were made in finding the tune, each with its line's number.
    """

    def __init__(self, guesses: list[tuple[int, str]]) -> None:
        self._guesses, self._line_number = list(guesses), 0
        self._header, self._in_header = VoiceSettings(), True
        self._declared: dict[str, list[str]] = {}  # the header's voices, with their fields
        self._voices: dict[str, _AbcVoice] = {}
        self._current, self._title = "", ""
        self._metre: tuple[int, int] | None = None
        self._open_chord: list[_AbcEvent] | None = None  # its notes, while it is open
        self._characters = 0
        self._passed_over: set[str] = set()  # text and decorations among the notes
        self._score = Score()
        self._macros = Macros(self._score.count_shorthand)
        self._order: list[str] = []  # of the sections, from the header's P:
        self._unread_order: tuple[int, str] | None = None  # the guess, if that P: is only words

    def read(self, number: int, kind: str, text: str) -> None:
        """Take a line. ``kind`` is a field's letter, ``%`` for a directive, or empty for music."""
        self._line_number = number
        if kind:
            self._read_field(kind, text)
            return
        self._characters += len(text)
        if self._characters > _MAX_CHARACTERS:
            raise too_many_notes()
        if self._in_header:
            if "[K:" not in text:
                self._guess("there is no K: line, so the key is taken as C")
            self._end_header()
        self._read_music(self._macros.expand(text))
        voice = self._voice
        if voice.open_words and voice.open_words[0][1] == len(voice.events):
            voice.close_words()  # they follow the last bar line, and belong to that

    def score(self) -> Score:
        """The tune, with a part for each voice. Take it once, after the last line."""
        self._end_unclosed_chord(self._voice)
        score, sections = self._score, list[tuple[float, str]]()
        for voice in self._voices.values():
            voice.add_to(score, sections)
        score.title, score.metre = self._title, self._metre and "{}/{}".format(*self._metre)
        score.left_out = set(filter(None, map(_kind_of_mark, self._passed_over)))
        if self._unread_order and not self._order and len({label for _, label in sections}) > 1:
            self._guesses.append(self._unread_order)
        score.remarks = self._remarks()
        score.directions += section_signs(sections, self._order, score.remarks)
        return score

    def _remarks(self) -> list[str]:
        """The first few guesses, each with the first line at which it was made."""
        first_lines: dict[str, int] = {}
        for number, guess in sorted(self._guesses):
            first_lines.setdefault(guess, number)
        said = [f"line {number}: {guess}" for guess, number in first_lines.items()][:_MAX_GUESSES]
        if more := len(self._guesses) - len(said):
            said[-1] += f" (and {more:,} more guesses)"
        return said

    def _guess(self, what: str) -> None:
        self._guesses.append((self._line_number, what))

    @property
    def _voice(self) -> _AbcVoice:
        return self._voices.get(self._current) or self._enter(self._current)

    def _enter(self, name: str) -> _AbcVoice:
        """Make a voice the current one. The voice that no V: field has named has an empty name."""
        if name not in self._voices:
            if len(self._voices) >= MAX_PARTS:
                raise too_many_parts()
            # Fields between the header and the first voice hold for all voices.
            unnamed = self._voices.get("")
            settings = replace(unnamed.settings if unnamed and not unnamed.events else self._header)
            settings.name = name
            for value in self._declared.get(name, ()):
                if value.startswith("%"):
                    settings.obey(value[1:])
                else:
                    settings.set_voice(value)
            goes_on_unnamed = name == "1" and unnamed and unnamed.events and not self._declared
            self._voices[name] = self._voices.pop("") if goes_on_unnamed else _AbcVoice(settings)
        self._current = name
        return self._voices[name]

    def _end_header(self) -> None:
        header, self._in_header = self._header, False
        header.unit = header.unit or (TICKS / 4 if header.bar_length < 3 * TICKS else TICKS / 2)
        for name in self._declared:
            self._enter(name)
        self._current = next(iter(self._declared), "")

    def _read_field(self, kind: str, text: str) -> None:
        if kind == "T":
            self._title = self._title or plain_text(text)[:1000]
        if kind not in "KLMV%PmU":
            return
        value = text[:400].partition("%")[0].strip().rstrip("\\ ")
        if kind in "mU":
            if fault := self._macros.define(value):
                self._guess(f"{kind}:{value[:20]} {fault}")
        elif kind == "P":
            self._read_part_field(value)
        elif kind == "V":
            self._read_voice_field(value)
        elif self._in_header:
            self._read_header_field(kind, value)
        else:
            self._read_body_field(self._voice, kind, value)

    def _read_part_field(self, value: str) -> None:
        """Take a P: field: the order of play before the notes, or among them a section's label."""
        order = order_in(value)
        if self._in_header or (len(order) > 1 and not self._voice.events):
            self._order = order or self._order
            if value and not order:
                self._unread_order = self._line_number, f"P:{value[:20]} is no order of play"
        elif meaning_of(value):
            self._voice.open_words.append((value, len(self._voice.events)))
        elif label := _LABEL.match(value):
            self._voice.sections.append((len(self._voice.events), label[1]))

    def _read_voice_field(self, value: str) -> None:
        name, _, properties = value.replace("\t", " ").partition(" ")
        if self._in_header:
            self._declared.setdefault(name, []).append(properties)
            self._current = name
        else:
            voice = self._enter(name)
            voice.settings.set_voice(properties)
            voice.note_cache = {}

    def _read_header_field(self, kind: str, value: str) -> None:
        if kind == "%" and self._declared and "MIDI" in value:  # it is for the latest voice
            self._declared[self._current].append(f"%{value}")
            return
        self._change(self._header, kind, value)
        if kind == "M":
            self._metre = self._header.metre
        elif kind == "K":
            self._end_header()

    def _read_body_field(self, voice: _AbcVoice, kind: str, value: str) -> None:
        settings = voice.settings
        self._change(settings, kind, value)
        voice.note_cache = {}
        if kind == "K":
            voice.accidentals = {}
            if voice.events:
                voice.mark("key", settings.key_name or "C major")
            else:
                voice.key = settings.key_name
        elif kind == "M" and settings.metre:
            self._metre = self._metre or settings.metre
            voice.mark("metre", "{}/{}".format(*settings.metre))

    def _change(self, settings: VoiceSettings, kind: str, value: str) -> None:
        setters = {"K": settings.set_key, "L": settings.set_unit, "M": settings.set_metre}
        if kind == "%":
            settings.obey(value)
        elif not setters[kind](value):
            self._guess(f"{kind}:{value[:20]} is not understood")

    def _read_music(self, text: str) -> None:
        voice = self._voice
        for token in _TOKEN.finditer(text):
            kind = token.lastgroup or ""
            word = token[kind]
            if kind == "note" and voice.is_plain and self._open_chord is None:  # as most notes are
                voice.target.append(voice.note_cache.get(word) or self._note(voice, word))
            elif kind == "note":
                cached = None if voice.tied else voice.note_cache.get(word)
                note = cached or self._note(voice, word)
                if self._open_chord is None:
                    voice.add(note)
                else:
                    self._open_chord.append(note)
            elif word == "|" and self._open_chord is None:  # as most bar lines are
                voice.end_bar()
            elif kind in ("space", "text", "decoration"):
                if directions := _directions_in(word):
                    voice.open_words += [(words, len(voice.events)) for words in directions]
                self._passed_over.add(word)
            elif kind == "field":
                self._read_field(word[1], word[3:-1].strip())
                voice = self._voice
            else:  # each other group of _TOKEN has a method of its name below
                getattr(self, f"_{kind}")(voice, word)
                voice.is_plain = voice.is_plain and kind == "bar"

    def _note(self, voice: _AbcVoice, word: str) -> _AbcEvent:
        """What a note such as ``^f2`` means at this place in its voice."""
        accidental, letter, written, units = _read_note(word)
        settings = voice.settings
        place = written if settings.accidental_reach == "octave" else written % 12
        if accidental is None:
            altered = voice.accidentals.get(place, settings.signature.get(letter, 0))
        else:
            altered = accidental
            if settings.accidental_reach != "not":
                voice.accidentals[place], voice.note_cache = accidental, {}
        if not voice.events:  # a transposition may have come since the key
            voice.key = settings.key_name
        shift = settings.shift
        pitch = written + altered + shift
        if accidental is None:  # a tie carries its accidental over the bar line
            pitch = next((head.pitch for head in voice.tied if head.written == written), pitch)
        if shift:
            letter = sounding_letter(letter, shift, settings.key[0] if settings.key else 0)
        event = _AbcEvent(self._length(voice, units), (_NoteHead(written, pitch, letter),))
        if not voice.tied:
            voice.note_cache[word] = event
        return event

    def _length(self, voice: _AbcVoice, units: float) -> float:
        """The ticks that so many of the voice's unit notes last."""
        if not units:
            self._guess("a length of 0 is taken as 1")
        return (units or 1) * (voice.settings.unit or 0)

    def _rest(self, voice: _AbcVoice, word: str) -> None:
        if self._open_chord is None:
            units = _read_length(word[1:])
            length = (
                voice.settings.bar_length * units if word[0] in "ZX" else self._length(voice, units)
            )
            if word[0] in "ZX" and length > MAX_QUARTER_NOTES * TICKS:
                raise DataError(
                    f"a rest lasts over the limit of {MAX_QUARTER_NOTES:,} quarter notes"
                )
            voice.add(_AbcEvent(length, (), is_hidden=word[0] in "xX"))

    def _bar(self, voice: _AbcVoice, word: str) -> None:
        self._end_unclosed_chord(voice)
        voice.end_bar()
        if _DOUBLE_BAR.search(word):
            voice.mark("bar", "double")
        if word.startswith(":"):
            voice.mark("repeat", "end")
        if word.endswith(":"):
            voice.mark("repeat", "start")
        self._ending(voice, word)

    def _ending(self, voice: _AbcVoice, word: str) -> None:
        if numbers := word.strip(":|[] ."):
            voice.mark("ending", numbers)
            if numbers.startswith("1"):
                voice.tied_to_endings = voice.tied
            elif voice.tied_to_endings:
                voice.tied, voice.is_plain = voice.tied_to_endings, False

    def _broken(self, voice: _AbcVoice, word: str) -> None:
        """Take ``>`` or ``<``, which dots one of the two notes around it and shortens the other."""
        if not voice.target or self._open_chord is not None:
            self._stray(voice, word)
            return
        short = 0.5 ** len(word)
        first, voice.broken_ratio = (2 - short, short) if word[0] == ">" else (short, 2 - short)
        before = voice.target[-1]
        voice.target[-1] = before._replace(length=before.length * first)

    def _tie(self, voice: _AbcVoice, word: str) -> None:
        events = voice.target if self._open_chord is None else self._open_chord
        if events:
            heads = [head._replace(is_tied=True) for head in events[-1].heads]
            events[-1] = events[-1]._replace(heads=heads)
            voice.tied = heads if self._open_chord is None else voice.tied

    def _tuplet(self, voice: _AbcVoice, word: str) -> None:
        """Take ``(p:q:r``, which puts p notes in the time of q, for the next r notes."""
        numbers = [int(number or 0) for number in word[1:].split(":")]
        notes, in_time_of, count = [*numbers, 0, 0][:3]
        if notes < 2 and not in_time_of:
            self._stray(voice, word)
            return
        beats = voice.settings.metre[0] if voice.settings.metre else 4
        is_compound = beats > 3 and beats % 3 == 0
        in_time_of = in_time_of or _TUPLET_TIME.get(notes, 3 if is_compound else 2)
        voice.tuplet_ratio, voice.tuplet_left = in_time_of / max(notes, 1), count or notes

    def _chord_start(self, voice: _AbcVoice, word: str) -> None:
        self._end_unclosed_chord(voice)
        self._open_chord = []

    def _chord_end(self, voice: _AbcVoice, word: str) -> None:
        chord, self._open_chord = self._open_chord, None
        if chord is None:
            self._stray(voice, word)
        elif chord:  # it lasts as long as its first note
            heads = {note.heads[0].pitch % 128: note.heads[0] for note in chord}
            voice.add(_AbcEvent(chord[0].length * (_read_length(word[1:]) or 1), [*heads.values()]))
            voice.tied = [head for head in heads.values() if head.is_tied]

    def _end_unclosed_chord(self, voice: _AbcVoice) -> None:
        """Add the notes of a chord that is still open one by one, as its bracket was a slip."""
        chord, self._open_chord = self._open_chord, None
        if chord is not None:
            self._guess("passed over a [ that is not closed")
            for note in chord:
                voice.add(note)

    def _plus_chord(self, voice: _AbcVoice, word: str) -> None:
        """Take a chord in the old spelling, ``+CEG+``."""
        _, notes, length = word.split("+")
        self._read_music(f"[{notes}]{length}")

    def _overlay(self, voice: _AbcVoice, word: str) -> None:
        """Take ``&``, which goes back to the start of the bar, or to a ``(&`` until its ``&)``."""
        if word != "&":
            voice.target = voice.events
            voice.long_overlay = len(voice.events) if word == "(&" else None
            return
        bar_start = voice.bars[-1] if voice.bars else 0
        start = bar_start if voice.long_overlay is None else voice.long_overlay
        voice.target, voice.accidentals, voice.note_cache = [], {}, {}
        voice.overlays.append((start, voice.target))

    def _stray(self, voice: _AbcVoice, word: str) -> None:
        self._guess(f"passed over {word!r}")


def _kind_of_mark(word: str) -> str | None:
    """What to call something that was passed over, if a player would miss it."""
    if word.startswith("{"):
        return GRACE_NOTES
    if word.startswith(('"', "%")):
        return CHORD_SYMBOLS if _CHORD_SYMBOL.match(word) and not _directions_in(word) else None
    return ORNAMENTS if _ORNAMENT.match(word) else None


@lru_cache(maxsize=4096)
def _directions_in(word: str) -> tuple[str, ...]:
    """What some text, a decoration or a run of one-letter decorations says of the order of play."""
    if word.startswith(('"', "!", "+")):
        text = word[1:-1].lstrip("^_<>@")[:80]
        return (text,) if meaning_of(text) else ()
    is_music = not word.startswith(("{", "%"))
    return tuple(words for letter, words in _SYMBOLS.items() if is_music and letter in word)


@lru_cache(maxsize=4096)
def _read_note(word: str) -> tuple[float | None, str, int, float]:
    """A note's accidental, capital letter, pitch without an accidental, and length in units."""
    sign, letter, octaves, length = _NOTE_PARTS.findall(word)[0]
    alteration = alteration_of(sign) if sign else None
    return alteration, letter.upper(), natural_of(letter, octaves), _read_length(length)


def _read_length(text: str) -> float:
    """The number of units in a length such as ``3``, ``/``, ``//`` or ``3/2``."""
    top, slashes, bottom = text.partition("/")[0], text.count("/"), text.rpartition("/")[2]
    divisor = int(bottom) * 2 ** (slashes - 1) if slashes and bottom else 2**slashes
    return int(top or 1) / divisor if divisor else 0


def first_stray(line: str, start: int = 0) -> int | None:
    """The place of the first sign that is not ABC, for notes that must be read without guessing."""
    for token in _TOKEN.finditer(line, start):
        if token.lastgroup == "stray":
            return token.start("stray")
        if token.lastgroup == "space" and (letter := re.search("[h-twIJKNQRUVWY]", token[0])):
            return token.start() + letter.start()
    return None
