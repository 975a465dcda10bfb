"""Paths as people give them, on any system, and the ids that they make."""

import glob
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from wavefolk_torch.io.kinds import CORPUS_SUFFIXES, TABLE, suffix_of, without_suffix
from wavefolk_torch.melody import Melody

PathLike = str | os.PathLike[str]


def as_paths(path: PathLike | Iterable[PathLike]) -> list[Path]:
    """One path or several, with ``~``, ``*`` and ``?`` expanded, as Windows' shells do not."""
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return [Path(found) for one in paths for found in _expand(os.path.expanduser(one))]


def _expand(path: str) -> list[str]:
    if os.path.lexists(path) or not {"*", "?"} & set(path):
        return [path]
    return sorted(glob.glob(path.replace("[", "[[]"), recursive=True)) or [path]


def printable(name: object) -> str:
    """A file name in composed Unicode, with any bytes that are not text escaped."""
    return unicodedata.normalize("NFC", str(name).encode(errors="backslashreplace").decode())


def with_distinct_ids(melodies: list[Melody]) -> list[Melody]:
    """Tell melodies of one id apart by their folders, and if need be by their suffixes too."""
    for keep_suffix in (False, True):
        counts = Counter(melody.id for melody in melodies)
        clashing = [
            i
            for i, melody in enumerate(melodies)
            if counts[melody.id] > 1 and suffix_of(melody.source) not in CORPUS_SUFFIXES
        ]
        if not clashing:
            break
        # By steps, since os.path.commonpath refuses paths on two drives.
        steps = [os.path.abspath(m.source).replace(":", "").split(os.path.sep) for m in melodies]
        levels = zip(*(place[:-1] for place in steps), strict=False)
        shared = sum(1 for _ in takewhile(lambda names: len(set(names)) == 1, levels))
        for i in clashing:
            name = "/".join(filter(None, steps[i][shared:]))
            name = name if keep_suffix else without_suffix(name)
            melodies[i] = melodies[i].replace(id=name + tune_number(melodies[i]))
    return melodies


def tune_number(melody: Melody) -> str:
    """The ending of the id, such as ``#4``, of a tune from a file of several, and else nothing."""
    if melody.source.lower().endswith(TABLE.suffixes):
        return "#" + melody.id.rpartition("#")[2]
    if "#" not in melody.id:
        return ""
    name = os.path.basename(melody.source)
    is_whole_file = melody.id.endswith((name, without_suffix(name)))
    is_in_book = suffix_of(name) not in CORPUS_SUFFIXES and not is_whole_file
    return "#" + melody.id.rpartition("#")[2] if is_in_book else ""
