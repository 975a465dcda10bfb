"""What only the person can settle after the files have changed. Until then, nothing is assumed.

No question is stored. Each follows from the log and from the labels as they are now, so it goes
away when the files go back.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from wavefolk_torch.catalogue.deciding import check_unchanged, earlier_labels
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.relabelling import family_that_moves_along
from wavefolk_torch.catalogue.rows import Fact, LogEntry, PendingRows
from wavefolk_torch.errors import ConflictError, counted, some_of

_FEW_FOLDERS = 3  # more new folders than these can also be answered all at once


@dataclass(frozen=True)
class Question:
    """A question with the answers yes and no.

    Attributes:
        kind: ``identity`` asks whether the melody ``id`` is the one that was ``earlier_id``, and
            had ``family``. ``folder`` asks whether the new folder ``family`` is a family, or
            without one whether all new folders are. ``labels`` asks whether to follow the labels
            that disagree with decisions. In those two, ``id`` is one of the tunes concerned.
        text: The question in words. ``yes`` and ``no`` say what each answer means.
        details: What a yes would change, in sentences.
    """

    key: str
    id: str
    earlier_id: str
    earlier_title: str
    family: str | None
    kind: Literal["identity", "folder", "labels"] = "identity"
    text: str = ""
    yes: str = "The same tune"
    no: str = "Another tune"
    details: tuple[str, ...] = ()


class _Answer(NamedTuple):
    """What an answer adds to the log."""

    summary: str
    facts: list[Fact]
    details: Sequence[str] = ()


def open_questions(now: Labelling) -> list[Question]:
    return [*_about_labels(now), *_about_folders(now), *_about_identity(now)]


def answer(
    now: Labelling, changes: PendingRows, question: Question, is_yes: bool, seen: int | None
) -> LogEntry:
    """Add the answer to the log. A batch that changes gets a new key, and is asked anew."""
    if question.key not in {one.key for one in open_questions(now)}:
        raise ConflictError("this question has changed, or has been settled since")
    if question.kind == "labels":
        return changes.add_entry("relabelled", *_answer_about_labels(now, is_yes))
    if question.kind == "folder":
        inside = in_new_folders(now).items()
        is_about_all = question.key.startswith("folders-")
        folders = {f: keys for f, keys in inside if is_about_all or question.key == f"folder-{f}"}
        check_unchanged(now, seen, [key for keys in folders.values() for key in keys])
        return changes.add_entry("identified", *_answer_about_folders(now, folders, is_yes))
    melody, earlier = map(int, question.key.split("-"))
    check_unchanged(now, seen, [melody])
    summary = f"{question.id} is {'' if is_yes else 'not '}the earlier {question.earlier_id}"
    fact = Fact("same" if is_yes else "distinct", melody, None, earlier)
    return changes.add_entry("identified", summary, [fact])


def _digest(asked: object) -> str:
    return hashlib.sha256(ascii(asked).encode()).hexdigest()[:16]


# Labels that disagree with decisions: one question for them all


class _Disagreement(NamedTuple):
    """Where the labels say something else than the person, who has not yet seen that."""

    moves: dict[tuple[int | None, int | None], list[int]]  # melodies, by their family and its rival
    renames: dict[tuple[int, str], list[int]]  # melodies, by their family and a new name for it

    @classmethod
    def of(cls, now: Labelling) -> "_Disagreement":
        moves, renames = defaultdict(list), defaultdict(list)
        origins = now.recognised.collection.label_origins
        for key, label in now.recognised.labels.items():
            if not label:
                continue
            family = now.family_of[key]
            if now.label_contradicts(key, family):
                rival = now.state.after_merges(label.family)
                if not now.has_overruled(key, rival):
                    moves[family, rival].append(key)
            elif family and label.family and not label.is_echo:
                is_folder = origins.get(now.recognised.melodies[key].id) == "folder"
                if not (is_folder or now.has_been_offered(label.family, label.text)):
                    renames[family, label.text].append(key)
        return cls(moves, renames)

    def in_words(self, now: Labelling) -> Iterator[str]:
        for family, name in self.renames:
            yield f"{now.name(family)} becomes {name}"
        for (was, rival), keys in self.moves.items():
            ids = some_of(now.recognised.ids(keys), 50)
            old, new = (now.name(one) or "no family" for one in (was, rival))
            yield f"{ids}: from {old} to {new}"


def _about_labels(now: Labelling) -> Iterator[Question]:
    if not now.state.decisions:
        return
    found = _Disagreement.of(now)
    if keys := [key for keys in (*found.renames.values(), *found.moves.values()) for key in keys]:
        ids, details = now.recognised.ids(keys), tuple(found.in_words(now))
        text = (
            f"The labels in {now.recognised.source} disagree with your decisions on "
            f"{counted(len(ids), 'tune')}: {some_of(ids)}. Follow the labels?"
        )
        key, yes, no = f"labels-{_digest(found)}", "Yes, follow the labels", "No, keep my decisions"
        yield Question(key, ids[0], ids[0], "", None, "labels", text, yes, no, details)


def _answer_about_labels(now: Labelling, is_yes: bool) -> _Answer:
    found, facts = _Disagreement.of(now), []
    for family, name in found.renames:
        facts.append(Fact.named(family, name) if is_yes else Fact("misnamed", None, family, name))
    for (was, rival), keys in found.moves.items():
        facts += [Fact("label" if is_yes else "despite", key, rival) for key in keys]
        facts += [Fact("out", key, was) for key in keys if is_yes and was]
    said = "followed" if is_yes else "kept your decisions against"
    summary = f"{said} the labels in {now.recognised.source}"
    return _Answer(summary, facts, list(found.in_words(now)))


# Folders that were not there at the start


def in_new_folders(now: Labelling) -> dict[int, list[int]]:
    """List the melodies in each folder that is still to be asked about, by its would-be family."""
    inside = defaultdict(list)
    if unsettled := now.new_folders - now.state.is_family.keys():
        for key, label in now.recognised.labels.items():
            if label and label.family and label.family in unsettled:
                inside[label.family].append(key)
    return inside


def _about_folders(now: Labelling) -> Iterator[Question]:
    folders, no = in_new_folders(now), "No, they keep their families"
    if len(folders) > _FEW_FOLDERS:
        names = [now.contents.families[folder] for folder in folders]
        id = now.recognised.ids(next(iter(folders.values())))[0]
        text = f"There are {len(names):,} new folders: {some_of(names)}. Is each a family?"
        key, answers = f"folders-{_digest(folders)}", ("Yes, all are families", "No, none is")
        yield Question(key, id, id, "", None, "folder", text, *answers)
    for folder, keys in folders.items():
        name, ids = now.contents.families[folder], now.recognised.ids(keys)
        text = f"The new folder “{name}” holds {some_of(ids)}. Is it a family?"
        yes = f"Yes, put them in {name}"
        yield Question(f"folder-{folder}", ids[0], ids[0], "", name, "folder", text, yes, no)


def _answer_about_folders(
    now: Labelling, folders: Mapping[int, list[int]], are_families: bool
) -> _Answer:
    names = some_of([now.contents.families[folder] for folder in folders])
    if len(folders) == 1:
        summary = f"the folder {names} is {'a' if are_families else 'no'} family"
    else:
        summary = f"the folders {names} are {'' if are_families else 'no '}families"
    facts = [Fact("folder", None, folder, are_families) for folder in folders]
    if not are_families:
        return _Answer(summary, facts)
    labelled = [key for key in now.family_of if now.given(key)]
    renamed = set()
    for folder, keys in folders.items():
        name = now.contents.families[folder]
        if namesake := now.called_in_any_case(name):  # the person has made that family meanwhile
            facts.append(Fact.merged(folder, namesake))
        elif (whole := family_that_moves_along(keys, now, labelled)) and whole not in renamed:
            # The folder renames that family, whose decisions go with it.
            facts += [Fact.merged(folder, whole), Fact.named(whole, name)]
            renamed.add(whole)
        facts += [Fact("label", key, folder) for key in keys if key in now.state.placed]
    moved = [key for keys in folders.values() for key in keys if now.family_of[key]]
    return _Answer(summary, facts, list(earlier_labels(now, moved)))


# Which tune is which


def _about_identity(now: Labelling) -> Iterator[Question]:
    state, present = now.state, now.recognised.melodies
    for key, old in sorted(now.contents.lookalikes):
        is_settled = (
            key in state.chosen or key in state.successor.values() or (key, old) in state.distinct
        )
        if key in present and old not in present and state.decisions_on(old) and not is_settled:
            id, earlier = present[key].id, now.contents.melodies[old]
            family = now.name(state.placed.get(old))
            title = f" ({earlier.title})" if earlier.title else ""
            held = [f"in {family}"] if family else []
            if stretches := now.as_stretches(state.stretches.get(old, {})):
                held.append(
                    f"with stretches in {some_of(sorted({one.family for one in stretches}))}"
                )
            was = f"{earlier.id}{title}, {' and '.join(held) or 'in no family'}"
            text = f"Is {id} the tune that was {was}?"
            yield Question(f"{key}-{old}", id, earlier.id, earlier.title, family, text=text)
