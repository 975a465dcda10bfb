"""Whether the best match is more than chance would give.

Any two chants are alike, and few dance tunes are, so no fixed score can tell. The melodies some way
down a query's own ranking show what chance gives in this collection. Members that are recordings
have a chance level of their own, and ``Levels.score_of`` puts them on the scale of the melodies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.audio.kinds import is_lone_singer
from wavefolk_torch.audio.recording import Query, Recording
from wavefolk_torch.audio.search.box import CHANCE_SCORE, TELLING_SCORE
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Scores, calibration_of

_CHANCE_RANK = 30  # beyond the relatives of most tunes
_FEWEST = 6  # melodies that can show a chance level
_USUAL_CHANCE, _LEAST_CHANCE = 0.25, 0.1
_SAME = 0.95  # a score that is no chance, however many melodies have it
_QUOTED_NOTES = 14
_HEARD_LEAD, _SUNG_LEAD = 0.165, 0.23  # from `python -m benchmarks.humming`
_FRAGMENT_NOTES = range(12, 21)
_FRAGMENT_SHARE = 0.8  # a fragment needs this share of the lead that a whole melody needs
_USUAL_NOTES, _MANY_NOTES = 50, 100
_LENGTH_POWER = 0.35  # how fast the lead that luck gives falls as a query grows
_SPREADS = 4  # the lead that an unknown model needs, in leads of its tenth score


class Levels(NamedTuple):
    """What the scores of one query mean in one collection."""

    chance: float  # what an unrelated melody may well score
    telling: float  # the least that is not weak
    lowest: float = 0.0  # the ends of the scale
    highest: float = 1.0

    def score_of(self, score_in_box: float) -> float:
        """Give a recording the score of a melody that leads chance by as much as it does."""
        own = self.lowest, min(self.chance, self.telling), self.telling, self.highest
        return float(np.interp(score_in_box, (0, CHANCE_SCORE, TELLING_SCORE, 1), own))


BOX_LEVELS = Levels(CHANCE_SCORE, TELLING_SCORE)  # where all members are recordings


def evidence(scores: Scores, by_family: Tensor) -> Tensor:
    """``[queries]``: the winner's lead over chance in a vote, or else its similarity.

    The lead is the margin over the runner-up, divided by the square root of all the votes.
    """
    if scores.votes is None:
        return by_family.amax(1)
    first, second = pad(scores.votes, (0, 1)).topk(2).values.unbind(1)
    return (first - second) / scores.votes.sum(1).clamp(min=1e-12).sqrt()


def weak_predictions(
    scores: Scores, by_family: Tensor, queries: Sequence[Query], references: Corpus, model: object
) -> list[bool]:
    """For each query, whether the evidence for its winning family is weak."""
    strengths = evidence(scores, by_family).tolist()
    if scores.votes is not None:
        limit = calibration_of(model).weak_below
        return [limit is not None and strength < limit for strength in strengths]
    is_labelled = torch.from_numpy(references.labels >= 0)
    nearest = scores.similarity.masked_fill(~is_labelled, -torch.inf).argmax(1).tolist()
    return [
        is_weak_for_sound(row, query, best)
        if isinstance(query, Recording)
        else is_weak_for_notes(row, query, references[i], model, best)
        for row, query, i, best in zip(scores.similarity, queries, nearest, strengths, strict=True)
    ]


def is_weak_for_notes(
    similarity: Tensor, query: Melody, match: Melody, model: object, best: float | None = None
) -> bool:
    """Whether ``match`` may be chance. ``best`` is its score, if that is not the highest."""
    ranked = ranked_scores(similarity, best)
    return ranked[0] < levels_for_notes(ranked, query, match, model).telling


def is_weak_for_sound(similarity: Tensor, recording: Recording, best: float | None = None) -> bool:
    """Whether the best match of a recording may be chance."""
    ranked = ranked_scores(similarity, best)
    return ranked[0] < levels_for_sound(ranked, recording).telling


def levels_for_notes(ranked: list[float], query: Melody, match: Melody, model: object) -> Levels:
    """Read the levels from a model's ``ranked`` scores, of which the first is that of ``match``."""
    stated, best, chance = calibration_of(model), ranked[0], _chance(ranked)
    if stated.weak_lead is not None:
        # A short query leads more by luck.
        needed = stated.weak_lead * (_USUAL_NOTES / min(len(query), _MANY_NOTES)) ** _LENGTH_POWER
        needed *= _FRAGMENT_SHARE if len(query) in _FRAGMENT_NOTES else 1
        telling = max(min(chance + needed, _SAME), stated.weak_below or 0)
        telling = min(telling, best) if is_quotation(query, match) else telling
    elif stated.weak_below is not None and not stated.votes:
        telling = stated.weak_below
    elif len(ranked) >= _FEWEST:
        # The scale of these scores is unknown, so the lead is held against the spread behind it.
        telling = chance + _SPREADS * (_at_rank(ranked, _CHANCE_RANK // 3) - chance)
    else:
        chance, telling = ranked[-1], best  # nothing speaks against the best
    return Levels(chance, telling, min(ranked[-1], chance, 0), max(best, telling, 1))


def levels_for_sound(ranked: list[float], recording: Recording) -> Levels:
    """Read the levels from a recording's ``ranked`` scores, which have a scale of their own."""
    chance = _chance(ranked)
    needed = _SUNG_LEAD if is_lone_singer(recording.frames) else _HEARD_LEAD
    # Where many instruments play, all scores are low, and so is the lead that chance gives.
    telling = chance + needed * math.sqrt(max(chance, _LEAST_CHANCE))
    return Levels(chance, telling, highest=max(telling, 1))


def ranked_scores(similarity: Tensor, best: float | None = None) -> list[float]:
    """The highest scores in descending order, with ``best`` in place of the first."""
    ranked = similarity.topk(min(3 * _CHANCE_RANK, len(similarity))).values.tolist()
    return ranked if best is None else [best, *ranked[1:]]


def _chance(ranked: list[float]) -> float:
    return _at_rank(ranked, _CHANCE_RANK) if len(ranked) >= _FEWEST else _USUAL_CHANCE


def is_quotation(query: Melody, match: Melody) -> bool:
    """Whether a query of some length and variety stands in the match step for step, in any key.

    Its score can still be middling, since a fragment ends where the whole tune goes on.
    """
    ours, theirs = (np.diff(melody.pitch).astype(np.int8) for melody in (query, match))
    is_telling = len(query) >= _QUOTED_NOTES and 2 * np.count_nonzero(ours) >= _QUOTED_NOTES
    return bool(is_telling) and ours.tobytes() in theirs.tobytes()


def _at_rank(ranked: list[float], rank: int) -> float:
    """In a small collection, ranks shrink so that the chance level is halfway down."""
    return ranked[round(min(rank - 1, rank / _CHANCE_RANK * len(ranked) / 2))]
