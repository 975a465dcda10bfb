"""Suggestions that a person accepts or rejects."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Literal

from wavefolk_torch.families.auditing import audit_graph
from wavefolk_torch.families.discovery import Membership, Refusals, memberships
from wavefolk_torch.families.graph import Graph
from wavefolk_torch.melody import Corpus

Kind = Literal["family", "addition", "doubt", "merge", "split"]


@dataclass(frozen=True)
class Suggestion:
    """A proposal that ``members`` get the label ``family``, in place of their label ``was``.

    ``witnesses`` are the melodies to compare with. ``key`` is the same in every run that makes
    this suggestion.
    """

    kind: Kind
    family: str
    members: list[str]
    witnesses: list[str]
    was: str | None = None
    key: str = ""

    def __post_init__(self) -> None:
        # A new family's name is made up, and may differ from run to run.
        target = True if self.kind == "family" else self.family
        content = json.dumps([self.kind, sorted(self.members), target])
        key = self.key or hashlib.sha256(content.encode()).hexdigest()[:16]
        object.__setattr__(self, "key", key)


def suggestions(
    corpus: Corpus, graph: Graph, strictness: float, refusals: Refusals
) -> Iterator[Suggestion]:
    """Suggest families for the melodies that have none, and then changes to the given labels."""
    families = _families(corpus, graph, strictness, refusals)
    yield from _for_the_unlabelled(families)
    if corpus.families:
        yield from _against_labels(corpus, graph, refusals, families)


def proposals(
    corpus: Corpus, graph: Graph, strictness: float, refusals: Refusals
) -> Iterator[Suggestion]:
    """Suggest only new families and additions, and leave the given labels alone."""
    return _for_the_unlabelled(_families(corpus, graph, strictness, refusals))


def _families(
    corpus: Corpus, graph: Graph, strictness: float, refusals: Refusals
) -> dict[str, list[Membership]]:
    """List the members of each given or proposed family, the most typical first."""
    families = defaultdict(list)
    for member in memberships(corpus, graph, strictness, refusals):
        if member.family:
            families[member.family].append(member)
    for members in families.values():
        members.sort(key=lambda m: (m.id != m.typical, -(m.firmness or 0)))
    return families


def _for_the_unlabelled(families: dict[str, list[Membership]]) -> Iterator[Suggestion]:
    for family, members in families.items():
        given = [m.id for m in members if m.status == "given"]
        if new := [m.id for m in members if m.status != "given"]:
            yield Suggestion("addition" if given else "family", family, new, given[:2])


def _against_labels(
    corpus: Corpus, graph: Graph, refusals: Refusals, families: dict[str, list[Membership]]
) -> Iterator[Suggestion]:
    place = {melody.id: i for i, melody in enumerate(corpus)}
    found = audit_graph(corpus, graph, refusals)
    for doubt in found.doubts:
        if not refusals.refuses(place[doubt.id], doubt.better_family):
            yield Suggestion(
                "doubt", doubt.better_family, [doubt.id], doubt.neighbours, doubt.family
            )
    for pair in found.merges:
        kept, moved = ([m.id for m in families[name] if m.status == "given"] for name in pair)
        yield Suggestion("merge", pair[0], moved, kept[:2], pair[1])
    for split in found.splits:
        names = (f"{split.family} ({number})" for number in count(2))
        free = (name for name in names if name not in families)
        for name, part in zip(free, split.parts[1:], strict=False):
            if not refusals.settled >= {place[id] for id in part}:
                yield Suggestion("split", name, part, split.parts[0][:2], split.family)
