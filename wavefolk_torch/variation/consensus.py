"""The melody that a family agrees on: its commonest pitches, in the typical variant's rhythm.

Rhythms in several metres have no mean that could be sung. So the consensus is the typical variant,
edited: it loses the ornaments that most melodies lack, gains the notes that most have, and takes
the commonest pitch in each column.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.matching.passages.features import has_rhythm
from wavefolk_torch.melody import Melody, bar_length, inter_onsets

_LONGEST_ORNAMENT = 3  # notes; to drop or add more in a row would break the bars
_NOTE_VALUES = (2, 1, 1 / 2, 1 / 4, 1 / 8)  # qn, that an added note may have
_TIE = 1e-9  # shares that differ by less are equal

_Integers = NDArray[np.int64]
_Floats = NDArray[np.float64]


def pitch_shares(pitches: _Floats, weights: _Floats) -> _Floats:
    """Give ``[width, 128]``: the weighted share of the melodies that have each MIDI pitch.

    ``pitches`` is ``[melodies, width]``, in the common key, and NaN where a melody has no note.
    """
    melody, column = np.nonzero(~np.isnan(pitches))
    pitch = pitches[melody, column].astype(np.int64).clip(0, 127)
    shares = np.zeros((pitches.shape[1], 128))
    np.add.at(shares, (column, pitch), weights[melody] / weights.sum())
    return shares.round(12)  # so that a sum of all weights is exactly 1


def consensus_of(shares: _Floats, typical: Melody, own: _Integers) -> tuple[Melody, _Integers]:
    """Make the consensus, and list its columns. ``own`` has those of the typical variant."""
    presence = shares.sum(1)
    is_kept = ~_ornaments(presence[own] < 0.5 - _TIE)
    wanted = np.setdiff1d(np.flatnonzero(presence > 0.5 + _TIE), own)
    if has_rhythm(typical):
        columns, onset = _with_added_notes(own[is_kept], typical.onset[is_kept], wanted, typical)
    else:
        columns = np.union1d(own[is_kept], wanted)
        onset = typical.onset[0] + np.arange(len(columns)) * inter_onsets(typical)[0]

    # Where pitches are equally common, the typical variant decides.
    votes = shares.copy()
    votes[own, typical.pitch] += _TIE
    pitch = votes[columns].argmax(1)
    return _notated_like(typical, own, columns, onset, pitch), columns


def _ornaments(is_rare: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the short runs among the rare notes of a melody."""
    edges = np.flatnonzero(np.diff(is_rare, prepend=False, append=False))
    is_ornament = np.zeros_like(is_rare)
    for start, stop in edges.reshape(-1, 2):
        is_ornament[start:stop] = stop - start <= min(_LONGEST_ORNAMENT, len(is_rare) - 1)
    return is_ornament


def _with_added_notes(
    columns: _Integers, onset: _Floats, wanted: _Integers, typical: Melody
) -> tuple[_Integers, _Floats]:
    """Give the ``wanted`` columns onsets just before the next note, as far as there is room."""
    steps = inter_onsets(typical)
    usual, shortest = np.median(steps), steps.min() / 2
    times = dict(zip(columns.tolist(), onset.tolist(), strict=True))
    upbeat_start = onset[0] - (_LONGEST_ORNAMENT + 1) * usual
    for (left, start), (right, stop) in pairwise([(-1, upbeat_start), *times.items()]):
        added = wanted[(left < wanted) & (wanted < right)]
        if not 0 < len(added) <= _LONGEST_ORNAMENT:
            continue
        longest = min(usual, (stop - start) / (len(added) + 1))
        if value := next((v for v in _NOTE_VALUES if shortest <= v <= longest + _TIE), None):
            times |= zip(added.tolist(), stop - value * np.arange(len(added), 0, -1), strict=True)
    in_order = sorted(times)
    return np.array(in_order), np.array([times[column] for column in in_order])


def _notated_like(
    typical: Melody, own: _Integers, columns: _Integers, onset: _Floats, pitch: _Integers
) -> Melody:
    """Make a melody of these notes, with the typical variant's rests, phrases, bars and key."""
    # A note stands for the typical variant's notes up to the next one, and ends as the last does.
    next_columns = np.append(columns[1:], own[-1] + 1)
    last = (np.searchsorted(own, next_columns) - 1).clip(min=0)
    ends_there = np.append(np.isin(columns[1:], own), True) & (next_columns > own[0])
    phrase_end = None if typical.phrase_end is None else typical.phrase_end[last] & ends_there
    if not has_rhythm(typical):
        duration = np.full(len(onset), typical.duration.min())
        return Melody(
            "consensus", onset, duration, pitch, typical.family, phrase_end=phrase_end,
            key=typical.key, metre=typical.metre,
        )  # fmt: skip

    next_onset = np.append(onset[1:], np.inf)
    end = np.minimum((typical.onset + typical.duration)[last], next_onset)
    duration = np.where(end > onset, end, next_onset) - onset
    delay = max(-onset[0], 0.0)  # an added upbeat may begin before time 0
    bar, upbeat, bar_lines = bar_length(typical.metre), typical.upbeat, typical.bar_lines
    if bar_lines is not None:
        if bar and len(bar_lines) and onset[0] < bar_lines[0] - bar:
            bar_lines = np.append(bar_lines[0] - bar, bar_lines)
        bar_lines = bar_lines[bar_lines > onset[0]] + delay
    if upbeat is not None:
        upbeat = (upbeat + typical.onset[0] - onset[0]) % bar if bar else None
    return Melody(
        "consensus",
        onset + delay,
        duration,
        pitch,
        typical.family,
        phrase_end=phrase_end,
        metre=typical.metre,
        key=typical.key,
        upbeat=upbeat,
        bar_lines=bar_lines,
        signs=[sign._replace(time=sign.time + delay) for sign in typical.signs],
        final_rest=typical.final_rest,
    )
