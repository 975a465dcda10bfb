"""Whether the best match is more than chance would give.

Any two chants are alike, and few dance tunes are, so no fixed score can tell. The melodies some way
down a query's own ranking show what chance gives in this collection.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.audio.kinds import is_lone_singer
from wavefolk_torch.audio.recording import Query, Recording
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Scores, calibration_of

_CHANCE_RANK = 30  # beyond the relatives of most tunes
_FEWEST = 6  # melodies that can show a chance level
_USUAL_CHANCE, _LEAST_CHANCE = 0.25, 0.1
_SAME = 0.95  # a score that is no chance, however many melodies have it
_QUOTED_NOTES = 14
_HEARD_LEAD, _SUNG_LEAD = 0.165, 0.23  # from `python -m benchmarks.humming`
_FRAGMENT_NOTES = range(12, 21)
_FRAGMENT_SHARE = 0.8  # of the lead that a whole melody needs: the limit was set on those
_USUAL_NOTES, _MANY_NOTES = 50, 100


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


def lead(ranked: list[float], notes: int) -> float:
    """How far the first of some scores is above chance. A short query leads more by luck."""
    return _over_chance(ranked) * (min(notes, _MANY_NOTES) / _USUAL_NOTES) ** 0.35


def is_weak_for_notes(
    similarity: Tensor, query: Melody, match: Melody, model: object, best: float | None = None
) -> bool:
    """Whether ``match`` may be chance. ``best`` is its score, if that is not the highest."""
    ranked = _ranked(similarity, best)
    stated = calibration_of(model)
    if stated.weak_lead is not None:
        if is_quotation(query, match):
            return False
        is_low = ranked[0] < (stated.weak_below or 0)
        needed = stated.weak_lead * (_FRAGMENT_SHARE if len(query) in _FRAGMENT_NOTES else 1)
        return is_low or (ranked[0] < _SAME and lead(ranked, len(query)) < needed)
    if stated.weak_below is not None and not stated.votes:
        return ranked[0] < stated.weak_below
    # The scale of these scores is unknown, so the lead is held against the spread behind it.
    near, chance = _at_rank(ranked, _CHANCE_RANK // 3), _at_rank(ranked, _CHANCE_RANK)
    return len(ranked) >= _FEWEST and ranked[0] - chance < 4 * (near - chance)


def is_weak_for_sound(similarity: Tensor, recording: Recording, best: float | None = None) -> bool:
    """Whether the best match of a recording may be chance. Its scores have a scale of their own."""
    ranked = _ranked(similarity, best)
    over_chance = _over_chance(ranked)
    # In a thick sound all scores are low, and so is the lead that chance gives.
    heard_lead = over_chance / math.sqrt(max(ranked[0] - over_chance, _LEAST_CHANCE))
    return heard_lead < (_SUNG_LEAD if is_lone_singer(recording.frames) else _HEARD_LEAD)


def is_weak_in_box(score: float) -> bool:
    """Whether a match that is a recording may be chance. Its score already allows for that."""
    return score < 0.5


def _ranked(similarity: Tensor, best: float | None) -> list[float]:
    """The highest scores in descending order, with ``best`` in place of the first."""
    ranked = similarity.topk(min(3 * _CHANCE_RANK, len(similarity))).values.tolist()
    return ranked if best is None else [best, *ranked[1:]]


def _over_chance(ranked: list[float]) -> float:
    chance = _at_rank(ranked, _CHANCE_RANK) if len(ranked) >= _FEWEST else _USUAL_CHANCE
    return ranked[0] - chance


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
