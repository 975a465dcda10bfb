"""The calls that make a dropped tape's timeline, and that play recordings."""

import io
from dataclasses import asdict, replace
from pathlib import Path
from typing import BinaryIO

from flask import Blueprint, Flask, Response, abort, current_app, request, send_file

from wavefolk_torch.archive.timeline import Timeline, timeline, timeline_csv, timeline_labels
from wavefolk_torch.errors import check_choice
from wavefolk_torch.io.text import parse_time
from wavefolk_torch.io.writing.files import file_name
from wavefolk_torch.web.messages import Json, labels, melody_with, view
from wavefolk_torch.web.playback import playable
from wavefolk_torch.web.tapes import Progress, Tape, Tapes

MAX_TAPE_BYTES = 8 * 2**30  # three hours of stereo wav at 96 kHz and 24 bits are 6 GB

recordings = Blueprint("recordings", __name__, url_prefix="/api")
recordings.record_once(lambda setup: setup.app.extensions.update(tapes=Tapes()))


def close_tapes(app: Flask) -> None:
    """Stop the work on them and delete the uploads, before Python begins to shut down."""
    app.extensions["tapes"].close()


def caller_has_gone() -> bool:
    """Whether the browser has closed this request's connection, as far as waitress can tell."""
    return bool(request.environ.get("waitress.client_disconnected", bool)())


@recordings.post("/timelines")
def add_tape() -> tuple[Json, int]:
    request.max_content_length = MAX_TAPE_BYTES
    start = parse_time(request.args.get("start") or "0")
    end = parse_time(request.args["end"]) if request.args.get("end") else None
    snapshot = view().snapshot

    def analyse(path: Path, file: BinaryIO, progress: Progress) -> Timeline:
        return timeline(snapshot, path, file, start=start, end=end, progress=progress)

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
    if member.id not in view().snapshot.recordings:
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
