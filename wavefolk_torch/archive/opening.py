"""The two ways in which a collection is stored, as a ``Follower`` sees them.

Both give a ``first_snapshot``. After that, ``read_if_changed`` tells whether there is anything new,
``corpus`` gives it, and ``tunes`` gives it without its labels, in case those cannot be read.
``problems`` are what could not be read.
"""

import math
import os
import time
from collections.abc import Collection
from dataclasses import replace

import torch

from wavefolk_torch.archive.index import load_index, save_index
from wavefolk_torch.archive.snapshot import Snapshot
from wavefolk_torch.audio.reading import member_from
from wavefolk_torch.errors import SettingError, WavefolkError
from wavefolk_torch.io.corpus import CorpusRequest, corpus_of, relabelled
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.io.reading import Content, Contents
from wavefolk_torch.io.sources import Listing, Source
from wavefolk_torch.io.watching import CachedReader, GoneError, WatchedFiles, WatchedTunes
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Model
from wavefolk_torch.training.checkpoint import is_checkpoint, load_snapshot

# Which recordings among a collection's files are members of it, and what is heard in each.


class RecordedMembers:
    """Those that were named, those of a folder that holds nothing else, or with ``takes_all`` all.

    A folder is judged once. One score that is later put among its recordings drives none out.
    """

    def __init__(self, takes_all: bool) -> None:
        self._takes_all = takes_all
        self._takes_root: dict[str, bool] = {}
        self._heard: dict[Source, Content] = {}

    def hear(self, listings: list[Listing], contents: Contents, progress: bool) -> Contents:
        """The contents of the members. Only new and changed files are analysed."""
        members = [one for listing in listings for one in self._members(listing, contents)]
        known = {source: self._heard[source] for source in members if source in self._heard}
        new = [source for source in members if source not in known]
        with progress_bar(len(new), "recording", progress and bool(new), delay=1) as bar:
            for source in new:
                known[source] = content = Content()
                with content.attempt(source.path):
                    recording = member_from(source)
                    content.melodies.append(recording.replace(remark="; ".join(recording.notices)))
                bar.update()
        self._heard = {one: content for one, content in known.items() if not content.system_failed}
        return known

    def _members(self, listing: Listing, contents: Contents) -> list[Source]:
        sounds = [source for source in listing.sources if contents[source].kind == "sound"]
        if (root := str(listing.root)) not in self._takes_root:
            has_tunes = any(contents[source].kind == "tunes" for source in listing.sources)
            self._takes_root[root] = self._takes_all or not has_tunes
        return sounds if self._takes_root[root] else []


_SAVE_EVERY = 30  # seconds at least, since each saving writes the whole collection


class TuneFiles:
    """A collection in files of tunes, and perhaps recordings."""

    def __init__(
        self,
        request: CorpusRequest,
        model: Model | None,
        device: str | torch.device,
        recordings: bool,
    ) -> None:
        self._request, self._model, self._device = request, model, device
        self._name = ascii([os.path.abspath(os.path.expanduser(one)) for one in request.given])
        self._reader = CachedReader(self._name, request.choice)
        self._tunes, self._recordings = WatchedTunes(), RecordedMembers(recordings)
        self._caches_index = model is None or type(model) is PassagesModel
        self._saved_digests: object = None
        self._saved_at = -math.inf

    def first_snapshot(self, progress: bool) -> Snapshot:
        self._request.require_paths()
        self.read_if_changed(progress)
        self._reader.save()  # also if one bad file is about to stop us
        lenient = replace(self._request, skip_unreadable=True)
        # A box of recordings may hold anything, so one without music is no reason to stop.
        is_only_sound = set(self.problems) <= self._problems_of_recordings
        corpus = corpus_of(self._reading, lenient if is_only_sound else self._request)
        kept = load_index(self._name) if self._caches_index else None
        snapshot = Snapshot(corpus, self._model, device=self._device, kept_index=kept)
        if self._caches_index:
            self._saved_digests = kept and kept.digests
            snapshot.fitted  # noqa: B018
            self._save_index(snapshot)
        self._request = lenient
        return snapshot

    def read_if_changed(self, progress: bool = False) -> bool:
        listings = self._tunes.scan(self._request.roots())
        sources = [source for listing in listings for source in listing.sources]
        contents = {}
        with progress_bar(len(sources), "file", progress, delay=1) as bar:
            for source in sources:
                contents[source] = self._reader.read(source)
                bar.update()
        heard = self._recordings.hear(listings, contents, progress)
        if has_changed := self._tunes.take(listings, {**contents, **heard}):
            self._reader.keep_only(sources)
            self._reading = self._tunes.reading()
            self._problems_of_recordings = {p for one in heard.values() for p in one.problems}
        return has_changed

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(self._reading.problems)

    def tunes(self) -> list[Melody]:
        return self._reading.melodies

    def corpus(self) -> Corpus:
        return corpus_of(self._reading, self._request)

    def base_for(self, old: Snapshot) -> Snapshot:
        return old

    def save(self, snapshot: Snapshot) -> None:
        if self._reader.has_unsaved and time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._reader.save()
            self._save_index(snapshot)
            self._saved_at = time.monotonic()

    def _save_index(self, snapshot: Snapshot) -> None:
        kept = snapshot.kept_index() if self._caches_index else None
        if kept and kept.digests != self._saved_digests:
            save_index(self._name, kept)
            self._saved_digests = kept.digests


class CheckpointFile:
    """A collection in a checkpoint, which ``wavefolk add`` or a new training may replace."""

    def __init__(
        self, request: CorpusRequest, device: str | torch.device, trust: Collection[str]
    ) -> None:
        self._request, self._device, self._trust = request, device, trust
        self._path, self._file = request.paths()[0], WatchedFiles()
        self.problems: tuple[str, ...] = ()
        self._is_new = False

    def first_snapshot(self, progress: bool) -> Snapshot:
        self._file.have_changed([self._path])
        self._loaded = load_snapshot(self._path, self._device, self._trust)
        return self._loaded.with_melodies(self.corpus()) if self._request.table else self._loaded

    def read_if_changed(self) -> bool:
        if not os.path.exists(self._path):
            raise GoneError("it cannot be found")
        if not self._file.have_changed([self._path]):
            return False
        try:
            self._loaded, self.problems = load_snapshot(self._path, self._device, self._trust), ()
            self._is_new = True
        except WavefolkError as error:
            self.problems = (f"{error}; its tunes are kept as they were",)
        return True

    def tunes(self) -> list[Melody]:
        return list(self._loaded.collection)

    def corpus(self) -> Corpus:
        return relabelled(self._loaded.collection, self._request)

    def base_for(self, old: Snapshot) -> Snapshot:
        """The snapshot whose model and index the next one takes. A new file brings its own."""
        is_new, self._is_new = self._is_new, False
        return self._loaded if is_new else old

    def save(self, snapshot: Snapshot) -> None:
        """A checkpoint holds its own index."""


Store = TuneFiles | CheckpointFile


def store_of(
    request: CorpusRequest,
    model: Model | None,
    device: str | torch.device,
    trust: Collection[str],
    recordings: bool,
) -> Store:
    first, *others = request.paths()
    if others or not is_checkpoint(first):
        return TuneFiles(request, model, device, recordings)
    if model is not None:
        raise SettingError(f"{first}: a checkpoint is searched by the model that it holds")
    return CheckpointFile(request, device, trust)
