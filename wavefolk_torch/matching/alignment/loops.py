"""Compiled twins of ``chains`` and ``backtrace``. Read those first.

Each cell of a table waits for its neighbour, so one alignment cannot fill a CPU's vector lanes.
Here the lanes hold different references of like length, which all meet the same query note. The
functions at the end cut a job into calls of the loops, each short enough for Ctrl+C to get through.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.jit import helper, loop
from wavefolk_torch.ops.ragged import batches
from wavefolk_torch.ops.threads import parallel_map, stop_if_abandoned

_LANES = 64  # references that are aligned side by side
_REGISTER = 16  # lanes in the widest register; fewer would take no less time
_UNROLLED = 24  # dimensions that are summed in registers; vectors are padded to a multiple
_QUERY_NOTES = 1024  # in one call, so that their cells stay in the second-level cache
_CALL_CELLS = 1 << 24  # some milliseconds
_ZERO, _ONE = np.float32(0), np.float32(1)
_MELODIES = "f4[:,::1], f4[::1], i8[::1], i8[::1]"


class Melodies(NamedTuple):
    """``NoteVectors`` as arrays."""

    vectors: NDArray[np.float32]  # [notes, dimensions]
    weight: NDArray[np.float32]  # [notes]
    starts: NDArray[np.int64]  # [melodies]
    lengths: NDArray[np.int64]  # [melodies]


@loop("f4[:,::1](i8, i8)")
def _zeros(rows: int, columns: int) -> Any:
    """Make a table that starts on a cache line, so that no vector is loaded from two of them."""
    room = np.zeros(rows * columns + _REGISTER, np.float32)
    skipped = _REGISTER - np.int64(room.ctypes.data) // 4 % _REGISTER
    return room[skipped : skipped + rows * columns].reshape(rows, columns)


@helper
def _padded_dimensions(vectors: Any) -> int:
    return max(-(-vectors.shape[1] // _UNROLLED), 1) * _UNROLLED


@helper
def _load_query(vectors: Any, start: int, length: int, x: Any, first: int) -> None:
    """Write notes as ``(-2 x, 1 + |x|^2)``, to the rows of ``x`` from ``first`` on."""
    for i in range(length):
        norm = _ONE
        for d in range(vectors.shape[1]):
            value = vectors[start + i, d]
            x[first + i, d] = -2 * value
            norm += value * value
        x[first + i, -1] = norm


@helper
def _load_lane(vector: Any, y: Any, lane: int) -> None:
    """Write a note as ``(y, |y|^2)``, to one lane of ``y`` ``[dimensions + 1, lanes]``."""
    norm = _ZERO
    for d in range(len(vector)):
        y[d, lane] = vector[d]
        norm += vector[d] * vector[d]
    y[-1, lane] = norm


@helper
def _denominators(x: Any, y: Any, lanes: int, out: Any) -> None:
    """Give ``1 + |x - y|^2`` of one query note and each lane. ``y`` is flat here."""
    dimensions = len(x) - 1
    for lane in range(lanes):
        total = x[dimensions] + y[np.uint64(dimensions * _LANES + lane)]
        for d in range(_UNROLLED):
            total += x[d] * y[d * _LANES + lane]
        out[lane] = total
    # Unsigned, since an index that might count from the end keeps a loop from being vectorised.
    for further in range(_UNROLLED, dimensions):
        for lane in range(lanes):
            out[lane] += x[further] * y[np.uint64(further * _LANES + lane)]


@loop(f"f4[:,::1]({_MELODIES}, i8[::1], {_MELODIES}, i8[::1], f4)")
def _align(
    vectors: Any,
    weight: Any,
    starts: Any,
    lengths: Any,
    rows: Any,
    their_vectors: Any,
    their_weight: Any,
    their_starts: Any,
    their_lengths: Any,
    columns: Any,
    gap: Any,
) -> Any:
    """Give the best scores ``[rows, columns]``. The longest references must come first."""
    ends, dimensions = lengths[rows].cumsum(), _padded_dimensions(vectors)
    x = _zeros(ends[-1], dimensions + 1)
    for q, row in enumerate(rows):
        _load_query(vectors, starts[row], lengths[row], x, ends[q] - lengths[row])
    y = _zeros(dimensions + 1, _LANES)
    flat_y = y.ravel()
    # Rows of one table might overlap for all that the compiler knows, so each is made alone.
    y_weight, denominator = _zeros(1, _LANES)[0], _zeros(1, _LANES)[0]
    diagonal, above = _zeros(1, _LANES)[0], _zeros(1, _LANES)[0]  # carry and best of the last note
    best, carry = _zeros(len(x), _LANES), _zeros(len(x), _LANES)  # of the last reference note
    scores = np.empty((len(rows), len(columns)), np.float32)

    for first in range(0, len(columns), _LANES):
        block = columns[first : first + _LANES]
        for j in range(their_lengths[block[0]]):
            lanes = 0
            for lane, column in enumerate(block):
                y_weight[lane] = 0  # after its last note, a reference earns nothing
                if j < their_lengths[column]:
                    _load_lane(their_vectors[their_starts[column] + j], y, lane)
                    y_weight[lane], lanes = their_weight[their_starts[column] + j], lane + 1
            lanes += -lanes % _REGISTER
            i = 0
            for row in rows:
                for lane in range(_LANES):
                    diagonal[lane] = above[lane] = 0
                for note in range(starts[row], starts[row] + lengths[row]):
                    _denominators(x[i], flat_y, lanes, denominator)
                    own, left, left_carry = weight[note], best[i], carry[i]
                    for lane in range(lanes):
                        match = diagonal[lane] + own * y_weight[lane] / denominator[lane]
                        most = max(match, max(above[lane], left[lane]))
                        diagonal[lane], left_carry[lane] = left_carry[lane], max(match, most - gap)
                        above[lane] = left[lane] = most
                    i += 1
        for q in range(len(rows)):
            for lane in range(len(block)):
                scores[q, first + lane] = best[ends[q] - 1, lane]
        best.fill(0)
        carry.fill(0)
    return scores


@helper
def _fill_tables(match: Any, best: Any, carry: Any, gap: Any) -> None:
    """Run the recurrence. ``match`` holds the scores, and both tables have a border of zeros."""
    for i in range(1, len(match)):
        diagonal = most = _ZERO
        for j in range(1, match.shape[1]):
            match[i, j] = here = match[i, j] + diagonal
            best[i, j] = most = max(most, max(here, best[i - 1, j]))
            diagonal, carry[j] = carry[j], max(here, most - gap)


# Without fastmath the division is exact, so chains that tie in the tensor code tie here too.
@loop(f"Tuple((i8[:,::1], i8[::1]))({_MELODIES}, i8[::1], i8[::1], f4)", has_infinity=True)
def trace(
    vectors: Any, weight: Any, starts: Any, lengths: Any, rows: Any, columns: Any, gap: Any
) -> Any:
    """Give ``[matches, 3]`` of each match's pair and two notes, and each pair's breaks."""
    dimensions = _padded_dimensions(vectors)
    y, denominator = _zeros(dimensions + 1, _LANES), _zeros(1, _LANES)[0]
    flat_y = y.ravel()
    found, count = np.empty((lengths[rows].sum(), 3), np.int64), 0
    breaks = np.full(len(rows), -1)

    for pair in range(len(rows)):
        n, m = lengths[rows[pair]], lengths[columns[pair]]
        start, their_start = starts[rows[pair]], starts[columns[pair]]
        x, match, best = _zeros(n, dimensions + 1), _zeros(n + 1, m + 1), _zeros(n + 1, m + 1)
        _load_query(vectors, start, n, x, 0)
        for first in range(0, m, _LANES):  # the lanes hold successive notes of the one reference
            their_weight = weight[their_start + first : their_start + min(first + _LANES, m)]
            for lane in range(len(their_weight)):
                _load_lane(vectors[their_start + first + lane], y, lane)
            for i in range(n):
                _denominators(x[i], flat_y, _LANES, denominator)
                own = weight[start + i]
                for lane in range(len(their_weight)):
                    score = own * their_weight[lane] / denominator[lane]
                    match[i + 1, np.uint64(first + lane + 1)] = score
        _fill_tables(match, best, np.zeros(m + 1, np.float32), gap)

        i, j, is_skipping = n, m, True
        while i and j:
            if match[i, j] >= best[i, j] - (_ZERO if is_skipping else gap):
                breaks[pair] += is_skipping
                i, j, is_skipping = i - 1, j - 1, False
                found[count, 0], found[count, 1], found[count, 2] = pair, start + i, their_start + j
                count += 1
            elif best[i - 1, j] >= best[i, j]:
                i, is_skipping = i - 1, True
            else:
                j, is_skipping = j - 1, True
    return found[:count], breaks


def align_all(queries: Melodies, references: Melodies, gap: float) -> NDArray[np.float32]:
    """Give ``[queries, references]``. The same object twice has each pair computed once."""
    rows, columns = _longest_first(queries.lengths), _longest_first(references.lengths)
    jobs = [
        (rows[some], part)
        for some in batches(torch.from_numpy(queries.lengths[rows]), _QUERY_NOTES)
        for part in _parts(
            columns[some.start if queries is references else 0 :],
            references.lengths,
            queries.lengths[rows[some]].sum(),
        )
    ]

    def align(job: tuple[NDArray[np.int64], NDArray[np.int64]]) -> Any:
        return _align(*queries, job[0], *references, job[1], gap)

    scores = np.empty((len(rows), len(columns)), np.float32)
    for (some, part), block in zip(jobs, parallel_map(align, jobs, CPU), strict=True):
        scores[some[:, None], part] = block
        if queries is references:
            scores[part[:, None], some] = block.T
    return scores


def align_shortlists(
    queries: Melodies, references: Melodies, columns: NDArray[np.int64], gap: float
) -> NDArray[np.float32]:
    """Give ``[queries, size]``, for the references in each query's row of ``columns``."""
    lengths = references.lengths[columns]
    places, scores = _longest_first(lengths), np.empty(columns.shape, np.float32)

    def align(some: slice) -> None:
        for row in range(some.start, some.stop):
            for part in _parts(places[row], lengths[row], queries.lengths[row]):
                stop_if_abandoned()
                block = _align(*queries, np.array([row]), *references, columns[row, part], gap)
                scores[row, part] = block[0]

    cells = torch.from_numpy(queries.lengths * lengths.sum(1))
    list(parallel_map(align, list(batches(cells, _CALL_CELLS)), CPU))
    return scores


def _longest_first(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.argsort(-lengths, kind="stable")


def _parts(
    columns: NDArray[np.int64], lengths: NDArray[np.int64], query_notes: int
) -> Iterator[NDArray[np.int64]]:
    """Cut references, of which the longest come first, into those for one call each."""
    while len(columns):
        size = _CALL_CELLS // (query_notes * lengths[columns[0]])
        size = max(size - size % _LANES, _REGISTER)
        yield columns[:size]
        columns = columns[size:]
