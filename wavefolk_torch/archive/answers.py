"""The answer to a search: which melodies match, where, and in which key."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.recording import QUARTER, RecordedMelody, Recording, family_at
from wavefolk_torch.audio.search.box import Hit
from wavefolk_torch.melody import Melody
from wavefolk_torch.model import Correspondence

_GAP = 4  # notes; a passage goes on over fewer unmatched ones
_SHORTEST = 4  # matched notes in a passage, unless it is the best one


@dataclass(frozen=True)
class Span:
    """A run of notes, counted from 1, with its times in quarter notes."""

    first_note: int
    last_note: int
    start: float
    end: float


@dataclass(frozen=True)
class Passage:
    """A stretch of the query, and the stretch of the match that goes with it."""

    query: Span
    match: Span


@dataclass(frozen=True)
class Seconds:
    """A stretch of a sound file, from its start."""

    start: float
    end: float


@dataclass(frozen=True)
class HeardPassage(Passage):
    """A passage of a recording, with its time there."""

    seconds: Seconds


@dataclass(frozen=True)
class Match:
    """A melody that matches a query.

    ``passages`` come best first. ``transposition`` is in semitones, from the query up to it.
    """

    id: str
    title: str
    file: str
    family: str | None
    score: float
    transposition: int | None = None
    passages: list[Passage] = field(default_factory=list)
    record: dict[str, str] = field(default_factory=dict)  # what else is known of the tune


@dataclass(frozen=True)
class RecordingMatch(Match):
    """A match that is a recording, with the ``seconds`` of its ``file`` in which the query sounds.

    Its passages count the notes of the recording's transcription.
    """

    seconds: Seconds = Seconds(0, 0)


@dataclass(frozen=True)
class SearchResult:
    """The matches of one query. If ``weak``, the best is no more than chance would give."""

    id: str
    title: str
    file: str
    weak: bool
    matches: list[Match]

    def to_frame(self) -> Any:
        """Give a pandas data frame with a row for each match."""
        from wavefolk_torch.report.notebook import match_rows
        from wavefolk_torch.variation.table import as_frame

        return as_frame(match_rows(self))

    def _repr_html_(self) -> str:
        from wavefolk_torch.report.notebook import search_html

        return search_html(self)


def match_of(query: Melody, other: Melody, score: float, shared: Correspondence | None) -> Match:
    known = other.id, other.title, other.source, other.family, score
    if shared is None or not len(shared.strength):
        return Match(*known, record=dict(other.record))
    ours, theirs = _notes(query, shared.query.numpy()), _notes(other, shared.reference.numpy())
    our_step, their_step = (notes[1:, 0] - notes[:-1, 1] for notes in (ours, theirs))
    # Neighbours overlap where a note is held into the next, or where two segments share a note.
    overlap_alike = (their_step == our_step) & (np.diff(theirs[:, 0]) > 0)
    goes_on = (our_step <= _GAP) & (their_step <= _GAP) & ((their_step > 0) | overlap_alike)
    runs = np.split(np.arange(len(ours)), np.flatnonzero(~goes_on) + 1)
    strength = shared.strength.numpy()
    runs.sort(key=lambda run: -strength[run].sum())
    runs = [runs[0], *(run for run in runs[1:] if np.ptp(ours[run]) + 1 >= _SHORTEST)]
    passages = [Passage(_span(query, ours[run]), _span(other, theirs[run])) for run in runs]
    if shared.transposition is not None:
        transposition = shared.transposition
    else:
        shifts = other.pitch[theirs[runs[0], 0]] - query.pitch[ours[runs[0], 0]]
        transposition = Counter(shifts.tolist()).most_common(1)[0][0]
    return Match(*known, transposition, passages, dict(other.record))


def recording_match(query: Melody, member: Melody, frames: Frames, hit: Hit) -> RecordingMatch:
    """The match for a member that is a recording, which is given by its notes and its frames."""
    passages = [
        Passage(
            _span_of(query, spot.piece.first_note, spot.piece.last_note),
            _span_between(
                member, (spot.start - frames.start) / QUARTER, (spot.end - frames.start) / QUARTER
            ),
        )
        for spot in hit.spots
    ]
    best = hit.spots[0]
    stretches = member.stretches if isinstance(member, RecordedMelody) else ()
    return RecordingMatch(
        member.id,
        member.title,
        member.source,
        family_at(stretches, best.start, best.end) or member.family,
        score=hit.score,
        transposition=(best.key + 6) % 12 - 6,  # the octave is not known
        passages=passages,
        record=dict(member.record),
        seconds=Seconds(round(best.start, 3), round(best.end, 3)),
    )


def with_seconds(match: Match, recording: Recording) -> Match:
    """The match of a recording, with the time of each passage in the recording's file."""

    def timed(passage: Passage) -> HeardPassage:
        start, end = (
            round(recording.seconds_at(time), 3)
            for time in (passage.query.start, passage.query.end)
        )
        return HeardPassage(passage.query, passage.match, Seconds(start, end))

    return replace(match, passages=[timed(passage) for passage in match.passages])


def _span_of(melody: Melody, first: int, last: int) -> Span:
    """The span from one note to another, which are counted from 0 here."""
    end = melody.onset[last] + melody.duration[last]
    return Span(first + 1, last + 1, float(melody.onset[first]), float(end))


def _span_between(melody: Melody, start: float, end: float) -> Span:
    """The span of the notes that sound between two times."""
    return _span(melody, _notes(melody, np.array([[start, end]])))


def _notes(melody: Melody, times: NDArray[np.float64]) -> NDArray[np.int64]:
    """``[spans, 2]``: the first and the last note that sound in each."""
    first = np.searchsorted(melody.onset, times[:, 0] + 1e-9).clip(min=1) - 1
    last = np.searchsorted(melody.onset, times[:, 1] - 1e-9) - 1
    return np.stack([first, np.maximum(first, last)], axis=1)


def _span(melody: Melody, notes: NDArray[np.int64]) -> Span:
    return _span_of(melody, int(notes.min()), int(notes.max()))
