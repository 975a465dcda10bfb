"""The protocols: which melodies are queries, and which are left out when one is tested.

Under ``leave_one_out`` a query is left out alone. Under ``leave_group_out`` its whole group is,
such as the other strophes of its recording. The model is fitted once, to all melodies, and
``score_held_out`` then scores each as if its group were absent.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wavefolk_torch.errors import DataError, SettingError, check_choice
from wavefolk_torch.melody import Corpus, Melody, require_labels
from wavefolk_torch.model import ExpandedScores, HoldsOut, Model, Scores, batch_size, checked

Protocol = Literal["leave_one_out", "leave_group_out"]

_MTC_NAME = re.compile(r"(NLB[0-9]+)_[0-9]+", re.IGNORECASE)  # a recording, and its strophe


@dataclass(frozen=True)
class QuerySplit:
    """The labelled melodies of a corpus. A query is tested with its whole group left out."""

    corpus: Corpus
    groups: NDArray[np.int64]  # [melodies]
    is_query: NDArray[np.bool_]  # [melodies]: has a relative outside its group
    n_unlabelled: int
    protocol: Protocol


def split_corpus(corpus: Corpus, protocol: Protocol = "leave_one_out") -> QuerySplit:
    """Find the groups and the queries, or raise ``DataError`` if the corpus cannot be tested."""
    check_choice("protocol", protocol, get_args(Protocol))
    labelled = require_labels(corpus)
    if len(labelled.families) == 1:
        raise DataError(
            f"{corpus.name}: every labelled melody is of the family {labelled.families[0]}, and an "
            "accuracy needs two families; check the labels (--labels) or the subfolders"
        )
    groups = np.arange(len(labelled))
    if protocol == "leave_group_out":
        names = [group_of(melody) for melody in labelled]
        if not any(names):
            raise DataError(
                f"protocol={protocol}: {corpus.name} has no groups; "
                "add a column named group to the label table"
            )
        first: dict[str | int, int] = {}
        groups = np.array([first.setdefault(name or i, i) for i, name in enumerate(names)])
    family_and_group = labelled.labels * len(labelled) + groups
    _, pair, pair_sizes = np.unique(family_and_group, return_inverse=True, return_counts=True)
    family_size = np.bincount(labelled.labels)[labelled.labels]
    is_query = family_size > pair_sizes[pair]  # some of its family lie outside its group
    if not is_query.any():
        raise DataError(
            f"{corpus.name}: no melody has a relative to find under protocol={protocol}"
        )
    return QuerySplit(labelled, groups, is_query, len(corpus) - len(labelled), protocol)


def group_of(melody: Melody) -> str | None:
    """Return the melody's own group, or else the recording that an MTC id names."""
    recording = _MTC_NAME.search(melody.id)
    return melody.group or (recording[1].upper() if recording else None)


def as_query(melody: Melody) -> Melody:
    """Strip a melody of its label, so that no model can read its answer off it."""
    return melody.replace(family=None, title="", record={})


def score_held_out(
    model: Model, corpus: Corpus, groups: NDArray[np.int64]
) -> Iterator[tuple[slice, Scores]]:
    """Yield each batch of references with its scores, in which one's own group scores -inf."""
    group = torch.from_numpy(groups)
    start = 0
    for scores in _batches(model, corpus, group):
        batch = slice(start, start + len(scores))
        start = batch.stop
        is_absent = group[batch, None] == group
        scores = replace(scores, similarity=_ruled_out(scores.similarity, is_absent))
        if isinstance(scores, ExpandedScores):
            scores = replace(scores, unexpanded=_ruled_out(scores.unexpanded, is_absent))
        yield batch, scores


def _ruled_out(similarity: Tensor, is_absent: Tensor) -> Tensor:
    """Give -inf to the absent references, and to no others."""
    lowest = torch.finfo(similarity.dtype).min
    return similarity.clamp(min=lowest).masked_fill_(is_absent, -torch.inf)


def _batches(model: Model, corpus: Corpus, group: Tensor) -> Iterator[Scores]:
    """Yield the model's scores for its own references, by its own hold-out method if it has one."""
    # No variable holds an iterator here, or a traceback would keep its worker threads alive.
    if isinstance(model, HoldsOut):
        for scores in torch.no_grad()(model.score_held_out)(group):
            yield checked(scores, model, corpus, len(scores))
        return
    size = batch_size(len(corpus))
    for start in range(0, len(corpus), size):
        queries = [as_query(melody) for melody in corpus[start : start + size]]
        scores = torch.no_grad()(model.score)(queries)
        if getattr(scores, "votes", None) is not None:
            raise SettingError(
                f"model {type(model).__name__} votes, so it needs a score_held_out method: "
                "a query's own votes cannot be taken out afterwards"
            )
        yield checked(scores, model, corpus, len(queries))
