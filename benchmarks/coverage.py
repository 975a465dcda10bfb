"""How often the 95% intervals of ``wavefolk compare`` hold the true value.

Dev stands for the population. Each trial draws families from it with replacement, and takes real
models' outcomes on their queries, so the simulation has the skew and the family sizes of real data.
"""

import argparse

import numpy as np

from benchmarks.common import print_table, split
from wavefolk_torch import PaperModel, evaluate
from wavefolk_torch.evaluation import intervals
from wavefolk_torch.evaluation.comparison import MEASURES, Comparison, Outcomes, compare_runs

_MODELS = {
    "scale 0": PaperModel(scale=0),
    "scale 1": PaperModel(scale=1),
    "scale 2": PaperModel(scale=2),
}

_Outcomes = dict[str, list[tuple[bool, float]]]  # by family: each query's correctness and precision


def outcomes_of(model: PaperModel) -> _Outcomes:
    result, outcomes = evaluate(model, split("dev")), {}
    for answer, precision in zip(result.predictions, result.average_precision, strict=True):
        outcomes.setdefault(answer.family, []).append(
            (answer.family == answer.predicted, precision)
        )
    return outcomes


def compared(models: dict[str, _Outcomes], families: list[str]) -> Comparison:
    """A family that is drawn twice counts as two."""
    runs = {}
    for name, outcomes in models.items():
        queries = {
            (str(member), str(draw)): outcome
            for draw, family in enumerate(families)
            for member, outcome in enumerate(outcomes[family])
        }
        correct, precision = ({key: q[field] for key, q in queries.items()} for field in (0, 1))
        runs[name] = [Outcomes(correct, precision)]
    return compare_runs(runs)


def coverage(trial: Comparison, truth: Comparison, measure: str) -> list[float]:
    """Of the models' own intervals, of single differences, and of all corrected ones together."""
    own = [
        row["low"] <= true["mean"] <= row["high"]
        for row, true in zip(trial.scores, truth.scores, strict=True)
        if row["measure"] == measure
    ]
    pairs = [
        (row, true["difference"])
        for row, true in zip(trial.differences, truth.differences, strict=True)
        if row["measure"] == measure
    ]
    single = [row["low"] <= true <= row["high"] for row, true in pairs]
    together = all(row["corrected_low"] <= true <= row["corrected_high"] for row, true in pairs)
    return [np.mean(own), np.mean(single), together]


def main(args: argparse.Namespace) -> None:
    intervals.RESAMPLES = 4000  # thousands of comparisons are made
    models = {name: outcomes_of(model) for name, model in _MODELS.items()}
    population = list(next(iter(models.values())))
    truth, random, rows = compared(models, population), np.random.default_rng(0), []
    for size in args.families:
        trials = [compared(models, random.choice(population, size)) for _ in range(args.trials)]
        for measure in MEASURES:
            shares = np.mean([coverage(trial, truth, measure) for trial in trials], axis=0)
            named = zip(("a model", "a difference", "all corrected"), shares, strict=True)
            rows.append({"families": size, "measure": measure} | {k: f"{v:.3f}" for k, v in named})
    print_table(rows)


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--families", type=int, nargs="+", default=[26, 100])
    options.add_argument("--trials", type=int, default=400)
    main(options.parse_args())
