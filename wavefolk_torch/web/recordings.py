"""The calls that make a tape's timeline, and that play recordings. See ``docs/json.md``.

A tape that is dropped on the page is kept on disk and analysed in the background, while the page
asks how far that has got.
"""

import io
from dataclasses import asdict, replace
from pathlib import Path

from flask import Blueprint, Flask, Response, abort, current_app, request, send_file

from wavefolk_torch.archive.timeline import Stretch, Timeline, timeline_csv, timeline_labels
from wavefolk_torch.audio.decoding import check_span
from wavefolk_torch.errors import DataError, check_choice
from wavefolk_torch.io.text import parse_time
from wavefolk_torch.io.writing.files import file_name
from wavefolk_torch.web.members import searched_archive
from wavefolk_torch.web.messages import Json, archive, labels, melody_with, uploaded_name
from wavefolk_torch.web.playback import SoundFile, Upload, playable
from wavefolk_torch.web.tapes import Analysis, Tape, Tapes

MAX_TAPE_BYTES = 8 * 2**30  # three hours of stereo wav at 96 kHz and 24 bits are 6 GB

recordings = Blueprint("recordings", __name__, url_prefix="/api")
recordings.record_once(lambda setup: setup.app.extensions.update(tapes=Tapes()))


def close_tapes(app: Flask) -> None:
    """Stop the work on the tapes and delete the uploads, before Python begins to shut down."""
    app.extensions["tapes"].close()


@recordings.post("/timelines")
def add_tape() -> tuple[Json, int]:
    request.max_content_length = MAX_TAPE_BYTES
    start = parse_time(request.args.get("start") or "0")
    end = parse_time(request.args["end"]) if request.args.get("end") else None
    check_span(start, end)
    searched_archive()  # a bad ``where`` is refused before anything is kept
    if "id" in request.args:
        sound = _sound_of_member()
        tape = Tape(str(sound.path), sound, start, end)
    else:
        name = uploaded_name() or "tape"
        try:
            tape = Tape(name, Upload(request), start, end)
        except DataError as error:
            raise DataError(f"{name}: {error}") from None
    return _describe(_tapes().add(tape)), 202


@recordings.get("/timelines/<id>")
def get_tape(id: str) -> Json:
    return _describe(_tape(id))


@recordings.delete("/timelines/<id>")
def delete_tape(id: str) -> Json:
    _tapes().remove(id)
    return {}


@recordings.get("/timelines/<id>/sound")
def play_tape(id: str) -> Response:
    return playable(_tape(id).sound)


@recordings.get("/timelines/<id>/download")
def download_timeline(id: str) -> Response:
    check_choice("format", kind := request.args.get("format", "csv"), ("csv", "audacity"))
    if not (found := _analysis_of(_tape(id)).timeline):
        abort(409, "this timeline is not finished")
    found = _with_todays_names(found)
    if kind == "csv":  # Excel takes it for UTF-8 only after a byte order mark
        content, suffix = timeline_csv([found]).encode("utf-8-sig"), ".csv"
    else:
        content, suffix = timeline_labels(found).encode(), ".txt"
    name = file_name(f"{found.id} timeline") + suffix
    return send_file(io.BytesIO(content), as_attachment=True, download_name=name)


@recordings.get("/sound")
def play_member() -> Response:
    return playable(_sound_of_member())


def _sound_of_member() -> SoundFile:
    member = melody_with(request.args.get("id", ""))
    if member.id not in archive().recordings:
        abort(404, "this melody is not a recording")
    return SoundFile.at(Path(member.source))


def _tapes() -> Tapes:
    return current_app.extensions["tapes"]


def _tape(id: str) -> Tape:
    gone = "wavefolk no longer has this tape, as after a restart: search with it again"
    return _tapes().get(id) or abort(404, gone)


def _analysis_of(tape: Tape) -> Analysis:
    return _tapes().analysis(tape, tuple(request.args.getlist("where")), searched_archive())


def _describe(tape: Tape) -> Json:
    analysis = _analysis_of(tape)
    state = analysis.state  # first, so that one that is done has its timeline
    found = _with_todays_names(analysis.timeline) if analysis.timeline else None
    return {
        "id": tape.id,
        "file": tape.name,
        "state": state,
        "done": analysis.done,
        "total": tape.total,
        "error": analysis.error,
        "seconds": found.seconds if found else None,
        "notices": found.notices if found else [],
        "stretches": list(map(asdict, found.stretches)) if found else [],
    }


def _with_todays_names(found: Timeline) -> Timeline:
    """Give each tune the family, title and record that it has now."""

    def renamed(stretch: Stretch) -> Stretch:
        if stretch.id is None or stretch.id not in labels():
            return stretch
        tune, family = archive().melody(stretch.id), labels()[stretch.id]
        return replace(
            stretch, family=family, title=tune.title, file=tune.source, record=dict(tune.record)
        )

    return replace(found, stretches=list(map(renamed, found.stretches)))
