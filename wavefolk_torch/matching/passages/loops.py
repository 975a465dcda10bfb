"""Compiled twins of ``Cover`` and of the sum of shared n-grams. Read those first.

The helpers stand before the loops that call them, since numba compiles each loop where it stands.
"""

from typing import Any

import numpy as np

from wavefolk_torch.ops.jit import helper, loop

LANES = 8  # a reference is padded to a multiple, so that no loop has a remainder
MARGIN = 3  # places before a reference's first note: as far as a skip reaches
# What a call of ``follow`` does. The notes of a long query come in blocks: all of them vote, and
# then the first is followed from the start, and each further one from where the last has stopped.
WHOLE, VOTE, FIRST, FURTHER = range(4)
_FEATURES = 32
_BLOCK = 128  # notes of a reference whose features lie together, in the fastest cache
_NEVER = np.float32(-1e4)
_ONE = np.float32(1)


@helper
def _likeness(x: Any, x_norm: Any, y: Any, y_norm: Any, width: int, alike: Any) -> None:
    """Fill ``alike`` with ``1 / (1 + |x - y|^2)``. ``y`` is flat, block by block."""
    for start in range(0, width, _BLOCK):
        # Unsigned, since an index that might count from the end keeps a loop from being vectorised.
        first, base = np.uint64(start), np.uint64(start * _FEATURES)
        for i in range(len(x)):
            norm = x_norm[i]
            for j in range(np.uint64(min(_BLOCK, width - start))):
                total = norm + y_norm[first + j]
                for feature in range(_FEATURES):
                    total += x[i, feature] * y[base + j + np.uint64(feature * _BLOCK)]
                alike[i, first + j] = _ONE / total


@helper
def _vote(alike: Any, classes: Any, their_classes: Any, runs: Any, votes: Any) -> None:
    """Add a vote for a transposition from every other run of three notes. ``votes`` is ``[24]``."""
    count = max(len(their_classes) - 2, 0)
    for own in range(12):
        for j in range(count):
            runs[own, j] = 0
    for i in range(0, len(classes) - 2, 2):
        own = classes[i]
        for j in range(count):
            run = alike[i, j] * alike[i + 1, j + 1] * alike[i + 2, j + 2]
            runs[own, j] += run * run
    for j in range(count):
        for own in range(12):
            votes[np.uint64(12 + own - their_classes[j])] += runs[own, j]


@helper
def _transposition(votes: Any) -> int:
    """Find the semitones that have the most votes, in either octave."""
    most = np.float32(0)
    for shift in range(12):
        most = max(most, votes[shift] + votes[shift + 12])
    for shift in range(12):
        if votes[shift] + votes[shift + 12] >= 0.9999 * most - 1e-10:
            return shift
    return 0


@helper
def _sortable(bits: Any) -> Any:
    """Map a float's bits to an integer in its order, or back: only such a maximum is vectorised."""
    return np.int32(bits ^ (bits >> 31 & 0x7FFFFFFF))


@helper
def _start(opening: float, width: int, state: Any) -> Any:
    """Fill in the state before the first note, and give the best total there."""
    for j in range(width + MARGIN):
        state[j] = _NEVER if j < MARGIN - 1 else -opening if j > MARGIN else 0
    return -opening


@helper
def _follow(
    alike: Any,
    in_tune: Any,
    classes: Any,
    weight: Any,
    costs: Any,
    width: int,
    states: Any,
    best: Any,
) -> Any:
    """Find the best total. ``states`` has a row before and for each note, or takes two in turn."""
    floor, wait, skip, skip_two, jump, _ = costs
    for i in range(len(classes)):
        turn = i if len(states) > 2 else i % 2
        before, now = states[turn], states[(turn + 1) % len(states)]
        for j in range(MARGIN):
            now[j] = before[j] - wait
        like, tuning, earns, anywhere = alike[i], in_tune[classes[i]], weight[i], best - jump
        highest = _sortable(np.float32(max(best, now[MARGIN - 1])).view(np.int32))
        for j in range(width):
            like[j] *= tuning[j]
            skipped = max(before[j + 1] - skip, before[j] - skip_two)
            onward = max(max(before[j + 2], anywhere), skipped) + (like[j] - floor) * earns
            now[j + 3] = state = max(onward, before[j + 3] - wait)
            highest = max(highest, _sortable(np.float32(state).view(np.int32)))
        best = np.int32(_sortable(highest)).view(np.float32)
    return best


@loop(
    "void(i8, i1[:,::1], u1[::1], f4[::1], f4[::1], f4[::1], UniTuple(f4, 6),"
    "i1[:,::1], u1[::1], i8[::1], i8[::1], f4[:,::1], f4[:,::1], f4[:,::1], f4[::1])"
)
def follow(
    stage: int,
    features: Any,
    classes: Any,
    weight: Any,
    factors: Any,
    by_error: Any,
    costs: Any,
    their_features: Any,
    their_pitch: Any,
    starts: Any,
    lengths: Any,
    alike: Any,
    states: Any,
    votes: Any,
    totals: Any,
) -> None:
    """Find the best ``totals`` ``[references]`` of one query, whose pitch ``classes`` are given.

    ``alike`` and ``states`` are room to work in, and are left with the last reference's tables.
    ``votes`` ``[references, 24]`` are added to. The stage ``FURTHER`` has a single reference, and
    goes on from its total and from ``states[0]``.
    """
    notes, widest = len(classes), alike.shape[1]
    x, x_norm = np.empty((notes, _FEATURES), np.float32), np.empty(notes, np.float32)
    for i in range(notes):
        x_norm[i] = 1
        for feature in range(_FEATURES):
            value = features[i, feature] * factors[feature]
            x[i, feature] = -2 * value * factors[feature]
            x_norm[i] += value * value
    y, y_norm = np.empty((widest + _BLOCK) * _FEATURES, np.float32), np.empty(widest, np.float32)
    by_class, their_classes = np.empty((12, widest), np.float32), np.empty(widest, np.int64)

    for reference in range(len(starts)):
        length = lengths[reference]
        width = -(-length // LANES) * LANES
        for j in range(width):
            note = starts[reference] + min(j, length - 1)
            base = np.uint64(j // _BLOCK * _BLOCK * _FEATURES + j % _BLOCK)
            norm = np.float32(0 if j < length else 1e6)  # padding is like nothing
            for feature in range(_FEATURES):
                value = np.float32(their_features[note, feature])
                y[base + np.uint64(feature * _BLOCK)] = value
                norm += (value * factors[feature]) ** 2
            y_norm[j], their_classes[j] = norm, their_pitch[note] % 12
        _likeness(x, x_norm, y, y_norm, width, alike)
        if stage in (WHOLE, VOTE):
            _vote(alike, classes, their_classes[:length], by_class, votes[reference])
        if stage == VOTE:
            continue
        shift = _transposition(votes[reference])
        for own in range(12):
            for j in range(width):
                by_class[own, j] = by_error[np.uint64(24 + own - shift - their_classes[j])]
        best = totals[reference] if stage == FURTHER else _start(costs[5], width, states[0])
        totals[reference] = _follow(alike, by_class, classes, weight, costs, width, states, best)


@loop("void(i4[::1], i8[::1], i8[::1], f4[::1], i4[::1], f4[:,::1])")
def add_shared(query: Any, first: Any, count: Any, rarity: Any, melody: Any, shared: Any) -> None:
    """Add each n-gram's ``rarity`` to ``shared`` ``[queries, references]``, wherever it occurs."""
    for ngram in range(len(query)):
        row, gain = np.uint64(query[ngram]), rarity[ngram]
        for place in range(np.uint64(first[ngram]), np.uint64(first[ngram] + count[ngram])):
            shared[row, np.uint32(melody[place])] += gain
