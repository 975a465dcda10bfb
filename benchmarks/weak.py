"""How well the rule for weak evidence tells a missing family from a known one.

Each melody is a query twice: with its relatives in the collection, and with its family taken out.
"""

import argparse
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks.common import labelled_corpora, models, parser, print_table
from wavefolk_torch import Corpus, PassagesModel
from wavefolk_torch.archive.evidence import weak_predictions
from wavefolk_torch.evaluation.protocols import score_held_out, split_corpus
from wavefolk_torch.model import choose_family, family_scores


def answers(model: Any, corpus: Corpus, groups: NDArray[np.int64]) -> tuple[NDArray[Any], ...]:
    """Whether each melody's answer is weak, and whether it is right, with its group left out."""
    weak, winners = [], []
    for batch, scores in score_held_out(model, corpus, groups):
        weak += weak_predictions(
            scores, family_scores(scores, corpus), corpus[batch], corpus, model
        )
        winners += choose_family(scores, corpus).tolist()
    return np.array(weak), winners == corpus.labels


def measure(model: Any, corpus: Corpus, device: torch.device) -> dict[str, str]:
    alone = split_corpus(corpus)
    model = model.quick() if isinstance(model, PassagesModel) else model
    model.fit(alone.corpus, device)
    known, is_right = (x[alone.is_query] for x in answers(model, alone.corpus, alone.groups))
    missing = answers(model, alone.corpus, alone.corpus.labels)[0]
    return {
        "weak, family missing": f"{missing.mean():.0%}",
        "weak, family known": f"{known.mean():.0%}",
        "right when not weak": f"{is_right[~known].mean():.1%}",
    }


def main(args: argparse.Namespace) -> None:
    corpora = labelled_corpora()
    print_table(
        [
            {"model": label, "corpus": name, **measure(model, corpus, args.device)}
            for label, model in models(args.checkpoint).items()
            for name, corpus in corpora.items()
        ]
    )


if __name__ == "__main__":
    main(parser(__doc__, with_checkpoint=True).parse_args())
