"""Which family each label of a table or a folder stands for.

Nothing here writes to the log. Labels are only noted as they are now, and where one disagrees with
a decision, ``questions`` asks. A text keeps its meaning while it is away, so a table that is read
half saved, or a file that is moved and moved back, leaves no trace.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.catalogue.rows import Label, PendingRows


def take_in_labels(before: Labelling, changes: PendingRows) -> None:
    """Note the labels that differ from those that their source last gave, which ``before`` has."""
    recognised = before.recognised
    last_read = {key: label.as_read for key, label in recognised.labels.items() if label}
    read = {
        key: row
        for key, melody in recognised.melodies.items()
        if (row := (melody.id, melody.family or "")) != last_read.get(key)
    }
    if not read:
        return
    lasting = _lasting_labels(read, before)
    texts = {key: text for key, (_, text) in read.items() if key not in lasting}
    labels = lasting | _new_labels(texts, before, changes)
    for key, (id, text) in read.items():
        label = labels[key]
        may_be_half_saved = label.text and label.misplaced and (id, text) == (label.id, "")
        if not may_be_half_saved:
            label = label._replace(id=id, misplaced=None if text == label.text else text)
        if label != recognised.labels[key]:
            changes.labels[recognised.collection.labelled_by, key] = label


def note_export(labelling: Labelling, changes: PendingRows) -> None:
    """Remember the labels of a table that is handed out now."""
    for key, family in labelling.family_of.items():
        name, id = labelling.name(family) or "", labelling.recognised.melodies[key].id
        label = Label(name, family, labelling.given(key), is_echo=True, id=id)
        if labelling.contents.exported.get((key, label.text)) != label:
            changes.exported[key, label.text] = label


def family_that_moves_along(
    keys: Sequence[int], labelling: Labelling, still_labelled: Iterable[int]
) -> int | None:
    """When melodies get a new label together: their family, if that amounts to renaming it.

    It does if they are all of its members, or all that had a label for it.
    """
    families = {labelling.family_of[key] for key in keys} - {None}
    if len(families) != 1:
        return None
    (family,) = families
    staying = set(labelling.members(family)) - set(keys)
    had_its_label = any(labelling.state.after_merges(labelling.given(k)) == family for k in keys)
    return family if not staying or (had_its_label and staying.isdisjoint(still_labelled)) else None


def _lasting_labels(read: Mapping[int, tuple[str, str]], before: Labelling) -> dict[int, Label]:
    """Find the labels that stay, although their melodies were ``read`` with another id or text.

    A table's row goes on meaning the melody that it meant. So a melody that has been renamed keeps
    its label where the table has nothing under the new id, or still has the row of another.
    """
    recognised = before.recognised
    known = {key: label for key, label in recognised.labels.items() if label}
    lasting = {
        key: known[key]
        for key, (_, text) in read.items()
        if key in known and known[key].text == text
    }
    if not recognised.is_labelled_by_table:
        return lasting
    handed_out = before.contents.exported
    if any((key, text) in handed_out for key, (_, text) in read.items() if text):
        # It may be a download that is first used after the renaming.
        known = {key: label for (key, _), label in handed_out.items()} | known
    rows = {label.as_read for label in known.values()}
    for key, (id, text) in read.items():
        if label := known.get(key):
            is_renamed = id != label.id and (not text or (id, text) in rows)
            if is_renamed or (label.misplaced and not text):
                lasting[key] = label
    return lasting


def _new_labels(
    texts: Mapping[int, str], before: Labelling, changes: PendingRows
) -> dict[int, Label]:
    """Find what each of these texts stands for, which its melody did not have last time."""
    recognised, echoes = before.recognised, _echoes(texts, before)
    keys_with = defaultdict(list)
    for key, text in texts.items():
        if key not in echoes:
            keys_with[text].append(key)
    labels = echoes | _blanks(keys_with.pop("", []), echoes, before)
    unchanged = (label for key, label in recognised.labels.items() if label and key not in texts)
    in_use = _commonest_meanings([*unchanged, *echoes.values()])
    for text, keys in keys_with.items():
        family = in_use.get(text) or _family_for(text, keys, before, changes)
        labels |= {key: Label(text, family, underneath=before.given(key)) for key in keys}
    return labels


def _echoes(texts: Mapping[int, str], before: Labelling) -> dict[int, Label]:
    """Find the labels that only repeat a table that we handed out."""
    if before.recognised.is_labelled_by_folders:
        return {}  # a folder is the person's doing, whatever its name
    found = ((key, before.contents.exported.get((key, text))) for key, text in texts.items())
    return {key: label for key, label in found if label and (label.text or label.underneath)}


def _blanks(
    keys: Sequence[int], echoes: Mapping[int, Label], before: Labelling
) -> dict[int, Label]:
    """Make the empty labels, each with the family that it has ceased to give."""
    exported, withdrawn = before.contents.exported, {}
    if any(echo.family != echo.underneath for echo in echoes.values()):  # so it is our download
        withdrawn = {
            key: one.family for (key, _), one in exported.items() if (key, "") not in exported
        }
    withdrawn |= {key: label.family for key in keys if (label := before.recognised.labels[key])}
    return {key: Label("", None, underneath=withdrawn.get(key)) for key in keys}


def _commonest_meanings(labels: Iterable[Label]) -> dict[str, int | None]:
    meanings: dict[str, int | None] = {}
    for (text, family), _ in Counter((one.text, one.family) for one in labels).most_common():
        meanings.setdefault(text, family)
    return meanings


def _family_for(text: str, keys: Sequence[int], before: Labelling, changes: PendingRows) -> int:
    """Find or make the family for a text that no unchanged label has. ``keys`` have it now."""
    recognised, contents = before.recognised, before.contents
    source, origins = recognised.collection.labelled_by, recognised.collection.label_origins
    is_folder = any(origins.get(id) == "folder" for id in recognised.ids(keys))
    family = (
        _own_family_called(text, keys, before)
        or before.called(text)
        or contents.meanings.get((source, text))
    )
    if not family and is_folder:
        family = _in_another_case(text, before)
    if not family and not is_folder and (renamed := _renamed_by(keys, before)):
        return renamed  # which keeps its name, until the person agrees to this one
    if not family:
        family = changes.add_family(text)
        if is_folder and source in before.sources:  # it was not there at the start
            changes.new_folders.add(family)
    if contents.meanings.get((source, text)) != family:
        changes.meanings[source, text] = family
    return family


def _own_family_called(text: str, keys: Sequence[int], before: Labelling) -> int | None:
    """Find a family that once had this name, and that a label has put one of these melodies in."""
    if not before.state.names:  # no family has had any name but its present one
        return None
    labels = (
        before.contents.labels.get((source, key)) for source in before.sources for key in keys
    )
    own = {family for one in labels if one for family in (one.family, one.underneath)}
    own |= {before.family_of[key] for key in keys}
    meant = before.contents.meanings.get((before.recognised.collection.labelled_by, text))
    return next((one for one in (meant, *before.ever_called(text)) if one and one in own), None)


def _in_another_case(folder: str, before: Labelling) -> int | None:
    """Find the family with a folder's name in another case, unless another folder gives that."""
    family, labels = before.called_in_any_case(folder), before.recognised.labels.values()
    return None if any(label and label.family == family for label in labels) else family


def _renamed_by(keys: Sequence[int], before: Labelling) -> int | None:
    """Find the family that decisions speak of, and that a new label of these melodies renames."""
    if not before.state.mentioned:
        return None
    labelled = (key for key, melody in before.recognised.melodies.items() if melody.family)
    family = family_that_moves_along(keys, before, labelled)
    return family if family in before.state.mentioned else None
