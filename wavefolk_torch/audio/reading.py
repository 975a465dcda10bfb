"""Reading files among which there are recordings: ``io`` tells them apart, and this hears them.

A query is heard each time that it is read. A member of a collection may be hours long, so it is
analysed once, and then taken from the cache.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO

from wavefolk_torch.audio.decoding import TAPE_SECONDS, decode
from wavefolk_torch.audio.frames import Frames, analyse, joined
from wavefolk_torch.audio.notes import TrackedNotes
from wavefolk_torch.audio.recording import Query, Recording, id_of, listen, music_in
from wavefolk_torch.errors import DataError, UnreadableError
from wavefolk_torch.io.cache import Arrays, code_version, load_arrays, save_arrays
from wavefolk_torch.io.reading import (
    Content,
    Reading,
    gather,
    listing_of_upload,
    read_sources,
    recordings_asked_for,
)
from wavefolk_torch.io.sources import Listing, PathLike, Source, as_paths, printable, scan
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.melody import Melody

_SAMPLES, _SAMPLE_BYTES = 8, 1 << 16  # that tell a file from others of its size and time
_ANALYSIS = [  # the code that a cached recording depends on
    f"audio/{name}.py"
    for name in ("decoding", "pitch", "frames", "kinds", "notes", "recording", "reading")
]


@dataclass
class QueryFiles:
    """What some files held. In the ``reading``, a recording stands as its transcription."""

    reading: Reading
    recordings: dict[bytes, Recording]  # by the digest of the transcription

    def queries(self) -> list[Query]:
        """The reading's melodies, each with its sound if it has one."""
        return list(map(self._with_sound, self.reading.melodies))

    def _with_sound(self, melody: Melody) -> Query:
        recording = self.recordings.get(melody.digest) if self.recordings else None
        return replace(recording, transcription=melody) if recording else melody


def read_melodies(
    path: PathLike | Iterable[PathLike], *, track: int | None = None, channel: int | None = None
) -> list[Melody | Recording]:
    """Read a file, a folder with its subfolders, or several of them.

    A recording gives a ``Recording``. One that lies in a folder beside files of notes is left out.

    Args:
        path: Files in any format that wavefolk reads, or folders or zips of them.
        track: The MIDI track, spine, voice or staff that holds the melody, counted from 1.
        channel: The MIDI channel that holds the melody, from 1 to 16.

    Raises:
        DataError: With every input that could not be read, and why.
    """
    files = read_query_files(as_paths(path), Choice(track, channel))
    if files.reading.problems:
        raise UnreadableError(files.reading.problems)
    return files.queries()


def read_query_files(
    paths: Iterable[Path], choice: Choice, *, start: float | None = None, end: float | None = None
) -> QueryFiles:
    """Read the notes, and hear the recordings from ``start`` to ``end``, in seconds.

    Recordings that lie in a folder beside files of notes stay ``unheard``.
    """
    return _read(scan(paths), choice, partial(listen, start=start, end=end))


def read_uploaded_query(name: str, data: bytes, cancelled: Callable[[], bool]) -> QueryFiles:
    """Read the content of a file that is not on disk. Listening stops once it is ``cancelled``."""
    return _read(listing_of_upload(name, data), Choice(), partial(listen, cancelled=cancelled))


def _read(
    listings: list[Listing], choice: Choice, hear: Callable[[Path, BinaryIO], Recording]
) -> QueryFiles:
    contents, recordings = read_sources(listings, choice), {}
    for source in recordings_asked_for(listings, contents):
        contents[source] = content = Content()
        with content.attempt(source.path), source.open() as file:
            recording = hear(Path(source.path), file)
            recordings[recording.transcription.digest] = recording
            content.melodies.append(recording.transcription)
    return QueryFiles(gather(listings, contents), recordings)


def read_member(source: Source) -> Recording:
    """Hear a recording of any length, unless the cache has it.

    Raises:
        DataError: If the file cannot be read, or holds no music.
    """
    path = Path(source.path)
    # Its path is no part of the name, so that it may be moved.
    name = f"recording {source.size} {source.time} {_sampled_digest(source)}"
    version = code_version(*_ANALYSIS)
    if (stored := load_arrays(name, version)) is None:
        save_arrays(name, version, stored := dict(_analysed(source)))
    if "fault" in stored:
        raise DataError(stored["fault"])
    notes = TrackedNotes(*(stored[f"note_{column}"] for column in TrackedNotes._fields))
    recording = Recording.of(Frames.from_arrays(stored), notes, id_of(path), printable(path))
    return replace(recording, notices=tuple(json.loads(stored["notices"])))


def _sampled_digest(source: Source) -> str:
    """A digest of samples from all along the file, since many recordings open with silence."""
    digest = sha256()
    with source.open() as file:
        for sample in range(_SAMPLES):
            file.seek(sample * source.size // _SAMPLES)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def _analysed(source: Source) -> Arrays:
    """Analyse a file for the cache: its frames and notes, or the reason why it has none."""
    notices: list[str] = []
    with source.open() as file:  # a failure to open it may pass, and so is not kept
        blocks = list(analyse(decode(file, max_seconds=TAPE_SECONDS, notify=notices.append)))
    try:
        recording = music_in(joined(blocks), Path(source.path))
    except DataError as error:
        return {"fault": str(error)}
    notes = {f"note_{column}": values for column, values in recording.notes._asdict().items()}
    return {**recording.frames.arrays(), **notes, "notices": json.dumps(notices)}
