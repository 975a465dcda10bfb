"""Features of each note that do not depend on the key or on the note values of the notation.

Pitch is counted from a melody's last note or from its mean. Time is counted in units of its pace,
which is the geometric mean of its inter-onset intervals. The few helpers at the end serve all
models that describe melodies in this way.
"""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from wavefolk_torch.melody import Melody
from wavefolk_torch.model import Correspondence
from wavefolk_torch.ops.boundaries import lbdm_strength
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.haar import haar_at
from wavefolk_torch.ops.notes import Notes, candidate_periods, pace, phase_accent, sample_pitch
from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import Ragged, batches, take

_RATE = 8  # samples per unit
_LONGEST_NOTE = 32  # units; a longer note or rest says no more, and would only cost memory
_HAAR_SUPPORTS = {f"haar_{units}": units * _RATE for units in (1, 2, 4, 8, 16, 32)}  # samples
_METRE_BANDS = (2, 4, 8, 16)  # units

WAVELET_FEATURES = tuple(_HAAR_SUPPORTS)
FEATURES = (
    *WAVELET_FEATURES,
    *("pitch", "above_final", "step_in", "step_out", "direction_in", "direction_out"),
    *(f"class_{step}" for step in range(12)),
    *("fifths_cos", "fifths_sin"),
    *(f"{name}_{band}" for band in _METRE_BANDS for name in ("accent", "beat_cos", "beat_sin")),
    *("rest", "position", "boundary", "ioi"),
)
KEY_FEATURES = tuple(f"degree_{step}" for step in range(12))

# How much each semitone above the tonic speaks for a major key. A minor tune gets its relative's.
_MAJOR_PROFILE = (5, 0, 3.5, 0, 4.5, 4, 0, 4.5, 0, 2.5, 0, 2)


def note_features(notes: Notes, wanted: Collection[str] = FEATURES) -> dict[str, Tensor]:
    """Compute the ``FEATURES`` by name, each ``[notes]`` and of a size around 1.

    Costly ones are left out unless they are ``wanted``.
    """
    unit = pace(notes)
    ioi = (notes.ioi / notes.per_note(unit)).clamp(1 / _LONGEST_NOTE, _LONGEST_NOTE)
    onset = Ragged(ioi, notes.counts).cumsum() - ioi
    share = ioi / notes.per_note(notes.rows.sum(ioi))  # of the melody's time
    height = notes.pitch - notes.per_note(notes.pitch[notes.is_last])
    paced = Notes(onset, ioi, height, notes.counts)
    return {
        **_haar(paced, wanted),
        **_contour(paced, share),
        **_tonality(paced, share, wanted),
        **_metre(notes, unit, ioi, wanted),
        "ioi": ioi.log2(),
        "rest": (1 - notes.duration / notes.ioi).clamp(min=0),
        "position": 4 * (onset / notes.per_note(notes.rows.sum(ioi)) - 0.5),
        "boundary": 4 * lbdm_strength(notes.in_units(unit)),
    }


def key_features(notes: Notes) -> dict[str, Tensor]:
    """Compute the ``KEY_FEATURES``: a note's semitones above an estimated major tonic, one-hot."""
    # Counted from the last note, so that keys which tie are told apart alike in any transposition.
    pitch_class = (notes.pitch - notes.per_note(notes.pitch[notes.is_last])).long() % 12
    time_spent = notes.rows.sum(one_hot(pitch_class, 12) * notes.ioi[:, None])  # [melodies, 12]
    profile = notes.pitch.new_tensor(_MAJOR_PROFILE)
    keys = torch.stack([profile.roll(tonic) for tonic in range(12)], dim=1)
    shares = time_spent / time_spent.sum(1, keepdim=True)
    tonic = (shares.sqrt() @ keys).round(decimals=9).argmax(1)
    degree = one_hot((pitch_class - notes.per_note(tonic)) % 12, 12).to(profile.dtype)
    return dict(zip(KEY_FEATURES, (2 * degree).unbind(1), strict=True))


def _haar(notes: Notes, wanted: Collection[str]) -> dict[str, Tensor]:
    """Take the mean pitch before each onset minus the mean after it, over 1 to 32 units."""
    signals, start = sample_pitch(notes, _RATE)
    sample = start.minimum(notes.per_note(signals.lengths - 1))
    supports = {name: support for name, support in _HAAR_SUPPORTS.items() if name in wanted}
    sums = haar_at(signals, notes.rows.row, sample, list(supports.values()))
    return {name: row / (2 * supports[name]) for name, row in zip(supports, sums, strict=True)}


def _contour(notes: Notes, share: Tensor) -> dict[str, Tensor]:
    step, mean_pitch = notes.step, notes.per_note(notes.rows.sum(notes.pitch * share))
    return {
        "pitch": (notes.pitch - mean_pitch) / 4,
        "above_final": notes.pitch / 4,
        "step_in": step / 4,
        "step_out": step.roll(-1) / 4,
        "direction_in": step.sign(),
        "direction_out": step.roll(-1).sign(),
    }


def _tonality(notes: Notes, share: Tensor, wanted: Collection[str]) -> dict[str, Tensor]:
    """Describe each note's place in the scale, without deciding on a key."""
    pitch_class = notes.pitch.long() % 12
    profile = notes.rows.sum(one_hot(pitch_class, 12) * share[:, None])  # [melodies, 12]
    steps = torch.arange(12, device=share.device)
    # [notes, 12]: the share of the melody's time that lies so many semitones above this note
    above = notes.per_note(profile).gather(1, (pitch_class[:, None] + steps) % 12)
    classes = {f"class_{step}": column for step, column in enumerate(above.unbind(1))}
    features = {name: 3 * column.sqrt() for name, column in classes.items() if name in wanted}
    # Where the melody's time lies on the circle of fifths, as seen from this note.
    angle = steps.to(share.dtype) * (7 * math.tau / 12)
    return features | {"fifths_cos": 2 * above @ angle.cos(), "fifths_sin": 2 * above @ angle.sin()}


def _metre(notes: Notes, unit: Tensor, ioi: Tensor, wanted: Collection[str]) -> dict[str, Tensor]:
    """Describe each note's accent and phase in the periods near each of ``_METRE_BANDS``."""
    periods = candidate_periods(unit)
    accent = ioi.clamp(max=4)
    weight = phase_accent(notes, periods, accent)
    angle = math.tau * notes.onset[:, None] / notes.per_note(periods)
    cos, sin = angle.cos(), angle.sin()
    # The phase is counted from where the long notes tend to fall.
    pull = (accent.square() / notes.per_note(notes.rows.sum(accent.square())))[:, None]
    mean_cos, mean_sin = (notes.per_note(notes.rows.sum(wave * pull)) for wave in (cos, sin))
    waves = {
        "accent": weight,
        "beat_cos": 3 * (cos * mean_cos + sin * mean_sin),
        "beat_sin": 3 * (sin * mean_cos - cos * mean_sin),
    }
    features: dict[str, Tensor] = {}
    for band in _METRE_BANDS:
        nearness = (1 - (periods / (band * unit[:, None])).log2().abs()).clamp(min=0)
        nearness = take(nearness / nearness.sum(1, keepdim=True), notes.rows.row)
        for name, wave in waves.items():
            if f"{name}_{band}" in wanted:
                features[f"{name}_{band}"] = (wave * nearness).sum(1)
    return features


# Batches, stored indexes and matched notes, which the models handle alike.


def melody_batches(melodies: Sequence[Melody], device: torch.device) -> list[Sequence[Melody]]:
    """Cut the melodies into batches whose features fit the device's plan."""
    costs = torch.tensor([len(melody) + 32 for melody in melodies], device=CPU)
    return [melodies[part] for part in batches(costs, plan_for(device).feature_notes)]


def indexed_count(stored: Sequence[Ragged], references: Sequence[Melody]) -> int:
    """Count the references that a stored index covers, and check that it has all their notes."""
    lengths = [length for rows in stored for length in rows.lengths.tolist()]
    is_whole = sum(lengths) == sum(len(rows.values) for rows in stored)
    if not is_whole or lengths != [len(melody) for melody in references[: len(lengths)]]:
        raise ValueError("it is of other melodies")
    return len(lengths)


def note_correspondence(
    query: Melody, reference: Melody, query_notes: Tensor, reference_notes: Tensor, strength: Tensor
) -> Correspondence:
    """Turn the indices of the notes that match into their times."""

    def times(melody: Melody, notes: Tensor) -> Tensor:
        onset, duration = torch.from_numpy(melody.onset), torch.from_numpy(melody.duration)
        return torch.stack([onset, onset + duration], dim=1)[notes]

    spans = times(query, query_notes), times(reference, reference_notes)
    return Correspondence("notes", *spans, strength)
