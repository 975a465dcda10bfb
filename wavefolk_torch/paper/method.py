"""The method of Velarde, Weyde and Meredith (2013), plainly and in the paper's order.

A melody is sampled into a pitch signal and filtered with the Haar wavelet (section 3.1), and cut
into segments (3.2). Each segment then votes for the families of its k nearest neighbours (3.3).

This file is the definition. ``PaperModel`` gives the same answers much faster, and both the tests
and ``wavefolk check`` hold it to them. Time is in quarter notes (qn).

Examples:
    >>> from wavefolk_torch import demo_corpus
    >>> corpus = demo_corpus()
    >>> segments = [segment(melody, "wr", "ws", scale=1) for melody in corpus]
    >>> answers = leave_one_out(segments, [melody.family for melody in corpus])
    >>> sum(family == melody.family for (family, _), melody in zip(answers, corpus)), len(corpus)
    (101, 120)
"""

from collections.abc import Hashable, Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad
from torch.nn.utils.rnn import pad_sequence

from wavefolk_torch.melody import Melody

Representation = Literal["wr", "vr"]  # wavelet coefficients, or the normalised pitch signal
Segmentation = Literal["ws", "lbdm"]  # at the coefficients' local maxima, or by the LBDM
Metric = Literal["cityblock", "euclidean"]


# 3.1 Representation


def pitch_signal(melody: Melody, rate: int = 8) -> Tensor:
    """Sample the pitch ``rate`` times a qn.

    A rest holds the pitch before it, and a leading rest takes the first pitch.
    """
    length = max(sample_at(melody.onset[-1] + melody.duration[-1], rate), 1)
    signal = torch.full((length,), melody.pitch[0], dtype=torch.float64, device="cpu")
    for onset, pitch in zip(melody.onset, melody.pitch, strict=True):
        signal[sample_at(onset, rate) :] = pitch
    return signal


def sample_at(time: float, rate: int) -> int:
    """Round a time to the nearest sample. Halfway rounds up, even after an error in floats."""
    return int(time * rate + 0.5 + 1e-9)


def haar_coefficients(signal: Tensor, support: int, padding: str = "reflect") -> Tensor:
    """Filter a signal with a Haar wavelet of ``support`` samples. A falling pitch is positive.

    The wavelet is not divided by ``sqrt(support)``. That would change no maximum and no neighbour,
    and whole numbers let equal values compare equal. With ``padding="reflect_once"``, the signal
    is mirrored at most once, and zeros follow.
    """
    half = support // 2
    wavelet = signal.new_tensor([1] * half + [-1] * half)
    mirrored = half if padding == "reflect" else min(half, len(signal) - 1)
    padded = pad(reflect(signal, mirrored), (half - mirrored, half - mirrored))
    return conv1d(padded[None], wavelet[None, None])[0, : len(signal)]


def reflect(signal: Tensor, margin: int) -> Tensor:
    """Add ``margin`` samples of the mirror image at both ends, mirroring as often as needed."""
    there_and_back = torch.cat([signal, signal[1:-1].flip(0)])
    time = torch.arange(-margin, len(signal) + margin, device="cpu")
    return there_and_back[time % len(there_and_back)]


# 3.2 Segmentation


def local_maxima(coefficients: Tensor) -> list[int]:
    """Find the first sample of each plateau that is higher than both of its neighbours."""
    heights, lengths = coefficients.unique_consecutive(return_counts=True)
    starts = lengths.cumsum(0) - lengths
    is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])
    return starts[1:-1][is_peak].tolist()


def lbdm(melody: Melody) -> Tensor:
    """Rate each step from a note to the next as a boundary, from 0 to 1.

    This is Cambouropoulos's local boundary detection model, as the MIDI Toolbox has it.
    """
    onset, duration, pitch = (
        torch.tensor(column, dtype=torch.float64, device="cpu")
        for column in (melody.onset, melody.duration, melody.pitch)
    )
    interval, inter_onset = pitch.diff().abs(), onset.diff()
    rest = (inter_onset - duration[:-1]).round(decimals=9).clamp(min=0)
    return 0.25 * strength(interval) + 0.5 * strength(inter_onset) + 0.25 * strength(rest)


def strength(profile: Tensor) -> Tensor:
    """Weigh each value of an LBDM profile by how much it differs from its two neighbours."""
    if len(profile) < 2:
        return torch.zeros_like(profile)
    change = pad(profile.diff().abs() / (1e-6 + profile[:-1] + profile[1:]), (0, 1))
    weighed = pad(profile[1:] * (change[:-1] + change[1:]), (1, 0))
    return weighed / weighed.max() if weighed.max() > 0.1 else weighed


def segment(
    melody: Melody,
    representation: Representation = "wr",
    segmentation: Segmentation = "ws",
    scale: int = 1,
    threshold: float = 0.4,
    rate: int = 8,
    padding: str = "reflect",
) -> list[Tensor]:
    """Cut a melody into segments. The wavelet spans ``2**scale`` qn."""
    signal = pitch_signal(melody, rate)
    coefficients = haar_coefficients(signal, int(rate * 2**scale), padding)
    if segmentation == "ws":
        boundaries = local_maxima(coefficients)
    else:
        is_boundary = lbdm(melody) > threshold + 1e-9  # a strength of just 0.5 does not exceed 0.5
        boundaries = [sample_at(onset, rate) for onset in melody.onset[1:][is_boundary.numpy()]]
    values = coefficients if representation == "wr" else signal
    parts = [part for part in values.tensor_split(boundaries) if len(part)]
    return parts if representation == "wr" else [part - part.mean() for part in parts]


# 3.3 Classification


def distances_between(queries: Tensor, references: Tensor, metric: Metric) -> Tensor:
    """Measure ``[queries, references]`` between padded segments, rounded so that ties are exact."""
    power = 1 if metric == "cityblock" else 2
    distances = torch.cdist(queries, references, power, "donot_use_mm_for_euclid_dist")
    return (distances * 2**24).round() / 2**24


def nearest_neighbours(distances: Tensor, k: int) -> Tensor:
    """Give one vote to each of a segment's k nearest references, in ``[segments, references]``.

    Most segments have several neighbours at the k-th distance, and the paper does not say which
    it takes. Here they share the votes that are left, so that the order of files decides nothing.
    """
    k = min(k, distances.shape[1])
    kth = distances.kthvalue(k, dim=1, keepdim=True).values
    closer, tied = (distances < kth).double(), (distances == kth).double()
    return closer + tied * (k - closer.sum(1, keepdim=True)) / tied.sum(1, keepdim=True)


def vote(distances: Tensor, family: Tensor, k: int) -> tuple[int, float]:
    """Choose a melody's family, and give its share of the votes of the melody's segments.

    ``distances`` is ``[segments, references]`` and ``family`` ``[references]``. Among families
    with equal votes, that of the closest reference wins, and then the first.
    """
    votes = family.bincount(weights=nearest_neighbours(distances, k).sum(0))
    is_leading = votes >= votes.max() - 1e-6
    closest = distances.amin(0).masked_fill(~is_leading[family], torch.inf)
    winner = family[closest == closest.min()].min()
    return int(winner), float(votes.max() / votes.sum())


# 4. Experiment


def leave_one_out(
    segments: Sequence[list[Tensor]],
    families: Sequence[str],
    metric: Metric = "cityblock",
    k: int = 1,
    groups: Sequence[Hashable] | None = None,
) -> list[tuple[str, float]]:
    """Classify each melody by the segments of all others, or of all outside its group.

    ``segments``, ``families`` and ``groups`` have an item for each melody, and so has the result:
    the family that wins, and its share of the vote.
    """
    names = sorted(set(families))
    groups = range(len(segments)) if groups is None else groups
    padded = pad_sequence([part for parts in segments for part in parts], batch_first=True)
    melody_of = torch.tensor([i for i, parts in enumerate(segments) for _ in parts], device="cpu")
    family_of = melody_of.new_tensor([names.index(family) for family in families])[melody_of]
    answers = []
    for melody, group in enumerate(groups):
        is_reference = torch.tensor([other != group for other in groups], device="cpu")[melody_of]
        distances = distances_between(padded[melody_of == melody], padded[is_reference], metric)
        winner, share = vote(distances, family_of[is_reference], k)
        answers.append((names[winner], share))
    return answers
