"""Differences between models on the same queries, with intervals and p-values.

Each query's outcomes are paired, and ``intervals.py`` resamples their differences by family. Only
models that faced the same task can be paired: the same queries, protocol and folds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from wavefolk_torch.errors import DataError, check_choice
from wavefolk_torch.evaluation import intervals
from wavefolk_torch.evaluation.intervals import ALPHA, interval
from wavefolk_torch.evaluation.metrics import Floats

if TYPE_CHECKING:
    from wavefolk_torch.evaluation.run import Evaluation

MEASURES = ("accuracy", "map")

_UNEXPANDED = "map_without_expansion"  # a further measure, of models that differ in their expansion
# Many comparisons need more resamples than one interval does, to reach further into the tails.
_RESAMPLES_PER_PAIR, _MAX_RESAMPLES = 1000, 400_000


@dataclass(frozen=True)
class Outcomes:
    """How one run of a model did on each query. A query is known by its id and its family."""

    correct: Mapping[tuple[str, str], bool]
    average_precision: Mapping[tuple[str, str], float] | None  # a grid has none
    without_expansion: Mapping[tuple[str, str], float] | None = None  # the same, before expansion
    expansion: int = 0
    protocol: str = "leave_one_out"  # with the folds, if there are any

    @classmethod
    def of(
        cls,
        answers: Sequence[tuple[str, str, str]],
        average_precision: Sequence[float],
        without_expansion: Sequence[float],
        metrics: Mapping[str, Any],
    ) -> "Outcomes":
        """Take each query's id, family and predicted family, and what else is known of the run."""
        queries = [(id, family) for id, family, _ in answers]
        correct = [family == predicted for _, family, predicted in answers]
        folds = f" folds={len(metrics['folds'])}" if "folds" in metrics else ""

        def by_query(values: Sequence[float]) -> dict[tuple[str, str], float] | None:
            return dict(zip(queries, values, strict=True)) if values else None

        return cls(
            dict(zip(queries, correct, strict=True)),
            by_query(average_precision),
            by_query(without_expansion),
            metrics.get("expansion", 0),
            metrics["protocol"] + folds,
        )

    def values(self, measure: str) -> Mapping[tuple[str, str], float] | None:
        """Give each query's part in a measure, if that is known."""
        if measure == "accuracy":
            return self.correct
        return self.without_expansion if measure == _UNEXPANDED else self.average_precision


@dataclass(frozen=True)
class Comparison:
    """The outcome of ``compare_models``. Intervals are at 95%.

    Attributes:
        scores: For each model and measure: ``model``, ``expansion``, ``measure``, ``runs``,
            ``mean``, ``low``, ``high``, and ``sd``, the standard deviation over the runs if there
            are several. The measures are ``accuracy`` and ``map``, and where the models differ in
            their query expansion, also ``map_without_expansion``.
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
        precision = result.average_precision, result.precision_without_expansion
        return Outcomes.of(answers, *precision, result.metrics)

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
    family_names = [family for _, family in queries]
    families = np.unique(family_names, return_inverse=True)[1]
    expansions = {name: some[0].expansion for name, some in runs.items()}
    scores, differences = [], []
    for measure in (*MEASURES, _UNEXPANDED) if len(set(expansions.values())) > 1 else MEASURES:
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
        count = min(max(intervals.RESAMPLES, _RESAMPLES_PER_PAIR * len(pairs)), _MAX_RESAMPLES)
        scores += [
            {"model": name, "expansion": expansions[name]} | _score(measure, table, family_names)
            for name, table in values.items()
        ]
        found: list[dict[str, Any]] = []
        for first, second in pairs:
            by_query = means[first] - means[second]
            found.append(
                {"first": first, "second": second, "measure": measure}
                | {"difference": float(by_query.mean())}
                | _test_difference(intervals.resampled_means(by_query, families, count), len(pairs))
            )
        for row, corrected in zip(found, holm([row["p"] for row in found]), strict=True):
            differences.append(row | {"corrected_p": corrected})
    return Comparison(scores, differences, len(queries), int(families.max()) + 1)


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
    low, high = interval(differences, ALPHA)
    corrected_low, corrected_high = interval(differences, ALPHA / pairs)
    return {
        "low": low,
        "high": high,
        "p": min(2 * (in_tail + 1) / (differences.shape[1] + 1), 1.0),
        "corrected_low": corrected_low,
        "corrected_high": corrected_high,
    }


def _score(measure: str, values: Floats, families: Sequence[str]) -> dict[str, Any]:
    """Sum up a model's ``values`` ``[runs, queries]`` for ``Comparison.scores``."""
    interval_of = intervals.accuracy_interval if measure == "accuracy" else intervals.mean_interval
    low, high = interval_of(values.mean(0), families)
    return {
        "measure": measure,
        "runs": len(values),
        "mean": float(values.mean()),
        "sd": float(values.mean(1).std(ddof=1)) if len(values) > 1 else None,
        "low": low,
        "high": high,
    }


def check_paired(first: tuple[object, Outcomes], second: tuple[object, Outcomes]) -> None:
    """Raise unless two runs, each given with its name, faced the same task."""
    (name, run), (other_name, other) = first, second
    if run.protocol != other.protocol:
        raise DataError(
            f"{name} has protocol={run.protocol} and {other_name} has protocol={other.protocol}. "
            "One task is easier than the other, so they cannot be compared; run both alike"
        )
    if unpaired := run.correct.keys() ^ other.correct.keys():
        raise DataError(
            f"{name} and {other_name} differ in {len(unpaired):,} queries or labels, "
            "so they cannot be paired"
        )


def _common_queries(runs: Mapping[str, Sequence[Outcomes]]) -> list[tuple[str, str]]:
    """List the queries, which must be the same in every run."""
    if not runs or not all(runs.values()):
        raise DataError("a comparison needs a model, and a result for each model")
    first, *others = ((name, run) for name, some in runs.items() for run in some)
    for other in others:
        check_paired(first, other)
    return sorted(first[1].correct)


def _values_by_query(
    runs: Sequence[Outcomes], measure: str, queries: list[tuple[str, str]]
) -> Floats | None:
    """Gather a measure as ``[runs, queries]``, or ``None`` if a run lacks it."""
    tables = [run.values(measure) for run in runs]
    rows = [[float(table[query]) for query in queries] for table in tables if table is not None]
    return np.array(rows) if len(rows) == len(runs) else None
