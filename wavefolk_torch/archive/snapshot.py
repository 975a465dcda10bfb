"""A collection at one moment, with the model that searches it."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from wavefolk_torch.archive.answers import (
    Match,
    RecordingMatch,
    SearchResult,
    match_of,
    with_seconds,
)
from wavefolk_torch.archive.evidence import is_weak
from wavefolk_torch.archive.index import KeptIndex, digests_of, reusable_index
from wavefolk_torch.archive.where import Where, conditions_of, narrow
from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.recording import clip_of
from wavefolk_torch.audio.search.box import is_weak_spot, search_recordings
from wavefolk_torch.audio.search.clip import SoundSearch
from wavefolk_torch.errors import DataError, SettingError, check_integer
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.melody import Corpus, Melody, as_corpus
from wavefolk_torch.model import (
    Correspondence,
    Indexed,
    Model,
    Retrieves,
    score_in_batches,
)
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.training.registry import model_name, require_model

MIN_QUERY_NOTES = 5

_Value = TypeVar("_Value")


def check_query(melody: Melody) -> None:
    if len(melody) < MIN_QUERY_NOTES:
        raise DataError(
            f"{melody.id}: {len(melody)} notes are too short a query to mean anything; "
            f"give at least {MIN_QUERY_NOTES}, and better 12 or more"
        )


class Snapshot:
    """Melodies that never change, and their model. Any number of threads may search them.

    The model, by default ``PassagesModel()``, indexes them when it is first needed.

    Example:
        >>> from wavefolk_torch import demo_corpus
        >>> everything = Snapshot(demo_corpus())
        >>> fewer = everything.with_melodies(everything.collection[:10])
        >>> len(everything.collection), len(fewer.collection)
        (120, 10)
    """

    def __init__(
        self,
        collection: Iterable[Melody],
        model: Model | None = None,
        *,
        device: str | torch.device = "auto",
        kept_index: KeptIndex | None = None,
        recordings: Mapping[str, Frames] | None = None,
    ) -> None:
        self._collection = as_corpus(collection)
        if not len(self._collection):
            raise DataError(f"{self._collection.name}: it holds no melodies")
        self._recordings = _recordings_among(self._collection, recordings or {})
        self._model = PassagesModel() if model is None else copy(require_model(model))
        self._device = resolve_device(device)
        self._earlier_index = kept_index  # of the model, until it is fitted
        self._earlier_passages: KeptIndex | None = None  # of a retriever that is not the model
        self._last_narrowed: tuple[tuple[str, ...], Snapshot | None] = (), None
        self._derived: dict[Callable[[Snapshot], Any], Any] = {}
        self._locks: dict[Callable[[Snapshot], Any], threading.Lock] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Locks cannot be pickled. Of what is derived, only the fitted model is worth sending."""
        fitted = {_fit: self._model} if self.is_fitted else {}
        return vars(self) | {"_derived": fitted, "_locks": {}}

    @property
    def collection(self) -> Corpus:
        return self._collection

    @property
    def recordings(self) -> Mapping[str, Frames]:
        """The members that are recordings, by id. The ``collection`` has their transcriptions."""
        return self._recordings

    @property
    def written(self) -> "Snapshot | None":
        """Of the members that are no recordings, if there are any."""
        return self.derived(_written) if self._recordings else self

    @property
    def model(self) -> Model:
        """It may not have indexed the collection yet: see ``fitted``."""
        return self._model

    @property
    def device(self) -> torch.device:
        return self._device

    def with_melodies(self, melodies: Iterable[Melody]) -> "Snapshot":
        """The same model with other melodies. Only notes that it has not met are indexed."""
        corpus = as_corpus(melodies)
        new = Snapshot(
            corpus,
            self._model,
            device=self._device,
            kept_index=self.kept_index(),
            recordings=self._recordings_that_stay(corpus),
        )
        passages = self._derived.get(_by_passages)
        new._earlier_passages = passages.kept_index() if passages else self._earlier_passages
        return new

    def _recordings_that_stay(self, corpus: Corpus) -> dict[str, Frames]:
        """They are known by their notes, since an id may change, or pass to another tune."""
        if not self._recordings:
            return {}
        known = {_notes_of(self.melody(id)): frames for id, frames in self._recordings.items()}
        lengths = {len(self.melody(id)) for id in self._recordings}
        alike = ((m.id, known.get(_notes_of(m))) for m in corpus if len(m) in lengths)
        return {id: frames for id, frames in alike if frames}

    def narrowed(self, where: Where | None) -> "Snapshot":
        """Of only the melodies that meet the conditions, which are those of ``narrow``."""
        if not (conditions := conditions_of(where)):
            return self
        asked, narrowed = self._last_narrowed
        if narrowed is None or asked != conditions:
            corpus = self._collection
            if not (melodies := narrow(corpus, conditions)):
                raise DataError(f"{corpus.name}: no tune has {' and '.join(conditions)}")
            narrowed = self.with_melodies(_part_of(corpus, melodies))
            self._last_narrowed = conditions, narrowed
        return narrowed

    def derived(self, make: Callable[["Snapshot"], _Value]) -> _Value:
        """``make(self)``, computed once. Threads that want it meanwhile wait for it."""
        with self._locks.setdefault(make, threading.Lock()):
            if make not in self._derived:
                self._derived[make] = make(self)
        return cast(_Value, self._derived[make])

    @property
    def is_fitted(self) -> bool:
        return _fit in self._derived

    @property
    def fitted(self) -> Model:
        """The model, once it has indexed the collection."""
        model = self.derived(_fit)
        self._earlier_index = None
        return model

    @property
    def retriever(self) -> Retrieves:
        """The fitted model if it ``Retrieves``, and else ``passages``."""
        own = self if isinstance(self._model, Retrieves) else self.derived(_by_passages)
        return cast(Retrieves, own.fitted)

    @property
    def sound_search(self) -> SoundSearch:
        """What searches with a recording, whichever model the snapshot has."""
        return self.derived(_sound_search)

    def kept_index(self) -> KeptIndex | None:
        """The latest index that there is without fitting: its own, or one that it was handed."""
        earlier = self._earlier_index  # first, since another thread may be about to drop it
        if self.is_fitted and isinstance(self._model, Indexed):
            return KeptIndex(self._model.index(), self.derived(_digests))
        return earlier

    def melody(self, id: str) -> Melody:
        if (melody := self.derived(_by_id).get(id)) is None:
            raise DataError(f"there is no melody {id}")
        return melody

    def search(
        self,
        melodies: Melody | Iterable[Melody],
        *,
        top: int = 5,
        from_start: bool = False,
        where: Where | None = None,
    ) -> list[SearchResult]:
        """The ``top`` matches of each melody.

        Args:
            from_start: The tune starts like the query.
            where: Search only the tunes that meet these conditions, such as ``place=Clare``.
        """
        check_integer("top", top, 1, 10**9)
        queries = [melodies] if isinstance(melodies, Melody) else list(melodies)
        for query in queries:
            check_query(query)
        searched = self.narrowed(where)
        return [searched._result(query, top, from_start) for query in queries]

    def similar(self, id: str, *, top: int = 5, where: Where | None = None) -> SearchResult:
        """The melodies that are most like one of the collection's own."""
        check_integer("top", top, 1, 10**9)
        return self.narrowed(where)._result(self.melody(id), top, without=id)

    def _result(
        self, query: Melody, top: int, from_start: bool = False, without: str | None = None
    ) -> SearchResult:
        """The best of the written melodies and of the recordings, but for the id ``without``."""
        written = self.written
        matches, weak = written._matches(query, top, from_start, without) if written else ([], True)
        members = [(self.melody(id), own) for id, own in self._recordings.items() if id != without]
        if members:
            matches += search_recordings(query, members, top, self._device)
            matches = sorted(matches, key=lambda match: -match.score)[:top]
            if isinstance(best := matches[0], RecordingMatch):
                weak = is_weak_spot(best)
        if clip := clip_of(query):
            matches = [with_seconds(match, clip) for match in matches]
        return SearchResult(query.id, query.title, query.source, weak, matches)

    def _matches(
        self, query: Melody, top: int, from_start: bool, without: str | None
    ) -> tuple[list[Match], bool]:
        """And whether the first is weak."""
        others, scores, shared = self.find(query, top + (without is not None), from_start)
        # The scores go on beyond the melodies. Those further ones show what chance gives.
        kept = [i for i in range(len(scores)) if i >= len(others) or others[i].id != without]
        matches = [match_of(query, others[i], float(scores[i]), shared[i]) for i in kept[:top]]
        return matches, not kept or is_weak(scores[kept], query, others[kept[0]], self._model)

    def compare(self, melody: Melody, others: Iterable[Melody]) -> Match:
        """Its best match among a few others, by ``passages``, on which families rest."""
        (other,), scores, (shared,) = Snapshot(others, device=self._device).find(melody, 1)
        return match_of(melody, other, float(scores[0]), shared)

    def find(
        self, query: Melody, top: int, from_start: bool = False
    ) -> tuple[list[Melody], Tensor, Sequence[Correspondence | None]]:
        """The ``top`` melodies, the scores of these and some more, and what each shares.

        A member that is a recording counts here only by its transcription.
        """
        if (clip := clip_of(query)) or isinstance(self._model, Retrieves):
            columns, scores, shared = (
                self.sound_search.find(clip, top, from_start)
                if clip
                else self.retriever.quick().find(query, top, from_start)
            )
            return [self._collection[i] for i in columns[:top].tolist()], scores, shared
        model = self.fitted
        if from_start:
            raise SettingError(
                f"only model=passages can search openings, not model={model_name(model)}"
            )
        (batch,) = score_in_batches(model, [query], self._collection)
        scores, columns = batch.similarity[0].sort(descending=True, stable=True)
        others = [self._collection[i] for i in columns[:top].tolist()]
        explain = model.correspond if hasattr(model, "correspond") else lambda *_: None
        return others, scores, [explain(query, other) for other in others]


def _recordings_among(corpus: Corpus, known: Mapping[str, Frames]) -> dict[str, Frames]:
    """A ``Recording`` brings its own frames."""
    recordings = {melody.id: known[melody.id] for melody in corpus if melody.id in known}
    return recordings | {m.id: clip.frames for m in corpus if (clip := clip_of(m))}


def _notes_of(melody: Melody) -> bytes:
    return melody.onset.tobytes() + melody.pitch.tobytes()


def _part_of(corpus: Corpus, melodies: list[Melody]) -> Corpus:
    known = corpus.label_origins
    origins = {melody.id: known[melody.id] for melody in melodies if melody.id in known}
    return Corpus(melodies, corpus.name, labelled_by=corpus.labelled_by, label_origins=origins)


# What a snapshot derives.


def _fit(snapshot: Snapshot) -> Model:
    model, corpus, device = snapshot.model, snapshot.collection, snapshot.device
    if not isinstance(model, Indexed):
        model.fit(corpus, device)
    elif earlier := snapshot.kept_index():
        index = reusable_index(model, corpus, snapshot.derived(_digests), device, earlier)
        model.fit_from(corpus, device, index)
    else:
        model.fit_from(corpus, device, None)
    return model


def _digests(snapshot: Snapshot) -> list[bytes]:
    return digests_of(snapshot.collection)


def _by_passages(snapshot: Snapshot) -> Snapshot:
    earlier = snapshot._earlier_passages
    return Snapshot(snapshot.collection, device=snapshot.device, kept_index=earlier)


def _written(snapshot: Snapshot) -> Snapshot | None:
    melodies = [melody for melody in snapshot.collection if melody.id not in snapshot.recordings]
    return snapshot.with_melodies(_part_of(snapshot.collection, melodies)) if melodies else None


def _sound_search(snapshot: Snapshot) -> SoundSearch:
    return SoundSearch(snapshot.collection, snapshot.device)


def _by_id(snapshot: Snapshot) -> dict[str, Melody]:
    return {melody.id: melody for melody in snapshot.collection}
