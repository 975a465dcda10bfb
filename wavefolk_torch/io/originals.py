"""A melody's source as it was written, with the chords, parts and ornaments that reading drops.

Nothing is kept in memory for this. The file is read again, and it is handed out only if it still
gives the melody's notes.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.formats import MIDI, MTCFEATURES, SOUND, TABLE, Tunebook, mtcfeatures
from wavefolk_torch.io.reading import tunebook_of
from wavefolk_torch.io.score import Score
from wavefolk_torch.io.sources import InputFile, printable
from wavefolk_torch.io.voices.parts import Choice, melody_of
from wavefolk_torch.io.zips import read_maybe_packed
from wavefolk_torch.melody import Melody


class Original(NamedTuple):
    """A file to hand out: the source itself, or one tune's text from a source of several."""

    name: str  # without the suffix
    suffix: str
    content: bytes


class GoneError(DataError):
    """A melody's source is no longer where it was read from."""


class ChangedError(DataError):
    """A melody's source no longer holds it."""


def has_original(melody: Melody) -> bool:
    """Whether the melody was read from a file of notes. That file may have gone since."""
    return bool(melody.source) and not melody.source.lower().endswith(SOUND.suffixes)


def originals_of(melodies: Sequence[Melody]) -> tuple[list[Original], list[DataError]]:
    """The originals that can be had, and why the others cannot. Each file is read once."""
    originals, errors, file = [], [], None
    for melody in sorted(melodies, key=lambda melody: melody.source):
        file = file if file and file.source == melody.source else _SourceFile(melody.source)
        try:
            originals.append(file.original_of(melody))
        except DataError as error:
            errors.append(error)
    return originals, errors


class _SourceFile:
    """The file that some melodies name as their source, as it is now."""

    def __init__(self, source: str) -> None:
        self.source, self._path = source, _on_disk(Path(source))
        self._name = os.path.basename(source)

    def original_of(self, melody: Melody) -> Original:
        if not has_original(melody):
            raise GoneError(f"{melody.id} was not read from a file of notes: it has no original")
        if not (self._path.is_file() or any(folder.is_file() for folder in self._path.parents)):
            raise GoneError(
                f"{self._name} is no longer where {melody.id} was read from: "
                "it has been moved or deleted, or its disk is not connected"
            )
        try:
            is_corpus = self._file.format is MTCFEATURES
            original = self._find_line(melody) if is_corpus else self._find_score(melody)
        except DataError as error:
            raise ChangedError(f"{self._name} no longer gives {melody.id}: {error}") from None
        if not original:
            raise ChangedError(
                f"{self._name} has changed since {melody.id} was read from it, "
                "and no longer holds these notes"
            )
        return original

    @cached_property
    def _file(self) -> InputFile:
        if self._path.is_file():
            return InputFile.on_disk(self._path)
        return InputFile.in_memory(self._path, read_maybe_packed(self._path))

    @cached_property
    def _book(self) -> Tunebook:
        return tunebook_of(self._file, Choice())

    def _find_score(self, melody: Melody) -> Original | None:
        for score in self._candidates(melody):
            if not _holds(score, melody):
                continue
            if score.excerpt and (len(self._book.entries) > 1 or self._file.format is TABLE):
                return Original(melody.id, score.excerpt.suffix, score.excerpt.text.encode())
            return Original(*os.path.splitext(self._name), self._file.data)
        return None

    def _candidates(self, melody: Melody) -> Iterator[Score]:
        """The tune of the melody's number, and then, for a renumbered book, those of its title."""
        entries, numbered = self._book.entries, dict(self._book.numbered())
        if own := numbered.get(melody.id) or numbered.get(melody.id.rpartition("#")[2]):
            with suppress(DataError):  # an unreadable tune may have taken that number
                yield own.read()
        for entry in entries:
            with suppress(DataError):
                if (score := entry.read()).title == melody.title or len(entries) == 1:
                    yield score
        if self._file.format is MIDI:  # it is read in another way when a channel is asked for
            yield self._file.tunebook(Choice(channel=1)).entries[0].read()

    def _find_line(self, melody: Melody) -> Original | None:
        """Find the melody in MTCFeatures, parsing only the lines that may hold its id."""
        is_plain = melody.id.isascii() and not {'"', "\\", "/"} & set(melody.id)  # in JSON too
        for line in self._file.lines():
            if is_plain and melody.id not in line:
                continue
            with suppress(DataError):
                found = mtcfeatures.parse_record(line)[0]
                if found.id == melody.id and _has_same_notes(found, melody):
                    return Original(melody.id, ".jsonl", line.strip().encode() + b"\n")
        return None


def _on_disk(path: Path) -> Path:
    """The path as the disk spells it, which need not be the composed Unicode of a source."""
    if os.path.lexists(path) or path.parent == path:
        return path
    folder = _on_disk(path.parent)
    with suppress(OSError):
        for name in os.listdir(folder):
            if printable(name) == path.name:
                return folder / name
    return folder / path.name


def _holds(score: Score, melody: Melody) -> bool:
    """Whether the melody is that of the score, or of a track or channel that may be asked for."""
    asked = (
        Choice(track, channel)
        for part in score.parts
        for track, channel in ((part.track, part.channel), (part.track, None), (None, part.channel))
    )
    for choice in dict.fromkeys([Choice(), *asked]):
        with suppress(DataError):
            if _has_same_notes(melody_of(melody.id, score, choice), melody):
                return True
    return False


def _has_same_notes(one: Melody, other: Melody) -> bool:
    return np.array_equal(one.pitch, other.pitch) and np.allclose(
        [one.onset, one.duration], [other.onset, other.duration], rtol=0, atol=1e-4
    )
