"""The tapes that the server holds, and the work on their timelines.

A timeline follows from a tape and the tunes that are searched. So whoever asks for one names those
tunes, and it is made again if they are not the ones that it was made from. One tape is analysed at
a time, so that searches stay quick: one that a page waits for goes first, and the others pause.
"""

import atexit
import logging
import secrets
import threading
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Literal

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.timeline import Timeline, timeline
from wavefolk_torch.audio.decoding import CancelledError
from wavefolk_torch.errors import WavefolkError, first_line
from wavefolk_torch.web.playback import Sound

_MOST_TAPES, _MOST_BYTES = 30, 32 * 2**30  # beyond these, the least recently used go
_WATCHED = 3.0  # seconds after a request, for which a page counts as waiting
_PAUSE = 0.1  # seconds between two looks at whose turn it is


class Tape:
    """A recording, or a span of it in seconds, with a timeline for each ``where``."""

    def __init__(self, name: str, sound: Sound, start: float, end: float | None) -> None:
        self.id, self.name, self.sound = secrets.token_urlsafe(12), name, sound
        self.start, self.end = start, end
        self.total = max(min(sound.seconds, end or sound.seconds) - start, 0)  # seconds
        self.analyses: dict[tuple[str, ...], Analysis] = {}
        self.asked_at = time.monotonic()
        self.is_discarded = False


class Analysis:
    """The work on one timeline of a tape, which goes on in a thread of its own."""

    def __init__(
        self, tape: Tape, searched: Archive, has_turn: Callable[["Analysis"], bool]
    ) -> None:
        self.state: Literal["waiting", "running", "done", "failed"] = "waiting"
        self.done = 0.0  # seconds
        self.timeline: Timeline | None = None
        self.error: str | None = None
        self.tunes = searched.derived(_tunes_of)
        self.asked_at = time.monotonic()
        self._has_turn = has_turn
        self.thread = threading.Thread(target=self._work, args=(tape, searched), daemon=True)

    @property
    def is_finished(self) -> bool:
        return self.state in ("done", "failed")

    def _work(self, tape: Tape, searched: Archive) -> None:
        def progress(done: float, total: float | None) -> None:
            self.done = min(done, tape.total)
            while not (tape.is_discarded or self._has_turn(self)):
                self.state = "waiting"
                time.sleep(_PAUSE)
            if tape.is_discarded:
                raise CancelledError("its timeline was cancelled")
            self.state = "running"

        try:
            progress(0, None)
            with tape.sound.open() as file:
                self.timeline = timeline(
                    searched,
                    Path(tape.name),
                    file,
                    start=tape.start,
                    end=tape.end,
                    progress=progress,
                )
            self.done, self.state = tape.total, "done"
        except Exception as error:  # a fault of ours must not leave the page waiting for ever
            if not isinstance(error, WavefolkError):
                logging.getLogger(__name__).exception("the timeline of %r failed", tape.name)
            self.error, self.state = f"{tape.name}: {first_line(error)}", "failed"


def _tunes_of(searched: Archive) -> Hashable:
    """Give what a timeline depends on. Titles, records and families are no part of that."""
    tunes = (searched.written or searched).collection
    return hash(tuple((melody.id, melody.digest) for melody in tunes))


class Tapes:
    """The server's tapes. Any number of threads may use it."""

    def __init__(self) -> None:
        self._tapes: dict[str, Tape] = {}
        self._begun: list[Analysis] = []  # oldest first, for as long as their threads live
        self._lock = threading.RLock()
        atexit.register(self.close)  # for a program that does not close it

    def add(self, new: Tape) -> Tape:
        """Keep a tape. If it is here already, as a member's may be, give that one."""
        with self._lock:
            for tape in self._tapes.values():
                is_same = (tape.sound, tape.start, tape.end) == (new.sound, new.start, new.end)
                if is_same and not any(one.error for one in tape.analyses.values()):
                    return tape
            self._tapes[new.id] = new
            stored = 0
            latest_first = sorted(self._tapes.values(), key=lambda tape: -tape.asked_at)
            for place, tape in enumerate(latest_first):
                stored += tape.sound.stored_bytes
                if place >= _MOST_TAPES or stored > _MOST_BYTES:
                    self.remove(tape.id)
            return new

    def get(self, id: str) -> Tape | None:
        if tape := self._tapes.get(id):
            tape.asked_at = time.monotonic()
        return tape

    def analysis(self, tape: Tape, where: tuple[str, ...], searched: Archive) -> Analysis:
        """Give the work on the tape's timeline among these tunes, and begin it if need be.

        Work under way is finished first, or a folder that keeps changing would allow no timeline.
        """
        tunes = searched.derived(_tunes_of)
        with self._lock:
            analysis = tape.analyses.get(where)
            if analysis is None or (analysis.is_finished and analysis.tunes != tunes):
                analysis = tape.analyses[where] = Analysis(tape, searched, self._has_turn)
                self._begun = [*(one for one in self._begun if one.thread.is_alive()), analysis]
                analysis.thread.start()
            analysis.asked_at = time.monotonic()
            return analysis

    def _has_turn(self, analysis: Analysis) -> bool:
        """The oldest work that a page is waiting for has the turn, or else the oldest of all."""
        with self._lock:
            unfinished = [one for one in self._begun if not one.is_finished]
        watched = [one for one in unfinished if time.monotonic() - one.asked_at < _WATCHED]
        return analysis is (watched or unfinished)[0]

    def remove(self, id: str) -> None:
        """Stop the work on a tape, and delete it if it was uploaded."""
        with self._lock:
            if tape := self._tapes.pop(id, None):
                tape.is_discarded = True
                tape.sound.close()

    def close(self) -> None:
        """Remove all tapes, and wait: a thread inside torch would abort Python's exit."""
        for id in list(self._tapes):
            self.remove(id)
        for analysis in self._begun:
            analysis.thread.join(timeout=30)
