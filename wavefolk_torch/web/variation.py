"""The calls that show a family note under note, with its tree. See ``docs/json.md``."""

import io
from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from flask import Blueprint, Response, abort, request, send_file

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.audio.recording import as_melody, unused_name
from wavefolk_torch.errors import DataError, check_choice
from wavefolk_torch.io.text import format_csv
from wavefolk_torch.io.writing.files import file_name
from wavefolk_torch.melody import Melody
from wavefolk_torch.report.engraving import MAX_DRAWN_NOTES
from wavefolk_torch.variation.alignment import FamilyAlignment, align
from wavefolk_torch.variation.table import note_rows
from wavefolk_torch.variation.tree import family_tree
from wavefolk_torch.web.members import Member, members
from wavefolk_torch.web.messages import Json, archive, melody_as_json

if TYPE_CHECKING:
    from wavefolk_torch.report.aligned_score import ScoreRow

variation = Blueprint("variation", __name__, url_prefix="/api")

MAX_ALIGNED_MEMBERS = 60  # more would keep a person waiting; the command has no such limit
_LEAST_FOR_A_TREE = 3
_STAFF_SPACE_PIXELS = 6.0
_DOWNLOADS = {  # by format: the end of the file's name, its suffix and its type
    "score": (" score", ".pdf", "application/pdf"),
    "notes": (" notes", ".csv", "text/csv"),
    "tree": (" tree", ".pdf", "application/pdf"),
    "newick": ("", ".nwk", "text/plain"),
    "nexus": ("", ".nex", "text/plain"),
}


class _AlignedMembers(NamedTuple):
    alignment: FamilyAlignment | None  # None if no member could be aligned
    members: dict[str, Member]  # by the id of their melody in the alignment
    left_out: list[str]  # a sentence for each member that cannot be aligned
    beyond: int  # how many members were not tried, as MAX_ALIGNED_MEMBERS was reached


@variation.get("/alignment")
def alignment() -> Json:
    from wavefolk_torch.report.aligned_score import score_strips

    aligned = _asked_family()
    answer: Json = {"rows": [], "tree": None, "left_out": aligned.left_out}
    answer["beyond"] = aligned.beyond
    if found := aligned.alignment:
        strips = score_strips(found, _STAFF_SPACE_PIXELS)
        answer["rows"] = [_row(row, found, aligned.members) | {"svg": svg} for row, svg in strips]
        if len(found.melodies) >= _LEAST_FOR_A_TREE:
            answer["tree"] = family_tree(found).svg()
    return answer


@variation.get("/alignment/download")
def download() -> Response:
    from wavefolk_torch.report.aligned_score import aligned_score

    check_choice("format", kind := request.args.get("format", ""), _DOWNLOADS)
    aligned = _asked_family()
    if not (found := aligned.alignment):
        abort(409, aligned.left_out[0])
    ending, suffix, mimetype = _DOWNLOADS[kind]
    if kind == "score":
        content = aligned_score(found).pdf()
    elif kind == "notes":
        content = format_csv(note_rows(found)).encode(errors="backslashreplace")
    else:
        content = family_tree(found).content(suffix)
    name = file_name(request.args["family"] + ending, suffix)
    return send_file(io.BytesIO(content), mimetype, as_attachment=True, download_name=name)


def _asked_family() -> _AlignedMembers:
    """Align the members that the request's ``family`` has now, as far as they meet ``where``."""
    family = request.args.get("family", "")
    if not (chosen := [member for member in members() if member.family == family]):
        abort(404, "there is no such family, or none of its members fits")
    return archive().derived(_recent_alignments)(tuple(chosen))


def _recent_alignments(_: Archive) -> Callable[[tuple[Member, ...]], _AlignedMembers]:
    """Keep the latest few while their archive lives. After a decision, the members differ."""
    return lru_cache(maxsize=8)(_aligned)


def _aligned(chosen: tuple[Member, ...]) -> _AlignedMembers:
    melodies: list[Melody] = []
    by_id: dict[str, Member] = {}
    left_out = []
    for member in chosen:
        if len(melodies) == MAX_ALIGNED_MEMBERS:
            break
        try:
            melody = as_melody(member.notes())
        except DataError as error:
            left_out.append(str(error))
            continue
        if len(melody) > MAX_DRAWN_NOTES:
            left_out.append(f"{member.name} has more than {MAX_DRAWN_NOTES} notes")
            continue
        id = unused_name(member.name, by_id)
        by_id[id] = member
        melodies.append(melody.replace(id=id))
    beyond = len(chosen) - len(melodies) - len(left_out)
    return _AlignedMembers(align(melodies) if melodies else None, by_id, left_out, beyond)


def _row(row: "ScoreRow", found: FamilyAlignment, by_id: dict[str, Member]) -> Json:
    """Say whose row it is, and give its notes in the common key, for playing."""
    if row.id is None:
        return {"id": None, "name": "Consensus", "melody": melody_as_json(found.consensus)}
    member = by_id[row.id]
    return {
        "id": member.whole.id,
        "stretch": member.stretch and asdict(member.stretch),
        "is_recording": member.whole.id in archive().recordings,
        "name": row.id,
        "title": row.title,
        "remark": row.remark,
        "melody": melody_as_json(row.melody),
    }
