"""The calls that review and change the catalogue. ``docs/json.md`` describes each."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

from flask import Blueprint, Response, abort, request

from wavefolk_torch.catalogue.catalogue import Catalogue
from wavefolk_torch.errors import SettingError, check_choice, check_flag, check_integer
from wavefolk_torch.families.suggesting import Suggestion
from wavefolk_torch.web.messages import Json, field, json_body, labels, page_of, server_state, view

deciding = Blueprint("deciding", __name__, url_prefix="/api")

_MOST_TO_COMPARE = 20


@deciding.get("/review")
def review() -> Json:
    state, revision = server_state(), view().revision
    is_ready = state.review.is_ready
    found = state.review.rows()
    if not is_ready and state.review.is_ready:  # it became so meanwhile, perhaps just too late
        is_ready, found = True, state.review.rows()
    if state.review.failure:
        abort(500, f"the melodies could not be compared: {state.review.failure}")
    kinds = request.args.get("kind", "").split(",")
    rows = [_row(*row, revision) for row in found if kinds == [""] or row[0].kind in kinds]
    decided = sum(row["decision"] is not None for row in rows)
    if request.args.get("open") == "true":
        rows = [row for row in rows if row["decision"] is None]
    page = page_of(rows)
    _complete(page["items"])
    progress = {} if is_ready else {"compared": state.review.compared, "melodies": len(labels())}
    is_provisional = not state.review.is_current
    return {
        "ready": is_ready,
        "provisional": is_provisional,
        "decided": decided,
        **progress,
        **page,
    }


@deciding.put("/review/<key>")
def decide(key: str) -> Json:
    catalogue, body, seen = _catalogue(), json_body(), _revision()
    suggestion, earlier, _ = catalogue.verdict_on(key) or (
        server_state().review.offered(key),
        None,
        None,
    )
    if suggestion is None:
        abort(404, "there is no such suggestion now: its tunes may have changed")
    if (verdict := body.get("verdict", "")) is not None:
        check_choice("verdict", verdict, ("accepted", "rejected"))
    family = field(body, "family", str, suggestion.family)
    members = field(body, "members", list, suggestion.members)
    if any(id not in suggestion.members for id in members):
        raise SettingError("members: expected only ids that the suggestion lists")
    notice = ""
    if verdict is None:
        notice = catalogue.reopen(key, revision=seen)
        server_state().review.offer_again(suggestion)
    elif earlier == {"verdict": verdict, "family": family, "members": members}:
        pass  # sent twice
    elif verdict == "accepted":
        catalogue.accept(suggestion, family=family, members=members, merge=_merge(), revision=seen)
    else:
        catalogue.reject(suggestion, revision=seen)
    _, decision, _ = catalogue.verdict_on(key) or (suggestion, None, None)
    row = _row(suggestion, decision, catalogue.revision) | {"notice": notice}
    _complete([row])
    return row


@deciding.post("/assign")
def assign() -> Json:
    body = json_body()
    if not isinstance(family := body.get("family", 0), str | None):
        raise SettingError("family: expected a name, or null for none")
    ids, stretch = field(body, "ids", list), body.get("stretch")
    return asdict(
        _catalogue().assign(ids, family, stretch=stretch, merge=_merge(), revision=_revision())
    )


@deciding.post("/rename")
def rename() -> Json:
    old, new = (field(json_body(), name, str) for name in ("family", "name"))
    return asdict(_catalogue().rename(old, new, merge=_merge(), revision=_revision()))


@deciding.get("/history")
def history() -> Json:
    revision = _catalogue().revision
    return page_of([vars(one) for one in _catalogue().history()]) | {"revision": revision}


@deciding.post("/undo")
def undo() -> Json:
    notice = _catalogue().undo(field(json_body(), "number", int), revision=_revision())
    return {"revision": _catalogue().revision, "notice": notice}


@deciding.post("/redo")
def redo() -> Json:
    notice = _catalogue().redo(field(json_body(), "number", int), revision=_revision())
    return {"revision": _catalogue().revision, "notice": notice}


@deciding.get("/questions")
def questions() -> Json:
    revision = _catalogue().revision
    return page_of([vars(one) | {"revision": revision} for one in _catalogue().questions()])


@deciding.put("/questions/<key>")
def answer(key: str) -> Json:
    check_flag("same", is_yes := json_body().get("same"))
    if not (question := next((one for one in _catalogue().questions() if one.key == key), None)):
        abort(409, "this question has changed, or has been settled since")
    return asdict(_catalogue().answer(question, bool(is_yes), revision=_revision()))


@deciding.get("/labels.csv")
def label_table() -> Response:
    # The byte-order mark tells Excel the encoding.
    table = _catalogue().table().encode("utf-8-sig", "backslashreplace")
    headers = {"Content-Disposition": "attachment; filename=labels.csv"}
    return Response(table, mimetype="text/csv", headers=headers)


def _catalogue() -> Catalogue:
    return server_state().catalogue


def _revision() -> int | None:
    if (revision := json_body().get("revision")) is not None:
        check_integer("revision", revision, 0, 2**62)
    return revision


def _merge() -> bool:
    check_flag("merge", merge := json_body().get("merge", False))
    return merge


def _row(suggestion: Suggestion, decision: dict[str, Any] | None, revision: int) -> Json:
    return vars(suggestion) | {"decision": decision, "revision": revision}


def _complete(rows: list[Json]) -> None:
    """Add to each suggestion what its card needs from the catalogue."""
    catalogue = _catalogue()
    keys, numbers = catalogue.melody_keys(), catalogue.verdict_numbers()
    sizes = {family.name: family.size for family in catalogue.families()}
    for row in rows:
        row["member_keys"] = [keys.get(id) for id in row["members"]]
        row["number"] = numbers.get(row["key"]) if row["decision"] else None
        row["size"] = sizes.get((row["decision"] or row)["family"], 0)
    _add_own_families(rows)


def _add_own_families(rows: list[Json]) -> None:
    """Give each doubt some others of the family that it was in, to be compared with."""
    if doubts := [row for row in rows if row["kind"] == "doubt"]:
        members = defaultdict(list)
        for id, family in labels().items():
            members[family].append(id)
        for row in doubts:
            others = [id for id in members[row["was"]] if id not in row["members"]]
            row["own"] = others[:_MOST_TO_COMPARE]
