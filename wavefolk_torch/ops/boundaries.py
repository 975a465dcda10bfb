"""Where segments begin: at wavelet maxima, or by the local boundary detection model (LBDM)."""

import torch
from torch import Tensor

from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged, take, where


def local_maxima(signals: Ragged) -> Tensor:
    """Mark in ``[total]`` the first sample of each plateau that is higher than both neighbours.

    The ends of a signal never count. Plateaus need exact values, so pass the unscaled sums.
    """
    slope = (signals.values - signals.values.roll(1)).sign_()
    is_event = slope != 0
    # The start of a signal is an event without slope, which parts it from the signal before.
    slope[signals.starts] = 0
    is_event[signals.starts] = True
    events = where(is_event)
    slope = take(slope, events)
    is_peak = torch.zeros_like(is_event)
    is_peak[events[:-1]] = (slope[:-1] > 0) & (slope[1:] < 0)
    return is_peak


def lbdm_strength(notes: Notes) -> Tensor:
    """Rate the boundary before each note ``[notes]``, from 0 to 1.

    This is Cambouropoulos's model in the form that the MIDI Toolbox gives it.
    """
    interval = (notes.pitch.roll(-1) - notes.pitch).abs()
    rest = (notes.ioi - notes.duration).clamp(min=0)
    rest = rest.masked_fill(rest < 1e-9, 0)  # what triplets leave behind in floating point
    after_note = (
        0.25 * _profile_strength(interval, notes)
        + 0.5 * _profile_strength(notes.ioi, notes)
        + 0.25 * _profile_strength(rest, notes)
    )
    return after_note.roll(1).masked_fill(notes.is_first, 1)


def _profile_strength(profile: Tensor, notes: Notes) -> Tensor:
    """Weigh each value of a profile by how much it differs from its two neighbours.

    ``profile[i]`` describes the step from note i to the next, so a last note's is ignored.
    """
    following = profile.roll(-1)
    change = (following - profile).abs() / (1e-6 + profile + following)
    change = change.masked_fill(notes.is_last | notes.is_last.roll(-1), 0)
    strength = (profile * (change.roll(1) + change)).masked_fill(notes.is_first | notes.is_last, 0)
    peak = notes.rows.max(strength)
    return strength / notes.per_note(torch.where(peak > 0.1, peak, 1.0))


def exceeds(strength: Tensor, threshold: float) -> Tensor:
    """Mark the strengths that cut. Many land exactly on a threshold such as 0.5, and do not."""
    return strength > threshold + 1e-9


def mark_notes(chosen: Tensor, start: Tensor, notes: Notes, signals: Ragged) -> Tensor:
    """Mark in ``[total]`` the first sample of each chosen note.

    ``chosen`` and ``start`` (the note's sample in its own signal) are ``[notes]``.
    """
    chosen = chosen & ~notes.is_first & (start < notes.per_note(signals.lengths))
    marks = torch.zeros_like(signals.values, dtype=torch.bool)
    marks[(notes.per_note(signals.starts) + start)[chosen]] = True
    return marks
