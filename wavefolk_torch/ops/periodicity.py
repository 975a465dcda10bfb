"""A melody's own time: its pace, its period and the metre that its onsets imply.

Every estimate here follows the note values: writing a tune in doubled values doubles the pace and
the period, and leaves the rest unchanged.
"""

import torch
from torch import Tensor

from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import sum_by, take

_PHASES = 96  # places in a period that are told apart; holds both twos and threes
_NOTES_PER_PERIOD = 2  # chosen on the training split of MTC-FS-INST


def pace(notes: Notes) -> Tensor:
    """Take the geometric mean ``[melodies]`` of the inter-onset intervals, in qn."""
    first = notes.ioi[notes.is_first]  # ratios to it are the same bits after a doubling
    return first * (notes.rows.sum((notes.ioi / notes.per_note(first)).log()) / notes.counts).exp()


def candidate_periods(unit: Tensor) -> Tensor:
    """List the duple and triple lengths ``[melodies, 12]`` in qn, from about 1 to 48 ``unit``."""
    octave = 2 ** (unit.log2() + 1e-9).floor()
    multiples = [base * 2**power for power in range(6) for base in (1.0, 1.5)]
    return octave[:, None] * unit.new_tensor(multiples)


def phase_accent(notes: Notes, periods: Tensor, accent: Tensor) -> Tensor:
    """Measure ``[notes, periods]`` the ``accent`` that falls on each note's place in a period.

    It is the mean over all repetitions of the period, so a place that always carries a long note,
    as a downbeat does, scores high.
    """
    time = notes.onset - notes.per_note(notes.onset[notes.is_first])
    period = notes.per_note(periods)
    phase = (time[:, None] / period * _PHASES + 0.5 + 1e-6).floor().long() % _PHASES
    which = torch.arange(periods.shape[1], device=periods.device)
    place = ((notes.rows.row[:, None] * periods.shape[1] + which) * _PHASES + phase).flatten()
    total = sum_by(place, accent[:, None].expand_as(phase).flatten(), periods.numel() * _PHASES)
    repetitions = notes.per_note(notes.rows.sum(notes.ioi))[:, None] / period
    return take(total, place).view_as(phase) / repetitions.clamp(min=1)


def period(notes: Notes) -> Tensor:
    """Find the length ``[melodies]`` in qn at which long notes recur, a beat or two.

    It is the candidate at which the accents are most concentrated on one phase, under a preference
    for periods of a few notes, which settles the choice among a period and its multiples.
    """
    unit = pace(notes)
    periods = candidate_periods(unit)
    accent = (notes.ioi / notes.per_note(unit)).clamp(max=4)
    support = notes.rows.sum(phase_accent(notes, periods, accent) * accent[:, None])
    preference = (-((periods / (_NOTES_PER_PERIOD * unit[:, None])).log2() ** 2) / 2).exp()
    return periods.gather(1, (support * preference).argmax(1, keepdim=True))[:, 0]


def phrase_length(notes: Notes, phrase_end: Tensor) -> Tensor:
    """Take the mean length ``[melodies]`` in qn of the phrases that ``phrase_end`` marks."""
    return notes.rows.sum(notes.ioi) / notes.rows.sum((phrase_end | notes.is_last).long())
