"""Search by whatever is remembered of a tune: how well a reference's passages cover the query."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from wavefolk_torch.errors import check_integer
from wavefolk_torch.matching.features import indexed_count, melody_batches, note_correspondence
from wavefolk_torch.matching.passages.backtrace import backtrace
from wavefolk_torch.matching.passages.features import (
    LocalFeatures,
    features_of,
    has_repeats,
    without_repeats,
)
from wavefolk_torch.matching.passages.pairs import CompiledPairs, Pairs
from wavefolk_torch.matching.passages.shortlist import NgramIndex
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Correspondence, ExpandedScores, Scores, batch_size
from wavefolk_torch.ops.compiled import loops_for, with_later_jobs
from wavefolk_torch.ops.devices import CPU, float64_device
from wavefolk_torch.ops.expansion import expand
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import count_up, joined
from wavefolk_torch.ops.threads import parallel_map

_INDEX_VERSION = 4  # a stored index of another version is computed again
_CHAIN_COST = 0.025  # what a likeness loses when it is reached through another reference
_CHANCE_RANK = 30  # a melody's similarity at this rank is its level of chance
_NGRAM_SHARE = 0.012  # of what a cover lacks, made up by each deviation of the n-grams' likeness
_NO_RHYTHM_POWER = 1.8  # chosen on train, with the rhythm taken from half of the references
_LEAST = 1e-4  # the cover of a reference that is on the shortlist is at least this
_QUERIES = 64  # that are shortlisted together; each takes some MiB in a large archive
_NOTES_PER_CELL = 8  # a shortlist is drawn from this many notes in the time of one pair of notes
_COPY = 0.9  # the cover from which a reference is a copy of the query, but for a few notes
_COPY_LENGTH = 0.2  # the share of the query's notes that a copy may have more or fewer
_ROUNDING = 1e-4  # by which sums in float32 may miss a similarity of 1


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
    _is_quick = False  # then ``score`` allows for copies, as ``find`` does. An evaluation does not

    def __post_init__(self) -> None:
        check_integer("shortlist", self.shortlist, 0, 10**9)
        check_integer("expansion", self.expansion, 0, 100)

    def searching(self, **settings: Any) -> "PassagesModel":
        """Make an unfitted copy with another ``shortlist`` or ``expansion``."""
        return replace(self, **settings)

    def quick(self) -> "PassagesModel":
        """Give the same fitted model, set for when only the nearest few count."""
        twin = copy(self)
        twin.shortlist, twin.expansion, twin._is_quick = -(-self.shortlist // 4), 0, True
        return twin

    def among(self, rows: Tensor) -> "PassagesModel":
        """Give the same fitted model with only a few of its references, and all on every list.

        Their n-grams are made anew, which is quicker than picking them out of all the others.
        """
        twin = copy(self)
        twin.shortlist, twin.expansion, twin._is_quick = 0, 0, False
        twin._references = Corpus([self._references[row] for row in rows.tolist()])
        notes = Notes.pack(twin._references, self._device)
        features = self._index.features.select(rows.to(notes.counts.device))
        twin._index = PassageIndex(features, NgramIndex.of(notes, features))
        twin._features = features.to(self._device)
        return twin

    def fit(self, references: Corpus, device: torch.device) -> None:
        self.fit_from(references, device, None)

    def fit_from(
        self, references: Corpus, device: torch.device, index: dict[str, Any] | None
    ) -> None:
        parts = []
        if index and is_current_index(index):
            parts.append(PassageIndex.of_stored(index, float64_device(device)))
        known = indexed_count([part.features.rows for part in parts], references)
        if known < len(references):
            parts.append(PassageIndex.of(references[known:], device))
        self._references, self._device = references, device
        self._index = PassageIndex.joined(parts)
        self._features = self._index.features.to(device)
        self._collection_notes = len(self._features.pitch)  # which ``among`` keeps

    def index(self) -> dict[str, Any]:
        return self._index.stored()

    def select_index(self, index: dict[str, Any], rows: Tensor) -> dict[str, Any]:
        if not is_current_index(index):
            return index  # which ``fit_from`` will pass over
        return PassageIndex.of_stored(index, CPU).select(rows).stored()

    def score(self, queries: Sequence[Melody]) -> Scores:
        def rows_of(needed: Tensor) -> Tensor:
            return self._dense(*self.nearest([self._references[i] for i in needed.tolist()]))

        columns, scores = self.nearest(queries)
        if self._is_quick and (rows := [n for n, one in enumerate(queries) if has_repeats(one)]):
            of_copies, _ = self._copies([queries[row] for row in rows], columns[rows])
            scores[rows] = scores[rows].maximum(of_copies)
        return Scores(self._expanded(self._dense(columns, scores), rows_of))

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        columns, scores = self.nearest(self._references, groups=(groups, groups))

        def rows_of(needed: Tensor) -> Tensor:
            return self._dense(columns[needed], scores[needed])

        for rows in count_up(columns).split(batch_size(len(columns))):
            absent = groups[rows, None] == groups
            similarity = rows_of(rows).masked_fill_(absent, -torch.inf)
            yield ExpandedScores(self._expanded(similarity, rows_of), unexpanded=similarity)

    def nearest(
        self,
        queries: Sequence[Melody],
        *,
        from_start: bool = False,
        at_least: int = 1,
        groups: tuple[Tensor, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Give each query's shortlist and its similarities, both ``[queries, size]`` on the CPU.

        ``groups`` of the queries and of the references keep a query's own off its list.
        """
        columns, scores, _ = self._rank_in_batches(queries, at_least, groups, from_start)
        return columns, scores

    def nearest_to_references(
        self, rows: slice, at_least: int, known: "KnownCovers | None" = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Give the shortlists, similarities and covers of some references among the others.

        ``known`` has a row for every reference, and its covers are not computed again. The
        shortlists are, since rarity changes as melodies come.
        """
        everyone = torch.arange(len(self._references), device=CPU)
        queries, groups = self._references[rows], (everyone[rows], everyone)
        return self._rank_in_batches(queries, at_least, groups, known=known and known.select(rows))

    def find(
        self, query: Melody, top: int, from_start: bool = False
    ) -> tuple[Tensor, Tensor, list[Correspondence]]:
        """Give one query's shortlist and similarities, best first, and what the ``top`` share."""
        ((columns, scores, trace),) = self.find_each([query], top, from_start)
        return columns, scores, trace()

    def find_each(
        self, queries: Sequence[Melody], top: int, from_start: bool = False
    ) -> Iterator["Found"]:
        """Do as ``find`` for many queries together, and leave each backtrace until it is wanted."""
        step, loops = self._queries_at_once(), self._loops(queries, top)
        for start in range(0, len(queries), step):
            yield from self._find_together(queries[start : start + step], top, loops, from_start)

    def correspond(self, query: Melody, reference: Melody) -> Correspondence:
        model = PassagesModel()
        model.fit(Corpus([reference]), CPU)
        _, _, (shared,) = model.find(query, top=1)
        return shared

    @torch.no_grad()
    def _find_together(
        self, queries: Sequence[Melody], top: int, loops: ModuleType | None, from_start: bool
    ) -> list["Found"]:
        once_through, kept = zip(*map(without_repeats, queries), strict=True)
        columns, scores, _, pairs = self._rank(once_through, top, loops, from_start)
        scores, is_copy = _rounded_to_one(scores), torch.zeros_like(columns, dtype=torch.bool)
        if repeating := [row for row, query in enumerate(queries) if len(kept[row]) < len(query)]:
            as_written = [queries[row] for row in repeating]
            of_copies, copy_pairs = self._copies(as_written, columns[repeating], from_start)
            of_copies = _rounded_to_one(of_copies)
            is_copy[repeating] = of_copies >= scores[repeating]
            scores[repeating] = of_copies.maximum(scores[repeating])
        copies_first = is_copy.argsort(descending=True, stable=True)  # among equal scores
        by_score = scores.gather(1, copies_first).argsort(descending=True, stable=True)
        order = copies_first.gather(1, by_score)

        @torch.no_grad()
        def trace(row: int) -> list[Correspondence]:
            query, best = queries[row], order[row, :top]
            copies, shared = best[is_copy[row, best]].tolist(), {}
            tables = pairs.tables(row, [slot for slot in best.tolist() if slot not in copies])
            if copies:
                tables = chain(tables, copy_pairs.tables(repeating.index(row), copies))
            for slot, of_pair in tables:
                ours, theirs, strength = backtrace(of_pair)
                ours = ours if slot in copies else torch.from_numpy(kept[row])[ours]
                reference = self._references[int(columns[row, slot])]
                shared[slot] = note_correspondence(query, reference, ours, theirs, strength)
            return [shared[slot] for slot in best.tolist()]

        ranked = zip(columns.gather(1, order), scores.gather(1, order), strict=True)
        return [Found(*found, partial(trace, row)) for row, found in enumerate(ranked)]

    def _rank(
        self,
        queries: Sequence[Melody],
        at_least: int,
        loops: ModuleType | None,
        from_start: bool,
        absent: Tensor | None = None,
        known: "KnownCovers | None" = None,
    ) -> "_Ranking":
        """Draw each query's shortlist, and score the references on it.

        ``absent`` ``[queries, references]`` marks those to leave out.
        """
        described = PassageIndex.of(queries, self._device)
        likeness = self._index.ngrams.likeness(described.ngrams, loops).cpu()
        if absent is not None:
            likeness.masked_fill_(absent, -torch.inf)
        columns = _highest(likeness, self._shortlist_size(at_least))

        covers = known.look_up(columns) if known else torch.zeros_like(columns).float()
        is_known = covers > 0
        features, unknown = described.features, columns.masked_fill(is_known, -1)
        pairs = self._pairs(queries, features, unknown, loops, from_start)
        covers = torch.where(is_known, covers, pairs.similarity().clamp_(min=_LEAST))

        bonus = (_NGRAM_SHARE * likeness.gather(1, columns)).clamp(0, 0.25)
        scores = (covers + bonus * (1 - covers)) ** self._handicap(features, columns)
        if absent is not None:  # a list as long as the collection holds them after all
            scores.masked_fill_(absent.gather(1, columns), 0)
        return _Ranking(columns, scores, covers, pairs)

    def _copies(
        self, queries: Sequence[Melody], columns: Tensor, from_start: bool = False
    ) -> tuple[Tensor, Pairs]:
        """Score the copies on the shortlists of queries that have repeats, and give the rest 0.

        A query without its repeats suits most references, which do not play them out. But a copy
        does, so it is compared with the query as that is written.
        """
        features = PassageIndex.of(queries, self._device).features
        our_length = features.rows.lengths.cpu()[:, None]
        their_length = self._index.features.rows.lengths.cpu()[columns]
        is_as_long = (their_length - our_length).abs() <= _COPY_LENGTH * our_length
        candidates = columns.masked_fill(~is_as_long, -1)
        pairs = self._pairs(queries, features, candidates, self._loops(queries, 1), from_start)
        covers = pairs.similarity()
        is_copy = is_as_long & (covers >= _COPY)
        return torch.where(is_copy, covers ** self._handicap(features, columns), 0), pairs

    def _pairs(
        self,
        queries: Sequence[Melody],
        features: LocalFeatures,
        columns: Tensor,
        loops: ModuleType | None,
        from_start: bool,
    ) -> Pairs:
        pairs_of = partial(CompiledPairs, loops) if loops else Pairs
        features, columns = features.to(self._device), columns.to(self._device)
        return pairs_of(queries, features, self._features, columns, from_start)

    def _rank_in_batches(
        self,
        queries: Sequence[Melody],
        at_least: int,
        groups: tuple[Tensor, Tensor] | None,
        from_start: bool = False,
        known: "KnownCovers | None" = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        step, loops = self._queries_at_once(), self._loops(queries, at_least)

        def rank(start: int) -> tuple[Tensor, Tensor, Tensor]:
            some = slice(start, start + step)
            once_through = [without_repeats(query)[0] for query in queries[some]]
            absent = None if groups is None else groups[0][some, None] == groups[1]
            earlier = known and known.select(some)
            ranking = self._rank(once_through, at_least, loops, from_start, absent, earlier)
            return ranking.columns, ranking.scores, ranking.covers

        starts = range(0, len(queries), step)
        parts = parallel_map(rank, starts, self._device, is_compiled=loops is not None)
        columns, scores, covers = joined(list(parts))
        return columns, scores, covers

    def _queries_at_once(self) -> int:
        return min(_QUERIES, batch_size(len(self._references)))

    def _shortlist_size(self, at_least: int) -> int:
        count = len(self._references)
        return min(max(self.shortlist or count, at_least), count)

    def _loops(self, queries: Sequence[Melody], at_least: int) -> ModuleType | None:
        """Give the compiled loops, if the job repays them."""
        notes = len(self._features.pitch)
        shortlisted_notes = notes * self._shortlist_size(at_least) / len(self._references)
        cells = sum(map(len, queries)) * shortlisted_notes + len(queries) * notes / _NOTES_PER_CELL
        return loops_for(__package__, self._device, with_later_jobs(cells, self._collection_notes))

    def _handicap(self, queries: LocalFeatures, columns: Tensor) -> Tensor:
        """Give ``[queries, size]``: the power to which each score is raised.

        Pitches alone agree more by chance, so a reference without rhythm would beat those with it.
        """
        has_rhythm = self._index.features.has_rhythm.cpu()
        is_unfair = queries.has_rhythm.cpu()[:, None] & ~has_rhythm[columns] & has_rhythm.any()
        return torch.where(is_unfair, _NO_RHYTHM_POWER, 1.0)

    def _expanded(self, similarity: Tensor, rows_of: Callable[[Tensor], Tensor]) -> Tensor:
        """Expand the queries, where ``rows_of`` gives the similarities of some references.

        A link counts from its melody's own level of chance, or one like many would lift all.
        """
        if not self.expansion:
            return similarity

        def chance(rows: Tensor) -> Tensor:
            return rows.topk(min(_CHANCE_RANK, rows.shape[1])).values[:, -1:].clamp(min=0)

        def leads_of(needed: Tensor) -> Tensor:
            rows = rows_of(needed)
            return rows - chance(rows)

        level = chance(similarity)
        return expand(similarity - level, self.expansion, leads_of, _CHAIN_COST) + level

    def _dense(self, columns: Tensor, scores: Tensor) -> Tensor:
        """Spread the shortlists' scores over ``[queries, references]``, with 0 for the rest."""
        return scores.new_zeros(len(scores), len(self._references)).scatter_(1, columns, scores)


class Found(NamedTuple):
    """The references that a search has found for one query, best first."""

    columns: Tensor
    scores: Tensor
    trace: Callable[[], list[Correspondence]]  # gives what the first few share with the query


class KnownCovers(NamedTuple):
    """The references that some queries were compared with before, and their covers."""

    shortlists: Tensor  # [queries, size], with -1 for none
    covers: Tensor  # [queries, size]

    def select(self, queries: slice) -> "KnownCovers":
        return KnownCovers(self.shortlists[queries], self.covers[queries])

    def look_up(self, columns: Tensor) -> Tensor:
        """Give the cover of each of ``columns`` ``[queries, any]``, or 0 if it is not known."""
        compared, order = self.shortlists.sort()
        place = torch.searchsorted(compared, columns).clamp_(max=compared.shape[1] - 1)
        is_found = compared.gather(1, place) == columns
        return self.covers.gather(1, order.gather(1, place)) * is_found


class _Ranking(NamedTuple):
    columns: Tensor  # [queries, size]: the references on each shortlist
    scores: Tensor  # [queries, size]
    covers: Tensor  # [queries, size]: the part of a score that depends on its pair alone
    pairs: Pairs


def is_current_index(stored: dict[str, Any]) -> bool:
    """Say whether a stored index can be used, or is of another release."""
    return bool(stored["version"] == _INDEX_VERSION)


def _rounded_to_one(scores: Tensor) -> Tensor:
    return scores.masked_fill(scores > 1 - _ROUNDING, 1)


def _highest(likeness: Tensor, size: int) -> Tensor:
    """Give the indices of ``topk``, but with the earlier of equals first on any device."""
    steps = (likeness.clamp(-1e3, 1e3) * 2**16).round().long()
    column = torch.arange(likeness.shape[1], device=likeness.device)
    return (steps * len(column) - column).topk(size).indices


class PassageIndex(NamedTuple):
    """All that the model computes of some melodies before it compares them."""

    features: LocalFeatures
    ngrams: NgramIndex

    @classmethod
    def of(cls, melodies: Sequence[Melody], device: torch.device) -> "PassageIndex":
        def describe(some: Sequence[Melody]) -> PassageIndex:
            notes = Notes.pack(some, device)
            features = features_of(some, notes)
            return cls(features, NgramIndex.of(notes, features))

        return cls.joined(list(parallel_map(describe, melody_batches(melodies, device), device)))

    @classmethod
    def joined(cls, parts: Sequence["PassageIndex"]) -> "PassageIndex":
        if len(parts) == 1:
            return parts[0]
        features = joined([tuple(part.features.tensors()) for part in parts])
        ngrams = NgramIndex.joined([part.ngrams for part in parts])
        return cls(LocalFeatures.of_tensors(features), ngrams)

    def select(self, melodies: Tensor) -> "PassageIndex":
        return PassageIndex(self.features.select(melodies), self.ngrams.select(melodies))

    def stored(self) -> dict[str, Any]:
        """Give the index as checkpoints hold it, under keys that may never change."""
        features, ngrams = ([x.cpu() for x in part.tensors()] for part in self)
        return {"version": _INDEX_VERSION, "traits": features, "figures": ngrams}

    @classmethod
    def of_stored(cls, stored: dict[str, Any], device: torch.device) -> "PassageIndex":
        features, ngrams = ([x.to(device) for x in stored[key]] for key in ("traits", "figures"))
        return cls(LocalFeatures.of_tensors(features), NgramIndex(*ngrams))
