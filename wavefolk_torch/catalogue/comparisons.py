"""The last graph of a collection, kept by the melodies' notes. Losing it costs only time."""

import hashlib
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wavefolk_torch import __version__
from wavefolk_torch.archive.snapshot import Snapshot
from wavefolk_torch.errors import WavefolkError
from wavefolk_torch.families.graph import LARGE, Comparisons, Graph, Progress, neighbour_graph
from wavefolk_torch.families.suggesting import Places, with_new_melodies
from wavefolk_torch.io.files import write_atomically

_FEW = 500  # new melodies; more are not worth a provisional graph


class _CachedGraph(NamedTuple):
    """An earlier graph in the order of today's collection."""

    graph: Graph
    new: Places  # the melodies that it lacks
    is_current: bool


def exact_graph(snapshot: Snapshot, file: Path, progress: Progress = False) -> Graph:
    """As from scratch, but only the pairs that no earlier run has compared are compared."""
    cached = _load(file, snapshot)
    if cached and cached.is_current:
        return cached.graph
    nobody = np.full((len(snapshot.collection), 1), -1)
    known = cached.graph.comparisons if cached else Comparisons(nobody, nobody.astype(np.float32))
    graph = neighbour_graph(snapshot, progress, known)
    _save(file, snapshot, graph)
    return graph


def provisional_graph(snapshot: Snapshot, file: Path) -> tuple[Graph, Places] | None:
    """And the melodies that are new in it. ``None`` if the exact one would be about as quick."""
    cached = _load(file, snapshot)
    if not cached or len(cached.new) > _FEW or len(snapshot.collection) - len(cached.new) < LARGE:
        return None
    return with_new_melodies(cached.graph, snapshot, cached.new), cached.new


def _load(file: Path, snapshot: Snapshot) -> _CachedGraph | None:
    with (
        suppress(OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile),
        np.load(file) as cached,
    ):
        before, now = cached["digests"].tolist(), snapshot.derived(_digests)
        row_before, place_now = ({d: i for i, d in enumerate(x)} for x in (before, now))
        rows = np.array([row_before.get(digest, -1) for digest in now])
        renumbered = np.array([place_now.get(digest, -1) for digest in before])

        def in_todays_order(table: str) -> Places:
            return np.where(rows[:, None] < 0, -1, renumbered[cached[table][rows]])

        neighbours = in_todays_order("neighbours")
        scores = np.where(neighbours < 0, 0, cached["scores"][rows])
        comparisons = Comparisons(in_todays_order("others"), cached["outcomes"][rows])
        graph = Graph(neighbours.clip(0), scores, cached["chance"][rows], comparisons)
        return _CachedGraph(graph, np.flatnonzero(rows < 0), before == now)
    return None


def _save(file: Path, snapshot: Snapshot, graph: Graph) -> None:
    if graph.comparisons:
        with suppress(WavefolkError), write_atomically(file) as opened:  # it may be read-only
            np.savez(
                opened,
                digests=snapshot.derived(_digests),
                neighbours=graph.neighbours.astype(np.int32),
                scores=graph.scores,
                chance=graph.chance,
                others=graph.comparisons.others.astype(np.int32),
                outcomes=graph.comparisons.outcomes,
            )


def _digests(snapshot: Snapshot) -> list[str]:
    """Of all that a comparison reads, and of what made it. Twins get a digest each."""
    maker, digests = f"{__version__} {snapshot.retriever!r}".encode(), dict[str, None]()
    for melody in snapshot.collection:
        notes = melody.onset.tobytes() + melody.duration.tobytes() + melody.pitch.tobytes()
        digest = hashlib.sha256(maker + notes).hexdigest()[:20]
        while digest in digests:
            digest = hashlib.sha256(digest.encode()).hexdigest()[:20]
        digests[digest] = None
    return list(digests)
