"""Which notes the best cover matches, found by walking back through the tables of ``Cover``.

The walk takes one note at a time, so it is done in NumPy on the CPU.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_CLOSE = 1e-3  # totals this close are equal, since they are sums in float32


class BlockTables(NamedTuple):
    """What following a block of a query's notes through a reference leaves behind."""

    states: NDArray[np.float32]  # [i, j]: the best total with the block's note i at note j
    alike: NDArray[np.float32]  # [i, j]


def replayed(
    advance: Callable[[Any, slice], tuple[Any, BlockTables]], start: Any, blocks: Sequence[slice]
) -> Callable[[int], BlockTables]:
    """Make a function that gives the tables of a block by its number.

    Only the front before each block is kept, from which ``advance`` computes its tables again,
    and the next front.
    """
    fronts = {0: start}

    @lru_cache(maxsize=2)  # a step back may cross from one block into the other
    def tables(number: int) -> BlockTables:
        for earlier in range(len(fronts) - 1, number):  # the blocks not yet followed
            tables(earlier)
        fronts[number + 1], found = advance(fronts[number], blocks[number])
        return found

    return tables


class CoverTables(NamedTuple):
    """The tables of one query and one reference."""

    blocks: Sequence[slice]
    of_block: Callable[[int], BlockTables]  # from ``replayed``
    weight: NDArray[np.float32]  # [notes]
    cost: dict[str, float]


def backtrace(tables: CoverTables) -> tuple[Tensor, Tensor, Tensor]:
    """Find the notes of the query and of the reference that match, and their likeness."""
    matches = np.array(_walk_back(tables)).reshape(-1, 3)
    i, j = torch.from_numpy(matches[:, :2].astype(np.int64)).unbind(1)
    return i, j, torch.from_numpy(matches[:, 2].astype(np.float32))


def _walk_back(tables: CoverTables) -> list[tuple[int, int, float]]:
    """Go back from the best state, asking at each which term of the recurrence gave it."""
    cost, size, matches = tables.cost, tables.blocks[0].stop, []
    highest = [tables.of_block(number).states.max(1) for number in range(len(tables.blocks))]
    best = np.maximum.accumulate(np.concatenate(highest))  # up to each note

    def row(i: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        states, alike = tables.of_block(i // size)
        return states[i % size], alike[i % size]

    def best_before(end: int) -> tuple[int, int]:
        i = int(np.searchsorted(best, best[end - 1]))
        return i, int(row(i)[0].argmax())

    def is_close(a: float, b: float) -> bool:
        return abs(a - b) < _CLOSE + 2e-7 * abs(a)

    i, j = best_before(len(best))
    while True:
        states, alike = row(i)
        before, _ = row(max(i - 1, 0))
        state, likeness = float(states[j]), float(alike[j])
        if i and is_close(float(before[j]) - cost["wait"], state):
            i -= 1
            continue
        gain = (likeness - cost["floor"]) * float(tables.weight[i])
        if gain > 0:
            matches.append((i, j, likeness))
        if not i:
            break
        for step, price in ((1, 0), (2, cost["skip"]), (3, cost["skip_two"])):
            if j >= step and is_close(float(before[j - step]) - price, state - gain):
                i, j = i - 1, j - step
                break
        else:
            if not is_close(float(best[i - 1]) - cost["jump"], state - gain):
                break  # the cover began here
            i, j = best_before(i)
    return matches[::-1]
