"""The calls that list the collection. ``docs/json.md`` describes each."""

import re
import secrets
from collections import Counter
from dataclasses import asdict
from typing import NamedTuple

from flask import Blueprint, abort, current_app, request

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.where import fields_of
from wavefolk_torch.audio.recording import as_melody
from wavefolk_torch.datasets.demo import DEMO_NAME
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.text import folded
from wavefolk_torch.web.members import Member, asked_member, members
from wavefolk_torch.web.messages import (
    Json,
    archive,
    labels,
    melody_as_json,
    page_of,
    server_state,
    stretches,
    view,
    whole_number,
)

browsing = Blueprint("browsing", __name__, url_prefix="/api")
browsing.record_once(lambda setup: setup.app.config.update(RUN=secrets.token_hex(8)))

_MOST_VALUES = 200  # of one field
_MOST_WORDS = 10
_JOINERS = re.compile("[-'`\u00b4\u02bc\u2010-\u2015\u2018\u2019.]")  # apostrophes, hyphens, stops


@browsing.get("/collection")
def collection() -> Json:
    state = server_state()
    version, change = state.version, state.change  # first, so that they are never ahead of the rest
    corpus = archive().collection
    sizes = Counter({family.name: family.size for family in state.catalogue.families()})
    family_field = [_field("family", sizes.most_common(_MOST_VALUES))] if sizes else []
    return {
        "name": "A demo of synthetic tunes" if corpus.name == DEMO_NAME else corpus.name,
        "melodies": len(corpus),
        "families": len(sizes),
        "unlabelled": list(labels().values()).count(None),
        "revision": view().revision,
        "run": current_app.config["RUN"],
        "version": version,
        "change": change,
        "notices": state.notices,
        "trouble": state.trouble,
        "fields": [*archive().derived(_fields_of_files), *family_field],
    }


@browsing.get("/families")
def families() -> Json:
    found = server_state().catalogue.families()
    rows = [{"id": family.id, "family": family.name, "size": family.size} for family in found]
    if request.args.getlist("where"):
        fitting = Counter(member.family for member in members())
        pairs = zip(rows, (fitting[family.name] for family in found), strict=True)
        rows = [row | {"fitting": count} for row, count in pairs if count]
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
    family, words = request.args.get("family"), _words()
    texts = archive().derived(_searchable)
    found = [
        member
        for member in members()
        if family in (None, member.family or "") and _has_all(texts[member.whole.id].all, words)
    ]
    found.sort(key=lambda member: texts[member.whole.id].all)
    if words:
        found.sort(key=lambda member: texts[member.whole.id].rank(words))
    page = page_of(found)
    return page | {"items": [_row_of(member) for member in page["items"]]}


@browsing.get("/melody")
def melody() -> Json:
    member = asked_member()
    whole = member.whole
    try:
        notes = melody_as_json(as_melody(member.notes()))
    except DataError:
        notes = melody_as_json(whole) | {"onset": [], "duration": [], "pitch": []}
    own = [] if member.stretch else stretches().get(whole.id, [])
    return {
        **notes,
        **_row_of(member),
        "revision": view().revision,
        "is_recording": whole.id in archive().recordings,
        "stretches": list(map(asdict, own)),
    }


def _row_of(member: Member) -> Json:
    whole, stretch = member.whole, member.stretch and asdict(member.stretch)
    names = {"id": whole.id, "title": whole.title, "family": member.family}
    return names | {"record": whole.record, "stretch": stretch}


def _fields_of_files(searched: Archive) -> list[Json]:
    """List the fields that no decision changes."""
    found = fields_of(searched.collection, top=_MOST_VALUES)
    return [_field(one.name, one.values, one.years) for one in found if one.name != "family"]


def _field(name: str, values: list[tuple[str, int]], years: tuple[int, int] | None = None) -> Json:
    counted = [{"value": text, "count": count} for text, count in values]
    return {"name": name, "values": counted, "years": years}


# Finding by words.


class _Texts(NamedTuple):
    """What a melody is found by, as ``_plain`` text."""

    title: str  # or the id, if it has none
    names: str  # the title, the id and the other titles
    all: str  # with the record too. It also sorts the melodies

    def rank(self, words: list[str]) -> int:
        """Say how well it is found, from 0 for whole words of the title to 3 for the record."""
        if {*words} <= {*self.title.split()}:
            return 0
        if _has_all(self.title, words):
            return 1
        return 2 if _has_all(self.names, words) else 3


def _searchable(searched: Archive) -> dict[str, _Texts]:
    texts = {}
    for melody in searched.collection:
        title = _plain(melody.title or melody.id)
        names = f"{title}\n" + _plain(f"{melody.id}\n{melody.record.get('other_titles', '')}")
        record = _plain("\n".join(melody.record.values()))
        texts[melody.id] = _Texts(title, names, f"{names}\n{record}")
    return texts


def _words() -> list[str]:
    return _plain(request.args.get("q", "")).split()[:_MOST_WORDS]


def _has_all(text: str, words: list[str]) -> bool:
    """Whether all words occur. Spaces do not count, so ``steamboat`` finds ``Steam Boat`` too."""
    return not words or all(word in text.replace(" ", "") for word in words)


def _plain(text: str) -> str:
    """The text without case, accents, apostrophes, hyphens and stops, for comparing."""
    return folded(_JOINERS.sub("", text))
