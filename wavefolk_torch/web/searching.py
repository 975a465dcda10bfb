"""The calls that search. ``docs/json.md`` describes each."""

from dataclasses import asdict
from typing import Any, NamedTuple

from flask import Blueprint, request

from wavefolk_torch.archive.answers import Match, SearchResult
from wavefolk_torch.archive.search import answer, search_readings
from wavefolk_torch.audio.correction import corrected
from wavefolk_torch.audio.reading import read_uploaded_query
from wavefolk_torch.audio.recording import Query, Recording, as_melody
from wavefolk_torch.errors import SettingError, UnreadableError
from wavefolk_torch.io.typed import likely_readings, notation_of, note_names, parse_notes
from wavefolk_torch.web.members import asked_member, family_of_match, searched_archive
from wavefolk_torch.web.messages import (
    Json,
    archive,
    field,
    json_body,
    melody_as_json,
    melody_from_json,
    melody_with,
    uploaded_name,
    whole_number,
)

searching = Blueprint("searching", __name__, url_prefix="/api")

_MOST_COMPARED = 20
_MOST_TUNES = 5000  # of an uploaded book, that are offered by their titles


class _Upload(NamedTuple):
    query: Query
    titles: list[str]  # of all the tunes in the file
    remarks: list[str]


@searching.post("/search")
def search() -> Json:
    options: dict[str, Any] = {
        "top": _top(),
        "from_start": request.args.get("from_start") == "true",
    }
    if request.args.get("file"):
        upload = _uploaded(uploaded_name() or "file")
        (result,) = searched_archive().search(upload.query, **options)
        return _answer(upload.query, result, upload.remarks) | {"tunes": upload.titles}
    if "melody" in json_body():
        query = melody_from_json(field(json_body(), "melody", dict))
        return _answer(query, searched_archive().search(query, **options)[0], [])
    return _search_typed(field(json_body(), "notes", str), options)


@searching.get("/similar")
def similar() -> Json:
    member = asked_member()
    id = member.whole.id
    query = member.notes() if member.stretch else archive().member(id)
    return _answer(query, answer(searched_archive(), query, _top(), left_out_id=id), [])


@searching.get("/compare")
def compare() -> Json:
    """Compare a melody with some others, and answer with its best match among them."""
    query = melody_with(request.args.get("id", ""))
    ids = dict.fromkeys(request.args.getlist("with")[:_MOST_COMPARED] or [""])
    others = [melody_with(id) for id in ids]
    return _match_as_json(archive().compare(archive().member(query.id), others))


@searching.post("/notation")
def notation() -> Json:
    """Name the notation of typed notes, so that the keyboard on screen can go on in it."""
    return {"notation": notation_of(field(json_body(), "notes", str))}


def _top() -> int:
    return whole_number("top", 8, 1, 100)


def _match_as_json(match: Match) -> Json:
    return asdict(match) | {"family": family_of_match(match)}


def _answer(query: Query, result: SearchResult, remarks: list[str]) -> Json:
    return {
        "query": melody_as_json(as_melody(query)),
        "weak": result.weak,
        "remarks": remarks,
        "matches": list(map(_match_as_json, result.matches)),
        "heard": isinstance(query, Recording),
        "readings": [],
        "tunes": [],
    }


def _search_typed(text: str, options: dict[str, Any]) -> Json:
    """Search typed notes in the octaves that match best, unless the request names a reading."""
    readings = likely_readings(text)
    chosen = whole_number("reading", 0, 0, len(readings) - 1) if "reading" in request.args else None
    (query, result), *others = search_readings(
        searched_archive(), readings, chosen=chosen, **options
    )
    places = {id(reading): place for place, reading in enumerate(readings)}
    offers = [
        {
            "reading": places[id(reading)],
            "names": note_names(reading),
            "best": best.title or best.id,
            "score": best.score,
        }
        for reading, other in others
        for best in other.matches[:1]
    ]
    return _answer(query, result, [query.remark]) | {"readings": offers}


def _uploaded(name: str) -> _Upload:
    files = read_uploaded_query(name, request.get_data(), _caller_has_gone)
    content = files.reading
    if not (melodies := content.melodies):
        raise UnreadableError(content.problems[:3])
    place = whole_number("tune", 0, 0, len(melodies) - 1)
    query = files.queries()[place]
    remarks = [melodies[place].remark] if melodies[place].remark else []
    if isinstance(query, Recording):
        remarks += query.notices  # what was damaged in its file
    if notes := request.args.get("notes"):
        if not isinstance(query, Recording):
            raise SettingError(f"notes: only a recording can be corrected, and {name} is none")
        query = corrected(query, parse_notes(notes))
    if (total := len(melodies) + len(content.problems)) > 1:
        which = f"number {place + 1:,} of those" if place else "the first"
        remarks.append(f"the file holds {total:,} tunes, and this is {which} that could be read")
    return _Upload(query, [one.title or one.id for one in melodies[:_MOST_TUNES]], remarks)


def _caller_has_gone() -> bool:
    """Whether the browser has closed this request's connection, as far as waitress can tell."""
    is_disconnected = request.environ.get("waitress.client_disconnected")
    return bool(is_disconnected and is_disconnected())
