"""How well the melodies fit each window of a tape.

A window is two steps long, and one begins at every step. Scanning all melodies is most of the work,
so only every second window does it. One in between tries the best melodies of its two neighbours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.kinds import Kind, kind_of
from wavefolk_torch.matching.tape.tunes import Tunes

STEP = 6.4  # seconds: a whole number of frames

_SHORTEST = 1.5  # seconds; less at the end of a tape is not looked at
_KEPT = 8  # of the best melodies of a window, that the next scanned one tries too
_SHARED = 16  # that a window in between takes from each neighbour
_CHANCE_RANK = 30  # on a window's own shortlist
_SHARED_CHANCE_RANK = 12  # on one that was chosen for other windows, and so scores lower
_FEWEST = 6  # melodies that can show a chance level
_USUAL_CHANCE = 0.35


@dataclass(frozen=True)
class Window:
    start: float  # seconds
    end: float
    kinds: tuple[Kind, ...]  # of its steps
    scores: dict[int, float] = field(default_factory=dict)  # of its shortlist, best first
    chance: float = 0.0  # the score that a melody reaches by chance
    chance_gain: float = 0.0  # the same for the gain of salience alone

    def lead(self, melody: int) -> float:
        return max(self.scores.get(melody, 0) - self.chance, 0)

    def best(self, count: int) -> list[int]:
        return list(self.scores)[:count]


class WindowScorer:
    """It is given a tape bit by bit, and keeps the ``windows`` so far."""

    def __init__(self, tunes: Tunes) -> None:
        self.tunes = tunes
        self.windows: list[Window] = []

    def score_new(self, frames: Frames, is_last: bool = False) -> None:
        """``frames`` reach back at least a step before the end of the last window."""
        start = self.windows[-1].end if self.windows else frames.start
        while frames.end - start >= (_SHORTEST if is_last else 2 * STEP):
            window = self._scanned(frames.between(start, start + 2 * STEP))
            if self.windows:
                around = frames.between(start - STEP, start + STEP)
                self.windows.append(self._between(self.windows[-1], window, around))
            self.windows.append(window)
            start = window.end

    def forget_before(self, seconds: float) -> None:
        self.windows = [window for window in self.windows if window.start >= seconds]

    def _scanned(self, frames: Frames) -> Window:
        middle = (frames.start + frames.end) / 2
        steps = frames.between(frames.start, middle), frames.between(middle, frames.end)
        kinds = tuple(map(kind_of, steps if frames.seconds > STEP else [frames]))
        if "music" not in kinds:
            return Window(frames.start, frames.end, kinds)
        kept = self.windows[-1].best(_KEPT) if self.windows else []
        return self._scored(frames, kinds, self.tunes.shortlist(frames) + kept, _CHANCE_RANK)

    def _between(self, before: Window, after: Window, frames: Frames) -> Window:
        kinds = before.kinds[-1], after.kinds[0]
        if "music" not in kinds:
            return Window(frames.start, frames.end, kinds)
        melodies = before.best(_SHARED) + after.best(_SHARED)
        return self._scored(frames, kinds, melodies, _SHARED_CHANCE_RANK)

    def _scored(
        self, frames: Frames, kinds: tuple[Kind, ...], melodies: Sequence[int], chance_rank: int
    ) -> Window:
        melodies = sorted(set(melodies))
        scores, gains = self.tunes.scores(frames, melodies)
        ranked = sorted(zip(melodies, scores.tolist(), strict=True), key=lambda pair: -pair[1])
        chances = _chance(scores, chance_rank), _chance(gains, chance_rank)
        return Window(frames.start, frames.end, kinds, dict(ranked), *chances)


def _chance(scores: Tensor, rank: int) -> float:
    """In a small collection it is halfway down."""
    if len(scores) < _FEWEST:
        return _USUAL_CHANCE
    return float(scores.sort(descending=True).values[min(rank - 1, len(scores) // 2)])
