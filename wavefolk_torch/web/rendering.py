"""The calls that give a melody as a staff, in play order or as a file. See ``docs/json.md``."""

import io
from collections.abc import Sequence
from typing import NoReturn

from flask import Blueprint, Response, abort, request, send_file

from wavefolk_torch.audio.recording import as_melody
from wavefolk_torch.errors import DataError, check_choice
from wavefolk_torch.io.originals import GoneError, originals_of
from wavefolk_torch.io.text import visible
from wavefolk_torch.io.writing.abc import to_abc
from wavefolk_torch.io.writing.files import file_name, to_zip
from wavefolk_torch.io.writing.midi import to_midi
from wavefolk_torch.io.writing.repeats import performance_of
from wavefolk_torch.melody import Melody
from wavefolk_torch.report.engraving import engrave
from wavefolk_torch.web.members import asked_member, members
from wavefolk_torch.web.messages import (
    Json,
    field,
    json_body,
    melody_from_json,
    whole_number,
)

rendering = Blueprint("rendering", __name__, url_prefix="/api")

_TYPES = {".abc": "text/vnd.abc", ".mid": "audio/midi", ".zip": "application/zip"}


@rendering.post("/staff")
def staff() -> Response:
    colours = field(json_body(), "colours", list, [])
    svg = engrave(_given_melody(), colours, whole_number("width", 900, 240, 3000))
    return Response(svg, mimetype="image/svg+xml")


@rendering.post("/play")
def play() -> Json:
    melody = _given_melody()
    played = performance_of(melody)
    return {
        "onset": played.onset.tolist(),
        "duration": played.duration.tolist(),
        "pitch": melody.pitch[played.note].tolist(),
        "note": played.note.tolist(),
        "end": played.end,
    }


@rendering.get("/download")
def download() -> Response:
    check_choice("format", kind := request.args.get("format"), ("abc", "midi", "original"))
    if family := request.args.get("family"):
        return _download_family(family, kind)
    melody = as_melody(asked_member().notes())
    if kind != "original":
        return _download_melody(melody, kind)
    originals, errors = originals_of([melody])
    if errors:
        _refuse(errors[0])
    return _attachment(*originals[0])


@rendering.post("/download")
def download_given() -> Response:
    """Send a melody that is not in the collection, such as a query, as a file."""
    check_choice("format", kind := request.args.get("format"), ("abc", "midi"))
    return _download_melody(_given_melody(), kind)


def _given_melody() -> Melody:
    return melody_from_json(field(json_body(), "melody", dict))


def _download_melody(melody: Melody, kind: str | None) -> Response:
    if kind == "abc":
        return _attachment(melody.id, ".abc", to_abc([melody]).encode())
    return _attachment(melody.id, ".mid", to_midi(melody))


def _download_family(family: str, kind: str | None) -> Response:
    """Send a family as one ABC book or as a zip, which also names those that could not be had."""
    if not (chosen := [member for member in members() if member.family == family]):
        abort(404, "there is no such family, or none of its members fits")
    melodies, errors = [], []
    for member in chosen:
        try:
            melodies.append(as_melody(member.notes()))
        except DataError as error:
            errors.append(error)
    if not melodies:
        _refuse(errors[0])
    if kind == "abc":
        comments = "".join(f"\n% Left out: {visible(str(error))}\n" for error in errors)
        return _attachment(family, ".abc", (to_abc(melodies) + comments).encode())
    files: Sequence[tuple[str, str, bytes]]
    if kind == "midi":
        files = [(melody.id, ".mid", to_midi(melody)) for melody in melodies]
    else:
        files, unavailable = originals_of(melodies)
        errors = unavailable + errors
    if not files:
        _refuse(errors[0])
    note = "".join(f"{error}\n" for error in errors).encode(errors="replace")
    missing = "missing originals" if kind == "original" else "missing melodies"
    notes = [(missing, ".txt", note)] if errors else []
    return _attachment(family, ".zip", to_zip([*files, *notes]))


def _refuse(error: DataError) -> NoReturn:
    abort(404 if isinstance(error, GoneError) else 409, str(error))


def _attachment(name: str, suffix: str, content: bytes) -> Response:
    mimetype = _TYPES.get(suffix, "application/octet-stream")
    file = file_name(name, suffix)
    return send_file(io.BytesIO(content), mimetype, as_attachment=True, download_name=file)
