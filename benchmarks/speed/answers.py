"""What two versions must agree on, as plain data, and whether they do."""

from collections.abc import Mapping, Sequence
from typing import Any

_FIGURES = ("accuracy", "best_accuracy", "nested_accuracy", "map")
# ``passages`` stores its features in steps. A tie that is rounded the other way moves a score.
_SCORE_TOLERANCE = 0.005

Scores = dict[str, float]  # by the id of the match, the best first


def figures(metrics: Mapping[str, Any]) -> list[float]:
    return [round(metrics[name], 4) for name in _FIGURES if metrics.get(name)]


def ranking(matches: Sequence[Mapping[str, Any]]) -> Scores | list[str]:
    """The scores of a search. With sound, only the ids, since those scores have changed scale."""
    parts = (part for match in matches for part in (match, *match.get("passages", ())))
    if any("seconds" in part for part in parts):
        return [match["id"] for match in matches]
    return {match["id"]: float(match["score"]) for match in matches}


def agree(ours: Any, theirs: Any) -> bool:
    """Answers must be equal, but for small differences among ``Scores``."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return len(ours) == len(theirs) and _is_near(ours, theirs) and _is_near(theirs, ours)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(agree, ours, theirs))
    return ours == theirs


def _is_near(ours: Scores, theirs: Scores) -> bool:
    """Matches that all but tie may change places, also with one just beyond the last."""
    last = min(theirs.values(), default=0.0)
    return all(
        max(abs(score - at_its_rank), abs(score - theirs.get(id, last))) <= _SCORE_TOLERANCE
        for (id, score), at_its_rank in zip(ours.items(), theirs.values(), strict=True)
    )
