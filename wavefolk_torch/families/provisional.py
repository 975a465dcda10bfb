"""A quick look at the surroundings of a few new melodies, while the exact graph is being made.

It is not exact in three ways: a new melody's score against an old one stands for both directions,
the old melodies keep their earlier shortlists, and only the part near the new ones is grouped.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.families.discovery import CUT
from wavefolk_torch.families.graph import Graph

Places = NDArray[np.int64]  # of melodies in a corpus

_RINGS = 3  # of neighbours, and their neighbours, that are grouped with a new melody


def with_new_melodies(earlier: Graph, archive: Archive, new: Places) -> Graph:
    """Fill the empty rows ``new`` of an earlier graph, which is in the archive's order."""
    if not len(new):
        return earlier
    neighbours, scores = earlier.neighbours.copy(), earlier.scores.copy()
    chance = earlier.chance.copy()
    corpus, width = archive.collection, scores.shape[1]
    groups = torch.from_numpy(new), torch.arange(len(corpus), device="cpu")
    columns, found = archive.retriever.quick().nearest(
        [corpus[i] for i in new.tolist()], at_least=width, groups=groups
    )
    found, order = found.topk(width)
    neighbours[new], scores[new] = columns.gather(1, order).numpy(), found.numpy()
    chance[new] = scores[new, -1]
    for melody in new:
        is_old = ~np.isin(neighbours[melody], new)
        old = neighbours[melody, is_old]
        weakest = scores[old].argmin(1)  # the neighbour that each gives up for the new one
        neighbours[old, weakest], scores[old, weakest] = melody, scores[melody, is_old]
    return Graph(neighbours, scores, chance)


def surroundings(graph: Graph, labels: Places, centres: Places) -> tuple[Places, Graph]:
    """The melodies that may be grouped with ``centres``, in order, and the graph among them.

    ``labels`` ``[melodies]`` are families, or -1. A family comes whole, since its size counts.
    """
    level = float(np.median(graph.chance))
    is_inside, ring = np.zeros(len(labels), bool), centres
    for _ in range(_RINGS):
        is_inside[ring] = True
        is_close = graph.scores[ring] - graph.chance[ring, None] > CUT / 2 * level
        ring = np.unique(graph.neighbours[ring][is_close])
    is_inside[ring] = True
    is_inside |= np.isin(labels, labels[is_inside]) & (labels >= 0)
    places, renumbered = np.flatnonzero(is_inside), is_inside.cumsum() - 1
    neighbours = graph.neighbours[places]
    # A score of 0 is below every chance level, so it makes no edge.
    scores = np.where(is_inside[neighbours], graph.scores[places], 0)
    return places, Graph(renumbered[neighbours].clip(0), scores, graph.chance[places], level=level)
