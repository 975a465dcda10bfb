"""Key signatures, the letter of each note, and which accidentals a bar has to show."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from wavefolk_torch.io.score import FIFTHS, MODES, SEMITONES, key_name, note_name, sharps_of
from wavefolk_torch.melody import Melody


class PitchName(NamedTuple):
    """A pitch as it is written."""

    letter: str
    alteration: int  # semitones
    octave: int  # 4 from middle C

    def __str__(self) -> str:
        return f"{self.letter}{'#' * self.alteration}{'b' * -self.alteration}{self.octave}"


class Key(NamedTuple):
    """A key as it is written, with no more than seven sharps or flats."""

    sharps: int  # flats count as negative
    mode: str

    @classmethod
    def named(cls, name: str | None) -> "Key | None":
        """The key with a name such as ``F# minor``, or ``None`` if that is no key."""
        found = re.fullmatch(r"([A-G])([#b]{0,2}) (\w+)", name or "")
        if not found or found[3] not in MODES:
            return None
        sharps = sharps_of(*found.groups())
        return cls(sharps if abs(sharps) <= 7 else (sharps + 5) % 12 - 5, found[3])

    @classmethod
    def of(cls, melody: Melody) -> "Key":
        """The melody's own key, or else the major key that leaves it the fewest accidentals."""

        if key := cls.named(melody.key):
            return key
        spelt = Counter(name[:2] for name in _as_spelt(melody) if name)
        classes = Counter((melody.pitch % 12).tolist())

        def cost(key: Key) -> tuple[int, int, int]:
            # A key has seven places in a row on the circle of fifths, which starts here from F.
            foreign = sum(n for own, n in classes.items() if (7 * own + 1 - key.sharps) % 12 > 6)
            misspelt = sum(n for (name, sign), n in spelt.items() if key.alteration(name) != sign)
            return misspelt, foreign, abs(key.sharps)

        return min((cls(sharps, "major") for sharps in range(6, -7, -1)), key=cost)

    @property
    def tonic(self) -> str:
        return key_name(*self).split()[0]

    def alteration(self, letter: str) -> int:
        """The semitones by which the key's signature alters a letter."""
        return (self.sharps - FIFTHS.index(letter) + 6) // 7

    def spell(self, pitch: int) -> PitchName:
        """A pitch's name, from the twelve places on the line of fifths nearest to the key."""
        lowest = self.sharps - 2  # places count from F
        place = lowest + (7 * pitch + 1 - lowest) % 12
        return _pitch_name(FIFTHS[place % 7], pitch)


def names_of(melody: Melody, keys: Sequence[Key] | None = None) -> list[PitchName]:
    """Each note's name: the source's, or else one by its key. ``keys`` has one for each note."""
    pitches = melody.pitch.tolist()
    keys = keys or [Key.of(melody)] * len(melody)
    notes = zip(_as_spelt(melody), keys, pitches, [*pitches[1:], None], strict=True)
    return [spelt or _guessed_name(key, pitch, following) for spelt, key, pitch, following in notes]


def _as_spelt(melody: Melody) -> list[PitchName | None]:
    """The source's name for each note. All are ``None`` if the pitches have changed since."""
    words, pitches = melody.spelling.split(), melody.pitch.tolist()
    if len(words) == len(pitches) and all(
        word in ("?", note_name(word[0], pitch % 12))
        for word, pitch in zip(words, pitches, strict=True)
    ):
        return [
            None if w == "?" else _pitch_name(w[0], p) for w, p in zip(words, pitches, strict=True)
        ]
    return [None] * len(pitches)


@cache
def _guessed_name(key: Key, pitch: int, following: int | None) -> PitchName:
    """A pitch's name by its key and by the pitch that follows it.

    A note outside the key that rises by a semitone is a leading note: B A# B, not B Bb B.
    """
    name = key.spell(pitch)
    if following == pitch + 1 and name.alteration < key.alteration(name.letter):
        leading = _pitch_name(FIFTHS[(FIFTHS.index(name.letter) + 5) % 7], pitch)
        return leading if leading.alteration < 2 else name
    return name


@cache
def _pitch_name(letter: str, pitch: int) -> PitchName:
    alteration = (pitch - SEMITONES[letter] + 6) % 12 - 6
    return PitchName(letter, alteration, (pitch - alteration - SEMITONES[letter]) // 12 - 1)


class PrintedAccidentals:
    """Which notes need an accidental. Where readers or programs could differ, one is written."""

    def __init__(self, key: Key) -> None:
        self._key = key
        # By letter and octave, the alteration that holds, or None if that is in doubt.
        self._held: dict[str, dict[int, int | None]] = {}

    def start_bar(self, key: Key, has_line: bool) -> None:
        """Start a bar. Without a line before it, nobody knows how far an accidental holds."""
        doubts = {letter: dict.fromkeys(held) for letter, held in self._held.items()}
        self._key, self._held = key, {} if has_line else doubts

    def is_needed(self, name: PitchName, is_tied_over: bool = False) -> bool:
        """Whether the next note needs an accidental, which then holds for later notes.

        A note that is tied over the bar line settles nothing for later ones.
        """
        held, usual = self._held.get(name.letter, {}), self._key.alteration(name.letter)
        # Programs differ on whether an accidental holds in other octaves.
        if {held.get(name.octave, usual), *held.values()} == {name.alteration}:
            return False
        is_back_to_key = (
            held.keys() <= {name.octave} and name.alteration == usual and not is_tied_over
        )
        held[name.octave] = None if is_tied_over else name.alteration
        self._held[name.letter] = {} if is_back_to_key else held
        return True
