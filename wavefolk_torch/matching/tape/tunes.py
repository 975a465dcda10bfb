"""The melodies against one window of a tape.

It is a search with a clip, made cheaper: only one way scans all melodies, and the notes that were
heard are not searched.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from wavefolk_torch.audio.clips import transcribe
from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import is_lone_singer, is_one_voice
from wavefolk_torch.matching.contour.search import ContourSearch, score_of
from wavefolk_torch.matching.contour.signals import Signals
from wavefolk_torch.matching.free_time import scores_in_free_time, seems_in_free_time
from wavefolk_torch.matching.salience.cells import Lines
from wavefolk_torch.matching.salience.search import SalienceSearch
from wavefolk_torch.melody import Melody

_SHORTLIST = 50
_CONTOUR_SHARE = 0.35  # of the score, where one voice sounds alone
_NOTES_COST = 0.4  # what a search of the notes would add to the cost of the contour, roughly


class Tunes:
    def __init__(self, melodies: Sequence[Melody], device: torch.device) -> None:
        self._melodies, self.device = melodies, device
        self.lines = Lines.of(melodies)

    @cached_property
    def _signals(self) -> Signals:
        return Signals.of(self._melodies, self.device)

    def shortlist(self, frames: Frames) -> list[int]:
        if is_lone_singer(frames) and (clip := transcribe(frames)):
            return ContourSearch(clip, self._signals).shortlist(_SHORTLIST).tolist()
        rough, _ = SalienceSearch(frames, self.device).scan(self.lines)
        return rough.topk(min(_SHORTLIST, len(rough))).indices.tolist()

    def scores(self, frames: Frames, numbers: Sequence[int]) -> tuple[Tensor, Tensor]:
        """For some melodies: their scores, and the gains of salience that went into them."""
        melodies = [self._melodies[number] for number in numbers]
        gain = SalienceSearch(frames, self.device).fit(Lines.of(melodies)).gain
        if not (is_one_voice(frames) and (clip := transcribe(frames))):
            return gain, gain
        contour = ContourSearch(clip, Signals.of(melodies, self.device))
        cost = contour.cost(torch.arange(len(melodies), device=gain.device)) + _NOTES_COST
        by_contour = score_of(cost)
        scores = gain.lerp(by_contour, _CONTOUR_SHARE)
        if seems_in_free_time(frames, melodies[int(scores.argmax())]):
            scores = scores_in_free_time(by_contour, contour.scores_by_order(), gain)
        return scores, gain
