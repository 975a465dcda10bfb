"""Each melody's nearest neighbours, on which families are discovered and labels audited."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.comparisons import ComparisonCache, Comparisons
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.matching.passages.model import KnownCovers, PassagesModel
from wavefolk_torch.melody import Corpus, Melody, inter_onsets
from wavefolk_torch.model import Retrieves
from wavefolk_torch.ops.ragged import joined

Edges = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]  # both ends, and strength
GraphProgress = bool | Callable[[int], None]  # true for a bar, or a function of the number done

_NEIGHBOURS = 50  # the last of them shows the melody's chance level
_SMALL, LARGE = 60, 200  # melodies; between them, the chance level is a blend of both kinds
_BATCH = 1024  # melodies


@dataclass(frozen=True, eq=False)
class Graph:
    """Each melody's nearest neighbours. Melodies are named by their place in the corpus."""

    neighbours: NDArray[np.int64]  # [melodies, neighbours], nearest first
    scores: NDArray[np.float32]  # [melodies, neighbours]
    chance: NDArray[np.float64]  # [melodies]: the score that a stranger may reach
    level: float | None = None  # the collection's median chance level, if this is only a part of it

    @cached_property
    def edges(self) -> Edges:
        """Each pair of neighbours once, with its strength.

        The strength is the score's lead over the two melodies' chance levels, as a multiple of the
        collection's median level. It is the mean of the two directions.
        """
        count, chance = len(self.scores), self.chance
        lead = self.scores - (chance[:, None] + chance[self.neighbours]) / 2
        own = np.arange(count)[:, None]
        # One number for each pair, whichever way round it is.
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
        strongest_first = a[order], b[order], strength[order]
        return [list(links) for links in by_melody(strongest_first, len(self.scores))]


def neighbour_graph(
    archive: Archive, progress: GraphProgress = False, cache: ComparisonCache | None = None
) -> Graph:
    """Find each melody's neighbours, by the archive's ``retriever``.

    The pairs that the ``cache`` holds are not compared again. By default it is the archive's own.
    """
    cache = cache or ComparisonCache.of(archive)
    cached = cache.load() if cache else None
    if cached and cached.is_current:
        return Graph(cached.found.neighbours, cached.found.scores, cached.found.chance)
    corpus, model = archive.collection, archive.retriever.quick()
    everyone = torch.arange(len(corpus), device="cpu")
    width = min(_NEIGHBOURS, len(corpus) - 1)
    known = None
    if cached:
        known = KnownCovers(*map(torch.from_numpy, (cached.found.shortlists, cached.found.covers)))
    nearest, compared = [], []
    with progress_bar(len(corpus), "melody", progress is True) as bar:
        for start in range(0, len(corpus), _BATCH):
            part = slice(start, start + _BATCH)
            if cache:
                passages = cast(PassagesModel, model)
                columns, found, covers = passages.nearest_to_references(part, width, known)
                compared.append((columns, covers))
            else:
                groups = everyone[part], everyone
                columns, found = model.nearest(corpus[part], at_least=width, groups=groups)
            is_itself = columns == everyone[part, None]
            found, order = found.masked_fill(is_itself, -1).topk(width)
            nearest.append((columns.gather(1, order), found))
            bar.update(len(found))
            if callable(progress):
                progress(start + len(found))
    neighbours, scores = (table.numpy() for table in joined(nearest))
    chance = _chance(scores, model, archive)
    if cache:
        shortlists, all_covers = (table.numpy() for table in joined(compared))
        cache.save(Comparisons(neighbours, scores, chance, shortlists, all_covers))
    return Graph(neighbours, scores, chance)


def by_melody(edges: Edges, count: int) -> list[Iterable[tuple[int, float]]]:
    """For each melody, the other ends of its edges and their strengths, in the edges' order."""
    a, b, strength = edges
    own, other = np.stack([a, b], 1).ravel(), np.stack([b, a], 1).ravel()  # each edge both ways
    # NumPy radix-sorts integers of up to 16 bits.
    order = own.astype(np.min_scalar_type(count)).argsort(kind="stable")
    ends, strengths = other[order].tolist(), strength.repeat(2)[order].tolist()
    spans = pairwise(own[order].searchsorted(np.arange(count + 1)).tolist())
    return [zip(ends[start:stop], strengths[start:stop], strict=True) for start, stop in spans]


def _chance(scores: NDArray[np.float32], model: Retrieves, archive: Archive) -> NDArray[np.float64]:
    """Estimate for each melody the score that an unrelated one may reach, ``[melodies]``.

    In a large collection, that is the score some way down the melody's ranking. In a small one,
    relatives are still found there, so it is compared with the tunes played backwards, which keep
    their style, range and note values but are unrelated.
    """
    corpus = archive.collection
    trust = np.clip((len(corpus) - _SMALL) / (LARGE - _SMALL), 0, 1)
    ranked = scores[:, min(_NEIGHBOURS - 1, len(corpus) // 2)].astype(np.float64) if trust else 0
    if trust == 1:
        return np.asarray(ranked)
    model = copy(model)
    model.fit(Corpus(map(_backwards, corpus)), archive.device)
    _, of_strangers = model.nearest(corpus, at_least=min(_NEIGHBOURS, len(corpus)))
    return trust * ranked + (1 - trust) * np.median(of_strangers.double().numpy(), axis=1)


def _backwards(melody: Melody) -> Melody:
    steps = inter_onsets(melody)[::-1]
    duration = np.minimum(melody.duration[::-1], steps)
    return Melody(melody.id, steps.cumsum() - steps, duration, melody.pitch[::-1])
