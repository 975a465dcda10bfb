"""Which tune is played when on a tape.

``audio/search/tape.py`` has the method. Here a file is handed to it, its runs become the stretches
of a ``Timeline``, and those are written as CSV or as labels.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

from wavefolk_torch.archive.answers import Passage, match_of, with_seconds
from wavefolk_torch.audio.decoding import TAPE_SECONDS, decode, duration_of
from wavefolk_torch.audio.frames import Frames, analyse
from wavefolk_torch.audio.recording import id_of
from wavefolk_torch.audio.search.tape import TapeRun, TapeSearch, one_ahead
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.sources import printable
from wavefolk_torch.io.text import format_csv, visible

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive

Progress = Callable[[float, float | None], None]  # seconds that are done, and that there are

_COLUMNS = (
    *("file", "start", "end", "kind", "weak"),
    *("id", "title", "match_file", "family", "score", "transposition"),
)
_WITHOUT_A_TUNE = {"unknown": "not in the collection", "speech": "speech"}


@dataclass(frozen=True)
class Stretch:
    """A part of a tape, in seconds. From ``id`` on, the fields are those of a ``Match``.

    Music that is not in the collection is ``unknown``. It has no ``id``, and nor has ``speech``.
    A tune is ``weak`` if it may be chance.
    """

    start: float
    end: float
    kind: Literal["tune", "unknown", "speech"]
    weak: bool = True
    id: str | None = None
    title: str = ""
    file: str = ""
    family: str | None = None
    score: float = 0.0
    transposition: int | None = None
    passages: list[Passage] = field(default_factory=list)
    record: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Timeline:
    """The stretches of one file, in order. Silence and noise are left out."""

    id: str
    file: str
    seconds: float  # where listening ended
    stretches: list[Stretch]
    notices: list[str] = field(default_factory=list)  # what was damaged or cut off


def timeline(
    archive: "Archive",
    path: Path,
    file: BinaryIO,
    *,
    start: float | None = None,
    end: float | None = None,
    progress: Progress | None = None,
) -> Timeline:
    """Find the stretches of an open file, which ``path`` only names.

    An exception in ``progress`` ends the work.
    """
    first = last = start or 0.0
    total = max(min(duration_of(file), end or TAPE_SECONDS) - first, 0) if progress else None
    notices: list[str] = []
    sound = decode(file, start=first, end=end, max_seconds=TAPE_SECONDS, notify=notices.append)

    def reported(blocks: Iterable[Frames]) -> Iterator[Frames]:
        nonlocal last
        for block in blocks:
            yield block
            last = block.end
            if progress:
                progress(min(last - first, total or last), total or None)

    with closing(one_ahead(analyse(sound, first))) as blocks:
        stretches = find_stretches(_tunes_for(path, archive), reported(blocks))
    return Timeline(id_of(path), printable(path), round(last, 2), stretches, notices)


def _tunes_for(tape: Path, archive: "Archive") -> "Archive":
    """Return the written tunes, or failing those the transcriptions of the other recordings."""
    if written := archive.written:
        return written
    own = os.path.realpath(tape)
    if others := [m for m in archive.collection if os.path.realpath(m.source) != own]:
        return archive.with_melodies(others)
    raise DataError("the collection holds only this recording, and no tunes to name in it")


def find_stretches(archive: "Archive", blocks: Iterable[Frames]) -> list[Stretch]:
    """Name the archive's tunes along a tape, whose frames come block by block."""
    return [_stretch_of(run, archive) for run in archive.derived(_tape_search).runs(blocks)]


def _tape_search(archive: "Archive") -> TapeSearch:
    return TapeSearch(archive.collection, archive.device)


def _stretch_of(run: TapeRun, archive: "Archive") -> Stretch:
    start, end = round(run.start, 2), round(run.end, 2)
    if run.melody is None:
        return Stretch(start, end, "speech" if run.is_speech else "unknown")
    melody = archive.collection[run.melody]
    if run.opening:
        match = match_of(run.opening.transcription, melody, run.score, run.shared)
        match = with_seconds(match, run.opening)
    else:
        match = match_of(melody, melody, run.score, None)
    return Stretch(start, end, "tune", run.is_weak, **vars(match))


# Timelines as CSV, and as the labels that Audacity imports.


def timeline_csv(timelines: Iterable[Timeline]) -> str:
    """Format timelines as CSV, with one row for each stretch, and its times in seconds."""
    rows = [_row(timeline, stretch) for timeline in timelines for stretch in timeline.stretches]
    return format_csv(rows, _COLUMNS)


def _row(timeline: Timeline, stretch: Stretch) -> dict[str, Any]:
    return vars(stretch) | {
        "file": timeline.file,
        "match_file": stretch.file,
        "weak": str(stretch.weak).lower(),
    }


def timeline_labels(timeline: Timeline) -> str:
    """Format a timeline for File > Import > Labels in Audacity, with a line for each stretch."""
    return "".join(
        f"{stretch.start:.6f}\t{stretch.end:.6f}\t{visible(_label(stretch))}\n"
        for stretch in timeline.stretches
    )


def _label(stretch: Stretch) -> str:
    if stretch.id is None:
        return without_a_tune(stretch)
    name = stretch.title or stretch.family
    label = f"{name} ({stretch.id})" if name and name != stretch.id else stretch.id
    return label + " [weak]" * stretch.weak


def without_a_tune(stretch: Stretch) -> str:
    """Say in words what a stretch holds that has no ``id``."""
    return _WITHOUT_A_TUNE[stretch.kind]
