"""A collection of melodies, labelled or not, that can be searched, saved and added to."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from wavefolk_torch.archive.answers import Match, SearchResult
from wavefolk_torch.archive.snapshot import Snapshot
from wavefolk_torch.archive.timeline import Progress, Timeline, timeline
from wavefolk_torch.archive.where import Where
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import taking_turns
from wavefolk_torch.io.paths import printable
from wavefolk_torch.io.sources import Source
from wavefolk_torch.melody import Corpus, Melody, as_corpus
from wavefolk_torch.model import Correspondence, Model, Retrieves
from wavefolk_torch.training.checkpoint import load_snapshot, save_snapshot

_Self = TypeVar("_Self", bound="Archive")


class Archive:
    """Melodies with a model that searches them, by default ``PassagesModel()``. It needs no labels.

    All is kept in its ``snapshot``, which every change replaces with a new one. An archive that is
    made from a snapshot takes that snapshot's model and device, unless it is given others.

    Example:
        >>> from wavefolk_torch import demo_corpus, parse_notes
        >>> (found,) = Archive(demo_corpus()).search(parse_notes("CCGG AAG2 FFEE DDC2"))
        >>> found.matches[0].family
        'Twinkle, Twinkle'
    """

    def __init__(
        self,
        collection: Snapshot | Iterable[Melody],
        model: Model | None = None,
        *,
        device: str | torch.device = "auto",
    ) -> None:
        if not isinstance(collection, Snapshot):
            self.snapshot = Snapshot(collection, model, device=device)
            return
        self.snapshot = collection
        if model is not None:
            self.model = model
        if device != "auto":
            self.device = device

    @classmethod
    def load(
        cls: type[_Self],
        path: str | os.PathLike[str],
        *,
        device: str | torch.device = "auto",
        trust: Collection[str] = (),
    ) -> _Self:
        """Open a checkpoint. ``trust`` lists the classes of your own that it may import."""
        snapshot = load_snapshot(Path(path), device, trust)
        archive = cls(snapshot.collection, snapshot.model, device=device)  # as a subclass expects
        if archive.collection is snapshot.collection:
            archive.snapshot = snapshot
        return archive

    @classmethod
    @contextmanager
    def updating(cls: type[_Self], path: str | os.PathLike[str], **options: Any) -> Iterator[_Self]:
        """``load``, and ``save`` at the end of the block. Others who update it wait their turn."""
        with taking_turns(Path(path)):
            archive = cls.load(path, **options)
            yield archive
            archive.save(os.path.realpath(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint that needs none of the source files."""
        save_snapshot(Path(path), self.snapshot)

    def add(self, melodies: Iterable[Melody]) -> None:
        """Take in more melodies. Only they are indexed, if the model keeps an index."""
        old, new = self.collection, as_corpus(melodies)
        self.collection = Corpus(
            [*old, *new],
            old.name,
            skipped=[*old.skipped, *new.skipped],
            labelled_by=old.labelled_by,
            label_origins={**old.label_origins, **new.label_origins},
        )

    @property
    def collection(self) -> Corpus:
        return self.snapshot.collection

    @collection.setter
    def collection(self, melodies: Iterable[Melody]) -> None:
        self.snapshot = self.snapshot.with_melodies(melodies)

    @property
    def model(self) -> Model:
        return self.snapshot.model

    @model.setter
    def model(self, model: Model) -> None:
        recordings = self.snapshot.recordings
        self.snapshot = Snapshot(self.collection, model, device=self.device, recordings=recordings)

    @property
    def device(self) -> torch.device:
        return self.snapshot.device

    @device.setter
    def device(self, device: str | torch.device) -> None:
        index, recordings = self.snapshot.kept_index(), self.snapshot.recordings
        self.snapshot = Snapshot(
            self.collection, self.model, device=device, kept_index=index, recordings=recordings
        )

    @property
    def fitted(self) -> Model:
        """The model, once it has indexed the collection."""
        return self.snapshot.fitted

    @property
    def retriever(self) -> Retrieves:
        """The fitted model if it ``Retrieves``, and else ``passages``."""
        return self.snapshot.retriever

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
        return self.snapshot.search(melodies, top=top, from_start=from_start, where=where)

    def similar(self, id: str, *, top: int = 5, where: Where | None = None) -> SearchResult:
        """The melodies that are most like one of the collection's own."""
        return self.snapshot.similar(id, top=top, where=where)

    def timeline(
        self,
        path: str | os.PathLike[str],
        *,
        start: float | None = None,
        end: float | None = None,
        where: Where | None = None,
        progress: Progress | None = None,
    ) -> Timeline:
        """Which tune is played when on a tape, or between two of its times in seconds.

        ``progress`` is told the seconds that are done and those that there are.
        """
        searched, file = self.snapshot.narrowed(where), Path(path).expanduser()
        try:
            with Source.of_file(file).open() as opened:
                return timeline(searched, file, opened, start=start, end=end, progress=progress)
        except DataError as error:
            raise DataError(f"{printable(file)}: {error}") from None

    def compare(self, melody: Melody, others: Iterable[Melody]) -> Match:
        """Its best match among a few others, by ``passages``, on which families rest."""
        return self.snapshot.compare(melody, others)

    def find(
        self, query: Melody, top: int, from_start: bool = False
    ) -> tuple[list[Melody], Tensor, Sequence[Correspondence | None]]:
        """The ``top`` melodies, the scores of these and some more, and what each shares."""
        return self.snapshot.find(query, top, from_start)


def as_archive(melodies: Archive | Snapshot | Iterable[Melody]) -> Archive:
    return melodies if isinstance(melodies, Archive) else Archive(melodies)


def as_snapshot(melodies: Archive | Snapshot | Iterable[Melody]) -> Snapshot:
    return as_archive(melodies).snapshot
