"""What only the person can settle after the files have changed. Until then, nothing is assumed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from wavefolk_torch.catalogue.deciding import check_unchanged
from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.relabelling import family_that_moves_along
from wavefolk_torch.catalogue.rows import Changes, Fact, LogEntry
from wavefolk_torch.errors import ConflictError, some_of


@dataclass(frozen=True)
class Question:
    """A question with the answers yes and no.

    Attributes:
        kind: ``identity`` asks whether the melody ``id`` is the one that was ``earlier_id``, and
            had ``family``. ``folder`` asks whether the new folder ``family`` is a family, and
            ``id`` is one of the tunes in it.
        text: The question in words. ``yes`` and ``no`` say what each answer means.
    """

    key: str
    id: str
    earlier_id: str
    earlier_title: str
    family: str | None
    kind: Literal["identity", "folder"] = "identity"
    text: str = ""
    yes: str = "The same tune"
    no: str = "Another tune"


def open_questions(now: Labelling) -> list[Question]:
    return [*_about_identity(now), *_about_folders(now)]


def answer(
    now: Labelling, changes: Changes, question: Question, is_yes: bool, seen: int | None
) -> LogEntry:
    if question.key not in {one.key for one in open_questions(now)}:
        raise ConflictError(f"the question about {question.id} has been settled since")
    first, second = question.key.split("-")
    if first == "folder":
        check_unchanged(now, seen, _in_unsettled_folders(now)[int(second)])
        return _answer_about_folder(now, changes, int(second), is_yes)
    check_unchanged(now, seen, [int(first)])
    summary = f"{question.id} is {'' if is_yes else 'not '}the earlier {question.earlier_id}"
    fact = Fact("same" if is_yes else "distinct", int(first), None, int(second))
    return changes.add_entry("identified", summary, [fact])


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
            text = f"Is {id} the tune that was {earlier.id}{title}, in {family or 'no family'}?"
            yield Question(f"{key}-{old}", id, earlier.id, earlier.title, family, text=text)


def _about_folders(now: Labelling) -> Iterator[Question]:
    for folder, keys in _in_unsettled_folders(now).items():
        name, ids = now.contents.families[folder], now.recognised.ids(keys)
        text = f"The new folder “{name}” holds {some_of(ids)}. Is it a family?"
        answers = f"Yes, put them in {name}", "No, they keep their families"
        yield Question(f"folder-{folder}", ids[0], ids[0], "", name, "folder", text, *answers)


def _in_unsettled_folders(now: Labelling) -> dict[int, list[int]]:
    inside = defaultdict(list)
    if unsettled := now.contents.new_folders - now.state.is_family.keys():
        for key, label in now.recognised.labels.items():
            if label and label.family and label.family in unsettled:
                inside[label.family].append(key)
    return inside


def _answer_about_folder(
    now: Labelling, changes: Changes, folder: int, is_family: bool
) -> LogEntry:
    name, keys = now.contents.families[folder], _in_unsettled_folders(now)[folder]
    facts = [Fact("folder", None, folder, is_family)]
    if not is_family:
        return changes.add_entry("identified", f"the folder {name} is no family", facts)
    labelled = [key for key in now.family_of if now.given(key)]
    if namesake := now.called_in_any_case(name):  # the person has made that family meanwhile
        facts.append(Fact.merged(folder, namesake))
    elif whole := family_that_moves_along(keys, now, labelled):
        # The folder renames that family, whose decisions go with it.
        facts += [Fact.merged(folder, whole), Fact.named(whole, name)]
    facts += [Fact("label", key, folder) for key in keys if key in now.state.placed]
    details = [
        f"{now.recognised.melodies[key].id} was in {now.name(now.family_of[key])}"
        for key in keys[:50]
        if now.family_of[key]
    ]
    return changes.add_entry("identified", f"the folder {name} is a family", facts, details)
