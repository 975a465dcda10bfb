"""What is left to decide: the melodies' suggestions, given a person's families and refusals."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.catalogue.comparisons import provisional_graph
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.rows import Verdict
from wavefolk_torch.families.discovery import Refusals
from wavefolk_torch.families.graph import Graph
from wavefolk_torch.families.suggesting import Suggestion, proposals, suggestions, surroundings
from wavefolk_torch.melody import Corpus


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
