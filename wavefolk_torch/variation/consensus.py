"""The melody that a family agrees on: its commonest pitches, in the typical variant's rhythm.

Rhythms in several metres have no mean that could be sung. So the consensus is the typical variant,
edited: it loses the ornaments that most melodies lack, gains the notes that most have, and takes
the commonest pitch in each column.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.io.writing.barring import has_rhythm
from wavefolk_torch.melody import Melody, bar_length, inter_onsets

_ID = "consensus"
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


def consensus_of(
    typical: Melody, own: _Integers, shares: _Floats, phrase_votes: _Floats
) -> tuple[Melody, _Integers]:
    """Make the consensus, and list its columns.

    Args:
        typical: The typical variant, whose key is the common one.
        own: ``[notes]``, its columns.
        shares: As ``pitch_shares`` gives them.
        phrase_votes: ``[width]``, the weight of the melodies that end a phrase in each column.
    """
    presence = shares.sum(1)
    is_kept = ~_ornaments(presence[own] < 0.5 - _TIE)
    wanted = np.setdiff1d(np.flatnonzero(presence > 0.5 + _TIE), own)
    votes = shares.copy()
    votes[own, typical.pitch] += _TIE  # where pitches are equally common, it decides
    commonest = votes.argmax(1)

    if has_rhythm(typical):
        columns, onset = _with_added_notes(own[is_kept], typical.onset[is_kept], wanted, typical)
        duration = _durations(typical, own, columns, onset)
        melody = _in_bars_of(typical, onset, duration, commonest[columns])
    else:
        columns = np.union1d(own[is_kept], wanted)
        onset = typical.onset[0] + np.arange(len(columns)) * inter_onsets(typical)[0]
        duration = np.full(len(columns), typical.duration.min())
        melody = Melody(_ID, onset, duration, commonest[columns], metre=typical.metre)
    phrase_end = _phrase_ends(typical, own, columns, phrase_votes)
    spelling = _spelling(typical, own, columns, melody.pitch)
    melody = melody.replace(phrase_end=phrase_end, spelling=spelling)
    return melody.replace(family=typical.family, key=typical.key), columns


def _spelling(typical: Melody, own: _Integers, columns: _Integers, pitch: _Integers) -> str:
    """Name the notes that the typical variant has as it does, and leave the others open."""
    if not typical.spelling:
        return ""  # as for a MIDI file
    notes = zip(own.tolist(), typical.pitch.tolist(), strict=True)
    names = dict(zip(notes, typical.spelling.split(), strict=False))
    return " ".join(names.get(note, "?") for note in zip(columns, pitch, strict=True))


def _ornaments(is_rare: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the short runs among the rare notes of a melody, but never all its notes."""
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
        if fitting := [value for value in _NOTE_VALUES if shortest <= value <= longest + _TIE]:
            before_next = max(fitting) * np.arange(len(added), 0, -1)
            times |= zip(added.tolist(), stop - before_next, strict=True)
    in_order = sorted(times)
    return np.array(in_order), np.array([times[column] for column in in_order])


def _durations(typical: Melody, own: _Integers, columns: _Integers, onset: _Floats) -> _Floats:
    """Give each note its duration, so that the typical variant's rests stay.

    A note stands for the typical variant's notes up to the next one, and ends as the last of them
    does. One that was added within a rest lasts until the next.
    """
    next_columns, next_onset = np.append(columns[1:], own[-1] + 1), np.append(onset[1:], np.inf)
    last_stood_for = (np.searchsorted(own, next_columns) - 1).clip(min=0)
    end = np.minimum((typical.onset + typical.duration)[last_stood_for], next_onset)
    return np.where(end > onset, end, next_onset) - onset


def _phrase_ends(
    typical: Melody, own: _Integers, columns: _Integers, phrase_votes: _Floats
) -> NDArray[np.bool_] | None:
    """Mark the notes that end the typical variant's phrases.

    A note that was added between two phrases may close the first or be an upbeat to the second.
    The other melodies decide that.
    """
    if typical.phrase_end is None:
        return None
    is_end = np.zeros(len(columns), dtype=bool)
    next_own = np.append(own[1:], own[-1] + 1)
    for closing, opening in zip(own[typical.phrase_end], next_own[typical.phrase_end], strict=True):
        first = max(int(np.searchsorted(columns, closing, "right")) - 1, 0)
        if len(candidates := columns[first : np.searchsorted(columns, opening)]):
            is_end[first + phrase_votes[candidates].argmax()] = True
    return is_end


def _in_bars_of(typical: Melody, onset: _Floats, duration: _Floats, pitch: _Integers) -> Melody:
    """Make a melody of these notes, with the typical variant's metre, bar lines and signs."""
    # It starts at time 0 if its upbeat has grown beyond that, or has lost its first note.
    start = 0.0 if 0 <= onset[0] <= typical.onset[0] else onset[0]
    bar, upbeat, bar_lines = bar_length(typical.metre), typical.upbeat, typical.bar_lines
    if bar_lines is not None:
        if bar and len(bar_lines) and onset[0] < bar_lines[0] - bar:
            bar_lines = np.append(bar_lines[0] - bar, bar_lines)  # after an added upbeat
        bar_lines = bar_lines[bar_lines > start] - start
    if upbeat is not None:
        upbeat = (upbeat + typical.onset[0] - onset[0]) % bar if bar else None
    return Melody(
        _ID,
        onset - start,
        duration,
        pitch,
        metre=typical.metre,
        upbeat=upbeat,
        bar_lines=bar_lines,
        signs=[sign._replace(time=max(sign.time - start, 0.0)) for sign in typical.signs],
        final_rest=typical.final_rest,
    )
