"""A labelled corpus from files, and from whichever source of labels there is."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from wavefolk_torch.errors import (
    DataError,
    SettingError,
    SkippedWarning,
    UnreadableError,
    check_flag,
    counted,
    some_of,
)
from wavefolk_torch.io.files import check_encoding
from wavefolk_torch.io.formats import CORPUS_SUFFIXES, SUFFIXES
from wavefolk_torch.io.labels.releases import label_from_release, release_table, tunes_of
from wavefolk_torch.io.labels.tables import LabelTable
from wavefolk_torch.io.reading import Reading, read_paths
from wavefolk_torch.io.sources import PathLike, as_paths, prefix_of, printable
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.melody import Corpus, Melody

_FORMAT_NAMES = ("humdrum", "musescore", "midis", "txt")  # beside the extensions

# The ``labelled_by`` of a corpus whose subfolders are no families. Catalogues store this text.
WITHOUT_FOLDERS = "the files without their folders"


@dataclass(frozen=True)
class ReadingOptions:
    """How the files of a collection are read and labelled.

    ``Archive.open``, ``Follower``, ``read_corpus`` and ``load_meertens`` take each of these as a
    keyword. The commands have them as flags, and Hydra as the keys of ``data``.

    Attributes:
        labels: A table of id and family. Without it, families come from the files themselves, from
            an unpacked MTC release's own table, or from one subfolder per family.
        group: The table's column for the group protocol, if it is not called ``group``.
        family: The column that holds the families, in the label table or else in a table of tunes.
        encoding: Of that table, such as ``cp1250``. By default it is detected.
        track: The MIDI track, spine, voice or staff that holds the melody, counted from 1.
        channel: The MIDI channel that holds the melody, from 1 to 16.
        skip_unreadable: Warn of unreadable inputs, list them in the corpus's ``skipped``, and go
            on, instead of raising.
        ignore_folders: Take subfolders for the field ``folder`` of the records, not for families.
            With ``labels`` they always are.
        exclude_ann: Leave out the melodies that MTCFeatures marks as related to MTC-ANN. That mark
            is also on every melody without a family, since any might be related. By default only
            ``mtc_fs_inst`` leaves them out.
        keep_unlabelled: Keep the melodies without a family all the same.
    """

    labels: PathLike | None = None
    group: str | None = None
    family: str | None = None
    encoding: str | None = None
    track: int | None = None
    channel: int | None = None
    skip_unreadable: bool = False
    ignore_folders: bool = False
    exclude_ann: bool | None = None
    keep_unlabelled: bool = False

    def __post_init__(self) -> None:
        for flag in ("skip_unreadable", "exclude_ann", "keep_unlabelled", "ignore_folders"):
            if (value := getattr(self, flag)) is not None:
                check_flag(flag, value)
        check_encoding(self.encoding or "utf-8")
        if self.group and self.labels is None:
            raise SettingError(f"group={self.group} names a column, but there is no label table")

    def given(self) -> dict[str, Any]:
        """The options that are not ``None``, as keywords."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def of_table(self) -> dict[str, str]:
        """The options that read the label table, as keywords that hold in any working folder."""
        if not (table := self.table):
            return {}
        columns = {"group": self.group, "family": self.family, "encoding": self.encoding}
        given = {name: value for name, value in columns.items() if value}
        return {"labels": os.path.abspath(table.path), **given}

    @property
    def table(self) -> LabelTable | None:
        if self.labels is None:
            return None
        return LabelTable(as_paths(self.labels)[0], self.group, self.encoding, self.family)

    @property
    def choice(self) -> Choice:
        """The options that bear on a single file of tunes."""
        # With a label table, ``family`` and ``encoding`` are about that.
        of_tune_tables = (self.family, self.encoding) if self.labels is None else ()
        return Choice(self.track, self.channel, *of_tune_tables)


def read_corpus(
    path: PathLike | Iterable[PathLike], labels: PathLike | None = None, **options: Any
) -> Corpus:
    """Read files of notes with their families. The corpus's ``notices`` say what was left aside.

    It needs no torch, and always reads the files themselves. ``Archive.open`` goes through the
    cache, and also takes recordings, checkpoints and the names of corpora.

    Args:
        path: A file, a folder, or several of them.
        labels: A table of id and family.
        **options: The fields of ``ReadingOptions``, such as ``skip_unreadable=True``.
    """
    how, paths = ReadingOptions(labels, **options), existing_paths(path)
    corpus = corpus_of(read_paths(tune_roots(paths), how.choice), paths, how)
    warn_of_skipped(corpus.skipped)
    return corpus


def warn_of_skipped(problems: Sequence[str]) -> None:
    """Give one warning for all that a reading has left out, at the line that asked for it."""
    if problems:
        message = f"skipped {counted(len(problems), 'unreadable input')}: {some_of(problems, 3)}"
        warnings.warn(message, SkippedWarning, stacklevel=3)


def existing_paths(given: PathLike | Iterable[PathLike]) -> list[Path]:
    """Expand the wildcards, and refuse a path that is not there."""
    if not (paths := as_paths(given)):
        raise SettingError("the list of paths is empty")
    if missing := [path for path in paths if not os.path.exists(path)]:
        raise UnreadableError([f"{path}: no such file or folder" for path in missing])
    return paths


def tune_roots(paths: list[Path]) -> list[Path]:
    """Where the tunes are. In an MTC release, that is one of its subfolders."""
    return [tunes_of(path) for path in paths]


def label_files(paths: list[Path], options: ReadingOptions) -> list[Path]:
    """The tables that the labels of these paths come from."""
    if table := options.table:
        return [table.path]
    return list(filter(None, map(_release_table_near, set(map(_folder_of, paths)))))


def corpus_of(reading: Reading, paths: list[Path], options: ReadingOptions) -> Corpus:
    """Give what was read from some paths its labels."""
    table = options.table
    if reading.problems and not (options.skip_unreadable and reading.melodies):
        raise UnreadableError(reading.problems, can_be_skipped=bool(reading.melodies))
    if options.family and not (table or reading.tables):
        raise SettingError(f"family={options.family} names a column, but there is no table")
    if table:
        others = [name for name in reading.ignored if os.path.basename(name) != table.path.name]
        labelling = _label_by_table(_with_folder_fields(reading.melodies, paths), table)
        reading = replace(reading, ignored=others)
    else:
        labelling = _label_by_place(reading.melodies, paths)
    melodies, notices = labelling.melodies, reading.notices + labelling.notices
    if options.exclude_ann and reading.related_to_ann:
        melodies = _without_ann(melodies, reading.related_to_ann, options.keep_unlabelled, notices)
    corpus = Corpus(
        melodies,
        some_of([printable(os.path.basename(os.path.abspath(one))) for one in paths]),
        notices=notices,
        skipped=reading.problems,
        labelled_by=labelling.labelled_by,
        label_origins={m.id: labelling.origins.get(m, "file") for m in melodies if m.family},
    )
    if options.ignore_folders:
        corpus = folders_as_records(corpus)
    corpus.notices += _case_twins(corpus)
    return corpus


def takes_folders(corpus: Corpus) -> bool | None:
    """Whether subfolders count as families. ``None`` says that a table or a checkpoint labels."""
    return {"": True, WITHOUT_FOLDERS: False}.get(corpus.labelled_by)


def folders_as_records(corpus: Corpus) -> Corpus:
    """Turn each family that a subfolder gave into the field ``folder`` of the melody's record."""
    if not takes_folders(corpus):
        return corpus
    others = {id: origin for id, origin in corpus.label_origins.items() if origin != "folder"}
    melodies = (
        with_folder_field(melody).replace(family=None)
        if corpus.label_origins.get(melody.id) == "folder"
        else melody
        for melody in corpus
    )
    changed = corpus.with_melodies(melodies, others)
    changed.labelled_by = WITHOUT_FOLDERS
    return changed


def with_folder_field(melody: Melody) -> Melody:
    """Copy the family that a subfolder gave a melody to its record, unless that has a folder."""
    return melody.replace(record={"folder": melody.family, **melody.record})


def relabelled(corpus: Corpus, options: ReadingOptions) -> Corpus:
    """The corpus with the labels of the options' table in place of its own, if there is one."""
    if not (table := options.table):
        return corpus
    melodies, notices, origins, labelled_by = _label_by_table(corpus, table)
    return Corpus(
        melodies,
        corpus.name,
        notices=notices,
        labelled_by=labelled_by,
        label_origins={melody.id: origins[melody] for melody in melodies if melody.family},
    )


class _Labelling(NamedTuple):
    melodies: list[Melody]
    notices: list[str]
    origins: dict[Melody, str]  # of the labels that are not the files' own
    labelled_by: str


def _label_by_table(melodies: Sequence[Melody], table: LabelTable) -> _Labelling:
    labelled, notices = table.apply(melodies)
    return _Labelling(
        labelled, notices, dict.fromkeys(labelled, "table"), printable(table.path.name)
    )


def _label_by_place(melodies: list[Melody], roots: list[Path]) -> _Labelling:
    """Label the tunes under each root from its release's table, or else by their subfolders."""
    under, table_near = _unlabelled_under(roots, melodies), cache(_release_table_near)
    changed: dict[Melody, Melody] = {}
    origins: dict[Melody, str] = {}
    released: dict[tuple[Path, bool], list[Melody]] = defaultdict(list)  # so a table is read once
    for root in roots:
        inside = [m for m in under[printable(root)] if not changed.get(m, m).family]
        if table := table_near(_folder_of(root)):
            released[table, root.is_dir()] += inside
        elif inside:
            labelled = _label_by_folder(inside, printable(root))
            changed |= zip(inside, labelled, strict=True)
            origins |= dict.fromkeys(labelled, "folder")
    notices = []
    for (table, is_folder), inside in released.items():
        if inside:
            labelled, said = label_from_release(inside, table)
            changed |= zip(inside, labelled, strict=True)
            origins |= dict.fromkeys(labelled, "table")
            if is_folder:  # a single file is not expected to have all the tunes of the table
                notices += said
    return _Labelling([changed.get(m, m) for m in melodies], notices, origins, "")


def _unlabelled_under(roots: list[Path], melodies: list[Melody]) -> dict[str, list[Melody]]:
    """Group the unlabelled melodies by the printable path of each root that they lie under."""
    under: dict[str, list[Melody]] = {printable(root): [] for root in roots}

    @cache
    def roots_above(path: str) -> list[str]:
        """List the roots that a path is, or lies in."""
        itself = [name] if (name := path or os.curdir) in under else []
        parent = os.path.dirname(path)
        return itself if parent == path else itself + roots_above(parent)

    for melody in melodies:
        if not melody.family and not melody.source.lower().endswith(CORPUS_SUFFIXES):
            for root in roots_above(melody.source):
                under[root].append(melody)
    return under


def _folder_of(root: Path) -> Path:
    return Path(os.path.abspath(root if os.path.isdir(root) else root.parent))


def _release_table_near(folder: Path) -> Path | None:
    return release_table(folder) or release_table(folder.parent)


def _label_by_folder(melodies: list[Melody], root: str) -> list[Melody]:
    pairs = zip(melodies, _subfolders(melodies, root), strict=True)
    return [melody.replace(family=folder) if folder else melody for melody, folder in pairs]


def _with_folder_fields(melodies: list[Melody], roots: list[Path]) -> list[Melody]:
    """Put in the records the subfolders that would be families, if there were no label table."""
    folder_of: dict[Melody, str] = {}
    for root, inside in _unlabelled_under(roots, melodies).items():
        if inside:
            pairs = zip(inside, _subfolders(inside, root), strict=True)
            folder_of = {melody: folder for melody, folder in pairs if folder} | folder_of
    return [
        one.replace(record={"folder": folder_of[one], **one.record}) if one in folder_of else one
        for one in melodies
    ]


def _subfolders(melodies: list[Melody], root: str) -> list[str]:
    """Name the subfolder of the root that each melody lies in, or "" if it lies in none."""
    prefix = prefix_of(root)
    folders = [m.source[len(prefix) :].rpartition(os.sep)[0] for m in melodies]
    places = {
        folder: [name for name in folder.split(os.sep) if name and not _names_a_format(name)]
        for folder in set(folders)
    }
    first = folders[0]
    while all(len(place) > 1 and place[0] == places[first][0] for place in places.values()):
        # All lie in one wrapper, such as unzipping leaves behind.
        places = {folder: place[1:] for folder, place in places.items()}
    return [places[folder][0] if places[folder] else "" for folder in folders]


def _names_a_format(folder: str) -> bool:
    name = re.sub(r"[\W_]*(files?)?$", "", folder.lower().lstrip("*."), count=1)
    return f".{name}" in SUFFIXES or name in _FORMAT_NAMES or folder.lower().endswith(".zip")


def _without_ann(
    melodies: list[Melody], marked: set[str], keep_unlabelled: bool, notices: list[str]
) -> list[Melody]:
    related = {m.id for m in melodies if m.id in marked and m.family}
    unknown = set() if keep_unlabelled else {m.id for m in melodies if m.id in marked} - related
    if related:
        notices.append(f"left out {len(related):,} melodies related to MTC-ANN")
    if unknown:
        notices.append(
            f"left out {len(unknown):,} unlabelled melodies, whose relatives are not known; "
            "data.keep_unlabelled=true keeps them"
        )
    if not (kept := [m for m in melodies if m.id not in related and m.id not in unknown]):
        raise DataError(f"exclude_ann leaves no melody: {notices[-1]}")
    return kept


def _case_twins(melodies: Iterable[Melody]) -> tuple[str, ...]:
    spellings = defaultdict(set)
    for melody in melodies:
        if melody.family:
            spellings[melody.family.casefold()].add(melody.family)
    return tuple(
        f"family names that differ only in case are kept apart: {', '.join(sorted(names))}"
        for names in spellings.values()
        if len(names) > 1
    )
