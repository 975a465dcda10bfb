"""What is left to decide: the melodies' suggestions, given a person's families and refusals."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.rows import LogEntry
from wavefolk_torch.families.discovery import Refusals
from wavefolk_torch.families.graph import LARGE, Comparisons, Graph, GraphProgress, neighbour_graph
from wavefolk_torch.families.provisional import Places, surroundings, with_new_melodies
from wavefolk_torch.families.suggesting import (
    Kind,
    Suggestion,
    proposals,
    suggestions,
)
from wavefolk_torch.io.cache import code_version, load_arrays, save_arrays
from wavefolk_torch.melody import Corpus

_MOST_NEW = 500  # new melodies; more are not worth a provisional graph


@dataclass(frozen=True)
class ReviewInput:
    """The archive and the decisions of one moment, so that slow work needs no lock."""

    snapshot: Archive
    corpus: Corpus  # its melodies, with the person's families
    refusals: Refusals
    answered: frozenset[str]  # keys of suggestions

    @classmethod
    def of(cls, snapshot: Archive, now: Labelling) -> "ReviewInput":
        return cls(snapshot, now.corpus(), now.refusals(), frozenset(now.state.verdicts))

    def among(self, ids: Collection[str]) -> tuple[Corpus, Refusals]:
        """The corpus and the refusals of only these melodies."""
        places = [i for i, melody in enumerate(self.corpus) if melody.id in ids]
        corpus = Corpus((self.corpus[i] for i in places), self.corpus.name)
        return corpus, self.refusals.among(places)


def exact_suggestions(given: ReviewInput, graph: Graph, strictness: float) -> list[Suggestion]:
    found = suggestions(given.corpus, graph, strictness, given.refusals)
    return _with_free_keys(found, given.answered)


def provisional_suggestions(
    given: ReviewInput, graph_name: str, ids: Collection[str], strictness: float
) -> list[Suggestion]:
    """Suggest families for ``ids``, and for the melodies that the cached graph lacks."""
    if not (found := _provisional_graph(given.snapshot, graph_name)):
        return []
    (graph, new), corpus = found, given.corpus
    asked = {*ids, *(corpus[i].id for i in new.tolist())}
    if not (centres := [i for i, melody in enumerate(corpus) if melody.id in asked]):
        return []
    places, nearby_graph = surroundings(graph, corpus.labels, np.array(centres))
    nearby, refusals = given.among({corpus[i].id for i in places.tolist()})
    proposed = proposals(nearby, nearby_graph, strictness, refusals)
    return _with_free_keys((one for one in proposed if asked & {*one.members}), given.answered)


def as_answered(entry: LogEntry, now: Labelling) -> tuple[Suggestion, dict[str, Any]] | None:
    """An entry's suggestion and verdict under today's ids and names, unless no member is here."""

    def ids(keys: list[int]) -> list[str]:
        today = (now.state.successor.get(key, key) for key in keys)
        return now.recognised.ids(key for key in today if key in now.recognised.melodies)

    if not (verdict := entry.verdict) or not (members := ids(verdict.members)):
        return None
    is_accepted = verdict.outcome == "accepted"
    families = (
        fact.family for fact in entry.facts if fact.kind == ("in" if is_accepted else "out")
    )
    name = now.name(next(families, None)) or verdict.family
    proposed = verdict.proposed if is_accepted else name
    kind = cast(Kind, verdict.kind)
    suggestion = Suggestion(
        kind, proposed, members, ids(verdict.witnesses), verdict.was, verdict.suggestion_key
    )
    return suggestion, {
        "verdict": verdict.outcome,
        "family": name,
        "members": ids(verdict.chosen),
    }


def _with_free_keys(found: Iterable[Suggestion], answered: Collection[str]) -> list[Suggestion]:
    """Give a new key to each suggestion whose own key already has a verdict."""
    distinct = []
    for suggestion in found:
        while suggestion.key in answered:  # the same ids, after the facts have changed
            suggestion = replace(suggestion, key=f"{suggestion.key}x")
        distinct.append(suggestion)
    return distinct


# The last graph, cached by the melodies' notes. Losing it costs only time


class _CachedGraph(NamedTuple):
    """An earlier graph in the order of today's collection."""

    graph: Graph
    new: Places  # the melodies that it lacks
    is_current: bool


def exact_graph(archive: Archive, name: str, progress: GraphProgress = False) -> Graph:
    """Make the archive's graph, comparing only the pairs that the one cached as ``name`` lacks."""
    cached = _load_graph(name, archive)
    if cached and cached.is_current:
        return cached.graph
    nobody = np.full((len(archive.collection), 1), -1)
    known = cached.graph.comparisons if cached else Comparisons(nobody, nobody.astype(np.float32))
    graph = neighbour_graph(archive, progress, known)
    _save_graph(name, archive, graph)
    return graph


def _provisional_graph(archive: Archive, name: str) -> tuple[Graph, Places] | None:
    """The cached graph with the new melodies roughly fitted in, and the places of those.

    It is ``None`` if the exact graph would be about as quick.
    """
    cached = _load_graph(name, archive)
    if not cached or len(cached.new) > _MOST_NEW:
        return None
    if len(archive.collection) - len(cached.new) < LARGE:
        return None
    return with_new_melodies(cached.graph, archive, cached.new), cached.new


def _load_graph(name: str, archive: Archive) -> _CachedGraph | None:
    if not (cached := load_arrays(name, _version(archive))):
        return None
    before, now = cached["keys"].tolist(), archive.derived(_keys)
    row_before = {key: row for row, key in enumerate(before)}
    place_now = {key: place for place, key in enumerate(now)}
    rows = np.array([row_before.get(key, -1) for key in now])  # -1 for a melody that is new
    renumbered = np.array([place_now.get(key, -1) for key in before])  # -1 for one that has gone

    def in_todays_order(table: str) -> Places:
        earlier_places = cached[table][rows]
        return np.where(rows[:, None] < 0, -1, renumbered[earlier_places])

    neighbours = in_todays_order("neighbours")
    scores = np.where(neighbours < 0, 0, cached["scores"][rows])
    comparisons = Comparisons(in_todays_order("others"), cached["outcomes"][rows])
    graph = Graph(neighbours.clip(0), scores, cached["chance"][rows], comparisons)
    return _CachedGraph(graph, np.flatnonzero(rows < 0), before == now)


def _save_graph(name: str, archive: Archive, graph: Graph) -> None:
    if graph.comparisons:
        arrays = {
            "keys": np.array(archive.derived(_keys)),
            "neighbours": graph.neighbours.astype(np.int32),
            "scores": graph.scores,
            "chance": graph.chance,
            "others": graph.comparisons.others.astype(np.int32),
            "outcomes": graph.comparisons.outcomes,
        }
        save_arrays(name, _version(archive), arrays)


def _version(archive: Archive) -> str:
    """A text that changes with the model that compares the melodies, and with its code."""
    return f"{code_version('families', 'matching', 'ops')} {archive.retriever!r}"


def _keys(archive: Archive) -> list[str]:
    """Each melody's digest, and among melodies with the same notes its number."""
    seen: Counter[bytes] = Counter()
    keys = []
    for melody in archive.collection:
        keys.append(f"{melody.digest.hex()}{seen[melody.digest]}")
        seen[melody.digest] += 1
    return keys
