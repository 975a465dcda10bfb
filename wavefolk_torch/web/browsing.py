"""The calls that list the collection. ``docs/json.md`` describes each."""

import re
from collections.abc import Iterable
from dataclasses import asdict

from flask import Blueprint, abort, request

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.where import fields_of, narrow
from wavefolk_torch.datasets.demo import DEMO_NAME
from wavefolk_torch.io.text import folded
from wavefolk_torch.melody import Melody
from wavefolk_torch.web.messages import (
    Json,
    archive,
    labelled_melodies,
    labels,
    melody_as_json,
    melody_with,
    page_of,
    server_state,
    view,
    whole_number,
)

browsing = Blueprint("browsing", __name__, url_prefix="/api")

_MOST_VALUES = 200  # of one field
_MOST_WORDS = 10
_JOINERS = re.compile("[-'`\u00b4\u02bc\u2010-\u2015\u2018\u2019.]")  # apostrophes, hyphens, stops


@browsing.get("/collection")
def collection() -> Json:
    state = server_state()
    version, change = state.version, state.change  # first, so that they are never ahead of the rest
    corpus = archive().collection
    return {
        "name": "A demo of synthetic tunes" if corpus.name == DEMO_NAME else corpus.name,
        "melodies": len(corpus),
        "families": len(state.catalogue.families()),
        "unlabelled": list(labels().values()).count(None),
        "revision": view().revision,
        "version": version,
        "change": change,
        "notices": state.notices,
        "trouble": state.trouble,
        "fields": archive().derived(_fields),
    }


@browsing.get("/families")
def families() -> Json:
    found = server_state().catalogue.families()
    rows = [{"id": family.id, "family": family.name, "size": family.size} for family in found]
    if request.args.getlist("where"):
        fitting = {melody.family for melody in _narrowed()}
        rows = [row for row in rows if row["family"] in fitting]
    words = _words()
    rows = [row for row in rows if _has_all(_plain(str(row["family"])), words)]
    return page_of(sorted(rows, key=lambda row: _plain(str(row["family"]))))


@browsing.get("/family")
def family() -> Json:
    wanted = (
        whole_number("id", 0, 1, 10**8) if "id" in request.args else request.args.get("name", "")
    )
    if not (found := server_state().catalogue.family(wanted)):
        abort(404, "there is no such family, or it has no members now")
    return {"id": found.id, "family": found.name, "size": found.size}


@browsing.get("/melodies")
def melodies() -> Json:
    family_of, family, words = labels(), request.args.get("family"), _words()
    with_a_stretch = {
        id
        for id, own in server_state().catalogue.stretches().items()
        if any(one.family == family for one in own)
    }
    texts = archive().derived(_searchable)
    found = [
        melody
        for melody in _narrowed()
        if _has_all(texts[melody.id], words)
        and (family in (None, family_of[melody.id] or "") or melody.id in with_a_stretch)
    ]
    found.sort(key=lambda melody: texts[melody.id])
    return page_of(
        [
            {"id": m.id, "title": m.title, "family": family_of[m.id], "record": m.record}
            for m in found
        ]
    )


@browsing.get("/melody")
def melody() -> Json:
    found = melody_with(request.args.get("id", ""))
    own = [asdict(one) for one in server_state().catalogue.stretches().get(found.id, [])]
    known = {"family": labels()[found.id], "revision": view().revision, "stretches": own}
    return melody_as_json(found) | known | {"is_recording": found.id in archive().recordings}


def _narrowed() -> Iterable[Melody]:
    where = request.args.getlist("where")
    return narrow(labelled_melodies(), where) if where else archive().collection


def _fields(searched: Archive) -> list[Json]:
    return [
        {"name": field.name, "values": [{"value": text, "count": n} for text, n in field.values]}
        | {"years": field.years}
        for field in fields_of(searched.collection, top=_MOST_VALUES)
    ]


def _searchable(searched: Archive) -> dict[str, str]:
    """Each melody's title, id and record, by id. The text also sorts them."""
    return {
        m.id: _plain("\n".join([m.title or m.id, m.id, *m.record.values()]))
        for m in searched.collection
    }


def _words() -> list[str]:
    return _plain(request.args.get("q", "")).split()[:_MOST_WORDS]


def _has_all(text: str, words: list[str]) -> bool:
    """Whether all words occur. Spaces do not count, so ``steamboat`` finds ``Steam Boat`` too."""
    return not words or all(word in text.replace(" ", "") for word in words)


def _plain(text: str) -> str:
    """The text without case, accents, apostrophes, hyphens and stops, for comparing."""
    return folded(_JOINERS.sub("", text))
