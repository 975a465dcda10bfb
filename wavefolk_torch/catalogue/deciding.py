"""From what a person decides to an entry of the log.

The functions here take ``now``, the families as they stand, and add their entry to ``changes``,
which the catalogue then writes. ``seen`` is the revision that the person last saw, if it is known.
"""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Literal

from wavefolk_torch.audio.recording import RecordedMelody
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.rows import Fact, LogEntry, PendingRows, Verdict
from wavefolk_torch.errors import ConflictError, DataError, NameTakenError, SettingError, some_of
from wavefolk_torch.families.suggesting import Suggestion
from wavefolk_torch.io.sources import printable

_LONGEST_NAME = 300  # characters


@dataclass(frozen=True)
class Decision:
    """An entry in the history.

    Attributes:
        time: When it was made, in ISO 8601.
        summary: What was decided, in words.
        details: Further sentences, on who was left out and on the earlier labels.
    """

    number: int
    time: str
    action: str
    summary: str
    undone: bool
    details: tuple[str, ...] = ()


def decision_of(entry: LogEntry, undone: bool = False) -> Decision:
    return Decision(entry.number, entry.time, entry.action, entry.summary, undone, entry.details)


# Decisions. Each function raises, or adds one entry to ``changes`` and returns it


def accept(
    now: Labelling,
    changes: PendingRows,
    suggestion: Suggestion,
    name: str,
    chosen: Sequence[str],
    merge: bool,
) -> LogEntry:
    """Put the ``chosen`` members of a suggestion in the family ``name``, and refuse the others."""
    keys = now.recognised.keys
    taken = [keys[id] for id in chosen]
    left_out = [keys[id] for id in suggestion.members if id not in chosen]
    # The name of a new family was free when it was made up, and may be another's by now.
    proposed_id = (
        None if suggestion.kind in ("family", "split") else now.by_name.get(suggestion.family)
    )
    former_id = now.by_name.get(suggestion.was or "")
    namesake = _namesake(now, name, besides=proposed_id)
    if namesake and namesake != former_id and not merge:
        raise _name_taken(now, namesake, f"put {some_of(chosen)} in it, or choose another name")
    if namesake and namesake == former_id and suggestion.kind == "merge" and left_out:
        raise SettingError(f"those that you left out stay in {suggestion.was}: choose another name")

    facts, details = [], list(earlier_labels(now, taken))
    if namesake:
        family, name = namesake, now.name(namesake) or name
    elif proposed_id and suggestion.kind in ("addition", "merge") and name != suggestion.family:
        family = proposed_id
        facts.append(Fact.named(family, name))
        details.append(f"{suggestion.family} is now called {name}")
    elif proposed_id and name.casefold() == suggestion.family.casefold():
        family, name = proposed_id, suggestion.family
    else:
        family = now.called(name) or changes.add_family(name)

    if suggestion.kind == "merge":
        parts = [proposed_id] if left_out else [proposed_id, former_id]
        facts += [Fact.merged(part, family) for part in parts if part not in (None, family)]
    facts += _placing(now, taken, family)
    facts += [Fact("out", key, family) for key in left_out if now.family_of[key] != family]
    if left_out:
        details.append(f"left out {_listed(now, left_out)}")
    verdict = _verdict(now, suggestion, "accepted", name, taken)
    summary = f"accepted {some_of(chosen)} as {name}"
    return changes.add_entry("accepted", summary, facts, details, verdict)


def reject(now: Labelling, changes: PendingRows, suggestion: Suggestion) -> LogEntry:
    members = [now.recognised.keys[id] for id in suggestion.members]
    family, was = now.by_name.get(suggestion.family), now.by_name.get(suggestion.was or "")
    facts = facts_of_rejection(suggestion.kind, members, family, was)
    verdict = _verdict(now, suggestion, "rejected", suggestion.family, members)
    summary = f"rejected {some_of(suggestion.members)} as {suggestion.family}"
    return changes.add_entry("rejected", summary, facts, verdict=verdict)


def facts_of_rejection(
    kind: str, members: Sequence[int], family: int | None, was: int | None
) -> list[Fact]:
    """What it means to reject a suggestion of this kind."""
    if kind == "family":
        return [Fact("apart", key) for key in members]
    if kind == "split":
        return [Fact("in", key, was) for key in members if was]
    return [Fact("out", key, family) for key in members]


def assign(
    now: Labelling, changes: PendingRows, keys: Sequence[int], name: str | None, merge: bool
) -> LogEntry:
    """Put melodies in the family ``name``, or in none, and refuse the families that they leave."""
    ids = some_of(now.recognised.ids(keys))
    family, name = _destination(now, changes, name, merge, ids)
    moved = [key for key in keys if now.family_of[key] != family]
    facts = [Fact("out", key, now.family_of[key]) for key in moved if now.family_of[key]]
    facts += _placing(now, keys, family)
    left = some_of(sorted({now.name(now.family_of[key]) or "" for key in moved} - {""}))
    summary = f"put {ids} in {name}" if name else f"took {ids} out of {left or 'any family'}"
    return changes.add_entry("assigned", summary, facts, earlier_labels(now, moved))


def assign_stretch(
    now: Labelling,
    changes: PendingRows,
    key: int,
    seconds: tuple[float, float],
    name: str | None,
    merge: bool,
) -> LogEntry:
    recording = now.recognised.melodies[key]
    length = round(recording.frames.end, 2) if isinstance(recording, RecordedMelody) else None
    if name and length:
        _check_within(seconds, recording.id, length)
    stretch = "{} from {:.10g} to {:.10g} s".format(recording.id, *seconds)
    family, name = _destination(now, changes, name, merge, stretch)
    mark = now.marks(key).get(seconds)
    earlier = mark and now.name(mark.family)
    summary = f"put {stretch} in {name}" if name else f"took {stretch} out of its family"
    facts = [Fact.stretch(key, family, seconds, length)]
    details = [f"it was in {earlier}"] if earlier else []
    return changes.add_entry("assigned", summary, facts, details)


def rename(now: Labelling, changes: PendingRows, old: str, name: str, merge: bool) -> LogEntry:
    if not (family := now.by_name.get(old)):
        later = now.name(now.once_called(old))
        cause = f"it is now called {later}" if later else "it may have been renamed"
        raise ConflictError(f"there is no family {old}: {cause}")
    if not (other := _namesake(now, name, besides=family)):
        facts = [Fact.named(family, name)]
        return changes.add_entry("renamed", f"renamed {old} to {name}", facts)
    if not merge:
        raise _name_taken(now, other, "merge the two, or choose another name")
    summary = f"merged {old} into {now.name(other)}"
    details = earlier_labels(now, now.members(family))
    return changes.add_entry("merged", summary, [Fact.merged(family, other)], details)


def _placing(now: Labelling, keys: Sequence[int], family: int | None) -> Iterator[Fact]:
    """Put melodies in a family, and note the labels that this overrules, lest Review ask."""
    for key in keys:
        yield Fact("in", key, family)
        if (label := now.recognised.labels[key]) and now.label_contradicts(key, family):
            yield Fact("despite", key, label.family)


def _destination(
    now: Labelling, changes: PendingRows, name: str | None, merge: bool, subject: str
) -> tuple[int | None, str | None]:
    """The id and the name of the family that ``name`` means, which is made if it is new.

    Another spelling of a family's name may be a slip, so it needs ``merge``.
    """
    if name is None:
        return None, None
    if family := now.called_in_any_case(name):
        if now.names[family] != name and not merge:
            raise _name_taken(now, family, f"put {subject} in it, or choose another name")
        return family, now.names[family]
    return now.called(name) or changes.add_family(name), name


def _namesake(now: Labelling, name: str, besides: int | None) -> int | None:
    """Another family that has members, and this name in any case."""
    if besides and now.names[besides] == name:
        return None
    family = now.called_in_any_case(name) or now.called(name)
    return family if family and family != besides and now.has_members(family) else None


def _name_taken(now: Labelling, family: int, choice: str) -> NameTakenError:
    name = now.name(family) or ""
    return NameTakenError(f"there already is a family {name}: {choice}", name)


def earlier_labels(now: Labelling, keys: Sequence[int]) -> Iterator[str]:
    """Say in sentences which families these melodies were in."""
    by_family = defaultdict(list)
    for key in keys:
        by_family[now.name(now.family_of[key])].append(key)
    for name, members in by_family.items():
        verb = "was" if len(members) == 1 else "were"
        yield f"{_listed(now, members)} {verb} in {name or 'no family'}"


def _listed(now: Labelling, keys: Sequence[int]) -> str:
    return some_of(now.recognised.ids(keys), 50)


def _verdict(
    now: Labelling, suggestion: Suggestion, outcome: str, name: str, chosen: list[int]
) -> Verdict:
    keys = now.recognised.keys
    return Verdict(
        suggestion_key=suggestion.key,
        kind=suggestion.kind,
        proposed=suggestion.family,
        was=suggestion.was,
        members=[keys[id] for id in suggestion.members if id in keys],
        witnesses=[keys[id] for id in suggestion.witnesses if id in keys],
        outcome=outcome,
        family=name,
        chosen=chosen,
    )


# Undo and redo


def reverse(
    now: Labelling,
    changes: PendingRows,
    kind: Literal["undo", "redo"],
    number: int,
    seen: int | None,
) -> LogEntry:
    """Undo or redo a decision, unless that has been done. Returns the decision.

    A suggestion has one verdict at a time, so redoing one undoes any other.
    """
    if not (decision := now.state.decisions.get(number)):
        raise DataError(f"there is no decision {number}")
    is_undone = number in now.state.undone
    if is_undone == (kind == "undo"):
        return decision
    action, verb = ("undone", "undid") if kind == "undo" else ("redone", "redid")
    if seen is not None and (later := _related(now, decision, max(seen, number))):
        raise ConflictError(f"this was not {action}, because {_since_you_saw_it(later)}")
    verdict = decision.verdict
    if kind == "redo" and verdict and (rival := now.state.verdicts.get(verdict.suggestion_key)):
        changes.add_entry("undone", f"undid: {rival.summary}", [Fact("undo", other=rival.number)])
    changes.add_entry(action, f"{verb}: {decision.summary}", [Fact(kind, other=number)])
    return decision


def remarks_on(now: Labelling, decision: LogEntry) -> Iterator[str]:
    """Say what did not turn out as the person may expect, after an undo or a redo."""
    state = now.state
    standing = [
        f"“{entry.summary}”"
        for entry in _related(now, decision, decision.number)
        if entry.reverses is None and entry.number not in state.undone
    ]
    if standing:
        yield f"later decisions stand: {some_of(standing[::-1], 3)}"
    if decision.number in state.undone:
        yield from _on_labels_that_remain(now, decision)
    for family, name in now.names.items():
        if name != (own := now.own_name(family).text):
            yield f"two families are called {own}, so one is shown as {name}"


def _on_labels_that_remain(now: Labelling, undone: LogEntry) -> Iterator[str]:
    """Say where a label still holds a melody that the undone decision had placed."""
    recognised, following_labels = now.recognised, now.family_of.keys() - now.state.placed.keys()
    still_held, is_download_stale = [], False
    for kind, key, family, _ in undone.facts:
        if kind == "in" and key and key in following_labels:
            if now.family_of[key] != now.state.after_merges(family):
                label = recognised.labels[key]
                is_download_stale |= bool(label and label.is_echo and label.text)
            elif family:
                still_held.append(key)
    if still_held:
        ids, name = some_of(recognised.ids(still_held)), now.name(now.family_of[still_held[0]])
        yield f"the label in {recognised.source} still holds {ids} in {name}"
    if is_download_stale:
        yield f"{recognised.source} is out of date now: download it again"


def _related(now: Labelling, decision: LogEntry, revision: int) -> list[LogEntry]:
    """List the entries after ``revision`` that concern its melodies or families, newest first."""
    facts = [fact for fact in decision.facts if fact.kind not in ("out", "despite")]
    families = {fact.family for fact in facts}
    later = [
        *_later_entries(now, revision, {fact.melody for fact in decision.facts}, families),
        *_later_additions(now, revision, families),
    ]
    by_number = {entry.number: entry for entry in later if entry.reverses != decision.number}
    return [by_number[number] for number in sorted(by_number, reverse=True)]


def _later_additions(
    now: Labelling, revision: int, families: Collection[int | None]
) -> Iterator[LogEntry]:
    """Yield the entries after ``revision`` that gave these families members, and still stand."""
    state = now.state
    wholes = set(map(state.after_merges, families)) - {None}
    for entry in _entries_after(now, revision):
        decision = state.decisions[entry.reverses or entry.number]
        joined = (fact.family for fact in decision.facts if fact.kind in ("in", "label", "stretch"))
        if decision.number not in state.undone and wholes & {*map(state.after_merges, joined)}:
            yield entry


def _entries_after(now: Labelling, revision: int) -> Iterator[LogEntry]:
    return takewhile(lambda entry: entry.number > revision, reversed(now.contents.log))


# Conflicts: nobody may overrule a decision that they have not seen


def check_open(
    now: Labelling, seen: int | None, suggestion: Suggestion, name: str | None = None
) -> None:
    """Raise if a suggestion has been overtaken, or its members were decided on since ``seen``."""
    if cause := overtaken(now, suggestion):
        raise ConflictError(f"{cause}, so this decision was not stored")
    check_unchanged(now, seen, [now.recognised.keys[id] for id in suggestion.members], name)


def check_unchanged(
    now: Labelling, seen: int | None, keys: Collection[int], name: str | None = None
) -> None:
    """Raise if, after the revision ``seen``, these melodies or their families were decided on.

    ``name`` is where they are to go. It must not be one that a family has lost since.
    """
    if seen is None or seen >= now.contents.revision:
        return
    families = {now.family_of[key] for key in keys}
    if name and name not in now.by_name:
        families.add(now.once_called(name))
    if later := list(_later_entries(now, seen, keys, families)):
        raise ConflictError(f"this was not stored, because {_since_you_saw_it(later)}")


def overtaken(now: Labelling, suggestion: Suggestion) -> str | None:
    """Why this suggestion can no longer be decided, if that is so."""
    keys = now.recognised.keys
    if (entry := now.state.verdicts.get(suggestion.key)) and entry.verdict:
        return f"this suggestion was already {entry.verdict.outcome} as {entry.verdict.family}"
    if suggestion.kind in ("addition", "doubt", "merge"):
        family = now.by_name.get(suggestion.family)
        witnesses = {now.family_of[keys[id]] for id in suggestion.witnesses if id in keys}
        if not family or (witnesses and family not in witnesses):
            later = now.name(now.once_called(suggestion.family))
            change = "has changed" if later in (None, suggestion.family) else f"is now {later}"
            return f"the family {suggestion.family} {change}"
    for id in suggestion.members:
        if id not in keys:
            return f"{id} is no longer in the collection"
        if (name := now.name(now.family_of[keys[id]])) != suggestion.was:
            return f"{id} has since been put in {name or 'no family'}"
        if suggestion.family in now.refused_names(keys[id]):
            return f"{id} has since been refused for {suggestion.family}"
    return None


def _later_entries(
    now: Labelling, revision: int, keys: Collection[int | None], families: Collection[int | None]
) -> Iterator[LogEntry]:
    """Yield the entries that decide on these melodies, or rename or merge these families.

    Only those after ``revision`` count, and the newest comes first.
    """
    state = now.state
    melodies, wholes = set(keys) - {None}, set(map(state.after_merges, families)) - {None}
    for entry in _entries_after(now, revision):
        facts = state.decisions[entry.reverses or entry.number].facts
        reshaped = {fact.family for fact in facts if fact.kind in ("named", "merged")}
        reshaped |= {fact.other for fact in facts if fact.kind == "merged"}
        touches_melody = any(fact.melody in melodies for fact in facts)
        if touches_melody or not wholes.isdisjoint(map(state.after_merges, reshaped)):
            yield entry


def _since_you_saw_it(later: list[LogEntry]) -> str:
    summaries = [f"“{entry.summary}”" for entry in reversed(later)]
    return f"it has been decided on since you saw it: {some_of(summaries, 3)}"


# Arguments, which may come straight from a request


def checked_name(family: object) -> str:
    name = " ".join(family.split()) if isinstance(family, str) else ""
    is_visible = any(unicodedata.category(c)[0] not in "CZ" for c in printable(name))
    if not is_visible or len(name) > _LONGEST_NAME:
        raise SettingError(f"family: expected a name of 1 to {_LONGEST_NAME} characters")
    return printable(name)


def checked_seconds(stretch: object, ids: Sequence[str]) -> tuple[float, float]:
    if len(ids) != 1:
        raise SettingError("stretch: expected the id of one recording")
    match stretch:
        case [int() | float() as start, int() | float() as end] if 0 <= start < end < math.inf:
            return round(float(start), 2), round(float(end), 2)
    raise SettingError("stretch: expected a start and a later end, in seconds")


def _check_within(seconds: tuple[float, float], id: str, length: float) -> None:
    """Refuse a stretch that goes past the end of its recording, which may be rounded up."""
    start, end = seconds
    if start >= length or end > math.ceil(length):
        raise SettingError(
            f"stretch: {id} ends at {length:.1f} s, so it has no {start:g} to {end:g} s"
        )


def keys_of(now: Labelling, ids: Sequence[str]) -> list[int]:
    keys = now.recognised.keys
    if unknown := [str(id) for id in ids if not isinstance(id, str) or id not in keys]:
        raise DataError(f"there is no melody {some_of(unknown)}")
    if not ids:
        raise SettingError("expected at least one melody")
    return [keys[id] for id in dict.fromkeys(ids)]
