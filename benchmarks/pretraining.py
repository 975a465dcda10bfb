"""What training without labels reaches on dev, and what it gains as the start of one with labels.

For each seed, ``embedding`` is trained on the unlabelled split with its default settings. Then it
is trained on a tenth of train's families and on all of them, each from random weights and from
those. The four trainings with labels are equally long.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import compress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from benchmarks.common import describe_machine, parser, print_table, split
from wavefolk_torch import Archive, Corpus, EmbeddingModel, evaluate, train_model
from wavefolk_torch.evaluation.leaks import TrainingOverlapWarning

Figures = tuple[float, float, float]  # accuracy, MAP, and the training's CPU time in minutes


def a_tenth(corpus: Corpus, seed: int) -> Corpus:
    """Draw a tenth of the families, with all their melodies."""
    count = len(corpus.families)
    chosen = np.random.default_rng(seed).choice(count, count // 10, replace=False)
    return Corpus(compress(corpus, np.isin(corpus.labels, chosen)))


def trainings(
    seed: int, length: dict[str, Any], device: torch.device
) -> Iterator[tuple[str, str, Figures]]:
    """Yield the labels, the start and the figures of each of one seed's five trainings."""
    train, dev = split("train"), split("dev")

    def measure(model: EmbeddingModel, corpus: Corpus, init_from: Path | None) -> Figures:
        start = time.process_time()
        train_model(model, corpus, device=device, init_from=init_from)
        minutes = (time.process_time() - start) / 60
        metrics = evaluate(model, dev, device=device).metrics
        return metrics["accuracy"], metrics["map"], minutes

    with TemporaryDirectory() as folder:
        pretrained, checkpoint = EmbeddingModel(seed=seed), Path(folder, "pretrained.pt")
        yield "none", "random", measure(pretrained, split("unlabelled"), None)
        Archive(train[:1], pretrained, device=device).save(checkpoint)
        for labels, corpus in (("a tenth", a_tenth(train, seed)), ("all", train)):
            for start, init_from in (("random", None), ("pretrained", checkpoint)):
                yield labels, start, measure(EmbeddingModel(seed=seed, **length), corpus, init_from)


def mean_and_range(values: tuple[float, ...]) -> str:
    return f"{np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})"


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options.add_argument("--epochs", type=int, default=2, help="of a training with labels (2)")
    options.add_argument("--steps", type=int, default=100, help="in each of those epochs (100)")
    given = options.parse_args()
    describe_machine(given.device)
    # A few dev melodies have the same notes as one of another split, as README.md says.
    warnings.simplefilter("ignore", TrainingOverlapWarning)

    length, runs = {"epochs": given.epochs, "steps": given.steps}, defaultdict(list)
    for seed in given.seeds:
        for labels, start, figures in trainings(seed, length, given.device):
            runs[labels, start].append(figures)
            measured = "{:.4f} / {:.4f} in {:.2f} min".format(*figures)
            print(f"seed {seed}, labels: {labels}, start: {start}: {measured}", flush=True)

    rows = []
    for (labels, start), of_seeds in runs.items():
        accuracy, ranking, minutes = zip(*of_seeds, strict=True)
        rows.append(
            {
                "Labels": labels,
                "Start": start,
                "Accuracy": mean_and_range(accuracy),
                "MAP": mean_and_range(ranking),
                "CPU time (min)": f"{np.mean(minutes):.1f}",
            }
        )
    print()
    print_table(rows)
