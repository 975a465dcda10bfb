"""Differences between models on the same queries, with intervals and p-values.

The queries of a family stand or fall together, so what is resampled is whole families, in two ways.

- Random halves of the families. This is the permutation test in which two models swap their answers
  family by family, turned into an interval. It holds even if few families differ at all.
- The jackknife, which leaves out one family at a time, with Student's t. It holds better where a
  few large families sway the mean.

The more cautious of the two counts. ``benchmarks/coverage.py`` checks the outcome on real data.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, check_choice
from wavefolk_torch.evaluation.metrics import Floats, wilson_interval

if TYPE_CHECKING:
    from wavefolk_torch.evaluation.run import Evaluation

MEASURES = ("accuracy", "map")

_ALPHA = 0.05
_RESAMPLES = 20_000  # at least; many comparisons need more, to reach further into the tails
_RESAMPLES_PER_PAIR, _MAX_RESAMPLES = 1000, 400_000


@dataclass(frozen=True)
class Outcomes:
    """How one run of a model did on each query. A query is known by its id and its family."""

    correct: Mapping[tuple[str, str], bool]
    average_precision: Mapping[tuple[str, str], float] | None  # a grid has none

    @classmethod
    def of(
        cls, answers: Sequence[tuple[str, str, str]], average_precision: Sequence[float]
    ) -> "Outcomes":
        """Take each query's id, family and predicted family, and if known its average precision."""
        queries = [(id, family) for id, family, _ in answers]
        correct = [family == predicted for _, family, predicted in answers]
        return cls(
            dict(zip(queries, correct, strict=True)),
            dict(zip(queries, average_precision, strict=True)) if average_precision else None,
        )


@dataclass(frozen=True)
class Comparison:
    """The outcome of ``compare_models``. Intervals are at 95%.

    Attributes:
        scores: For each model and measure: ``model``, ``measure``, ``runs``, ``mean``, ``low``,
            ``high``, and ``sd``, the standard deviation over the runs if there are several.
        differences: For each pair and measure: ``first``, ``second``, ``measure``, ``difference``
            (first minus second), ``low``, ``high`` and ``p``. Then the same with regard to the
            number of pairs: ``corrected_low``, ``corrected_high`` (Bonferroni) and ``corrected_p``
            (Holm).
        n_queries: The number of queries, which every model answered.
        n_families: The number of their families.
    """

    scores: list[dict[str, Any]]
    differences: list[dict[str, Any]]
    n_queries: int
    n_families: int


def compare_models(
    results: Mapping[str, "Evaluation | Sequence[Evaluation]"], *, against: str | None = None
) -> Comparison:
    """Compare the accuracy and the MAP of models that were evaluated on the same queries.

    Args:
        results: By the model's name, what ``evaluate`` gave: one result, or one for each seed.
        against: Compare only this model with each other one, and not every pair.
    """

    def outcomes_of(result: "Evaluation") -> Outcomes:
        answers = [(answer.id, answer.family, answer.predicted) for answer in result.predictions]
        return Outcomes.of(answers, result.average_precision)

    runs = {
        name: [
            outcomes_of(result) for result in (given if isinstance(given, Sequence) else [given])
        ]
        for name, given in results.items()
    }
    return compare_runs(runs, against)


def compare_runs(runs: Mapping[str, Sequence[Outcomes]], against: str | None = None) -> Comparison:
    """Compare models as ``compare_models`` does, from the outcomes of each model's runs."""
    if against is not None:
        check_choice("against", against, list(runs))
    queries = _common_queries(runs)
    families = np.unique([family for _, family in queries], return_inverse=True)[1]
    scores, differences = [], []
    for measure in MEASURES:
        values = {  # each [runs, queries]
            name: table
            for name, some in runs.items()
            if (table := _values_by_query(some, measure, queries)) is not None
        }
        if not values:
            continue
        pairs = [
            (second, first) if second == against else (first, second)
            for first, second in combinations(values, 2)
            if against in (None, first, second)
        ]
        means = {name: table.mean(0) for name, table in values.items()}
        count = min(max(_RESAMPLES, _RESAMPLES_PER_PAIR * len(pairs)), _MAX_RESAMPLES)
        resampled = partial(
            resampled_means, families=families, draws=_draw_resamples(families, count)
        )
        scores += [
            _score_row(name, measure, values[name], resampled(means[name])) for name in values
        ]
        found: list[dict[str, Any]] = [
            {"first": first, "second": second, "measure": measure}
            | {"difference": float(np.mean(means[first] - means[second]))}
            | _test_difference(resampled(means[first] - means[second]), len(pairs))
            for first, second in pairs
        ]
        for row, corrected in zip(found, holm([row["p"] for row in found]), strict=True):
            differences.append(row | {"corrected_p": corrected})
    return Comparison(scores, differences, len(queries), int(families.max()) + 1)


class _Draws(NamedTuple):
    """The random part of the resampling. It is seeded, so that a table can be made again."""

    kept: NDArray[np.uint8]  # [groups of 8 families, count]: a bit for each family that is kept
    sizes: Floats  # [count]: the queries that are kept
    student: Floats  # [count]


def _draw_resamples(families: NDArray[np.intp], count: int) -> _Draws:
    sizes, random = np.bincount(families), np.random.default_rng(0)
    kept = random.integers(256, size=(math.ceil(len(sizes) / 8), count), dtype=np.uint8)
    student = random.standard_t(max(len(sizes) - 1, 1), count)
    return _Draws(kept, _sum_of_kept(sizes.astype(float), kept), student)


def _sum_of_kept(totals: Floats, kept: NDArray[np.uint8]) -> Floats:
    """Sum ``totals`` ``[families]`` over the families that each resample keeps: ``[count]``."""
    # Each byte of ``kept`` looks up the sum over the eight families of its bits.
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0)  # [8, 256]
    tables = np.pad(totals, (0, -len(totals) % 8)).reshape(-1, 8) @ bits
    return sum((table[byte] for table, byte in zip(tables, kept, strict=True)), np.zeros(1))


def resampled_means(values: Floats, families: NDArray[np.intp], draws: _Draws) -> Floats:
    """Give what the mean of ``values`` ``[queries]`` might have been, both ways: ``[2, count]``.

    Where no family is left to tell, it is NaN.
    """
    totals = np.bincount(families, weights=values).astype(np.float64)
    sizes, mean = np.bincount(families), values.mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        halves = _sum_of_kept(totals, draws.kept) / draws.sizes
        without_one = (totals.sum() - totals) / (sizes.sum() - sizes)
    error = np.sqrt((len(sizes) - 1) * np.mean((without_one - mean) ** 2))
    return np.stack([halves, mean + error * draws.student])


def interval(resampled: Floats, alpha: float, lowest: float = -1.0) -> tuple[float, float]:
    """Find the span of the central ``1 - alpha`` of both rows. A NaN could lie anywhere."""
    low = np.quantile(np.nan_to_num(resampled, nan=lowest), alpha / 2, axis=1, method="lower")
    high = np.quantile(np.nan_to_num(resampled, nan=1.0), 1 - alpha / 2, axis=1, method="higher")
    return max(float(low.min()), lowest), min(float(high.max()), 1.0)


def holm(p_values: Sequence[float]) -> list[float]:
    """Correct p-values by Holm's method, for the chance that any true null is rejected."""
    corrected, highest = [0.0] * len(p_values), 0.0
    for rank, which in enumerate(np.argsort(p_values, kind="stable")):
        highest = max(highest, (len(p_values) - rank) * p_values[which])
        corrected[which] = min(highest, 1.0)
    return corrected


def _test_difference(differences: Floats, pairs: int) -> dict[str, float]:
    """Give the interval and the p-value of a resampled difference, one of ``pairs`` tested."""
    differences = differences.round(12)  # equal means are equal, in whatever order they were summed
    not_above, not_below = np.sum(~(differences > 0), axis=1), np.sum(~(differences < 0), axis=1)
    in_tail = int(np.minimum(not_above, not_below).max())
    low, high = interval(differences, _ALPHA)
    corrected_low, corrected_high = interval(differences, _ALPHA / pairs)
    return {
        "low": low,
        "high": high,
        "p": min(2 * (in_tail + 1) / (differences.shape[1] + 1), 1.0),
        "corrected_low": corrected_low,
        "corrected_high": corrected_high,
    }


def _score_row(name: str, measure: str, values: Floats, resampled: Floats) -> dict[str, Any]:
    """Make a row of ``Comparison.scores`` from a model's ``values`` ``[runs, queries]``."""
    mean, (low, high) = float(values.mean()), interval(resampled, _ALPHA, lowest=0.0)
    if measure == "accuracy":  # near 1, there are too few errors to resample
        binomial = wilson_interval(mean, values.shape[1])
        low, high = min(low, binomial[0]), max(high, binomial[1])
    return {
        "model": name,
        "measure": measure,
        "runs": len(values),
        "mean": mean,
        "sd": float(values.mean(1).std(ddof=1)) if len(values) > 1 else None,
        "low": low,
        "high": high,
    }


def _common_queries(runs: Mapping[str, Sequence[Outcomes]]) -> list[tuple[str, str]]:
    """List the queries, which must be the same in every run."""
    if not runs or not all(runs.values()):
        raise DataError("a comparison needs a model, and a result for each model")
    first = next(iter(runs))
    queries = runs[first][0].correct.keys()
    for name, some in runs.items():
        for run in some:
            if unpaired := queries ^ run.correct.keys():
                raise DataError(
                    f"{first} and {name} differ in {len(unpaired):,} queries or labels, "
                    "so they cannot be paired"
                )
    return sorted(queries)


def _values_by_query(
    runs: Sequence[Outcomes], measure: str, queries: list[tuple[str, str]]
) -> Floats | None:
    """Gather a measure as ``[runs, queries]``, or ``None`` if a run lacks it."""
    tables = [run.correct if measure == "accuracy" else run.average_precision for run in runs]
    rows = [[float(table[query]) for query in queries] for table in tables if table is not None]
    return np.array(rows) if len(rows) == len(runs) else None
