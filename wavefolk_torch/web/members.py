"""The members of the families as they are now, which every list, search and download reads.

An archive's melodies carry the labels of their files. ``members`` lays the catalogue over them,
adds the stretches of recordings that were given a family, and applies the request's ``where``.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from flask import abort, request

from wavefolk_torch.archive.answers import Match, RecordingMatch, Seconds
from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.excerpts import excerpts_of
from wavefolk_torch.archive.where import field_in, narrow, with_family_renamed
from wavefolk_torch.audio.recording import (
    Query,
    RecordedMelody,
    family_at,
    heard_between,
    times_in_name,
)
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.text import parse_time
from wavefolk_torch.melody import Melody
from wavefolk_torch.web.messages import archive, labels, melody_with, server_state, stretches


class Member(NamedTuple):
    """A melody, a recording or a stretch of a recording, with the family that it has now."""

    whole: Melody  # as the archive has it. For a stretch, that is all of its recording
    family: str | None
    stretch: Seconds | None = None

    @property
    def name(self) -> str:
        """Its id in downloads and messages, such as ``tape 1:05 to 3:40``."""
        return self.whole.id + self._times

    def notes(self) -> Query:
        """Give its own notes, with its family. Those of a recording come with their sound.

        Raises:
            DataError: If it is a stretch in which no tune can be heard.
        """
        whole = self.whole
        if not self.stretch:
            return whole.replace(family=self.family)
        frames = archive().recordings.get(whole.id)
        start, end = self.stretch.start, self.stretch.end
        if not (heard := heard_between(frames, start, end, self.name, whole.source)):
            raise DataError(f"too few notes can be heard in {self.name}")
        title = whole.title and whole.title + self._times
        return heard.replace(title=title, family=self.family, record=whole.record)

    @property
    def _times(self) -> str:
        return times_in_name(self.stretch.start, self.stretch.end) if self.stretch else ""


def members() -> list[Member]:
    """List the members that meet the request's ``where``. A recording's stretches follow it."""
    family_of, stretches_of = labels(), stretches()
    found = []
    for melody in archive().collection:
        found.append(Member(melody, family_of[melody.id]))
        if melody.id in stretches_of:
            found += _stretches_of(melody)
    if not (conditions := request.args.getlist("where")):
        return found
    conditions = [with_family_renamed(one, _present_name) for one in conditions]
    by_labelled = {_labelled(member): member for member in found}
    return [by_labelled[melody] for melody in narrow(by_labelled, conditions)]


def asked_member() -> Member:
    """Find the member with the request's ``id``, and with its ``start`` and ``end``, if any."""
    melody = melody_with(request.args.get("id", ""))
    if "start" not in request.args:
        return Member(melody, labels()[melody.id])
    asked = Seconds(*(parse_time(request.args.get(name, "")) for name in ("start", "end")))
    found = next((one for one in _stretches_of(melody) if one.stretch == asked), None)
    return found or abort(404, "this stretch of the recording has no family now")


def family_of_match(match: Match) -> str | None:
    """Give a match's family now. In a recording, that of the stretch comes before the whole's."""
    if isinstance(match, RecordingMatch):
        own = stretches().get(match.id, [])
        return family_at(own, match.seconds.start, match.seconds.end) or labels()[match.id]
    return labels()[match.id]


def _present_name(name: str) -> str:
    """Follow a family through renames and merges, since an address may hold a former name."""
    family = server_state().catalogue.family(name)
    return family.name if family else name


def _stretches_of(recording: Melody) -> list[Member]:
    own = stretches().get(recording.id, [])
    return [Member(recording, one.family, Seconds(one.start, one.end)) for one in own]


def _labelled(member: Member) -> Melody:
    """Give a melody with the member's record and family. No two members get the same object."""
    is_as_read = not member.stretch and member.family == member.whole.family
    return member.whole if is_as_read else member.whole.replace(family=member.family)


# The members as an archive, for searching them.


def searched_archive() -> Archive:
    """Give an archive of the ``members``. Its melodies' own families may be out of date."""
    conditions = request.args.getlist("where")
    if "family" not in map(field_in, conditions):  # then no decision can change who they are
        return archive().narrowed(conditions)
    if not (fitting := members()):
        raise DataError(f"{archive().collection.name}: no tune has {' and '.join(conditions)}")
    archive_of = archive().derived(_archives_of_members)
    return archive_of(tuple(fitting))


def _archives_of_members(whole: Archive) -> Callable[[Sequence[Member]], Archive]:
    """Give ``_archive_of`` with a cache, which lives as long as the whole archive does."""
    return lru_cache(maxsize=2)(partial(_archive_of, whole))


def _archive_of(whole: Archive, chosen: Sequence[Member]) -> Archive:
    """Make an archive in which a recording is silent outside its chosen stretches."""
    spans_of: dict[Melody, list[tuple[float, float]]] = defaultdict(list)
    for member in chosen:
        if member.stretch:
            spans_of[member.whole].append((member.stretch.start, member.stretch.end))
    entire = {member.whole for member in chosen if not member.stretch}
    melodies = [
        excerpts_of(melody, spans_of[melody])
        if isinstance(melody, RecordedMelody) and melody not in entire
        else melody
        for melody in dict.fromkeys(member.whole for member in chosen)
    ]
    return whole.with_melodies(whole.collection.part(melodies))
