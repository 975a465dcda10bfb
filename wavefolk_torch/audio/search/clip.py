"""Searching written melodies with a clip: a hum, or any other short recording.

Nobody says what kind of recording a clip is, so it is compared in three ways. Its *contour* (the
pitch track) and its *notes* serve best for one voice, which may slide and drift. Its *salience*
(how strongly each semitone sounds) serves best where several instruments play.

``ClipSearch.find`` takes these steps:

1. Contour and salience each scan all melodies, and put their best on a shortlist.
2. Both look closely at the shortlist. The contour gives a cost, and the salience a gain.
3. The notes are compared with the best of those, and add to the cost.
4. Cost and gain are mixed into one score. For a lone singer the contour counts most.
5. If the best melody has no rhythm, as in chant, the order of the pitches gets a say.
6. The best melodies are aligned with the clip, to say which notes match.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from wavefolk_torch.audio.frames import Frames, evenly_spread
from wavefolk_torch.audio.kinds import is_lone_singer, is_one_voice
from wavefolk_torch.audio.recording import QUARTER, Recording
from wavefolk_torch.audio.search.contour import ContourSearch, Signals, score_of
from wavefolk_torch.audio.search.salience import MAX_SECONDS, PianoRolls, SalienceSearch, Trace
from wavefolk_torch.matching.features import note_correspondence
from wavefolk_torch.matching.passages.features import has_rhythm
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence
from wavefolk_torch.ops.threads import threads_only_for_maps

_FROM_CONTOUR, _FROM_SALIENCE = 60, 100  # melodies that each way puts on the shortlist
_FINALISTS = 45  # of the shortlist, whose notes are compared too
_MAX_WINDOWS = 4  # of a long clip
_NOTES_SHARE = 0.75  # what wholly unlike notes add to the cost of the contour
_USUAL_MISS = 0.5  # how unlike the notes are taken to be before they are compared
_SALIENCE_SHARE, _SINGERS_SALIENCE_SHARE = 0.7, 0.15  # of the score


class ClipSearch:
    """A corpus that is prepared for clips. It needs no model, and no index."""

    def __init__(self, corpus: Corpus, device: torch.device) -> None:
        self._corpus, self._device = corpus, device
        self._signals = Signals.of(corpus, device)

    @torch.no_grad()
    @threads_only_for_maps()
    def find(
        self,
        clip: Recording,
        top: int,
        from_start: bool = False,
        fitted: PassagesModel | None = None,
    ) -> tuple[Tensor, Tensor, list[Correspondence]]:
        """Rank the melodies that may be the clip's, best first.

        A model that is ``fitted`` to the same corpus saves time, and changes no answer.

        Returns:
            Their places in the corpus, their scores from 0 to 1, and for the first ``top`` of them
            the notes that they share with the clip.
        """
        contour = ContourSearch(clip, self._signals, from_start)
        windows = _salience_windows(clip.frames, self._device)
        is_singer = is_lone_singer(clip.frames)

        # 1. Shortlist. A lone singer needs no scan by salience.
        places = contour.shortlist(max(_FROM_CONTOUR, top))
        if not is_singer:
            places = torch.cat([places, self._shortlist_by_salience(windows)]).unique()
        shortlist = self._melodies_at(places)

        # 2. Look closely. From here on, all tensors are [shortlist].
        cost = contour.cost(places)
        gain = _mean_gain(windows, shortlist)
        salience_share = _SINGERS_SALIENCE_SHARE if is_singer else _SALIENCE_SHARE

        # 3. Compare the notes. That is slow, so only the melodies that do best so far get it.
        so_far = _mixed(score_of(cost + _NOTES_SHARE * _USUAL_MISS), gain, salience_share)
        finalists = _best(so_far, max(_FINALISTS, top))
        by_notes = self._similarity_of_notes(clip.transcription, places, finalists, fitted)

        # 4. Mix.
        by_contour = score_of(cost + _NOTES_SHARE * (1 - by_notes))
        scores = _mixed(by_contour, gain, salience_share)

        # 5. Allow for free time.
        if seems_in_free_time(clip.frames, shortlist[int(scores.argmax())]):
            in_shortlist = ContourSearch(clip, Signals.of(shortlist, self._device), from_start)
            scores = scores_in_free_time(by_contour, in_shortlist.scores_by_order(), gain)

        # 6. Align the best.
        scores, order = scores.sort(descending=True, stable=True)
        places = places[order]
        return places, scores, self._shared_notes(clip, contour, windows, places[:top])

    def _shortlist_by_salience(self, windows: Sequence[SalienceSearch]) -> Tensor:
        rough_gains = [window.scan(self._rolls)[0] for window in windows]
        return _best(torch.stack(rough_gains).mean(0), _FROM_SALIENCE)

    def _similarity_of_notes(
        self, heard: Melody, shortlist: Tensor, finalists: Tensor, fitted: PassagesModel | None
    ) -> Tensor:
        """Compare the heard notes with the finalists. The rest of the shortlist get the median.

        Indexing these few takes milliseconds, and a whole collection seconds. So the small bonus
        for rare n-grams, and the handicap of a melody without rhythm, are reckoned among these.
        """
        if fitted:
            model = fitted.among(shortlist[finalists])
        else:
            model = PassagesModel(shortlist=0, expansion=0)
            model.fit(Corpus(self._melodies_at(shortlist[finalists])), self._device)
        of_finalists = model.score([heard]).similarity[0]
        similarity = of_finalists.median().repeat(len(shortlist))
        similarity[finalists] = of_finalists
        return similarity

    def _shared_notes(
        self,
        clip: Recording,
        contour: ContourSearch,
        windows: Sequence[SalienceSearch],
        places: Tensor,
    ) -> list[Correspondence]:
        """Align the clip with some melodies: one voice by its contour, several by salience."""
        melodies = self._melodies_at(places)
        if not melodies or not is_one_voice(clip.frames):
            return [_follow_in_windows(clip, windows, melody) for melody in melodies]
        return [
            note_correspondence(clip.transcription, melody, *matched)
            for melody, matched in zip(melodies, contour.matched_notes(places), strict=True)
        ]

    def _melodies_at(self, places: Tensor) -> list[Melody]:
        return [self._corpus[place] for place in places.tolist()]

    @cached_property
    def _rolls(self) -> PianoRolls:
        return PianoRolls.of(self._corpus)


def _salience_windows(frames: Frames, device: torch.device) -> list[SalienceSearch]:
    """Cut the sound from its first pitch to its last into windows, and keep a few of a long one."""
    pitched_times = np.flatnonzero(frames.pitch) / len(frames.pitch) * frames.seconds + frames.start
    start, end = max(pitched_times[0] - 1, frames.start), min(pitched_times[-1] + 1, frames.end)
    edges = np.linspace(start, end, int((end - start) / MAX_SECONDS) + 2).tolist()
    parts = [part for span in pairwise(edges) if (part := frames.between(*span)).pitch.any()]
    return [SalienceSearch(part, device) for part in evenly_spread(parts, _MAX_WINDOWS)]


def _mean_gain(windows: Sequence[SalienceSearch], melodies: list[Melody]) -> Tensor:
    """Return how well each of the ``[melodies]`` fits the salience, from 0 to 1."""
    rolls = PianoRolls.of(melodies)
    return torch.stack([window.fit(rolls).gain for window in windows]).mean(0).clamp(0, 1)


def _mixed(by_contour: Tensor, gain: Tensor, salience_share: float) -> Tensor:
    return (1 - salience_share) * by_contour + salience_share * gain


def _best(scores: Tensor, count: int) -> Tensor:
    return scores.topk(min(count, len(scores))).indices


# Free time. Warping trusts the written rhythm, which chant lacks.


def seems_in_free_time(frames: Frames, best_match: Melody) -> bool:
    """Say whether one singer is best matched by a melody whose notes are all equally long.

    That match decides for all, so that melodies with and without rhythm stay comparable.
    """
    return is_lone_singer(frames) and not has_rhythm(best_match)


def scores_in_free_time(by_contour: Tensor, by_order: Tensor, gain: Tensor) -> Tensor:
    """Give equal weight to the warped contour, the order of the pitches, and the salience."""
    return (by_contour + by_order + gain.clamp(0, 1)) / 3


# Following one melody through the salience.


def follow_by_salience(clip: Recording, melody: Melody, device: torch.device) -> Correspondence:
    """Find where each note of a melody sounds in the clip."""
    return _follow_in_windows(clip, _salience_windows(clip.frames, device), melody)


def _follow_in_windows(
    clip: Recording, windows: Sequence[SalienceSearch], melody: Melody
) -> Correspondence:
    roll = PianoRolls.of([melody])
    fits = [window.fit(roll) for window in windows]
    heard = [
        _audible_notes(trace)
        for window, fit in zip(windows, fits, strict=True)
        for trace in window.traces(roll, int(fit.key), int(fit.tempo))
    ]
    start, end, note, gain = np.concatenate([np.zeros((4, 0)), *heard], axis=1)
    onset, duration = melody.onset[note.astype(int)], melody.duration[note.astype(int)]
    in_clip = (np.stack([start, end], 1) - clip.frames.start) / QUARTER  # [notes, 2], in qn
    in_melody = np.stack([onset, onset + duration], 1)
    best_fit = max(fits, key=lambda fit: float(fit.gain))
    return Correspondence(
        "notes",
        torch.from_numpy(in_clip),
        torch.from_numpy(in_melody),
        torch.from_numpy(gain.clip(max=1)),
        transposition=-int(best_fit.key),
    )


def _audible_notes(trace: Trace) -> np.ndarray:
    """Return ``[4, notes]``: the start, end, number and mean gain of each note that gains."""
    first = np.flatnonzero(np.diff(trace.note, prepend=-1))
    last = np.append(first[1:], len(trace.note)) - 1
    gain = np.add.reduceat(trace.gain, first) / (last + 1 - first)
    return np.stack([trace.start[first], trace.end[last], trace.note[first], gain])[:, gain > 0]
