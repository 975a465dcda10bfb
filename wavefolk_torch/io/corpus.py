"""A labelled corpus from files, and from whichever source of labels there is."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from wavefolk_torch.errors import DataError, SettingError, UnreadableError, check_flag
from wavefolk_torch.io.labels import apply_labels
from wavefolk_torch.io.parts import Choice
from wavefolk_torch.io.reader import (
    CORPUS_SUFFIXES,
    PathLike,
    as_paths,
    printable,
    read_paths,
    suffix_of,
)
from wavefolk_torch.melody import Corpus, Melody


def read_corpus(
    path: PathLike | Iterable[PathLike],
    labels: PathLike | None = None,
    *,
    group: str | None = None,
    track: int | None = None,
    channel: int | None = None,
    skip_unreadable: bool = False,
    exclude_ann: bool = False,
) -> Corpus:
    """Read melodies with their families. The corpus's ``notices`` say what was left aside.

    Args:
        path: A file, a folder, or several of them.
        labels: A table of id and family. Without it, families come from the files themselves, from
            an unpacked MTC release's own table, or from one subfolder per family.
        group: The table's column for the group protocol, if it is not called ``group``.
        track: As for ``read_melodies``.
        channel: As for ``read_melodies``.
        skip_unreadable: Record unreadable inputs in ``skipped`` and go on, instead of raising.
        exclude_ann: Leave out the melodies that MTCFeatures marks as related to MTC-ANN.
    """
    check_flag("skip_unreadable", skip_unreadable)
    check_flag("exclude_ann", exclude_ann)
    if not (paths := as_paths(path)):
        raise SettingError("the list of paths is empty")
    if missing := [f"{one}: no such file or folder" for one in paths if not os.path.exists(one)]:
        raise UnreadableError(missing)
    if group and labels is None:
        raise SettingError(f"group={group} names a column, but there is no label table")
    reading = read_paths([_tunes_of(one) for one in paths], Choice(track, channel))
    if reading.problems and not (skip_unreadable and reading.melodies):
        raise UnreadableError(reading.problems)
    tables = as_paths(labels) if labels is not None else []
    reading.ignored = [n for n in reading.ignored if all(Path(n).name != t.name for t in tables)]

    melodies, notices = reading.melodies, reading.notices
    if tables:
        melodies, said = apply_labels(melodies, tables[0], group)
        notices += said
    else:
        for one in paths:
            melodies = _label_by_place(melodies, one, notices)
    if exclude_ann and reading.related_to_ann:
        melodies = [melody for melody in melodies if melody.id not in reading.related_to_ann]
        notices.append(f"left out {len(reading.related_to_ann):,} melodies related to MTC-ANN")
        if not melodies:
            raise DataError("every melody is related to MTC-ANN, and exclude_ann leaves them out")
    name = ", ".join(printable(os.path.basename(os.path.abspath(one))) for one in paths)
    return Corpus(melodies, name, notices=notices + _case_twins(melodies), skipped=reading.problems)


def _release_table(folder: Path) -> Path | None:
    return min(folder.glob("metadata/*tune-family-labels.csv"), default=None)


def _tunes_of(path: Path) -> Path:
    """An MTC release holds each song in several formats, and one is enough."""
    formats = (path / name for name in ("mid", "krn")) if _release_table(path) else ()
    return next((folder for folder in formats if folder.is_dir()), path)


def _label_by_place(melodies: list[Melody], root: Path, notices: list[str]) -> list[Melody]:
    """Label the tunes under ``root`` from its release's table, or else by their subfolders."""
    base = Path(printable(root))
    inside = [
        melody
        for melody in melodies
        if not melody.family
        and suffix_of(melody.source) not in CORPUS_SUFFIXES
        and Path(melody.source).is_relative_to(base)
    ]
    if not inside:
        return melodies
    folder = Path(os.path.abspath(root if root.is_dir() else root.parent))
    if table := _release_table(folder) or _release_table(folder.parent):
        labelled, said = apply_labels(inside, table)
        notices += said if root.is_dir() else []
    else:
        places = [Path(melody.source).relative_to(base).parts[:-1] for melody in inside]
        while all(len(place) > 1 and place[0] == places[0][0] for place in places):
            places = [place[1:] for place in places]  # a wrapper, as unzipping leaves behind
        labelled = [
            melody.replace(family=place[0]) if place else melody
            for melody, place in zip(inside, places, strict=True)
        ]
    changed = dict(zip(inside, labelled, strict=True))
    return [changed.get(melody, melody) for melody in melodies]


def _case_twins(melodies: list[Melody]) -> list[str]:
    spellings = defaultdict(set)
    for melody in melodies:
        if melody.family:
            spellings[melody.family.casefold()].add(melody.family)
    return [
        f"family names that differ only in case are kept apart: {', '.join(sorted(names))}"
        for names in spellings.values()
        if len(names) > 1
    ]
