"""The notes of a recording, made fit to read: plain note values, a plain key, and a tune's bars."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wavefolk_torch.audio.recording import QUARTER, Query, as_melody
from wavefolk_torch.io.score import key_name
from wavefolk_torch.io.writing.barring import has_rhythm, in_bars_of
from wavefolk_torch.io.writing.rounding import in_simple_values
from wavefolk_torch.io.writing.spelling import Key
from wavefolk_torch.melody import Melody

if TYPE_CHECKING:  # these need torch, and a transcription without a collection does not
    from wavefolk_torch.archive.answers import Match
    from wavefolk_torch.archive.archive import Archive

_MOST_ACCIDENTALS = 3  # sharps or flats of a key that counts as plain
_MOST_IN_WRITTEN_KEY = 4  # a tune that is played in its written key may keep so many


@dataclass(frozen=True)
class Transcription:
    """The notes of a recording as a ``melody``, ``transposition`` semitones above the sound."""

    melody: Melody
    transposition: int
    quarter_seconds: float  # the tempo at which it was played
    tune: Melody | None = None  # from which its metre, bars and octave come


def transcribe(
    recording: Query, collection: "Archive | None" = None, *, tune: str | None = None
) -> Transcription:
    """Write down a recording. A key of many sharps or flats is moved by a semitone.

    Args:
        recording: From ``read_melodies``.
        collection: If the tune is found in it, and the evidence is not weak, the notes get its
            metre, bars and octave.
        tune: The id of a tune in the collection, to take those from without a search.
    """
    match = _matching_tune(recording, collection, tune) if collection else None
    notes = as_melody(recording)
    if collection is None or match is None or match.transposition is None:
        melody, quarter_seconds = _in_simple_values(notes)
        shift, key = _plain_key(Key.of(melody))
        return _transposed(notes, melody, shift, key, quarter_seconds)

    written = collection.melody(match.id)
    if has_rhythm(written):
        heard, found = match.passages[0].query, match.passages[0].match
        melody, quarter_seconds = in_bars_of(
            notes,
            written,
            shift=match.transposition,
            tempo=(found.end - found.start) / (heard.end - heard.start),
            quarter=QUARTER,
            near=found.start,
        )
    else:
        melody, quarter_seconds = _in_simple_values(notes)
    shift, key = _key_like(written, match.transposition)
    octaves = round((np.median(written.pitch) - np.median(melody.pitch + shift)) / 12)
    return _transposed(notes, melody, shift + 12 * octaves, key, quarter_seconds, written)


def _matching_tune(recording: Query, collection: "Archive", tune: str | None) -> "Match | None":
    if tune is not None:
        return collection.compare(recording, [collection.melody(tune)])
    if (written := collection.written) is None:  # a recording has no bars to give
        return None
    (result,) = written.search(recording, top=1)
    return None if result.weak else result.matches[0]


def _in_simple_values(heard: Melody) -> tuple[Melody, float]:
    """Round the notes to plain values. Also return the seconds that a quarter note then lasts."""
    onset, end = np.array(in_simple_values(heard), float).T
    seconds = QUARTER * (heard.onset[-1] + heard.duration[-1] - heard.onset[0])
    return Melody(heard.id, onset, end - onset, heard.pitch), seconds / end[-1]


def _moved(key: Key, semitones: int) -> Key:
    """Transpose a key. A semitone is seven steps along the circle of fifths."""
    return Key((key.sharps + 7 * semitones + 5) % 12 - 5, key.mode)


def _plain_key(sounding: Key) -> tuple[int, Key]:
    """Choose a shift of at most one semitone that gives a plain key, and return both."""
    if abs(sounding.sharps) <= _MOST_ACCIDENTALS:
        return 0, sounding
    shift = min((1, -1), key=lambda semitones: abs(_moved(sounding, semitones).sharps))
    return shift, _moved(sounding, shift)


def _key_of(tune: Melody) -> Key:
    """Return the key that a tune states, or the key of its notes if the stated one fits badly.

    Many MIDI files state C major whatever they hold.
    """

    def share_altered(key: Key) -> float:
        # On the circle of fifths, a key's own notes are the seven from its fourth degree on.
        return float(np.mean((7 * tune.pitch + 1 - key.sharps) % 12 > 6))

    stated, fitted = Key.of(tune), Key.of(tune.replace(key=None))
    return fitted if share_altered(stated) > share_altered(fitted) + 0.1 else stated


def _key_like(tune: Melody, up_to_tune: int) -> tuple[int, Key]:
    """Choose a shift and a key for playing that lies ``up_to_tune`` semitones under a tune.

    It is the tune's own key if the playing is within a semitone of that, as a tuning may well be.
    """
    key, nearest = _key_of(tune), (up_to_tune + 6) % 12 - 6
    if abs(nearest) <= 1 and abs(key.sharps) <= _MOST_IN_WRITTEN_KEY:
        return nearest, key
    return _plain_key(_moved(key, -up_to_tune))


def _transposed(
    heard: Melody,
    melody: Melody,
    shift: int,
    key: Key,
    quarter_seconds: float,
    tune: Melody | None = None,
) -> Transcription:
    """Move the melody by ``shift`` into a key, with a remark on how it differs from the sound."""
    remarks = []
    if tune:
        taken = "metre, bars and octave are those" if melody.metre else "octave is that"
        remarks.append(f"the {taken} of {tune.id}" + (f" ({tune.title})" if tune.title else ""))
    if shift:
        distance = f"{abs(shift)} semitones" if abs(shift) > 1 else "a semitone"
        remarks.append(f"it is written {distance} {'above' if shift > 0 else 'below'} the sound")
    remark = ", and ".join(remarks)
    melody = melody.replace(
        pitch=(melody.pitch + shift).clip(0, 127),
        key=key_name(*key),
        source=heard.source,
        remark=remark,
        record={"notes": remark} if remark else {},
    )
    return Transcription(melody, shift, float(quarter_seconds), tune)
