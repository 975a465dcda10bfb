"""Every name by which a table may refer to a melody: its id, or the end of its file's path."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from wavefolk_torch.io.formats import CORPUS_SUFFIXES, suffix_of, without_suffix
from wavefolk_torch.io.labels.sheets import tidy
from wavefolk_torch.io.sources import tune_number
from wavefolk_torch.melody import Melody

_DEEPEST = 16  # steps of a path that are compared
_REMEMBERED = 1 << 17  # names, since a server applies its table again after each change
_NUMBER = re.compile(r"([0-9]+)(?:[.,]0)?")


class NameMatch(NamedTuple):
    """The melodies that a name in a table fits best."""

    melodies: Sequence[int]  # their places in the list
    closeness: int  # higher if it gives more folders or a tune's number; -1 if it lost its zeros


class _ByEnding(NamedTuple):
    """The melodies by the last so many steps of their names, as written and without case."""

    exact: dict[str, list[int]]
    folded: dict[str, list[int]]


class _OwnNames(NamedTuple):
    spellings: tuple[str, ...]
    last_steps: tuple[set[str], set[str]]  # their endings of depth 1


_NO_MATCH = NameMatch((), -1)


class MelodyNames:
    """An index whose ``find`` gives the melodies that a cell of a table names."""

    def __init__(self, melodies: Sequence[Melody]) -> None:
        self.melodies = melodies
        working_folder = os.getcwd()
        self._names = [_names_of(m.id, m.source, tune_number(m), working_folder) for m in melodies]
        # Most tables name no folders, so longer endings are indexed only when they are needed.
        self._by_ending = cache(self._index_endings)
        self._numbers: dict[str, set[int]] = defaultdict(set)  # as a spreadsheet leaves them
        for name, owners in self._by_ending(1).exact.items():
            if name.isdecimal():
                self._numbers[name.lstrip("0")].update(owners)
        self.find = cache(self._find)

    def weight(self, name: str) -> int:
        """How much a cell speaks for its column being that of the ids, from 0 to 2.

        A number that lost its zeros counts half, so that a column of row numbers loses.
        """
        found, closeness = self.find(name)
        return bool(found) * (1 + (closeness >= 0))

    def _find(self, name: str) -> NameMatch:
        """Try the longest ending first: ``a/b.mid``, then ``a/b``, ``b.mid`` and ``b``."""
        spellings, files = _spellings(name) if name else (), self._by_ending(1).folded
        if any(_ending(spelling, 1).casefold() in files for spelling in spellings):
            for depth in range(min(spellings[0].count("/") + 1, _DEEPEST), 0, -1):
                exact, folded = self._by_ending(depth)
                for spelling in spellings:
                    ending = _ending(spelling, depth)
                    if found := exact.get(ending) or folded.get(ending.casefold()):
                        return NameMatch(found, 2 * (depth - 1) + ("#" in ending))
        if self._numbers and (number := _NUMBER.fullmatch(name.strip())):
            return NameMatch(sorted(self._numbers.get(number[1].lstrip("0"), ())), -1)
        return _NO_MATCH

    def _index_endings(self, depth: int) -> _ByEnding:
        index = _ByEnding(defaultdict(list), defaultdict(list))
        for i, names in enumerate(self._names):
            exact, folded = names.last_steps if depth == 1 else _endings(names.spellings, depth)
            for ending in exact:
                index.exact[ending].append(i)
            for ending in folded:
                index.folded[ending].append(i)
        return index


@lru_cache(maxsize=_REMEMBERED)
def _names_of(id: str, source: str, number: str, working_folder: str) -> _OwnNames:
    spellings = _spellings(id)
    if source and not source.lower().endswith(CORPUS_SUFFIXES):
        file = os.path.abspath(os.path.join(working_folder, source))
        spellings += _spellings(file) + (_spellings(file + number) if number else ())
    return _OwnNames(spellings, _endings(spellings, 1))


@lru_cache(maxsize=_REMEMBERED)
def _spellings(name: str) -> tuple[str, ...]:
    """The name with its suffix, if it has one, and without."""
    name = tidy(name).replace("\\", "/")
    if "." not in name:
        return (name,)
    book, mark, number = name.rpartition("#")
    is_in_book = book and suffix_of(book)
    return name, without_suffix(book) + mark + number if is_in_book else without_suffix(name)


def _endings(spellings: tuple[str, ...], depth: int) -> tuple[set[str], set[str]]:
    """The last ``depth`` steps of each spelling, as they are written and without case."""
    exact = {_ending(name, depth) for name in spellings if name.count("/") + 1 >= depth}
    return exact, set(map(str.casefold, exact))


def _ending(name: str, depth: int) -> str:
    return name[name.rfind("/") + 1 :] if depth == 1 else "/".join(name.split("/")[-depth:])
