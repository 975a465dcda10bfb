"""``Archive``: melodies and recordings, with the model that searches them.

This file holds the state, and what is derived from it. ``opening`` reads a collection, ``index``
spares the model the notes that it has met before, and ``search`` answers a query.
"""

import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar, cast

import torch

from wavefolk_torch.archive import search
from wavefolk_torch.archive.answers import Match, SearchResult
from wavefolk_torch.archive.excerpts import excerpts_of
from wavefolk_torch.archive.index import IndexCache, KeptIndex, reusable_index
from wavefolk_torch.archive.opening import (
    CheckpointFile,
    CollectionSource,
    Store,
    open_store,
)
from wavefolk_torch.archive.timeline import Progress, Timeline, timeline
from wavefolk_torch.archive.where import Where, conditions_of, narrow
from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.recording import Query, RecordedMelody, Recording, as_melody, with_notes
from wavefolk_torch.errors import (
    CheckpointError,
    DataError,
    SettingError,
    check_integer,
    first_line,
)
from wavefolk_torch.io.corpus import ReadingOptions, warn_of_skipped
from wavefolk_torch.io.saving import taking_turns
from wavefolk_torch.io.sources import PathLike, Source, printable
from wavefolk_torch.matching.passages.model import PassagesModel, is_current_index
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Indexed, Model, Retrieves
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.training.checkpoint import Checkpoint, save_checkpoint
from wavefolk_torch.training.registry import model_name, require_model

_Self = TypeVar("_Self", bound="Archive")
_Value = TypeVar("_Value")


class Archive:
    """Melodies with a model that searches them. It needs no labels.

    Any number of threads may search it. The model indexes the melodies when it is first needed.
    Only ``add`` changes an archive: ``with_melodies`` and ``narrowed`` make a new one.

    Args:
        collection: Melodies and recordings, or another archive, whose model is then the default.
        model: By default ``PassagesModel()``. The archive fits a copy of it.
        device: ``auto``, ``cpu``, ``cuda``, ``cuda:N`` or ``mps``.

    Attributes:
        collection: The melodies. A recording stands here as its transcription.
        recordings: The frames of the members that are recordings, by id.
        model: The model, which may not have indexed the collection yet: see ``fit``.
        device: Where the model computes.

    Examples:
        >>> from wavefolk_torch import parse_notes
        >>> (found,) = Archive.open("demo").search(parse_notes("CCGG AAG2 FFEE DDC2"))
        >>> found.matches[0].family
        'Twinkle, Twinkle'
    """

    collection: Corpus
    recordings: Mapping[str, Frames]
    model: Model
    device: torch.device

    _default_model: Callable[[], Model] = PassagesModel

    def __init__(
        self,
        collection: "Archive | Iterable[Melody | Recording]",
        model: Model | None = None,
        *,
        device: str | torch.device = "auto",
    ) -> None:
        self.store: Store | None = None  # what ``open`` read it from
        self.cache_name: str | None = None  # under which its comparisons are cached
        self.index_cache: IndexCache | None = None
        self._training: dict[str, Any] | None = None  # of the model, as its checkpoint tells it
        # Until the model is fitted, one of these two may spare it some of the indexing.
        self._earlier_index: KeptIndex | None = None
        self._index_source: Archive | None = None  # an unfitted one, whose index is in the cache
        self._earlier_passages: KeptIndex | None = None  # of a retriever that is not the model
        self._last_narrowed: tuple[tuple[str, ...], Archive | None] = (), None
        self._derived: dict[Callable[[Archive], Any], Any] = {}
        self._locks: dict[Callable[[Archive], Any], threading.Lock] = {}
        if isinstance(collection, Archive):
            device = collection.device if device == "auto" else device
            self.cache_name = collection.cache_name
            if model is None:
                model, self._training = collection.model, collection._training
                self._reuse_index_of(collection)
            elif type(model) is type(collection.model) is PassagesModel:
                self._reuse_index_of(collection)  # none of its settings bears on its index
        self.model = copy(require_model(type(self)._default_model() if model is None else model))
        self.device = resolve_device(device)
        self.collection = _corpus_of(collection)
        self.recordings = {m.id: m.frames for m in self.collection if isinstance(m, RecordedMelody)}
        if not len(self.collection):
            raise DataError(f"{self.collection.name}: it holds no melodies")

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. Of what is derived, only the fitted model is worth it."""
        fitted = {Archive._fit: self.model} if self.is_fitted else {}
        return vars(self) | {"_derived": fitted, "_locks": {}, "store": None}

    def __repr__(self) -> str:
        corpus, kind = self.collection, type(self).__name__
        return f"{kind}({corpus.name!r}, {len(corpus)} melodies, model={model_name(self.model)})"

    # Opening and saving

    @classmethod
    def open(
        cls: type[_Self],
        source: CollectionSource,
        labels: PathLike | None = None,
        *,
        model: Model | None = None,
        device: str | torch.device = "auto",
        trust: Collection[str] = (),
        recordings: bool = False,
        progress: bool = False,
        **options: Any,
    ) -> _Self:
        """Open whatever a command can. What is read and indexed is cached for the next time.

        Args:
            source: A file, a folder, a zip or several of them; a checkpoint; ``demo``, ``mtc_ann``
                or ``mtc_fs_inst``; or a corpus.
            labels: A table of id and family, which overrules the collection's own labels.
            model: By default a checkpoint's own, or else the default of this class.
            device: ``auto``, ``cpu``, ``cuda``, ``cuda:N`` or ``mps``.
            trust: The classes of your own that a checkpoint may import.
            recordings: Take the recordings that lie beside files of notes as members too. Those
                of a folder that holds nothing else are members anyway.
            progress: Show the reading's progress on a terminal.
            **options: The fields of ``ReadingOptions``, such as ``skip_unreadable=True``.
        """
        how = ReadingOptions(labels, **options)
        store = open_store(source, how, trust=trust, recordings=recordings, progress=progress)
        warn_of_skipped(store.problems)
        return cls.from_store(store, model, device)

    @classmethod
    def load(
        cls: type[_Self],
        path: PathLike,
        *,
        device: str | torch.device = "auto",
        trust: Collection[str] = (),
    ) -> _Self:
        """Open a checkpoint, and refuse anything else. The options are those of ``open``."""
        return cls.from_store(CheckpointFile(Path(path), ReadingOptions(), trust), None, device)

    @classmethod
    def from_store(
        cls: type[_Self], store: Store, model: Model | None, device: str | torch.device
    ) -> _Self:
        """An archive of what was read, with the index that the checkpoint or the cache keeps."""
        if isinstance(store, CheckpointFile):
            if model is not None:
                raise SettingError(
                    f"{store.path}: a checkpoint is searched by the model that it holds"
                )
            model = store.checkpoint.model
        archive = cls(store.corpus, model, device=device)
        archive.store, archive.cache_name = store, store.cache_name
        if isinstance(store, CheckpointFile):
            archive.cache_name = os.path.abspath(store.path)
            archive._training = store.checkpoint.training
            archive._take_stored_index(store)
        elif store.cache_name and type(archive.model) is PassagesModel:
            archive.index_cache = IndexCache(store.cache_name)
        return archive

    def save(self, path: PathLike) -> None:
        """Write a checkpoint that needs none of the source files."""
        save_checkpoint(Path(path), checkpoint_of(self))

    @classmethod
    @contextmanager
    def updating(cls: type[_Self], path: PathLike, **options: Any) -> Iterator[_Self]:
        """``load``, and ``save`` at the end of the block. Others who update it wait their turn."""
        with taking_turns(Path(path)):
            archive = cls.load(path, **options)
            yield archive
            archive.save(os.path.realpath(path))

    # Searching

    def search(
        self,
        melodies: Query | Iterable[Query],
        *,
        top: int = 5,
        from_start: bool = False,
        where: Where | None = None,
    ) -> list[SearchResult]:
        """Find the best matches of each query.

        Args:
            melodies: A melody or a recording, or several.
            top: How many matches to give for each.
            from_start: The tune starts like the query.
            where: Search only the tunes that meet these conditions, such as ``place=Clare``.
        """
        check_integer("top", top, 1, 10**9)
        queries = listed(melodies)
        for query in queries:
            search.check_query(as_melody(query))
        return search.answer_each(self.snapshot.narrowed(where), queries, top, from_start)

    def similar(self, id: str, *, top: int = 5, where: Where | None = None) -> SearchResult:
        """Find the melodies that are most like one of the collection's own."""
        check_integer("top", top, 1, 10**9)
        return search.answer(self.snapshot.narrowed(where), self.member(id), top, left_out_id=id)

    def compare(self, melody: Query, others: Iterable[Melody]) -> Match:
        """Find a melody's best match among a few others, by the default model of a search."""
        few = Archive(others, device=self.device)
        return search.rank(few, melody, top=1).matches(as_melody(melody))[0]

    def timeline(
        self,
        path: PathLike,
        *,
        start: float | None = None,
        end: float | None = None,
        where: Where | None = None,
        progress: Progress | None = None,
    ) -> Timeline:
        """List which tune is played when on a tape, or between two of its times in seconds.

        ``progress`` is told the seconds that are done and those that there are.
        """
        searched, file = self.snapshot.narrowed(where), Path(path).expanduser()
        try:
            with Source.of_file(file).open() as opened:
                return timeline(searched, file, opened, start=start, end=end, progress=progress)
        except DataError as error:
            raise DataError(f"{printable(file)}: {error}") from None

    # Its members

    def melody(self, id: str) -> Melody:
        """The melody with this id, or the transcription if it is a recording."""
        if (melody := self.derived(_by_id).get(id)) is None:
            raise DataError(f"there is no melody {id}")
        return melody

    def member(self, id: str) -> Melody | Recording:
        """The melody or the recording with this id."""
        melody, frames = self.melody(id), self.recordings.get(id)
        recording = with_notes(frames, id, melody.source) if frames else None
        if recording is None:
            return melody
        return recording.replace(title=melody.title, family=melody.family, record=melody.record)

    @property
    def written(self) -> "Archive | None":
        """The archive of the members that are no recordings, if there are any."""
        return self.derived(_written) if self.recordings else self

    def narrowed(self, where: Where | None) -> "Archive":
        """The archive of only the melodies that meet the conditions, as for ``narrow``.

        A recording that meets them only by some of its stretches is silent outside those.
        """
        if not (conditions := conditions_of(where)):
            return self
        asked, narrowed = self._last_narrowed
        if narrowed is None or asked != conditions:
            corpus = self.collection
            if not (melodies := _narrow_members(corpus, conditions)):
                raise DataError(f"{corpus.name}: no tune has {' and '.join(conditions)}")
            narrowed = self.with_melodies(corpus.part(melodies))
            narrowed.cache_name = self.cache_name and f"{self.cache_name} where {conditions}"
            self._last_narrowed = conditions, narrowed
        return narrowed

    def with_melodies(self, melodies: "Archive | Iterable[Melody | Recording]") -> "Archive":
        """An archive of only these melodies, with the same model, which indexes only new notes."""
        new = Archive(_corpus_of(melodies), self.model, device=self.device)
        new._training = self._training
        new._reuse_index_of(self)
        if _have_same_notes(new.collection, self.collection):
            new.cache_name = self.cache_name  # a part must not replace the comparisons of the whole
        passages = self._derived.get(_by_passages)
        new._earlier_passages = passages.kept_index() if passages else self._earlier_passages
        return new

    def add(self, melodies: "Archive | Query | Iterable[Query]") -> None:
        """Take in more melodies. Only they are indexed, if the model keeps an index."""
        old, new = self.collection, _corpus_of(melodies)
        both = Corpus(
            [*old, *new],
            old.name,
            skipped=[*old.skipped, *new.skipped],
            labelled_by=old.labelled_by,
            label_origins={**old.label_origins, **new.label_origins},
        )
        # All attributes are replaced in one step, and a ``snapshot`` keeps the old ones.
        self.__dict__ = vars(self) | vars(self.successor(both))

    def successor(self, corpus: Corpus) -> "Archive":
        """``with_melodies`` for a later state of the whole collection, which takes on its cache."""
        new = self.with_melodies(corpus)
        new.cache_name = self.cache_name
        return new

    @property
    def snapshot(self: _Self) -> _Self:
        """This archive as it is now, whatever is added to it later. The two share their index."""
        # ``add`` replaces the dict of attributes and never changes it, so the twin keeps this one.
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__
        return twin

    # Its model

    def fit(self) -> Model:
        """Have the model index the collection, unless it has done so, and return it."""
        return self.derived(Archive._fit)

    @property
    def is_fitted(self) -> bool:
        """Whether the model has indexed the collection yet."""
        return Archive._fit in self._derived

    @property
    def retrieving(self) -> "Archive":
        """This archive if its model ``Retrieves``, and else its melodies with ``PassagesModel``."""
        return self if isinstance(self.model, Retrieves) else self.derived(_by_passages)

    @property
    def retriever(self) -> Retrieves:
        """The fitted model of ``retrieving``."""
        return cast(Retrieves, self.retrieving.fit())

    def kept_index(self) -> KeptIndex | None:
        """The model's latest index, for another archive to reuse."""
        earlier, source = self._index_to_reuse()
        if source is None:
            return earlier
        source.fit()  # only the whole collection's index is cached, and its parts reuse it
        return source.kept_index()

    def _reuse_index_of(self, other: "Archive") -> None:
        self._earlier_index, self._index_source = other._index_to_reuse()

    def _index_to_reuse(self) -> "tuple[KeptIndex | None, Archive | None]":
        """The index that is at hand, or else the archive that can load one from the cache."""
        inherited = self._earlier_index, self._index_source  # now, before a thread drops them
        if self.is_fitted and isinstance(self.model, Indexed):
            return KeptIndex.of(self.model.index(), self.collection), None
        return (None, self.snapshot) if self.index_cache else inherited

    def derived(self, make: Callable[["Archive"], _Value]) -> _Value:
        """``make(self)``, computed once. Threads that want it meanwhile wait for it."""
        now = self.snapshot
        with now._locks.setdefault(make, threading.Lock()):
            if make not in now._derived:
                now._derived[make] = make(now)
        return cast(_Value, now._derived[make])

    def _fit(self) -> Model:
        model, corpus, cache = self.model, self.collection, self.index_cache
        if not isinstance(model, Indexed):
            model.fit(corpus, self.device)
            return model
        earlier = cache.load() if cache else self.kept_index()
        index = reusable_index(model, corpus, self.device, earlier) if earlier else None
        model.fit_from(corpus, self.device, index)
        self._earlier_index = self._index_source = None
        if cache:
            cache.save(KeptIndex.of(model.index(), corpus))
        return model

    def _take_stored_index(self, store: CheckpointFile) -> None:
        """Fit from a checkpoint's index at once, so that any damage is blamed on its file."""
        if (index := store.checkpoint.index) is None:
            return
        try:
            if type(self.model) is PassagesModel and not is_current_index(index):
                self.index_cache = IndexCache(os.path.abspath(store.path))  # keeps the new one
                return
            self._earlier_index = KeptIndex.of(index, store.checkpoint.corpus)
            self.fit()
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            cause = first_line(error)
            raise CheckpointError(f"{store.path}: its index is damaged: {cause}") from None


def checkpoint_of(archive: Archive) -> Checkpoint:
    """Gather what a checkpoint keeps of an archive, its model's index included."""
    now = archive.snapshot
    index = cast(Indexed, now.fit()).index() if isinstance(now.model, Indexed) else None
    return Checkpoint(
        now.model, now.collection, index=index, recordings=now.recordings, training=now._training
    )


def as_archive(melodies: Archive | Iterable[Melody | Recording]) -> Archive:
    return melodies if isinstance(melodies, Archive) else Archive(melodies)


def listed(given: Query | Iterable[Query]) -> list[Query]:
    """Make a list of one melody or recording, or of several, and refuse anything else."""
    items: list[Any] = [given] if isinstance(given, Query | str | os.PathLike) else list(given)
    for item in items:
        if not isinstance(item, Query):
            raise SettingError(
                f"{item!r:.80} is no melody or recording: Archive.open opens a collection, "
                "read_melodies reads a file, and parse_notes reads typed notes"
            )
    return items


def _corpus_of(given: Archive | Query | Iterable[Query]) -> Corpus:
    if isinstance(given, Archive):
        return given.collection
    members = listed(given)
    melodies = [
        RecordedMelody.of(one.transcription, one.frames) if isinstance(one, Recording) else one
        for one in members
    ]
    if not isinstance(given, Corpus):
        return Corpus(melodies)
    return given if melodies == members else given.with_melodies(melodies)


def _have_same_notes(one: Corpus, other: Corpus) -> bool:
    pairs = zip(one, other, strict=True)
    return len(one) == len(other) and all(a.digest == b.digest for a, b in pairs)


def _narrow_members(corpus: Corpus, conditions: Where) -> list[Melody]:
    """Narrow the melodies, where each stretch is tested as its recording with its own family."""
    stand_ins = {
        melody: {melody.replace(family=one.family): one for one in melody.stretches}
        for melody in corpus
        if isinstance(melody, RecordedMelody) and melody.stretches
    }
    if not stand_ins:
        return narrow(corpus, conditions)
    fitting = set(narrow(chain(corpus, *stand_ins.values()), conditions))
    in_part: dict[Melody, Melody] = {}
    for recording, stretches in stand_ins.items():
        spans = [(one.start, one.end) for stand_in, one in stretches.items() if stand_in in fitting]
        if spans and recording not in fitting:
            in_part[recording] = excerpts_of(recording, spans)
    return [in_part.get(one, one) for one in corpus if one in fitting or one in in_part]


def _by_passages(archive: Archive) -> Archive:
    by_passages = Archive(archive.collection, device=archive.device)
    by_passages._earlier_index = archive._earlier_passages
    return by_passages


def _written(archive: Archive) -> Archive | None:
    melodies = [melody for melody in archive.collection if melody.id not in archive.recordings]
    return archive.with_melodies(archive.collection.part(melodies)) if melodies else None


def _by_id(archive: Archive) -> dict[str, Melody]:
    return {melody.id: melody for melody in archive.collection}
