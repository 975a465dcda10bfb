"""Compiled twins of the tensor code in this folder, which defines and explains each of them.

The totals of ``align`` and ``spot`` are 16-bit integers, of which a CPU adds 16 at once. A loop is
compiled where it is defined, so its helpers stand before it.
"""

from typing import Any

import numpy as np

from wavefolk_torch.ops.jit import helper, loop

_ONE, _TWO = np.uint64(1), np.uint64(2)  # an unsigned index needs no test for a negative one

# For ``scan``
_STRIP = 384  # steps whose states stay in the fastest cache
_VECTOR = 16  # steps that a CPU advances at once
_ROW = 21_000  # room for a strip and then the longest melody. A fixed size lets loops be vectorised
_COST, _KEY, _TEMPO, _ENTERED, _FIRST = (np.uint64(n * _ROW) for n in range(5))
_BLOCKED = np.float32(1e6)  # the cost of a path that is not allowed
_NO_PATH = float(_BLOCKED), 0.0, 1.0, 0.0, 0.0  # cost, key, tempo, entered and first

# For ``spot``
_TILE = 2048  # frames whose rows stay in the fastest cache
_NEVER = np.int16(1000)  # a cost that no step repays


# The twin of ``contour.scan``. Its ``costs`` are a ``ScanCosts``.


@helper
def _arrive(before: Any, j: Any, ours: Any, time: Any, weight: Any, due: Any, costs: Any) -> Any:
    """The cost of a path that moves on from step ``j``, and how late it does so, from -1 to 1."""
    worst, _, _, timing, _, _ = costs
    spent, expected = time - before[_ENTERED + j], due * before[_TEMPO + j]
    late = (spent - expected) / (spent + expected + np.float32(0.3))
    error = min(abs(ours - before[_KEY + j]), worst)
    return before[_COST + j] + weight * error + timing * abs(late), late


@helper
def _carried(before: Any, j: Any, is_skip: Any, is_held: Any) -> Any:
    """Return what the chosen path brings along.

    It chooses by products, since a choice of loads is not vectorised.
    """
    value = before[j + _ONE] + np.float32(is_skip) * (before[j] - before[j + _ONE])
    return value + np.float32(is_held) * (before[j + _TWO] - value)


@helper
def _advance(
    before: Any, now: Any, step: Any, pitch: Any, length: Any, start_cost: Any, costs: Any
) -> None:
    """Extend the paths of a strip by one sung ``step``."""
    worst, stay, skip, _, false_start, follow = costs
    sung, time, weight, weight_before, pull = step[0], step[1], step[2], step[3], step[4]
    one = np.float32(1)
    for j in range(np.uint64(len(pitch) - 2)):
        here = j + _TWO
        ours, previous = sung - pitch[here], length[j + _ONE]
        anew = false_start * weight_before + start_cost[here]
        cost, late = _arrive(before, j + _ONE, ours, time, weight, previous, costs)
        skipped, later = _arrive(before, j, ours, time, weight, previous + length[j], costs)
        skipped += skip * min(previous, one)
        held = before[_COST + here] + weight * min(abs(ours - before[_KEY + here]) + stay, worst)
        is_skip, cost = skipped < cost, min(skipped, cost)
        is_held, cost = held < cost, min(held, cost)
        is_new, cost = anew < cost, min(anew, cost)
        key = _carried(before, _KEY + j, is_skip, is_held)
        late = np.float32(0) if is_held else later if is_skip else late
        tempo = _carried(before, _TEMPO + j, is_skip, is_held) * (one + follow * late)
        entered = time + np.float32(is_held > is_new) * (before[_ENTERED + here] - time)
        first = _carried(before, _FIRST + j, is_skip, is_held)
        first += np.float32(is_new) * (np.float32(np.int32(here)) - time - first)
        now[_COST + here] = cost + np.float32(length[here] == 0) * _BLOCKED
        now[_KEY + here] = ours if is_new else key + pull * min(max(ours - key, -one), one)
        now[_TEMPO + here] = one if is_new else tempo
        now[_ENTERED + here], now[_FIRST + here] = entered, first


@loop("void(f4[:,::1], f4[::1], f4[::1], f4[::1], i8[::1], f4[:,::1], UniTuple(f4, 6))")
def scan(
    steps: Any, pitch: Any, length: Any, start_cost: Any, edges: Any, found: Any, costs: Any
) -> None:
    """Fill ``found`` ``[melodies, 4]`` for the melodies whose steps lie between ``edges``."""
    paths = np.empty((2, 5 * _ROW), np.float32)
    first = 0
    while first < len(found):
        last = first + 1
        while last < len(found) and edges[last] - edges[first] < _STRIP:
            last += 1
        # It is filled up to whole vectors. That changes nothing, since no path goes back.
        size = edges[last] - edges[first]
        size += (2 - size) % _VECTOR
        strip = slice(edges[first], edges[first] + size)
        for part, value in enumerate(_NO_PATH):
            paths[:, part * _ROW : part * _ROW + size] = value
        for i in range(len(steps)):
            before, now = paths[i % 2], paths[1 - i % 2]
            _advance(before, now, steps[i], pitch[strip], length[strip], start_cost[strip], costs)
        for melody in range(first, last):
            start = best = edges[melody] - edges[first]
            least = now[start]
            for j in range(np.uint64(start), np.uint64(edges[melody + 1] - edges[first])):
                best, least = (np.int64(j), now[j]) if now[j] < least else (best, least)
            # Its cost, key, first step and last step, from rows 0, 1 and 4 of the paths.
            found[melody, 0], found[melody, 1] = least, now[_ROW + best]
            found[melody, 2], found[melody, 3] = now[4 * _ROW + best] - start, best - start
        first = last


# The twin of ``contour._warp_totals``.


@loop(
    "void(f4[::1], f4[::1], f4[::1], f4[:,::1], f4[:,::1], f4[::1], f4[:,:,:,::1], UniTuple(f4, 5))"
)
def warp(
    query: Any,
    weight: Any,
    attack: Any,
    pitch: Any,
    lateness: Any,
    keys: Any,
    totals: Any,
    costs: Any,
) -> None:
    """Fill ``totals`` ``[candidates, frames, keys, band]``, for so many of the last frames."""
    worst, wait, skip, drift, missed = costs
    first_kept, band = len(query) - totals.shape[1], totals.shape[3]
    states = np.empty((2, len(keys) + 2, band + 2), np.float32)
    for candidate in range(len(pitch)):
        states[:] = _BLOCKED
        states[0, 1:-1, 1:-1] = 0
        for frame in range(len(query)):
            theirs, late = pitch[candidate, frame:], lateness[candidate, frame:]
            before, now, count = states[frame % 2], states[1 - frame % 2], weight[frame]
            slow, fast, attack_cost = wait * count, skip * count, missed * attack[frame]
            for key in range(len(keys)):
                ours = query[frame] + keys[key]
                for j in range(band):
                    moved = min(before[key + 1, j + 2] + slow, before[key + 1, j] + fast)
                    drifted = min(before[key, j + 1], before[key + 2, j + 1]) + drift
                    cost = count * min(abs(ours - theirs[j]), worst) + attack_cost * late[j]
                    now[key + 1, j + 1] = min(before[key + 1, j + 1], min(moved, drifted)) + cost
                if frame >= first_kept:
                    for j in range(band):
                        totals[candidate, frame - first_kept, key, j] = now[key + 1, j + 1]


# The twin of ``salience.align``.


@helper
def _extend_by_frames(
    gain: Any, last: Any, earlier: Any, now: Any, best: Any, floor: Any, cost: Any
) -> None:
    """Fill the row ``now`` of a table from the two rows before it. Every frame counts once."""
    for i in range(np.uint64(len(gain) - 2)):
        slow, fast = np.int16(last[i] + gain[i + _ONE]), earlier[i + _ONE]
        warped = np.int16(max(slow, fast) - cost)
        total = np.int16(max(max(last[i + _ONE], warped), floor[i + _ONE]) + gain[i + _TWO])
        now[i + _TWO] = total
        best[i + _TWO] = max(best[i + _TWO], total)


@helper
def _fill(gains: Any, pitch: Any, key: Any, table: Any, best: Any, floor: Any, cost: Any) -> None:
    """Go through the cells of a melody. The three rows of ``table`` take turns."""
    earlier, last, now = 0, 1, 2
    for cell in range(len(pitch)):
        row = pitch[cell] + key
        row = row % 12 if len(gains) == 12 else min(max(row, 0), len(gains) - 1)
        _extend_by_frames(gains[row], table[last], table[earlier], table[now], best, floor, cost)
        earlier, last, now = last, now, earlier


@loop("i2[:,::1](i2[:,::1], i8[::1], i2[::1], i8[:,::1], i2, i2)")
def align(gains: Any, edges: Any, pitch: Any, trials: Any, warp_cost: Any, jump_cost: Any) -> Any:
    """Return the best totals ``[trials, tempos]``. A trial is its first cell, its last, and its
    key.
    """
    totals = np.zeros((len(trials), len(edges) - 1), np.int16)
    best, floor = np.zeros(gains.shape[1], np.int16), np.zeros(gains.shape[1], np.int16)
    table = np.zeros((3, gains.shape[1]), np.int16)
    for trial in range(len(trials)):
        first, last, key = trials[trial]
        best[:], floor[:] = 0, 0
        for has_jumped in range(2 if jump_cost else 1):
            for tempo in range(len(edges) - 1 if has_jumped else 0):
                for frame in range(edges[tempo] + 2, edges[tempo + 1]):
                    floor[frame] = max(floor[frame - 1], best[frame] - jump_cost)
            table[:2] = 0
            _fill(gains, pitch[first:last], key, table, best, floor, warp_cost)
        for tempo in range(len(edges) - 1):
            totals[trial, tempo] = best[edges[tempo] : edges[tempo + 1]].max()
    return totals


# The twin of ``box.totals_of``.


@helper
def _extend_by_cells(gain: Any, passed: Any, last: Any, earlier: Any, now: Any, cost: Any) -> None:
    """Fill the row ``now`` of a table so that every cell counts once, and not every frame.

    ``passed`` are the gains of the cell before.
    """
    for i in range(np.uint64(len(gain) - 2)):
        slow, fast = last[i], np.int16(earlier[i + _ONE] + passed[i + _TWO])
        warped = np.int16(max(slow, fast) - cost)
        now[i + _TWO] = np.int16(max(max(last[i + _ONE], warped), np.int16(0)) + gain[i + _TWO])


@loop("i2[:,::1](i2[:,::1], i2[::1], i2)")
def spot(gains: Any, pitch: Any, warp_cost: Any) -> Any:
    """Return ``[12 keys, frames]``: the best total of a path that ends there on the last cell."""
    frames, reach = gains.shape[1], 2 * len(pitch) + 2
    totals = np.zeros((12, frames), np.int16)
    table = np.zeros((3, _TILE + reach), np.int16)
    for start in range(0, frames, _TILE):
        first, stop = max(start - reach, 0), min(start + _TILE, frames)
        for key in range(12):
            table[:] = 0
            earlier, before, now = 0, 1, 2
            for cell in range(len(pitch)):
                gain = gains[(pitch[cell] + key) % 12, first:stop]
                passed = gains[(pitch[max(cell - 1, 0)] + key) % 12, first:stop]
                cost = warp_cost if cell else _NEVER  # the first cell has none before it to pass
                _extend_by_cells(gain, passed, table[before], table[earlier], table[now], cost)
                earlier, before, now = before, now, earlier
            for frame in range(start, stop):
                totals[key, frame] = table[before, frame - first]
    return totals
