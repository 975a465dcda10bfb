"""Scoring a singer of chant, or of any melody whose score does not say how long a note is held.

Warping trusts the written rhythm, which chant lacks. So its score counts for less than with a hum,
and the mere order of the pitches gets a say.
"""

from torch import Tensor

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import is_lone_singer
from wavefolk_torch.matching.passages.features import has_rhythm
from wavefolk_torch.melody import Melody


def seems_in_free_time(frames: Frames, best_match: Melody) -> bool:
    """Whether one singer is best matched by a melody whose notes are all equally long.

    That match decides for all, so that melodies with and without rhythm stay comparable.
    """
    return is_lone_singer(frames) and not has_rhythm(best_match)


def scores_in_free_time(by_contour: Tensor, by_order: Tensor, gain: Tensor) -> Tensor:
    """The warped pitch track, the order of the pitches, and the salience count alike."""
    return (by_contour + by_order + gain.clamp(0, 1)) / 3
