"""Which tune is played when on a tape.

The tape is analysed as it is decoded. ``tape.windows`` scores the melodies in overlapping windows,
and ``tape.runs`` joins those into runs of one tune. Only the last few minutes are ever held.
"""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal

from wavefolk_torch.archive.answers import Passage, match_of, with_seconds
from wavefolk_torch.audio.decoding import TAPE_SECONDS, decode, duration_of
from wavefolk_torch.audio.frames import Analyser, Frames, analyse, joined
from wavefolk_torch.audio.kinds import without_steady_tones
from wavefolk_torch.audio.recording import id_of, with_notes
from wavefolk_torch.audio.search.clip import follow, windows_of
from wavefolk_torch.audio.search.tape import Run, Tunes, WindowScorer, runs_of
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.paths import printable
from wavefolk_torch.io.text import format_csv, visible

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive

Progress = Callable[[float, float | None], None]  # seconds that are done, and that there are

_SECTION = 300.0  # seconds that are decided together
_UNDECIDED = 45.0  # at the end of a section, which wait for what follows
_FOLLOWED = 48.0  # at the start of a stretch, in which its passages are looked for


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
    analyser: Analyser = analyse,
) -> Timeline:
    """``path`` only names the file. An exception in ``progress`` ends the work."""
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

    with closing(_one_ahead(analyser(sound, first))) as blocks:
        stretches = find_stretches(_tunes_for(path, archive), reported(blocks))
    return Timeline(id_of(path), printable(path), round(last, 2), stretches, notices)


def _one_ahead(blocks: Iterator[Frames]) -> Generator[Frames, None, None]:
    """The next block is analysed while this one is searched, so that no core waits."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while block := coming.result():
            coming = pool.submit(next, blocks, None)
            yield block


def _tunes_for(tape: Path, archive: "Archive") -> "Archive":
    """The written tunes. A box without any has its transcriptions, but for the tape's own."""
    if written := archive.written:
        return written
    own = os.path.realpath(tape)
    if others := [m for m in archive.collection if os.path.realpath(m.source) != own]:
        return archive.with_melodies(others)
    raise DataError("the collection holds only this recording, and no tunes to name in it")


def find_stretches(archive: "Archive", blocks: Iterable[Frames]) -> list[Stretch]:
    stretches: list[Stretch] = []
    earlier: Run | None = None
    for run, frames in _runs(archive, blocks):
        if earlier and (whole := earlier.continued_by(run)):
            run, stretch = whole, stretches.pop()
        else:
            stretch = _stretch_of(run, frames, archive)
        judged = replace(stretch, end=round(run.end, 2), weak=run.is_weak, score=run.score)
        stretches.append(judged)
        earlier = run
    return stretches


def _runs(archive: "Archive", blocks: Iterable[Frames]) -> Iterator[tuple[Run, Frames]]:
    """Each with frames that cover it. A run that crosses the end of a section comes in parts."""
    scorer = WindowScorer(archive.derived(_tunes))
    held: Frames | None = None
    decided = 0.0
    for block in map(without_steady_tones, blocks):
        held = joined([held, block]) if held else block
        scorer.score_new(held)
        if held.seconds >= _SECTION:
            until = held.end - _UNDECIDED
            yield from (
                (run, held) for run in runs_of(scorer.windows, scorer.tunes, held, decided, until)
            )
            decided, held = until, held.between(until - _UNDECIDED, held.end)
            scorer.forget_before(held.start)
    if held:
        scorer.score_new(held, is_last=True)
        yield from (
            (run, held) for run in runs_of(scorer.windows, scorer.tunes, held, decided, held.end)
        )


def _tunes(archive: "Archive") -> Tunes:
    return Tunes(archive.collection, archive.device)


def _stretch_of(run: Run, frames: Frames, archive: "Archive") -> Stretch:
    start, end = round(run.start, 2), round(run.end, 2)
    if run.melody is None:
        return Stretch(start, end, "speech" if run.is_speech else "unknown")
    melody = archive.collection[run.melody]
    if clip := with_notes(frames.between(run.start, min(run.end, run.start + _FOLLOWED))):
        shared = follow(clip, windows_of(clip.frames, archive.device), melody)
        match = with_seconds(match_of(clip.transcription, melody, run.score, shared), clip)
    else:
        match = match_of(melody, melody, run.score, None)
    return Stretch(start, end, "tune", run.is_weak, **vars(match))


# Timelines as CSV, and as the labels that Audacity imports.


_COLUMNS = (
    *("file", "start", "end", "kind", "weak"),
    *("id", "title", "match_file", "family", "score", "transposition"),
)
_WITHOUT_A_TUNE = {"unknown": "not in the collection", "speech": "speech"}


def timeline_csv(timelines: Iterable[Timeline]) -> str:
    """One row for each stretch, with its times in seconds."""
    rows = [_row(timeline, stretch) for timeline in timelines for stretch in timeline.stretches]
    return format_csv(rows, _COLUMNS)


def _row(timeline: Timeline, stretch: Stretch) -> dict[str, Any]:
    return vars(stretch) | {
        "file": timeline.file,
        "match_file": stretch.file,
        "weak": str(stretch.weak).lower(),
    }


def timeline_labels(timeline: Timeline) -> str:
    """For File > Import > Labels in Audacity: a start, an end and a text on each line."""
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
    """What a stretch that has no ``id`` holds, in words."""
    return _WITHOUT_A_TUNE[stretch.kind]
