"""The calls that search. ``docs/json.md`` describes each."""

from dataclasses import asdict
from typing import Any, NamedTuple

from flask import Blueprint, request

from wavefolk_torch.archive.answers import SearchResult
from wavefolk_torch.archive.search import search_readings
from wavefolk_torch.audio.correction import corrected
from wavefolk_torch.audio.reading import read_uploaded_query
from wavefolk_torch.audio.recording import Query, Recording, as_melody
from wavefolk_torch.errors import SettingError, UnreadableError
from wavefolk_torch.io.typed import likely_readings, notation_of, note_names, parse_notes
from wavefolk_torch.web.messages import (
    Json,
    archive,
    field,
    json_body,
    labels,
    melody_as_json,
    melody_from_json,
    melody_with,
    whole_number,
)
from wavefolk_torch.web.recordings import caller_has_gone

searching = Blueprint("searching", __name__, url_prefix="/api")

_MOST_COMPARED = 20
_MOST_TUNES = 5000  # of an uploaded book, that are offered by their titles


class _Upload(NamedTuple):
    query: Query
    titles: list[str]  # of all the tunes in the file
    remarks: list[str]


@searching.post("/search")
def search() -> Json:
    options = _options()
    options["from_start"] = request.args.get("from_start") == "true"
    if name := request.args.get("file"):  # only a name for messages, and a hint of the format
        upload = _uploaded(name.replace("\\", "/").rpartition("/")[2] or "file")
        (result,) = archive().search(upload.query, **options)
        return _answer(upload.query, result, upload.remarks) | {"tunes": upload.titles}
    if "melody" in json_body():
        query = melody_from_json(field(json_body(), "melody", dict))
        return _answer(query, archive().search(query, **options)[0], [])
    return _search_typed(field(json_body(), "notes", str), options)


@searching.get("/similar")
def similar() -> Json:
    query = melody_with(request.args.get("id", ""))
    return _answer(query, archive().similar(query.id, **_options()), [])


@searching.get("/compare")
def compare() -> Json:
    """Compare a melody with some others, and answer with its best match among them."""
    query = melody_with(request.args.get("id", ""))
    ids = dict.fromkeys(request.args.getlist("with")[:_MOST_COMPARED] or [""])
    return asdict(archive().compare(archive().member(query.id), [melody_with(id) for id in ids]))


@searching.post("/notation")
def notation() -> Json:
    """Name the notation of typed notes, so that the keyboard on screen can go on in it."""
    return {"notation": notation_of(field(json_body(), "notes", str))}


def _options() -> dict[str, Any]:
    return {"top": whole_number("top", 8, 1, 100), "where": request.args.getlist("where")}


def _answer(query: Query, result: SearchResult, remarks: list[str]) -> Json:
    family_of = labels()
    return {
        "query": melody_as_json(as_melody(query)),
        "weak": result.weak,
        "remarks": remarks,
        "matches": [asdict(match) | {"family": family_of[match.id]} for match in result.matches],
        "heard": isinstance(query, Recording),
        "readings": [],
        "tunes": [],
    }


def _search_typed(text: str, options: dict[str, Any]) -> Json:
    """Search typed notes in the octaves that match best, unless the request names a reading."""
    readings = likely_readings(text)
    ranked = search_readings(archive(), readings, **options)
    if "reading" in request.args:
        wanted = readings[whole_number("reading", 0, 0, len(readings) - 1)]
        ranked.sort(key=lambda pair: pair[0] is not wanted)
    (query, result), *others = ranked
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
    files = read_uploaded_query(name, request.get_data(), caller_has_gone)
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
