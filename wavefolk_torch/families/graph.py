"""Each melody's nearest neighbours, on which families are discovered and labels audited."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.melody import Corpus, Melody, inter_onsets
from wavefolk_torch.model import Retrieves
from wavefolk_torch.ops.ragged import joined

# Grouping on a sparse graph, in which a pair without an edge counts as zero.


Edges = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]  # both ends, and strength

_KNOWN = 20  # ties to so many members of a large group count as ties to all of it
_NEAREST = 3  # ties by which a group holds a melody


def link(labels: Sequence[int], edges: Edges, cut: float) -> list[int]:
    """Average linkage: each melody's group, named by a member. They join while over ``cut``.

    A mean over many pairs is seldom luck, so it counts up to twice as much as a single edge.
    Melodies with the same label start as one group, and two labels never join. -1 is no label.
    """
    first: dict[int, int] = {}
    parent = [first.setdefault(label, i) if label >= 0 else i for i, label in enumerate(labels)]
    size = np.bincount(parent, minlength=len(parent)).tolist()
    is_labelled, totals = [label >= 0 for label in labels], _totals(np.array(parent), edges)

    def mean(a: int, b: int) -> float:
        if is_labelled[a] and is_labelled[b]:
            return 0
        small, large = sorted((size[a], size[b]))
        trust = 2 / (1 + 1 / math.sqrt(small * large))
        return trust * totals[a][b] / (small * min(large, _KNOWN))

    def joins(a: int) -> list[tuple[float, int, int]]:
        least = cut / 2 * min(size[a], _KNOWN)  # most totals are too small to work out the mean of
        likely = [b for b, total in totals[a].items() if total > least]
        return [(-m, a, b) for b in likely if (m := mean(a, b)) > cut]

    heap = [join for a in range(len(totals)) for join in joins(a) if a < join[2]]
    heapq.heapify(heap)
    while heap:
        priority, a, b = heapq.heappop(heap)
        if b not in totals[a] or mean(a, b) != -priority:  # one of them has changed since
            continue
        a, b = (a, b) if size[a] >= size[b] else (b, a)
        parent[b], size[a], is_labelled[a] = a, size[a] + size[b], is_labelled[a] or is_labelled[b]
        for other, weight in totals[b].items():
            del totals[other][b]
            if other != a:
                totals[a][other] = totals[other][a] = totals[a].get(other, 0) + weight
        totals[b] = {}
        for join in joins(a):
            heapq.heappush(heap, join)

    def root(i: int) -> int:
        while parent[i] != i:
            i = parent[i]
        return i

    return [root(i) for i in range(len(parent))]


def _totals(group: NDArray[np.int64], edges: Edges) -> list[dict[int, float]]:
    """For each group, the summed strength of its edges to each other group."""
    a, b, count = group[edges[0]], group[edges[1]], len(group)
    pairs, place = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
    a, b, total = pairs // count, pairs % count, np.bincount(place, edges[2])
    return list(map(dict, by_melody((a[a != b], b[a != b], total[a != b]), count)))


def by_melody(edges: Edges, count: int) -> list[Iterable[tuple[int, float]]]:
    """For each melody, the other ends of its edges and their strengths, in the edges' order."""
    own, other = np.stack(edges[:2], 1).ravel(), np.stack(edges[1::-1], 1).ravel()
    order = own.argsort(kind="stable")
    ends, strengths = other[order].tolist(), edges[2].repeat(2)[order].tolist()
    spans = pairwise(own[order].searchsorted(np.arange(count + 1)).tolist())
    return [zip(ends[start:stop], strengths[start:stop], strict=True) for start, stop in spans]


def settle(
    groups: Sequence[int],
    links: Sequence[Sequence[tuple[int, float]]],
    free: Sequence[int],
    least: float,
) -> list[int]:
    """Move each ``free`` melody to the group that holds it best, if by more than ``least``.

    A mean over a whole group misses a variant that resembles only a few of its members.
    ``links`` are each melody's neighbours and their strengths, strongest first.
    """
    groups = list(groups)
    for i in [*free, *free]:  # twice, since a melody that moves can draw others after it
        nearest = links[i][:_NEAREST]
        is_at_home = all(groups[j] == groups[i] for j, _ in nearest)
        if is_at_home or sum(strength for _, strength in nearest) / _NEAREST <= least:
            continue
        ties: dict[int, list[float]] = defaultdict(list)
        for j, strength in links[i]:
            if len(ties[groups[j]]) < _NEAREST:
                ties[groups[j]].append(strength)
        own = ties.pop(groups[i], [0])
        if ties:
            best = max(ties, key=lambda group: sum(ties[group]))
            if sum(ties[best]) / _NEAREST > max(least, sum(own) / len(own)):
                groups[i] = best
    return groups


Progress = bool | Callable[[int], None]  # true for a bar, or a function of the melodies done

_NEIGHBOURS = 50  # the last of them shows the melody's chance level
_SMALL, LARGE = 60, 200  # melodies; between them, the chance level is a blend of both kinds
_STEP = 1024  # melodies


class Comparisons(NamedTuple):
    """What a model with ``nearest_again`` found, so that a later graph makes only the new ones."""

    others: NDArray[np.int64]  # [melodies, n]: those that each was compared with, or -1
    outcomes: NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class Graph:
    neighbours: NDArray[np.int64]  # [melodies, neighbours], nearest first
    scores: NDArray[np.float32]
    chance: NDArray[np.float64]  # [melodies]: the score that a stranger may reach
    comparisons: Comparisons | None = None
    level: float | None = None  # the collection's median chance level, if this is only a part of it

    @cached_property
    def edges(self) -> Edges:
        """Both ends of each pair, once, and its strength.

        The strength is the score's lead over the two melodies' chance levels, as a multiple of the
        collection's median level. It is the mean of the two directions.
        """
        count, chance = len(self.scores), self.chance
        lead = self.scores - (chance[:, None] + chance[self.neighbours]) / 2
        own = np.arange(count)[:, None]
        keys = np.minimum(own, self.neighbours) * count + np.maximum(own, self.neighbours)
        pairs, place = np.unique(keys[lead > 0], return_inverse=True)
        level = max(self.level or float(np.median(chance)), 0.1)
        strength = np.bincount(place, lead[lead > 0]) / 2 / level
        return pairs // count, pairs % count, strength

    @cached_property
    def links(self) -> list[list[tuple[int, float]]]:
        """For each melody, the other ends of its edges and their strengths, strongest first."""
        a, b, strength = self.edges
        order = np.argsort(-strength, kind="stable")
        return list(map(list, by_melody((a[order], b[order], strength[order]), len(self.scores))))


def neighbour_graph(
    archive: Archive, progress: Progress = False, known: Comparisons | None = None
) -> Graph:
    """By the archive's model if it ``Retrieves``, and else by ``passages``.

    With ``known``, those pairs are not compared again, and the graph keeps its ``comparisons``.
    """
    corpus, model = archive.collection, archive.retriever.quick()
    everyone, width = torch.arange(len(corpus), device="cpu"), min(_NEIGHBOURS, len(corpus) - 1)
    neighbours, scores, compared = [], [], []
    with progress_bar(len(corpus), "melody", progress is True) as bar:
        for start in range(0, len(corpus), _STEP):
            part = slice(start, start + _STEP)
            if known and hasattr(model, "nearest_again"):
                others, outcomes = (torch.from_numpy(table[part]) for table in known)
                columns, found, outcomes = model.nearest_again(part, width, others, outcomes)
                compared.append((columns, outcomes))
            else:
                groups = everyone[part], everyone
                columns, found = model.nearest(corpus[part], at_least=width, groups=groups)
            found, order = found.masked_fill(columns == everyone[part, None], -1).topk(width)
            neighbours.append(columns.gather(1, order).numpy())
            scores.append(found.numpy())
            bar.update(len(found))
            if callable(progress):
                progress(start + len(found))
    table = np.concatenate(scores)
    comparisons = Comparisons(*(x.numpy() for x in joined(compared))) if compared else None
    return Graph(np.concatenate(neighbours), table, _chance(table, model, archive), comparisons)


def _chance(scores: NDArray[np.float32], model: Retrieves, archive: Archive) -> NDArray[np.float64]:
    """A large collection shows it some way down each ranking. In a small one, relatives are there.

    Played backwards, the same tunes keep their style, range and note values, but are strangers.
    """
    corpus = archive.collection
    trust = np.clip((len(corpus) - _SMALL) / (LARGE - _SMALL), 0, 1)
    ranked = scores[:, min(_NEIGHBOURS - 1, len(corpus) // 2)].astype(np.float64) if trust else 0
    if trust == 1:
        return np.asarray(ranked)
    model = copy(model)
    model.fit(Corpus(map(_backwards, corpus)), archive.device)
    found = model.nearest(corpus, at_least=min(_NEIGHBOURS, len(corpus)))[1].double().numpy()
    return trust * ranked + (1 - trust) * np.median(found, axis=1)


def _backwards(melody: Melody) -> Melody:
    steps = inter_onsets(melody)[::-1]
    duration = np.minimum(melody.duration[::-1], steps)
    return Melody(melody.id, steps.cumsum() - steps, duration, melody.pitch[::-1])
