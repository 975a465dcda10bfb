"""Who is a query, and who is left out with it."""

import re
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, check_choice
from wavefolk_torch.melody import Corpus, Melody, require_labels

Protocol = Literal["leave_one_out", "leave_group_out"]

_MTC_NAME = re.compile(r"(NLB[0-9]+)_[0-9]+", re.IGNORECASE)  # a recording, and its strophe


@dataclass(frozen=True)
class Split:
    """The labelled melodies of a corpus. A query is tested with its whole group left out."""

    corpus: Corpus
    groups: NDArray[np.int64]  # [melodies]
    is_query: NDArray[np.bool_]  # [melodies]: has a relative outside its group
    n_unlabelled: int


def split_corpus(corpus: Corpus, protocol: Protocol = "leave_one_out") -> Split:
    check_choice("protocol", protocol, get_args(Protocol))
    labelled = require_labels(corpus)
    if len(labelled.families) == 1:
        raise DataError(
            f"{corpus.name}: every labelled melody is of the family {labelled.families[0]}, and an "
            "accuracy needs two families; check the labels (data.labels) or the subfolders"
        )
    groups = np.arange(len(labelled))
    if protocol == "leave_group_out":
        names = [_group_of(melody) for melody in labelled]
        if not any(names):
            raise DataError(
                f"protocol={protocol}: {corpus.name} has no groups; "
                "add a column named group to the label table"
            )
        first: dict[str | int, int] = {}
        groups = np.array([first.setdefault(name or i, i) for i, name in enumerate(names)])
    _, cell, in_cell = np.unique(
        labelled.labels * len(labelled) + groups, return_inverse=True, return_counts=True
    )
    is_query = np.bincount(labelled.labels)[labelled.labels] > in_cell[cell]
    if not is_query.any():
        raise DataError(
            f"{corpus.name}: no melody has a relative to find under protocol={protocol}"
        )
    return Split(labelled, groups, is_query, len(corpus) - len(labelled))


def _group_of(melody: Melody) -> str | None:
    recording = _MTC_NAME.search(melody.id)
    return melody.group or (recording[1].upper() if recording else None)
