"""What is left to decide: the melodies' suggestions, given a person's families and refusals."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.comparisons import ComparisonCache
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.rows import LogEntry
from wavefolk_torch.families.discovery import Refusals
from wavefolk_torch.families.graph import LARGE, Graph
from wavefolk_torch.families.provisional import Places, surroundings, with_new_melodies
from wavefolk_torch.families.suggesting import (
    Kind,
    Suggestion,
    proposals,
    suggestions,
)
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
    given: ReviewInput, cache: ComparisonCache | None, ids: Collection[str], strictness: float
) -> list[Suggestion]:
    """Suggest families for ``ids``, and for the melodies that the cache lacks."""
    if not (found := _provisional_graph(given.snapshot, cache)):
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


def _provisional_graph(
    archive: Archive, cache: ComparisonCache | None
) -> tuple[Graph, Places] | None:
    """The cached graph with the new melodies roughly fitted in, and the places of those.

    It is ``None`` if the exact graph would be about as quick.
    """
    cached = cache.load() if cache else None
    if not cached or len(cached.new) > _MOST_NEW:
        return None
    if len(archive.collection) - len(cached.new) < LARGE:
        return None
    neighbours, scores, chance, *_ = cached.found
    earlier = Graph(neighbours.clip(0), np.where(neighbours < 0, 0, scores), chance)
    return with_new_melodies(earlier, archive, cached.new), cached.new
