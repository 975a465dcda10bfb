"""The paths in a checkpoint, which name no folder above its collection.

A checkpoint is passed on, and must not tell how its maker's disk is laid out. A path is stored as
seen from the checkpoint, as in ``../tunes/a.mid``. If that would name other folders on the way, it
starts at the collection, as in ``tunes/a.mid``, and holds again once the two lie side by side.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cache
from itertools import takewhile
from pathlib import Path, PurePath

from wavefolk_torch.io.sources import printable

_FIRST_NAME = re.compile(r"(\.\.[/\\])*[^/\\]*")  # a relative path, up to its first file or folder

_Steps = tuple[str, ...]


def stored_paths(paths: Iterable[str], checkpoint: Path, roots: Collection[str]) -> dict[str, str]:
    """Map each path to what a checkpoint stores of it.

    ``roots`` are the names of the files and folders that the collection was read from. For paths
    outside these, such as of tunes that were added later, the folder that they share stands in.
    """
    home = PurePath(printable(os.path.abspath(checkpoint.parent))).parts

    @cache
    def way_to(folder: str) -> tuple[_Steps, _Steps]:
        """Give the steps up from the checkpoint, and then those down to the folder."""
        steps = PurePath(printable(os.path.abspath(folder))).parts
        in_common = _steps_in_common([home, steps])
        return (os.pardir,) * (len(home) - in_common), steps[in_common:]

    exists, stored = cache(os.path.exists), {}
    branches: dict[tuple[_Steps, _Steps], dict[str, _Steps]] = defaultdict(dict)
    for path in set(paths):
        if not os.path.isabs(path) and not exists(_first_name(path)):
            stored[path] = path  # it is as a checkpoint had it, where it led nowhere
            continue
        folder, file = os.path.split(path)
        up, down = way_to(folder)
        branches[up, down[:1]][path] = (*down, file)

    for (up, _), ways in branches.items():
        shared = _steps_in_common({steps[:-1] for steps in ways.values()})
        for path, steps in ways.items():
            start = _start_of_collection(steps, roots, shared)
            stored[path] = "/".join(steps[start:] if start else (*up, *steps))
    return stored


def _start_of_collection(steps: _Steps, roots: Collection[str], shared: int) -> int:
    """Count the steps that lie above the collection. ``shared`` of them lead to all its files."""
    named = [place for place, step in enumerate(steps) if step in roots]
    if named:  # a folder further up may have the same name
        return max((place for place in named if place < shared), default=named[0])
    is_next_door = shared == 1 and not os.path.isabs(steps[0])  # the latter is another drive
    return 0 if is_next_door else shared


def _steps_in_common(ways: Iterable[_Steps]) -> int:
    by_depth = zip(*ways, strict=False)
    return sum(1 for _ in takewhile(lambda names: len(set(names)) == 1, by_depth))


def found_paths(stored: Iterable[str], checkpoint: Path) -> dict[str, str]:
    """Map stored paths to where they lead from the checkpoint. One that leads nowhere stays."""
    folder = printable((checkpoint.resolve() if checkpoint.is_symlink() else checkpoint).parent)
    is_there = cache(lambda name: bool(name) and os.path.exists(os.path.join(folder, name)))
    return {
        path: os.path.normpath(os.path.join(folder, path)) if is_there(_first_name(path)) else path
        for path in set(stored)
    }


def _first_name(path: str) -> str:
    """Cut a path such as ``../tunes/a/b.mid`` down to ``../tunes``."""
    found = _FIRST_NAME.match(path)
    return found[0] if found else ""
