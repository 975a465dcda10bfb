"""Scoring a singer of chant, or of any melody whose score does not say how long a note is held.

The pitch track is warped against the written rhythm, which here is only a row of equal notes. So
it gets less weight than for a hum, and the mere order of the pitches gets a say.
"""

from torch import Tensor

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import is_lone_singer
from wavefolk_torch.matching.passages.features import has_rhythm
from wavefolk_torch.melody import Melody


def seems_in_free_time(frames: Frames, best_match: Melody) -> bool:
    """The best match decides for all, so that melodies with and without rhythm stay comparable."""
    return is_lone_singer(frames) and not has_rhythm(best_match)


def scores_in_free_time(by_pitch: Tensor, gain: Tensor, order_cost: Tensor) -> Tensor:
    """All are ``[melodies]``: the pitch track's score, the salience's gain, and the cost that
    ``ContourSearch.cost_in_free_time`` gives. The three count alike.
    """
    by_order = (1 - order_cost).clamp(min=0)
    return (by_pitch + gain + by_order) / 3
