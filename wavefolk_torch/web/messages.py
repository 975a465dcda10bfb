"""What the calls share: the archive of a request, its arguments, and lists and melodies as JSON."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from flask import abort, current_app, g, request

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.audio.recording import LabelledStretch
from wavefolk_torch.errors import DataError, SettingError
from wavefolk_torch.io.originals import has_original
from wavefolk_torch.melody import Melody
from wavefolk_torch.report.engraving import staff_notice
from wavefolk_torch.web.state import ServerState

Json = dict[str, Any]
_Kind = TypeVar("_Kind")

_NOTES = ("onset", "duration", "pitch")
_NOTATION = ("metre", "key", "bar_lines", "signs", "spelling", "final_rest", "left_out")

# The archive and its catalogue


class CatalogueView(NamedTuple):
    """The collection and its families at one moment."""

    snapshot: Archive
    labels: dict[str, str | None]
    revision: int


def server_state() -> ServerState:
    return current_app.config["STATE"]


def view() -> CatalogueView:
    """The request's view, which stays the same whatever happens to the files and the catalogue."""
    if "view" not in g:
        g.view = CatalogueView(*server_state().catalogue.snapshot_with_labels())
    return g.view


def archive() -> Archive:
    """The collection with the labels of its files. ``members`` has the families of now."""
    return view().snapshot


def labels() -> dict[str, str | None]:
    """Each melody's family, by id."""
    return view().labels


def stretches() -> dict[str, list[LabelledStretch]]:
    """The parts of recordings that have a family, by the recording's id."""
    if "stretches" not in g:
        g.stretches = server_state().catalogue.stretches()
    return g.stretches


def melody_with(id: str) -> Melody:
    """Find the melody with this id, or answer 404."""
    if id not in labels():
        abort(404, "there is no melody with this id: its file may have been renamed or removed")
    return archive().melody(id)


# Reading a request


def json_body() -> Json:
    try:
        if isinstance(body := request.get_json(), dict):
            return body
    except RecursionError:
        pass
    raise DataError("the request must be a JSON object")


def field(body: Json, name: str, kind: type[_Kind], default: _Kind | None = None) -> _Kind:
    """Read a value of this type from a JSON object. Without a ``default`` it is required."""
    value = default if body.get(name) is None else body[name]
    if not isinstance(value, kind):
        raise SettingError(f"{name}: expected a {kind.__name__}")
    return value


def whole_number(name: str, default: int, low: int, high: int) -> int:
    """Read a number from the query string, from ``low`` to ``high``."""
    text = request.args.get(name, str(default))
    if not (text.isdecimal() and len(text) < 10 and low <= int(text) <= high):
        raise SettingError(f"{name}={text[:20]}: expected a whole number from {low} to {high}")
    return int(text)


def uploaded_name() -> str:
    """Read the name of an uploaded file. It serves only for messages, and to hint at the format."""
    return request.args.get("file", "").replace("\\", "/").rpartition("/")[2]


# Lists and melodies as JSON


def page_of(rows: Sequence[object]) -> Json:
    """Cut out the rows that the request's ``offset`` and ``limit`` ask for."""
    offset = whole_number("offset", 0, 0, 10**8)
    limit = whole_number("limit", 50, 1, 1000)
    return {"total": len(rows), "items": rows[offset : offset + limit]}


def melody_as_json(melody: Melody) -> Json:
    values = {
        name: getattr(melody, name) for name in ("id", "title", "record", *_NOTES, *_NOTATION)
    }
    return {
        **{name: v.tolist() if hasattr(v, "tolist") else v for name, v in values.items()},
        "has_original": has_original(melody),
        "staff_notice": staff_notice(melody),
    }


def melody_from_json(given: Json) -> Melody:
    """Make a melody from a request. It has no source, so that no request can name a file."""
    onset, duration, pitch = (field(given, name, list) for name in _NOTES)
    metre, key = (field(given, name, str, "") or None for name in ("metre", "key"))
    return Melody(
        field(given, "id", str, "").strip() or "melody",
        onset,
        duration,
        pitch,
        title=field(given, "title", str, ""),
        metre=metre,
        key=key,
        bar_lines=given.get("bar_lines"),
        signs=field(given, "signs", list, []),
        spelling=field(given, "spelling", str, ""),
        final_rest=given.get("final_rest") or 0,
        record=field(given, "record", dict, {}),
    )
