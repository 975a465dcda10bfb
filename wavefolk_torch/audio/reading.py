"""Reading files among which there may be recordings."""

import json
from collections.abc import Callable, Iterable
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO

from wavefolk_torch.audio.decoding import TAPE_SECONDS, decode
from wavefolk_torch.audio.frames import Frames, analyse, joined
from wavefolk_torch.audio.notes import TrackedNotes
from wavefolk_torch.audio.recording import Clip, Recording, clip_in, id_of, listen, recording_of
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.cache import Arrays, code_version, load_arrays, save_arrays
from wavefolk_torch.io.paths import PathLike, as_paths, printable
from wavefolk_torch.io.reading import (
    Content,
    Reading,
    gather,
    listing_of_upload,
    read_sources,
    recordings_asked_for,
)
from wavefolk_torch.io.sources import Listing, Source, scan
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.melody import Melody

# Sources among which there are recordings: ``io`` tells them apart, and this hears them.


def read_with_recordings(
    paths: Iterable[Path], choice: Choice, *, start: float | None = None, end: float | None = None
) -> Reading:
    """Recordings that lie in a folder beside files of notes stay ``unheard``.

    The others are heard from ``start`` to ``end``, in seconds.
    """
    return _read(scan(paths), choice, partial(listen, start=start, end=end))


def read_upload(
    name: str, data: bytes, *, cancelled: Callable[[], bool] = lambda: False
) -> Reading:
    """The same for the content of a file that is not on disk. ``cancelled`` is ``listen``'s."""
    return _read(listing_of_upload(name, data), Choice(), partial(listen, cancelled=cancelled))


def _read(
    listings: list[Listing], choice: Choice, hear: Callable[[Path, BinaryIO], Recording]
) -> Reading:
    contents = read_sources(listings, choice)
    for source in recordings_asked_for(listings, contents):
        contents[source] = content = Content()
        with content.attempt(source.path), source.open() as file:
            content.melodies.append(hear(Path(source.path), file))
    return gather(listings, contents)


# Recordings as members of a collection: analysed once, and then taken from the cache.


_SAMPLES, _SAMPLE_BYTES = 8, 1 << 16  # that tell a file from others of its size and time


def member_from(source: Source, progress: Callable[[float], None] = lambda _: None) -> Recording:
    """A recording of any length. ``progress`` is told the seconds that have been analysed.

    Raises:
        DataError: If the file cannot be read, or holds no music.
    """
    path = Path(source.path)
    # Its path is no part of the name, so that it may be moved.
    name = f"recording {source.size} {source.time} {_sampled_digest(source)}"
    version = code_version("audio")
    if (stored := load_arrays(name, version)) is None:
        save_arrays(name, version, stored := dict(_analysed(source, progress)))
    if "fault" in stored:
        raise DataError(stored["fault"])
    notes = TrackedNotes(*(stored[f"note_{column}"] for column in TrackedNotes._fields))
    clip = Clip.of(Frames.from_arrays(stored), notes, id_of(path), printable(path))
    return recording_of(clip, json.loads(stored["notices"]))


def _sampled_digest(source: Source) -> str:
    """From all along the file, since many recordings open with the same silence."""
    digest = sha256()
    with source.open() as file:
        for sample in range(_SAMPLES):
            file.seek(sample * source.size // _SAMPLES)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def _analysed(source: Source, progress: Callable[[float], None]) -> Arrays:
    """That a file holds no music is worth keeping too. That it cannot be opened may pass."""
    notices: list[str] = []
    blocks = []
    with source.open() as file:
        for block in analyse(decode(file, max_seconds=TAPE_SECONDS, notify=notices.append)):
            blocks.append(block)
            progress(block.end)
    try:
        clip = clip_in(joined(blocks), Path(source.path))
    except DataError as error:
        return {"fault": str(error)}
    notes = {f"note_{column}": values for column, values in clip.notes._asdict().items()}
    return {**clip.frames.arrays(), **notes, "notices": json.dumps(notices)}


def read_melodies(
    path: PathLike | Iterable[PathLike], *, track: int | None = None, channel: int | None = None
) -> list[Melody]:
    """Read a file, a folder with its subfolders, or several of them.

    A recording gives a ``Recording``. One that lies in a folder beside files of notes is left out.

    Args:
        path: Files in any format that wavefolk reads, or folders or zips of them.
        track: The MIDI track, spine, voice or staff that holds the melody, counted from 1.
        channel: The MIDI channel that holds the melody, from 1 to 16.

    Raises:
        UnreadableError: With every input that could not be read, and why.
    """
    return read_with_recordings(as_paths(path), Choice(track, channel)).all_melodies()
