"""The calls that give a melody as a staff, in play order or as a file. See ``docs/json.md``."""

import io
from collections.abc import Sequence

from flask import Blueprint, Response, abort, request, send_file

from wavefolk_torch.errors import DataError, check_choice
from wavefolk_torch.io.originals import GoneError, originals_of
from wavefolk_torch.io.writing.abc import to_abc
from wavefolk_torch.io.writing.files import file_name, to_zip
from wavefolk_torch.io.writing.midi import to_midi, to_midi_zip
from wavefolk_torch.io.writing.repeats import performance_of
from wavefolk_torch.melody import Melody
from wavefolk_torch.web.engraving import engrave
from wavefolk_torch.web.messages import (
    Json,
    archive,
    field,
    json_body,
    labels,
    melody_from_json,
    melody_with,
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
    family_of = labels()
    if family := request.args.get("family"):
        chosen = [melody for melody in archive().collection if family_of[melody.id] == family]
    else:
        chosen = [melody_with(request.args.get("id", ""))]
    if not chosen:
        abort(404, "there is no such family")
    if kind == "original":
        return _originals(chosen, family)
    if kind == "abc":
        book = to_abc([melody.replace(family=family_of[melody.id]) for melody in chosen])
        return _attachment(family or chosen[0].id, ".abc", book.encode())
    if family:
        return _attachment(family, ".zip", to_midi_zip(chosen))
    return _attachment(chosen[0].id, ".mid", to_midi(chosen[0]))


@rendering.post("/download")
def download_given() -> Response:
    """Send a melody that is not in the collection, such as a query, as a file."""
    check_choice("format", kind := request.args.get("format"), ("abc", "midi"))
    melody = _given_melody()
    if kind == "abc":
        return _attachment(melody.id, ".abc", to_abc([melody]).encode())
    return _attachment(melody.id, ".mid", to_midi(melody))


def _given_melody() -> Melody:
    return melody_from_json(field(json_body(), "melody", dict))


def _originals(melodies: Sequence[Melody], family: str | None) -> Response:
    """Send a melody's original file, or a zip of a family's with a note on those missing."""
    originals, errors = originals_of(melodies)
    if not originals:
        abort(_status_of(errors[0]), str(errors[0]))
    if not family:
        return _attachment(*originals[0])
    note = "".join(f"{error}\n" for error in errors).encode(errors="replace")
    missing = [("missing originals", ".txt", note)] if errors else []
    return _attachment(family, ".zip", to_zip([*originals, *missing]))


def _status_of(error: DataError) -> int:
    return 404 if isinstance(error, GoneError) else 409


def _attachment(name: str, suffix: str, content: bytes) -> Response:
    mimetype = _TYPES.get(suffix, "application/octet-stream")
    file = file_name(name, suffix)
    return send_file(io.BytesIO(content), mimetype, as_attachment=True, download_name=file)
