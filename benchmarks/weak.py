"""How well the rule for weak evidence tells a missing family from a known one.

Each melody is a query twice: with its relatives in the collection, and with its family taken out.
"""

import argparse
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks.common import models, parser, print_table, split
from wavefolk_torch import Corpus, load_meertens
from wavefolk_torch.collection.classifier import evidence
from wavefolk_torch.evaluation.protocols import split_corpus
from wavefolk_torch.evaluation.run import score_held_out
from wavefolk_torch.model import choose_family, family_scores


def answers(model: Any, corpus: Corpus, groups: NDArray[np.int64]) -> tuple[NDArray[Any], ...]:
    """Each melody's evidence, and whether its answer is right, with its group left out."""
    batches = [
        (evidence(scores, family_scores(scores, corpus)), choose_family(scores, corpus))
        for _, scores in score_held_out(model, corpus, groups)
    ]
    strength, winner = (torch.cat(column).numpy() for column in zip(*batches, strict=True))
    return strength, winner == corpus.labels


def measure(model: Any, corpus: Corpus, device: torch.device) -> dict[str, str]:
    alone = split_corpus(corpus)
    model.fit(alone.corpus, device)
    known, is_right = (x[alone.is_query] for x in answers(model, alone.corpus, alone.groups))
    missing = answers(model, alone.corpus, alone.corpus.labels)[0]
    limits = np.arange(0, 2, 0.01)
    separation = (missing[:, None] < limits).mean(0) - (known[:, None] < limits).mean(0)
    is_weak = known < model.weak_below
    return {
        "limit": f"{model.weak_below:.2f}",
        "weak, family missing": f"{np.mean(missing < model.weak_below):.0%}",
        "weak, family known": f"{is_weak.mean():.0%}",
        "right when not weak": f"{is_right[~is_weak].mean():.1%}",
        "best limit": f"{limits[separation.argmax()]:.2f}",
    }


def main(args: argparse.Namespace) -> None:
    corpora = {"dev": split("dev"), "ANN": load_meertens("mtc_ann")}
    print_table(
        [
            {"model": label, "corpus": name, **measure(model, corpus, args.device)}
            for label, model in models(args.checkpoint).items()
            for name, corpus in corpora.items()
        ]
    )


if __name__ == "__main__":
    main(parser(__doc__, with_checkpoint=True).parse_args())
