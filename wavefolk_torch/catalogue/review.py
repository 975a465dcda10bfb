"""What is left to decide: the melodies' suggestions, given a person's families and refusals."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.rows import Verdict
from wavefolk_torch.families.discovery import Refusals
from wavefolk_torch.families.graph import LARGE, Comparisons, Graph, Progress, neighbour_graph
from wavefolk_torch.families.provisional import Places, surroundings, with_new_melodies
from wavefolk_torch.families.suggesting import (
    Suggestion,
    proposals,
    suggestions,
)
from wavefolk_torch.io.cache import code_version, load_arrays, save_arrays
from wavefolk_torch.melody import Corpus

# The last graph of a collection, kept by the melodies' notes. Losing it costs only time.


_FEW = 500  # new melodies; more are not worth a provisional graph


class _CachedGraph(NamedTuple):
    """An earlier graph in the order of today's collection."""

    graph: Graph
    new: Places  # the melodies that it lacks
    is_current: bool


def exact_graph(snapshot: Archive, name: str, progress: Progress = False) -> Graph:
    """As from scratch, but only the pairs that no earlier run has compared are compared."""
    cached = _load(name, snapshot)
    if cached and cached.is_current:
        return cached.graph
    nobody = np.full((len(snapshot.collection), 1), -1)
    known = cached.graph.comparisons if cached else Comparisons(nobody, nobody.astype(np.float32))
    graph = neighbour_graph(snapshot, progress, known)
    _save(name, snapshot, graph)
    return graph


def provisional_graph(snapshot: Archive, name: str) -> tuple[Graph, Places] | None:
    """And the melodies that are new in it. ``None`` if the exact one would be about as quick."""
    cached = _load(name, snapshot)
    if not cached or len(cached.new) > _FEW or len(snapshot.collection) - len(cached.new) < LARGE:
        return None
    return with_new_melodies(cached.graph, snapshot, cached.new), cached.new


def _load(name: str, snapshot: Archive) -> _CachedGraph | None:
    if not (cached := load_arrays(name, _version(snapshot))):
        return None
    before, now = cached["keys"].tolist(), snapshot.derived(_keys)
    row_before, place_now = ({key: i for i, key in enumerate(keys)} for keys in (before, now))
    rows = np.array([row_before.get(key, -1) for key in now])
    renumbered = np.array([place_now.get(key, -1) for key in before])

    def in_todays_order(table: str) -> Places:
        return np.where(rows[:, None] < 0, -1, renumbered[cached[table][rows]])

    neighbours = in_todays_order("neighbours")
    scores = np.where(neighbours < 0, 0, cached["scores"][rows])
    comparisons = Comparisons(in_todays_order("others"), cached["outcomes"][rows])
    graph = Graph(neighbours.clip(0), scores, cached["chance"][rows], comparisons)
    return _CachedGraph(graph, np.flatnonzero(rows < 0), before == now)


def _save(name: str, snapshot: Archive, graph: Graph) -> None:
    if graph.comparisons:
        arrays = {
            "keys": np.array(snapshot.derived(_keys)),
            "neighbours": graph.neighbours.astype(np.int32),
            "scores": graph.scores,
            "chance": graph.chance,
            "others": graph.comparisons.others.astype(np.int32),
            "outcomes": graph.comparisons.outcomes,
        }
        save_arrays(name, _version(snapshot), arrays)


def _version(snapshot: Archive) -> str:
    """It changes with the model that compares the melodies, and with its code."""
    return f"{code_version('families', 'matching', 'ops')} {snapshot.retriever!r}"


def _keys(snapshot: Archive) -> list[str]:
    """Each melody's digest, and among melodies with the same notes its number."""
    seen: Counter[bytes] = Counter()
    keys = []
    for melody in snapshot.collection:
        keys.append(f"{melody.digest.hex()}{seen[melody.digest]}")
        seen[melody.digest] += 1
    return keys


@dataclass(frozen=True)
class ReviewInput:
    """A snapshot under the decisions of one moment. Slow work uses it, and holds no lock."""

    snapshot: Archive
    corpus: Corpus  # its melodies, with the person's families
    refusals: Refusals
    answered: frozenset[str]  # keys of suggestions

    @classmethod
    def of(cls, snapshot: Archive, now: Labelling) -> "ReviewInput":
        return cls(snapshot, now.corpus(), now.refusals(), frozenset(now.state.verdicts))

    def among(self, ids: Collection[str]) -> tuple[Corpus, Refusals]:
        places = [i for i, melody in enumerate(self.corpus) if melody.id in ids]
        corpus = Corpus((self.corpus[i] for i in places), self.corpus.name)
        return corpus, self.refusals.among(places)


def exact_suggestions(given: ReviewInput, graph: Graph, strictness: float) -> list[Suggestion]:
    found = suggestions(given.corpus, graph, strictness, given.refusals)
    return _with_free_keys(found, given.answered)


def provisional_suggestions(
    given: ReviewInput, graph_name: str, ids: Collection[str], strictness: float
) -> list[Suggestion]:
    """For ``ids``, and for the melodies that the graph in ``file`` lacks."""
    if not (found := provisional_graph(given.snapshot, graph_name)):
        return []
    (graph, new), corpus = found, given.corpus
    asked = {*ids, *(corpus[i].id for i in new.tolist())}
    if not (centres := [i for i, melody in enumerate(corpus) if melody.id in asked]):
        return []
    places, near = surroundings(graph, corpus.labels, np.array(centres))
    some, refusals = given.among({corpus[i].id for i in places.tolist()})
    cards = proposals(some, near, strictness, refusals)
    return _with_free_keys((one for one in cards if asked & {*one.members}), given.answered)


def as_answered(verdict: Verdict, now: Labelling) -> tuple[Suggestion, dict[str, Any]] | None:
    """Under the ids of today. ``None`` while all its members are away."""

    def ids(keys: list[int]) -> list[str]:
        today = (now.state.successor.get(key, key) for key in keys)
        return now.recognised.ids(key for key in today if key in now.recognised.melodies)

    if not (members := ids(verdict.members)):
        return None
    kind: Any = verdict.kind
    card = Suggestion(
        kind, verdict.proposed, members, ids(verdict.witnesses), verdict.was, verdict.suggestion_key
    )
    return card, {
        "verdict": verdict.outcome,
        "family": verdict.family,
        "members": ids(verdict.chosen),
    }


def _with_free_keys(found: Iterable[Suggestion], answered: Collection[str]) -> list[Suggestion]:
    cards = []
    for card in found:
        while card.key in answered:  # the same ids, after the facts have changed
            card = replace(card, key=f"{card.key}x")
        cards.append(card)
    return cards
