"""Searching written melodies with a clip of sound.

A clip is compared in three ways, since nobody says what kind of recording it is. Its salience
serves best where several instruments play. Its pitch track and its notes serve best for one voice,
which may slide and drift. Each way adds to a shortlist, and all three score it.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import is_lone_singer, is_one_voice
from wavefolk_torch.audio.recording import QUARTER, Recording
from wavefolk_torch.audio.search.contour import ContourSearch, Signals, score_of
from wavefolk_torch.audio.search.free_time import scores_in_free_time, seems_in_free_time
from wavefolk_torch.audio.search.salience import MAX_SECONDS, Lines, SalienceSearch, Trace
from wavefolk_torch.matching.features import note_correspondence
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence

_BY_CONTOUR, _BY_SALIENCE = 60, 100  # melodies that each way puts on the shortlist
_FINALISTS = 45  # of the shortlist, whose notes are compared too
_MAX_WINDOWS = 4  # of a long clip
_NOTES_SHARE = 0.75  # of a cost of the contour
_USUAL_MISS = 0.5  # what the similarity of the notes lacks of 1
_SALIENCE_SHARE, _SINGERS_SALIENCE_SHARE = 0.7, 0.15  # of the score


class ClipSearch:
    """A collection that is prepared for clips. It needs no model, and no index."""

    def __init__(self, corpus: Corpus, device: torch.device) -> None:
        self._corpus, self._device = corpus, device
        self._signals = Signals.of(corpus, device)

    @cached_property
    def lines(self) -> Lines:
        return Lines.of(self._corpus)

    @torch.no_grad()
    def find(
        self, clip: Recording, top: int, from_start: bool = False
    ) -> tuple[Tensor, Tensor, list[Correspondence]]:
        """Some melodies and their scores from 0 to 1, best first, and what the ``top`` share."""
        contour = ContourSearch(clip, self._signals, from_start)
        windows = windows_of(clip.frames, self._device)
        is_singer = is_lone_singer(clip.frames)
        melodies = contour.shortlist(max(_BY_CONTOUR, top))
        if not is_singer:
            rough = torch.stack([window.scan(self.lines)[0] for window in windows]).mean(0)
            melodies = torch.cat([melodies, _best(rough, _BY_SALIENCE)]).unique()

        shortlist = self._at(melodies)
        cost, lines = contour.cost(melodies), Lines.of(shortlist)
        gain = torch.stack([window.fit(lines).gain for window in windows]).mean(0).clamp(0, 1)
        share = _SINGERS_SALIENCE_SHARE if is_singer else _SALIENCE_SHARE

        # Comparing notes is slow, so it is kept for the melodies that do best without them.
        without_notes = (1 - share) * score_of(cost + _NOTES_SHARE * _USUAL_MISS) + share * gain
        finalists = _best(without_notes, max(_FINALISTS, top))
        compared = _by_notes(clip.transcription, self._at(melodies[finalists]), self._device)
        by_notes = compared.median().repeat(len(melodies))  # the others only show what chance gives
        by_notes[finalists] = compared

        by_contour = score_of(cost + _NOTES_SHARE * (1 - by_notes))
        scores = (1 - share) * by_contour + share * gain
        if seems_in_free_time(clip.frames, shortlist[int(scores.argmax())]):
            closer = ContourSearch(clip, Signals.of(shortlist, self._device), from_start)
            scores = scores_in_free_time(by_contour, closer.scores_by_order(), gain)
        scores, order = scores.sort(descending=True, stable=True)

        melodies = melodies[order]
        best = self._at(melodies[:top])
        if not top or not is_one_voice(clip.frames):
            return melodies, scores, [follow(clip, windows, melody) for melody in best]
        matched = zip(best, contour.matched_notes(melodies[:top]), strict=True)
        shared = [
            note_correspondence(clip.transcription, melody, *notes) for melody, notes in matched
        ]
        return melodies, scores, shared

    def _at(self, places: Tensor) -> list[Melody]:
        return [self._corpus[place] for place in places.tolist()]


def _by_notes(heard: Melody, finalists: list[Melody], device: torch.device) -> Tensor:
    """``[finalists]``. Indexing these few takes milliseconds, and a whole collection seconds.

    So the small bonus for rare n-grams, and the handicap of a melody without rhythm, are reckoned
    among these alone.
    """
    model = PassagesModel(shortlist=0, expansion=0)
    model.fit(Corpus(finalists), device)
    return model.score([heard]).similarity[0]


def windows_of(frames: Frames, device: torch.device) -> list[SalienceSearch]:
    """The sound from its first pitch to its last. Of a long one, a few windows spread over it."""
    sounding = np.flatnonzero(frames.pitch) / len(frames.pitch) * frames.seconds + frames.start
    start, end = max(sounding[0] - 1, frames.start), min(sounding[-1] + 1, frames.end)
    edges = np.linspace(start, end, int((end - start) / MAX_SECONDS) + 2).tolist()
    parts = [part for span in pairwise(edges) if (part := frames.between(*span)).pitch.any()]
    chosen = np.linspace(0, len(parts) - 1, min(len(parts), _MAX_WINDOWS)).round().astype(int)
    return [SalienceSearch(parts[number], device) for number in chosen]


def follow(clip: Recording, windows: Sequence[SalienceSearch], melody: Melody) -> Correspondence:
    """Where each note of a melody sounds in the clip, by its salience."""
    line = Lines.of([melody])
    fits = [window.fit(line) for window in windows]
    matched = [
        _note_by_note(trace)
        for window, fit in zip(windows, fits, strict=True)
        for trace in window.traces(line, int(fit.key), int(fit.tempo))
    ]
    start, end, note, gain = np.concatenate([np.zeros((4, 0)), *matched], axis=1)
    onset, duration = melody.onset[note.astype(int)], melody.duration[note.astype(int)]
    return Correspondence(
        "notes",
        torch.from_numpy((np.stack([start, end], 1) - clip.frames.start) / QUARTER),
        torch.from_numpy(np.stack([onset, onset + duration], 1)),
        torch.from_numpy(gain.clip(max=1)),
        transposition=-int(max(fits, key=lambda fit: float(fit.gain)).key),
    )


def _note_by_note(trace: Trace) -> np.ndarray:
    """``[4, notes]``: the start, end, number and mean gain of those notes that can be heard."""
    first = np.flatnonzero(np.diff(trace.note, prepend=-1))
    last = np.append(first[1:], len(trace.note)) - 1
    gain = np.add.reduceat(trace.gain, first) / (last + 1 - first)
    return np.stack([trace.start[first], trace.end[last], trace.note[first], gain])[:, gain > 0]


def _best(scores: Tensor, count: int) -> Tensor:
    return scores.topk(min(count, len(scores))).indices
