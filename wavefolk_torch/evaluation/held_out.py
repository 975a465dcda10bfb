"""A fitted model's scores for its own references, each as if its group were absent."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import SettingError
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import HoldsOut, Model, Scores, checked, score_in_batches


def as_query(melody: Melody) -> Melody:
    """Without its label, so that no model can read its answer off it."""
    return melody.replace(family=None, title="", record={})


def score_held_out(
    model: Model, corpus: Corpus, groups: NDArray[np.int64]
) -> Iterator[tuple[slice, Scores]]:
    """Each batch of references with its scores, where each one's own group scores -inf."""
    group = torch.from_numpy(groups)
    start = 0
    for scores in _batches(model, corpus, group):
        if scores.votes is not None and not isinstance(model, HoldsOut):
            raise SettingError(
                f"model {type(model).__name__} votes, so it needs a score_held_out method: "
                "a query's own votes cannot be taken out afterwards"
            )
        batch = slice(start, start := start + len(scores))
        lowest = torch.finfo(scores.similarity.dtype).min
        similarity = scores.similarity.clamp(min=lowest)
        similarity.masked_fill_(group[batch, None] == group, -torch.inf)
        yield batch, Scores(similarity, scores.votes, scores.closest)


def _batches(model: Model, corpus: Corpus, group: Tensor) -> Iterator[Scores]:
    """No variable holds an iterator here, or a traceback would keep its worker threads alive."""
    if isinstance(model, HoldsOut):
        for scores in torch.no_grad()(model.score_held_out)(group):
            yield checked(scores, model, corpus, len(scores))
    else:
        yield from score_in_batches(model, [as_query(melody) for melody in corpus], corpus)
