"""The three places that a collection is opened from: a name, files of tunes, or a checkpoint.

``open_store`` tells them apart and reads the one that is meant. ``Archive.open`` takes what it
holds, and a ``Follower`` asks it again and again whether that has changed.
"""

import math
import os
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from wavefolk_torch.audio.reading import read_member
from wavefolk_torch.audio.recording import RecordedMelody
from wavefolk_torch.datasets import demo_corpus
from wavefolk_torch.datasets.meertens import meertens_source
from wavefolk_torch.errors import SettingError, WavefolkError, some_of
from wavefolk_torch.io.corpus import (
    ReadingOptions,
    corpus_of,
    existing_paths,
    folders_as_records,
    label_files,
    relabelled,
    tune_roots,
)
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.io.reading import Content
from wavefolk_torch.io.sources import Listing, PathLike, Source, as_paths
from wavefolk_torch.io.watching import AwayError, CachedReader, WatchedFiles, WatchedTunes
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.training.checkpoint import Checkpoint, is_checkpoint, load_checkpoint

CORPUS_NAMES = ("demo", "mtc_ann", "mtc_fs_inst")

CollectionSource = PathLike | Iterable[PathLike] | Corpus

_LABEL_OPTIONS = ("labels", "group", "family", "encoding", "ignore_folders")
_SAVE_EVERY = 30  # seconds at least, since each saving writes the whole collection


class CorpusName(str):
    """The name of a corpus, which is meant even if a file or a folder has that name too."""


def open_store(
    source: CollectionSource,
    options: ReadingOptions,
    *,
    trust: Collection[str],
    recordings: bool,
    progress: bool,
) -> "Store":
    """Read a collection. The arguments are those of ``Archive.open``."""
    if isinstance(source, Corpus):
        return Store(source, options)
    given = (source,) if isinstance(source, str | os.PathLike) else tuple(source)
    if len(given) == 1 and is_corpus_name(given[0]):
        if given[0] == "demo":
            return Store(_demo(options), ReadingOptions())
        title, paths, options = meertens_source(str(given[0]), options)
        return TuneFiles(tuple(paths), options, recordings, progress, title)
    paths = as_paths(given)
    if len(paths) == 1 and is_checkpoint(paths[0]):
        return CheckpointFile(paths[0], options, trust)
    if whole := [*filter(is_corpus_name, given), *(one for one in paths if one.suffix == ".pt")]:
        raise SettingError(f"{whole[0]} is a whole collection, and is opened alone; add joins two")
    return TuneFiles(given, options, recordings, progress)


def is_corpus_name(source: object) -> bool:
    """Whether it names a corpus. For plain text, a file or a folder of that name comes first."""
    if isinstance(source, CorpusName):
        return True
    return isinstance(source, str) and source in CORPUS_NAMES and not os.path.exists(source)


def _demo(options: ReadingOptions) -> Corpus:
    given = options.given()
    harmless = ("skip_unreadable", "ignore_folders")  # the first may be meant for the queries
    if unused := [key for key, value in given.items() if value and key not in harmless]:
        raise SettingError(
            f"{unused[0]} needs data.path, or another source: the demo corpus has no files"
        )
    return demo_corpus()


class Store:
    """A collection as it was last read. This base class is for one that never changes.

    Attributes:
        corpus: The melodies with their labels. A recording stands here as its transcription.
        checkpoint: The model and the index that came with the melodies, if any did.
        cache_name: What the cache knows the collection by, if it is kept there.
        problems: What cannot be read at present.
        left_aside: The recordings among its files that are no members.
    """

    corpus: Corpus
    checkpoint: Checkpoint | None = None
    cache_name: str | None = None
    problems: tuple[str, ...] = ()
    left_aside: tuple[Source, ...] = ()

    def __init__(self, corpus: Corpus, options: ReadingOptions) -> None:
        self._as_given, self._options = corpus, options
        self.label()

    @property
    def table_options(self) -> Mapping[str, str]:
        """Those of ``ReadingOptions`` that read the label table of its files, if any."""
        return {}

    def poll_labels(self) -> bool:
        """Whether a label table has changed since the last call."""
        return False

    def read_if_changed(self) -> bool:
        """Read the tunes that have changed, and say whether any had.

        Raises:
            AwayError: If the whole collection has gone.
        """
        return False

    def tunes(self) -> list[Melody]:
        """The melodies as they were last read, without the labels of a table or a folder."""
        return list(self.corpus)

    def label(self) -> None:
        """Make ``corpus`` anew, from the ``tunes`` and from the labels as they are now."""
        corpus = relabelled(self._as_given, self._options)
        self.corpus = folders_as_records(corpus) if self._options.ignore_folders else corpus

    def label_by(self, **options: Any) -> None:
        """Take other ``ReadingOptions`` for the labels, and ``label`` by them."""
        has_table = options.get("labels", self._options.labels) is not None
        for name, value in options.items():
            if name not in _LABEL_OPTIONS:
                raise SettingError(f"{name}: the options of labels are {some_of(_LABEL_OPTIONS)}")
            if name in ("family", "encoding") and value and not has_table:
                raise SettingError(f"{name}={value} is about a label table, but there is none")
        before, self._options = self._options, replace(self._options, **options)
        try:
            self.poll_labels()
            self.label()
        except WavefolkError:
            self._options = before
            raise

    def save_if_due(self) -> bool:
        """Bring the cache up to date, and say whether that was done now."""
        return False


class TuneFiles(Store):
    """A collection in files of tunes, and perhaps recordings, that are read through the cache."""

    def __init__(
        self,
        given: tuple[PathLike, ...],
        options: ReadingOptions,
        recordings: bool,
        progress: bool,
        title: str = "",
    ) -> None:
        existing_paths(given)
        self._title = title  # in place of the names of its files
        self._given = given  # wildcards in it are expanded at each look
        self.cache_name = ascii([os.path.abspath(os.path.expanduser(one)) for one in given])
        self._reader, self._saved_at = CachedReader(self.cache_name, options.choice), -math.inf
        self._tunes, self._tables = WatchedTunes(), WatchedFiles()
        self._recordings = _RecordedMembers(takes_all=recordings)
        self._options = replace(options, skip_unreadable=True)  # later troubles give only notices

        self.poll_labels()  # the first call notes how the tables are now
        self.read_if_changed(progress)
        self._reader.save()  # also if one bad file is about to stop us
        # A box of recordings may hold anything, so one without music is no reason to stop.
        only_recordings_failed = set(self.problems) <= self._recordings.problems
        self._label(self._options if only_recordings_failed else options)

    def poll_labels(self) -> bool:
        return self._tables.have_changed(label_files(as_paths(self._given), self._options))

    def read_if_changed(self, progress: bool = False) -> bool:
        listings = self._tunes.scan(tune_roots(as_paths(self._given)))
        sources = [source for listing in listings for source in listing.sources]
        with progress_bar(len(sources), "file", progress, delay=1) as bar:
            contents = self._reader.read(sources, bar.update)
        contents |= self._recordings.hear(listings, contents, progress)
        if has_changed := self._tunes.take(listings, contents):
            self._reader.keep_only(sources)
            self._reading = self._tunes.reading()
            self.problems = tuple(self._reading.problems)
            self.left_aside = tuple(self._reading.unheard)
        return has_changed

    def tunes(self) -> list[Melody]:
        return self._reading.melodies

    def label(self) -> None:
        self._label(self._options)

    @property
    def table_options(self) -> Mapping[str, str]:
        return self._options.of_table()

    def _label(self, options: ReadingOptions) -> None:
        self.corpus = corpus_of(self._reading, as_paths(self._given), options)
        self.corpus.name = self._title or self.corpus.name

    def save_if_due(self) -> bool:
        is_due = self._reader.has_unsaved and time.monotonic() - self._saved_at > _SAVE_EVERY
        if is_due:
            self._reader.save()
            self._saved_at = time.monotonic()
        return is_due


class _RecordedMembers:
    """The recordings among a collection's files that are members of it.

    They are those that were named, those of a folder that holds nothing else, or with
    ``takes_all`` all. A folder is judged once: a score that is later put in it drives none out.
    """

    def __init__(self, takes_all: bool) -> None:
        self.problems: set[str] = set()
        self._takes_all = takes_all
        self._takes_root: dict[str, bool] = {}
        self._heard: dict[Source, Content] = {}

    def hear(
        self, listings: list[Listing], contents: Mapping[Source, Content], progress: bool
    ) -> dict[Source, Content]:
        """The transcription of each member. Only new and changed files are analysed."""
        members = [one for listing in listings for one in self._members(listing, contents)]
        heard = {source: self._heard[source] for source in members if source in self._heard}
        new = [source for source in members if source not in heard]
        with progress_bar(len(new), "recording", progress and bool(new), delay=1) as bar:
            for source in new:
                heard[source] = self._hear(source)
                bar.update()
        self._heard = {one: content for one, content in heard.items() if not content.system_failed}
        self.problems = {problem for content in heard.values() for problem in content.problems}
        return heard

    def _hear(self, source: Source) -> Content:
        content = Content()
        with content.attempt(source.path):
            recording = read_member(source)
            member = RecordedMelody.of(recording.transcription, recording.frames)
            content.melodies.append(member.replace(remark="; ".join(recording.notices)))
        return content

    def _members(self, listing: Listing, contents: Mapping[Source, Content]) -> list[Source]:
        sounds = [source for source in listing.sources if contents[source].kind == "sound"]
        if (root := str(listing.root)) not in self._takes_root:
            has_tunes = any(contents[source].kind == "tunes" for source in listing.sources)
            self._takes_root[root] = self._takes_all or not has_tunes
        return sounds if self._takes_root[root] else []


class CheckpointFile(Store):
    """A collection in a checkpoint, which ``wavefolk add`` or a new training may replace."""

    checkpoint: Checkpoint

    def __init__(self, path: Path, options: ReadingOptions, trust: Collection[str]) -> None:
        self.path, self._options, self._trust = path, options, trust
        # Its size, times and inode tell a new file. A hash would add a third to the opening.
        self._file, self._tables = Source.of_file(path), WatchedFiles()
        self.poll_labels()  # the first call notes how the table is now
        self._load()
        self.label()

    def poll_labels(self) -> bool:
        table = self._options.table
        return self._tables.have_changed([table.path] if table else [])

    def read_if_changed(self) -> bool:
        if not os.path.exists(self.path):
            raise AwayError("it cannot be found")
        earlier, self._file = self._file, Source.of_file(self.path)
        if self._file == earlier:
            return False
        try:
            self._load()
        except WavefolkError as error:
            self.problems = (f"{error}; its tunes are kept as they were",)
        return True

    def tunes(self) -> list[Melody]:
        return list(self.checkpoint.corpus)

    def label(self) -> None:
        self.corpus = relabelled(self.checkpoint.corpus, self._options)

    def _load(self) -> None:
        loaded = load_checkpoint(self.path, self._trust)
        if frames := loaded.recordings:
            members = (
                RecordedMelody.of(m, frames[m.id]) if m.id in frames else m for m in loaded.corpus
            )
            loaded = replace(loaded, corpus=loaded.corpus.with_melodies(members))
        self.checkpoint, self.problems = loaded, ()
