"""The calls that make a tape's timeline, and that play recordings.

A tape that is dropped on the page is kept on disk and analysed in the background, while the page
asks how far that has got.
"""

import atexit
import io
import logging
import secrets
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, BinaryIO, Literal

from flask import Blueprint, Flask, Response, abort, current_app, request, send_file

from wavefolk_torch.archive.timeline import (
    Progress,
    Timeline,
    timeline,
    timeline_csv,
    timeline_labels,
)
from wavefolk_torch.audio.decoding import CancelledError, check_span, duration_of
from wavefolk_torch.errors import DataError, WavefolkError, check_choice, first_line
from wavefolk_torch.io.files import open_file
from wavefolk_torch.io.text import parse_time
from wavefolk_torch.io.writing.files import file_name
from wavefolk_torch.web.messages import Json, archive, labels, melody_with
from wavefolk_torch.web.playback import playable

Analysis = Callable[[Path, BinaryIO, Progress], Timeline]

MAX_TAPE_BYTES = 8 * 2**30  # three hours of stereo wav at 96 kHz and 24 bits are 6 GB
_KEPT = 4  # tapes, beside those that are still being worked on
_PATIENCE = 180.0  # seconds without a request. A tab in the background asks once a minute

recordings = Blueprint("recordings", __name__, url_prefix="/api")
recordings.record_once(lambda setup: setup.app.extensions.update(tapes=Tapes()))


class Tape:
    """A recording, and what is known of its timeline so far.

    ``source`` is a file of the collection, or an upload, which is copied to a temporary folder.
    """

    def __init__(
        self, name: str, source: Path | IO[bytes], start: float, end: float | None
    ) -> None:
        check_span(start, end)
        self.id, self.name = secrets.token_urlsafe(12), name
        self.state: Literal["waiting", "running", "done", "failed"] = "waiting"
        self.done = 0.0  # seconds, like the total
        self.timeline: Timeline | None = None
        self.error: str | None = None
        self._is_cancelled = False
        self._upload = ExitStack()  # closing it deletes the upload, and never any other file
        try:
            self.path = source if isinstance(source, Path) else self._store(source)
            with open_file(self.path) as file:
                seconds = duration_of(file)
        except DataError as error:
            self._upload.close()
            raise DataError(f"{name}: {error}") from None
        self.total = max(min(seconds, end or seconds) - start, 0)
        self.asked_at = time.monotonic()

    def _store(self, content: IO[bytes]) -> Path:
        try:
            # Windows cannot delete a file that is being played.
            folder = tempfile.TemporaryDirectory(prefix="wavefolk-", ignore_cleanup_errors=True)
            path = Path(self._upload.enter_context(folder), "tape")
            with path.open("wb") as file:
                shutil.copyfileobj(content, file)
        except OSError as error:
            raise DataError(f"cannot be stored: {first_line(error)}") from None
        return path

    @property
    def is_finished(self) -> bool:
        return self.state in ("done", "failed")

    def work(self, analyse: Analysis, turn: threading.Lock) -> None:
        """Make the timeline once it is this tape's turn, and keep it or the error."""
        with turn:
            try:
                self._progress(0, None)
                self.state = "running"
                with open_file(self.path) as file:
                    self.timeline = analyse(Path(self.name), file, self._progress)
                self.done, self.state = self.total, "done"
            except WavefolkError as error:
                self.error, self.state = f"{self.name}: {error}", "failed"
            except Exception as error:  # a fault of ours must not leave the page waiting for ever
                logging.getLogger(__name__).exception("the timeline of %r failed", self.name)
                self.error, self.state = f"{self.name}: {first_line(error)}", "failed"
        if self._is_cancelled or self.error:
            self._upload.close()

    def _progress(self, done: float, total: float | None) -> None:
        if self._is_cancelled or time.monotonic() - self.asked_at > _PATIENCE:
            raise CancelledError("its timeline was given up, since no page was waiting for it")
        self.done = min(done, self.total)

    def discard(self) -> None:
        self._is_cancelled = True
        if self.is_finished:  # or else ``work`` does it, once it has closed the file
            self._upload.close()


class Tapes:
    """The server's tapes. One is analysed at a time, so that searches stay quick meanwhile."""

    def __init__(self) -> None:
        self._tapes: dict[str, Tape] = {}
        self._lock, self._turn = threading.Lock(), threading.Lock()
        atexit.register(self.close)  # for a program that does not close it

    def add(self, tape: Tape, analyse: Analysis) -> None:
        with self._lock:
            finished = [old for old in self._tapes.values() if old.is_finished]
            for old in sorted(finished, key=lambda old: -old.asked_at)[_KEPT - 1 :]:
                self._tapes.pop(old.id).discard()
            self._tapes[tape.id] = tape
        threading.Thread(target=tape.work, args=(analyse, self._turn), daemon=True).start()

    def get(self, id: str) -> Tape | None:
        if tape := self._tapes.get(id):
            tape.asked_at = time.monotonic()
        return tape

    def remove(self, id: str) -> None:
        with self._lock:
            if tape := self._tapes.pop(id, None):
                tape.discard()

    def close(self) -> None:
        """Discard all tapes, and wait: a thread inside torch would abort Python's exit."""
        for id in list(self._tapes):
            self.remove(id)
        if self._turn.acquire(timeout=30):
            self._turn.release()


def close_tapes(app: Flask) -> None:
    """Stop the work on the tapes and delete the uploads, before Python begins to shut down."""
    app.extensions["tapes"].close()


def caller_has_gone() -> bool:
    """Whether the browser has closed this request's connection, as far as waitress can tell."""
    is_disconnected = request.environ.get("waitress.client_disconnected")
    return bool(is_disconnected and is_disconnected())


# The calls


@recordings.post("/timelines")
def add_tape() -> tuple[Json, int]:
    request.max_content_length = MAX_TAPE_BYTES
    start = parse_time(request.args.get("start") or "0")
    end = parse_time(request.args["end"]) if request.args.get("end") else None
    searched = archive()  # now, since the analysis outlives the request

    def analyse(path: Path, file: BinaryIO, progress: Progress) -> Timeline:
        return timeline(searched, path, file, start=start, end=end, progress=progress)

    if "id" in request.args:
        path = _file_of_member()
        tape = Tape(str(path), path, start, end)
    else:
        name = request.args.get("file", "").replace("\\", "/").rpartition("/")[2] or "tape"
        tape = Tape(name, request.stream, start, end)
    _tapes().add(tape, analyse)
    return _describe(tape), 202


@recordings.get("/timelines/<id>")
def get_tape(id: str) -> Json:
    return _describe(_tape(id))


@recordings.delete("/timelines/<id>")
def delete_tape(id: str) -> Json:
    _tapes().remove(id)
    return {}


@recordings.get("/timelines/<id>/sound")
def play_tape(id: str) -> Response:
    return playable(_tape(id).path)


@recordings.get("/timelines/<id>/download")
def download_timeline(id: str) -> Response:
    check_choice("format", kind := request.args.get("format", "csv"), ("csv", "audacity"))
    if not (found := _tape(id).timeline):
        abort(409, "this timeline is not finished")
    found = _with_todays_families(found)
    if kind == "csv":  # Excel takes it for UTF-8 only after a byte order mark
        content, suffix = timeline_csv([found]).encode("utf-8-sig"), ".csv"
    else:
        content, suffix = timeline_labels(found).encode(), ".txt"
    name = file_name(f"{found.id} timeline") + suffix
    return send_file(io.BytesIO(content), as_attachment=True, download_name=name)


@recordings.get("/sound")
def play_member() -> Response:
    return playable(_file_of_member())


def _file_of_member() -> Path:
    member = melody_with(request.args.get("id", ""))
    if member.id not in archive().recordings:
        abort(404, "this melody is not a recording")
    return Path(member.source)


def _tapes() -> Tapes:
    return current_app.extensions["tapes"]


def _tape(id: str) -> Tape:
    return _tapes().get(id) or abort(404, "this tape is no longer here: drop it again")


def _describe(tape: Tape) -> Json:
    state = tape.state  # first, so that one that is done has its timeline
    found = _with_todays_families(tape.timeline) if tape.timeline else None
    return {
        "id": tape.id,
        "file": tape.name,
        "state": state,
        "done": tape.done,
        "total": tape.total,
        "error": tape.error,
        "seconds": found.seconds if found else None,
        "notices": found.notices if found else [],
        "stretches": list(map(asdict, found.stretches)) if found else [],
    }


def _with_todays_families(found: Timeline) -> Timeline:
    family_of = labels()
    stretches = [
        replace(stretch, family=family_of.get(stretch.id or "")) for stretch in found.stretches
    ]
    return replace(found, stretches=stretches)
