"""Compiled twins of ``chains`` and ``backtrace``. Read those first.

Each cell of a table waits for its neighbour, so one alignment cannot fill a CPU's vector lanes.
So the lanes hold different references of like length, which all meet the same query note. A second
loop takes a single pair, for a backtrace or a giant. The functions at the end cut a job into calls
of these loops, since Ctrl+C gets through only between calls. A giant pair cannot be cut, and is
waited for.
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
_UNROLLED = 24  # dimensions that are summed in registers; shorter vectors are padded with zeros
_QUERY_NOTES = 1024  # in one call, so that their cells stay in the second-level cache
_CALL_CELLS = 1 << 24  # some milliseconds
_ZERO, _ONE = np.float32(0), np.float32(1)
# What a cell tells the backtrace: that a run of matches ends there, or goes on through it, and that
# a chain which skips it came from above.
_ENDS_RUN, _GOES_ON, _UP = 1, 2, 4
_NO_MOVES = np.empty((0, 0), np.uint8)
_MELODIES = "f4[:,::1], f4[::1], i8[::1], i8[::1]"  # numba's types for the fields of ``Melodies``


class Melodies(NamedTuple):
    """``NoteVectors`` as arrays."""

    vectors: NDArray[np.float32]  # [notes, dimensions]
    weight: NDArray[np.float32]  # [notes]
    starts: NDArray[np.int64]  # [melodies]
    lengths: NDArray[np.int64]  # [melodies]

    def one(self, melody: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Give a melody's vectors and weights."""
        notes = slice(self.starts[melody], self.starts[melody] + self.lengths[melody])
        return self.vectors[notes], self.weight[notes]


@loop("f4[:,::1](i8, i8)")
def _zeros(rows: int, columns: int) -> Any:
    """Make a table that starts on a cache line, so that no vector is loaded from two of them."""
    room = np.zeros(rows * columns + _REGISTER, np.float32)
    skipped = _REGISTER - np.int64(room.ctypes.data) // 4 % _REGISTER
    return room[skipped : skipped + rows * columns].reshape(rows, columns)


@helper
def _load_query(vectors: Any, x: Any) -> None:
    """Write notes as ``(-2 x, 1 + |x|^2)``, to the first rows of ``x``."""
    for i in range(len(vectors)):
        norm = _ONE
        for d in range(vectors.shape[1]):
            x[i, d] = -2 * vectors[i, d]
            norm += vectors[i, d] * vectors[i, d]
        x[i, -1] = norm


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
    # Unsigned, since an index that might count from the end keeps a loop from being vectorised.
    for lane in range(lanes):
        total = x[dimensions] + y[np.uint64(dimensions * _LANES + lane)]
        for d in range(_UNROLLED):
            total += x[d] * y[d * _LANES + lane]
        out[lane] = total
    for further in range(_UNROLLED, dimensions):
        for lane in range(lanes):
            out[lane] += x[further] * y[np.uint64(further * _LANES + lane)]


@loop(f"f4[:,::1]({_MELODIES}, i8[::1], {_MELODIES}, i8[::1], f4)")
def _align_side_by_side(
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
    ends, dimensions = lengths[rows].cumsum(), max(vectors.shape[1], _UNROLLED)
    x = _zeros(ends[-1], dimensions + 1)
    for q, row in enumerate(rows):
        _load_query(vectors[starts[row] : starts[row] + lengths[row]], x[ends[q] - lengths[row] :])
    y = _zeros(dimensions + 1, _LANES)
    flat_y = y.ravel()
    # Rows of one table might overlap for all that the compiler knows, so each is made alone.
    y_weight, denominator = _zeros(1, _LANES)[0], _zeros(1, _LANES)[0]
    diagonal, above = _zeros(1, _LANES)[0], _zeros(1, _LANES)[0]  # from the query note before
    best, carry = _zeros(len(x), _LANES), _zeros(len(x), _LANES)  # at the reference note before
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


# Without fastmath the division is exact, so chains that tie in the tensor code tie here too.
@loop("f4(f4[:,::1], f4[::1], f4[:,::1], f4[::1], f4, u1[:,::1])", fastmath=False)
def _align_pair(
    vectors: Any, weight: Any, their_vectors: Any, their_weight: Any, gap: Any, moves: Any
) -> Any:
    """Give one pair's best score, and fill the table of ``moves`` unless that is empty.

    The lanes hold successive notes of the reference, and serve only for the notes' scores.
    """
    n, dimensions = len(weight), max(vectors.shape[1], _UNROLLED)
    x, y = _zeros(n, dimensions + 1), _zeros(dimensions + 1, _LANES)
    _load_query(vectors, x)
    flat_y, score = y.ravel(), _zeros(1, _LANES)[0]
    left, left_carry = np.zeros(n, np.float32), np.zeros(n, np.float32)  # before the first lane

    for first in range(0, len(their_weight), _LANES):
        y_weight = their_weight[first : first + _LANES]
        for lane in range(len(y_weight)):
            _load_lane(their_vectors[first + lane], y, lane)
        best, carry, corner = np.zeros(_LANES, np.float32), np.zeros(_LANES, np.float32), _ZERO
        for i in range(n):
            _denominators(x[i], flat_y, _LANES, score)
            own, most, diagonal, corner = weight[i], left[i], corner, left_carry[i]
            for lane in range(len(y_weight)):
                score[lane] = own * y_weight[lane] / score[lane]
            for lane in range(len(y_weight)):
                match, above = diagonal + score[lane], best[lane]
                best[lane] = most = max(most, max(match, above))
                diagonal, carry[lane] = carry[lane], max(match, most - gap)
                if len(moves):
                    move = _ENDS_RUN * (match >= most) + _GOES_ON * (match >= most - gap)
                    moves[i, np.uint64(first + lane)] = move + _UP * (above >= most)
            left[i], left_carry[i] = most, carry[-1]
    return left[-1]


@loop(f"Tuple((i8[:,::1], i8[::1]))({_MELODIES}, i8[::1], i8[::1], f4)")
def trace(
    vectors: Any, weight: Any, starts: Any, lengths: Any, rows: Any, columns: Any, gap: Any
) -> Any:
    """Give ``[matches, 3]`` of each match's pair and two notes, and each pair's breaks."""
    found, count = np.empty((lengths[rows].sum(), 3), np.int64), 0
    breaks = np.full(len(rows), -1)
    for pair in range(len(rows)):
        a, b = starts[rows[pair]], starts[columns[pair]]
        i, j = lengths[rows[pair]], lengths[columns[pair]]
        ours, theirs, moves = slice(a, a + i), slice(b, b + j), np.empty((i, j), np.uint8)
        _align_pair(vectors[ours], weight[ours], vectors[theirs], weight[theirs], gap, moves)
        is_skipping = True
        while i and j:
            move = moves[i - 1, j - 1]
            if move & (_ENDS_RUN if is_skipping else _GOES_ON):
                breaks[pair] += is_skipping
                i, j, is_skipping = i - 1, j - 1, False
                found[count, 0], found[count, 1], found[count, 2] = pair, a + i, b + j
                count += 1
            elif move & _UP:
                i, is_skipping = i - 1, True
            else:
                j, is_skipping = j - 1, True
    return found[:count], breaks


# Cutting a job into calls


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
    blocks = parallel_map(
        lambda job: _align(queries, references, *job, gap), jobs, CPU, is_compiled=True
    )
    scores = np.empty((len(rows), len(columns)), np.float32)
    for (some, part), block in zip(jobs, blocks, strict=True):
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
                block = _align(queries, references, np.array([row]), columns[row, part], gap)
                scores[row, part] = block[0]

    cells = torch.from_numpy(queries.lengths * lengths.sum(1))
    list(parallel_map(align, list(batches(cells, _CALL_CELLS)), CPU, is_compiled=True))
    return scores


def _align(
    queries: Melodies,
    references: Melodies,
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    gap: float,
) -> Any:
    """Give ``[rows, columns]``, for one of the ``_parts``.

    The two loops round differently. So length alone chooses one, and equal references still tie.
    """
    if not _is_giant(references.lengths[columns[0]], queries.lengths[rows].sum()):
        return _align_side_by_side(*queries, rows, *references, columns, gap)
    reference = references.one(columns[0])
    return np.array([[_align_pair(*queries.one(row), *reference, gap, _NO_MOVES)] for row in rows])


def _is_giant(length: int, query_notes: int) -> bool:
    """Say whether a reference fills a call alone."""
    return length * query_notes > _CALL_CELLS


def _longest_first(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.argsort(-lengths, kind="stable")


def _parts(
    columns: NDArray[np.int64], lengths: NDArray[np.int64], query_notes: int
) -> Iterator[NDArray[np.int64]]:
    """Cut references, of which the longest come first, into those for one call each."""
    while len(columns):
        longest = lengths[columns[0]]
        room = _CALL_CELLS // (query_notes * longest)
        size = 1 if _is_giant(longest, query_notes) else max(room - room % _LANES, _REGISTER)
        yield columns[:size]
        columns = columns[size:]
