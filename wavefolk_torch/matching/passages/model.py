"""Search by whatever is remembered of a tune: how well a reference's passages cover the query."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from wavefolk_torch.errors import check_integer
from wavefolk_torch.matching.features import indexed_count, melody_batches, note_correspondence
from wavefolk_torch.matching.passages.cover import backtrace
from wavefolk_torch.matching.passages.features import LocalFeatures, features_of, without_repeats
from wavefolk_torch.matching.passages.pairs import Pairs
from wavefolk_torch.matching.passages.shortlist import NgramIndex
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence, Scores, batch_size
from wavefolk_torch.ops.devices import CPU, float64_device, parallel_map
from wavefolk_torch.ops.expansion import expand
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import count_up, joined

_INDEX_VERSION = 3  # a stored index of another version is computed again
_CHAIN_COST, _CHANCE_RANK = 0.025, 30
_NGRAM_SHARE = 0.012  # of what a cover lacks, made up by each deviation of the n-grams' likeness
_NO_RHYTHM_POWER = 1.8  # chosen on train, with the rhythm taken from half of the references
_LEAST = 1e-4  # the similarity of a reference that is on the shortlist
_QUERIES = 64  # that are shortlisted together; each takes some MiB in a large archive


class Index(NamedTuple):
    features: LocalFeatures
    ngrams: NgramIndex

    @classmethod
    def of(cls, melodies: Sequence[Melody], device: torch.device) -> "Index":
        def describe(some: Sequence[Melody]) -> Index:
            features = features_of(some, notes := Notes.pack(some, device))
            return cls(features, NgramIndex.of(notes, features))

        return cls.joined(list(parallel_map(describe, melody_batches(melodies, device), device)))

    @classmethod
    def joined(cls, parts: Sequence["Index"]) -> "Index":
        if len(parts) == 1:
            return parts[0]
        features = LocalFeatures.of_tensors(
            joined([tuple(part.features.tensors()) for part in parts])
        )
        return cls(features, NgramIndex.joined([part.ngrams for part in parts]))

    def select(self, melodies: Tensor) -> "Index":
        return Index(self.features.select(melodies), self.ngrams.select(melodies))

    def stored(self) -> dict[str, Any]:
        features, ngrams = ([x.cpu() for x in part.tensors()] for part in self)
        return {"version": _INDEX_VERSION, "traits": features, "figures": ngrams}

    @classmethod
    def of_stored(cls, stored: dict[str, Any], device: torch.device) -> "Index":
        features, ngrams = ([x.to(device) for x in stored[key]] for key in ("traits", "figures"))
        return cls(LocalFeatures.of_tensors(features), NgramIndex(*ngrams))


@dataclass(kw_only=True)
class PassagesModel:
    """A fragment, a repeat or parts in another order cost little. It needs no training.

    Args:
        shortlist: How many references are aligned with a query, to rank them all. A search,
            which wants only the best, takes a quarter as many. 0 aligns all.
        expansion: Also rank by likeness to this many nearest references. It uses no labels.
    """

    shortlist: int = 400
    expansion: int = 8

    weak_lead: ClassVar[float] = 0.2  # from `python -m benchmarks.weak`
    temperature: ClassVar[float] = 0.03

    def __post_init__(self) -> None:
        check_integer("shortlist", self.shortlist, 0, 10**9)
        check_integer("expansion", self.expansion, 0, 100)

    def searching(self, **settings: Any) -> "PassagesModel":
        """The same with another ``shortlist`` or ``expansion``."""
        return replace(self, **settings)

    def quick(self) -> "PassagesModel":
        """The same fitted model, for when only the nearest few count."""
        twin = copy(self)
        twin.shortlist, twin.expansion = -(-self.shortlist // 4), 0
        return twin

    def fit(self, references: Corpus, device: torch.device) -> None:
        self.fit_from(references, device, None)

    def index(self) -> dict[str, Any]:
        return self._index.stored()

    def select_index(self, index: dict[str, Any], rows: Tensor) -> dict[str, Any]:
        if index["version"] != _INDEX_VERSION:
            return index  # which ``fit_from`` will pass over
        return Index.of_stored(index, CPU).select(rows).stored()

    def fit_from(
        self, references: Corpus, device: torch.device, index: dict[str, Any] | None
    ) -> None:
        parts = []
        if index and index["version"] == _INDEX_VERSION:
            parts.append(Index.of_stored(index, float64_device(device)))
        known = indexed_count([part.features.values for part in parts], references)
        if known < len(references):
            parts.append(Index.of(references[known:], device))
        self._references, self._device, self._index = references, device, Index.joined(parts)
        self._features = self._index.features.to(device)

    def score(self, queries: Sequence[Melody]) -> Scores:
        def rows_of(needed: Tensor) -> Tensor:
            return self._dense(*self.nearest([self._references[i] for i in needed.tolist()]))

        return Scores(self._expanded(self._dense(*self.nearest(queries)), rows_of))

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        columns, scores = self.nearest(self._references, groups=(groups, groups))

        def rows_of(needed: Tensor) -> Tensor:
            return self._dense(columns[needed], scores[needed])

        for rows in count_up(columns).split(batch_size(len(columns))):
            absent = groups[rows, None] == groups
            similarity = rows_of(rows).masked_fill_(absent, -torch.inf)
            yield Scores(self._expanded(similarity, rows_of))

    def nearest(
        self,
        queries: Sequence[Melody],
        *,
        from_start: bool = False,
        at_least: int = 1,
        groups: tuple[Tensor, Tensor] | None = None,
        among: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Each query's shortlist and its similarities, both ``[queries, size]`` on the CPU.

        ``groups`` of the queries and of the references keep a query's own off its list.
        ``among`` ``[n]`` are the only references that may be on it.
        """
        return self._ranked(queries, at_least, groups, from_start, among=among)[:2]

    def nearest_again(
        self, rows: slice, at_least: int, compared: Tensor, outcomes: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The shortlists are drawn anew, since rarity changes as melodies come. Covers do not."""
        everyone = torch.arange(len(self._references), device=CPU)
        groups = everyone[rows], everyone
        return self._ranked(self._references[rows], at_least, groups, False, (compared, outcomes))

    def _ranked(
        self,
        queries: Sequence[Melody],
        at_least: int,
        groups: tuple[Tensor, Tensor] | None,
        from_start: bool,
        known: tuple[Tensor, Tensor] | None = None,
        among: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        step = min(_QUERIES, batch_size(len(self._references)))

        def rank(start: int) -> tuple[Tensor, Tensor, Tensor]:
            some = slice(start, start + step)
            absent = None if groups is None else groups[0][some, None] == groups[1]
            asked = [without_repeats(query)[0] for query in queries[some]]
            earlier = known and (known[0][some], known[1][some])
            return self._rank(asked, at_least, absent, from_start, earlier, among)[:3]

        parts = parallel_map(rank, range(0, len(queries), step), self._device)
        columns, scores, covers = joined(list(parts))
        return columns, scores, covers

    @torch.no_grad()
    def find(
        self, query: Melody, top: int, from_start: bool = False
    ) -> tuple[Tensor, Tensor, list[Correspondence]]:
        """One query's shortlist and its similarities, best first, and what the ``top`` share."""
        asked, kept = without_repeats(query)
        columns, scores, _, pairs = self._rank([asked], top, None, from_start)
        scores, order = scores[0].sort(descending=True, stable=True)
        shared, best = {}, order[:top].tolist()
        for slot, table in pairs.tables(best):
            ours, theirs, strength = backtrace(table)
            ours, other = torch.from_numpy(kept)[ours], self._references[int(columns[0, slot])]
            shared[slot] = note_correspondence(query, other, ours, theirs, strength)
        return columns[0, order], scores, [shared[slot] for slot in best]

    def correspond(self, query: Melody, reference: Melody) -> Correspondence:
        pair = PassagesModel()
        pair.fit(Corpus([reference]), CPU)
        return pair.find(query, 1)[2][0]

    def _rank(
        self,
        queries: Sequence[Melody],
        at_least: int,
        absent: Tensor | None,
        from_start: bool,
        known: tuple[Tensor, Tensor] | None = None,
        among: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor, Pairs]:
        """Shortlists, similarities and covers. ``absent`` ``[queries, references]`` is left out."""
        asked = Index.of(queries, self._device)
        likeness = self._index.ngrams.likeness(asked.ngrams).cpu()
        if absent is not None:
            likeness.masked_fill_(absent, -torch.inf)
        columns = self._shortlists(likeness, at_least, among)
        kept = _looked_up(columns, *known) if known else torch.zeros_like(columns).float()
        features, wanted = asked.features.to(self._device), columns.masked_fill(kept > 0, -1)
        pairs = Pairs(queries, features, self._features, wanted.to(self._device), from_start)
        covers = torch.where(kept > 0, kept, pairs.similarity().clamp_(min=_LEAST))
        bonus = (_NGRAM_SHARE * likeness.gather(1, columns)).clamp(0, 0.25)
        scores = (covers + bonus * (1 - covers)) ** self._handicap(features, columns)
        if absent is not None:  # a list as long as the collection holds them after all
            scores.masked_fill_(absent.gather(1, columns), 0)
        return columns, scores, covers, pairs

    def _shortlists(self, likeness: Tensor, at_least: int, among: Tensor | None) -> Tensor:
        """``[queries, size]``: the references that are worth aligning with each query."""
        if among is not None:
            return among[self._shortlists(likeness[:, among], at_least, None)]
        count = likeness.shape[1]
        return _highest(likeness, min(max(self.shortlist or count, at_least), count))

    def _handicap(self, queries: LocalFeatures, columns: Tensor) -> Tensor:
        """``[queries, size]``: the power to which each score is raised.

        Pitches alone agree more by chance, so a reference without rhythm would beat those with it.
        """
        timed = self._index.features.has_rhythm.cpu()
        is_unfair = queries.has_rhythm.cpu()[:, None] & ~timed[columns] & timed.any()
        return torch.where(is_unfair, _NO_RHYTHM_POWER, 1.0)

    def _expanded(self, similarity: Tensor, rows_of: Callable[[Tensor], Tensor]) -> Tensor:
        """Links count from each melody's own chance level, or one like many would lift all."""
        if not self.expansion:
            return similarity

        def chance(rows: Tensor) -> Tensor:
            return rows.topk(min(_CHANCE_RANK, rows.shape[1])).values[:, -1:].clamp(min=0)

        def leads_of(needed: Tensor) -> Tensor:
            return (rows := rows_of(needed)) - chance(rows)

        level = chance(similarity)
        return expand(similarity - level, self.expansion, leads_of, _CHAIN_COST) + level

    def _dense(self, columns: Tensor, scores: Tensor) -> Tensor:
        """``[queries, references]``. A reference off the shortlist has nothing in common: 0."""
        return scores.new_zeros(len(scores), len(self._references)).scatter_(1, columns, scores)


def _looked_up(columns: Tensor, compared: Tensor, covers: Tensor) -> Tensor:
    """The known cover for each of ``columns``, or 0."""
    compared, order = compared.sort()
    place = torch.searchsorted(compared, columns).clamp_(max=compared.shape[1] - 1)
    return covers.gather(1, order.gather(1, place)) * (compared.gather(1, place) == columns)


def _highest(likeness: Tensor, size: int) -> Tensor:
    """``topk`` that takes the earlier of equals on any device."""
    steps = (likeness.clamp(-1e3, 1e3) * 2**16).round().long()
    return (steps * likeness.shape[1] - count_up(likeness.T)).topk(size).indices
