"""What speaks for and against two notes of two variants being the same note.

An alignment of two melodies is a chain of matched notes. Its score, a logarithm of odds, is the sum
of three kinds of terms:

- A *match* scores by how alike the two notes' features are, and by the interval between them once
  the keys are known. A note that repeats an earlier passage prefers another that does.
- A *step* leads to the next match and may pass over an ornament. It scores by whether it takes the
  same time in both melodies, each counted in its own pace.
- A *gap* leads to any later match. It is cheaper where a phrase seems to end, and at the ends.

A melody that is much shorter than the other is a *fragment*, and may come from anywhere in it. So
it gains nothing by starting or ending with the other, and its intervals count as well.

``benchmarks.fit_variation`` fitted the constants of ``constants.csv``, with rhythm and without.
"""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import logsigmoid

from wavefolk_torch.matching.features import note_features
from wavefolk_torch.matching.passages import features as local
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.notes import Notes, pace
from wavefolk_torch.ops.ragged import count_up

STEPS = ((1, 1), (1, 2), (2, 1), (1, 3), (3, 1))  # notes forward in each of the two melodies
IMPOSSIBLE = -1e4  # a score; -inf would spoil the gradients

_WIDE_FEATURES = ("haar_32", "accent_16", "beat_cos_16", "beat_sin_8")
FEATURES = (*local.LOCAL_FEATURES, *_WIDE_FEATURES)
_MATCH_CUES = ("direction_in", "direction_out", "accent_4", "accent_8", "length", "longer_in")
_PHRASE_CUES = (
    *("rest", "boundary", "length", "longer_in", "longer_out", "accent_4", "accent_8", "accent_16"),
    *("haar_4", "haar_8", "direction_in", "direction_out", "fall_3", "fifths_cos"),
    *("from_start", "from_end"),
)

# The constants come in groups, and each has a value for every name here.
CONSTANTS = {
    "factor": FEATURES,
    "match": ("base", "unlikeness", "repetition"),
    "match_cue": _MATCH_CUES,
    "semitones": ("0", "1", "2", "3", "4", "5", "6_to_11", "12", "more"),
    "step": ("1", "2", "3"),  # by the longer side
    "step_stretch": ("1", "2", "3"),
    "gap": ("1", "2"),  # two kinds, so that short and long gaps need not cost alike
    "gap_per_note": ("1", "2"),
    "phrase_end": (*_PHRASE_CUES, "repetition", "base"),
}
Constants = Mapping[str, Tensor]
_Integers = NDArray[np.int64]

_INTERVAL_KIND = (0, 1, 2, 3, 4, 5, 6, 6, 6, 6, 6, 6, 7, 8)  # by semitones
_MOST_STRETCH = 1.6  # doublings of a step's time, beyond which it costs no more
_CUT_WEIGHT = 0.5  # so that a cut in two melodies has the geometric mean of their two chances
_FAR = 1e4  # paces from the notes to the two end marks, so that all steps to them are equally long
_PASSAGE = 9  # notes in a row, by which a repetition is recognised
_BY_CHANCE = 5 / 9  # the share of them that some earlier passage has too, in almost any tune
_FRAGMENT_SHARE = 0.45  # of the other melody's notes, at most
_SAME_INTERVAL = 1.5  # the score of a fragment's note that is reached as its match is


@dataclass(frozen=True)
class Places:
    """The places of melodies: an opening mark, the notes, and a closing mark.

    Every alignment matches the two opening marks and the two closing marks, and no note with one.
    """

    features: Tensor  # [..., FEATURES]
    pitch: Tensor  # [...]
    repetition: Tensor  # [...], from 0 to 1
    spans: Tensor  # [..., 3]: log2 of the paces since one, two and three places before
    is_note: Tensor  # [...]


@dataclass(frozen=True)
class WeighedPlaces:
    """Places under some constants, with all that can be scored before two melodies meet."""

    features: Tensor  # [..., FEATURES], each times its factor
    match: Tensor  # [...], the place's own share of the score of a match
    cut: Tensor  # [...], the score of a cut after the place
    pitch: Tensor  # the rest are those of ``Places``
    repetition: Tensor
    spans: Tensor
    is_note: Tensor


_AnyPlaces = TypeVar("_AnyPlaces", Places, WeighedPlaces)


@dataclass(frozen=True)
class NoteTable:
    """The places of some melodies, end to end."""

    places: Places
    lengths: _Integers  # [melodies], in places
    has_rhythm: Sequence[bool]  # [melodies]

    def batch_of(self, places: _AnyPlaces, melodies: Sequence[int]) -> _AnyPlaces:
        """Take ``[melodies, longest]`` of the table's ``places``, whether weighed or not.

        The shorter melodies repeat their closing mark.
        """
        stops, lengths = self.lengths.cumsum()[melodies, None], self.lengths[melodies, None]
        index = np.minimum(stops - lengths + np.arange(lengths.max()), stops - 1)
        columns = (column.numpy().take(index, axis=0) for column in vars(places).values())
        return type(places)(*map(torch.from_numpy, columns))

    def transposed(self, shifts: _Integers) -> "NoteTable":
        """Move each melody by its own number of semitones."""
        pitch = self.places.pitch + torch.from_numpy(shifts.repeat(self.lengths)).int()
        return replace(self, places=replace(self.places, pitch=pitch))


@dataclass(frozen=True)
class PairScores:
    """The scores of all that an alignment may do, for a batch of pairs with n and m places."""

    match: Tensor  # [pairs, n, m]
    step: Tensor  # [pairs, STEPS, n, m], by the cell where the step arrives
    cut: Tensor  # [pairs, n, m], for cutting both melodies after a cell, as each end of a gap does
    gap: Tensor  # [kinds], for a gap of each kind
    gap_per_note: Tensor  # [kinds], for each note that it skips
    last: Tensor  # [pairs, 2], the cell of the two closing marks


def weighed(places: Places, constants: Constants) -> WeighedPlaces:
    """Apply the constants to a batch of places, or once and for all to those of a table."""
    own_share = constants["match"][0] / 2 + _named(places, _MATCH_CUES) @ constants["match_cue"]
    # A cut scores by the chance that a phrase ends there.
    is_inner = places.is_note & places.is_note.roll(-1, dims=-1)
    return WeighedPlaces(
        features=places.features * constants["factor"],
        match=torch.where(places.is_note, own_share, IMPOSSIBLE),
        cut=_CUT_WEIGHT * is_inner * logsigmoid(phrase_cues(places) @ constants["phrase_end"]),
        pitch=places.pitch,
        repetition=places.repetition,
        spans=places.spans,
        is_note=places.is_note,
    )


def score_pairs(
    first: WeighedPlaces, second: WeighedPlaces, constants: Constants, *, in_one_key: bool
) -> PairScores:
    """Score each melody of one batch against the melody at the same place of another."""
    last = torch.stack([first.is_note.sum(1), second.is_note.sum(1)], dim=1) + 1
    match = _match_scores(first, second, constants, in_one_key)
    match[:, 0, 0] = match[count_up(last), last[:, 0], last[:, 1]] = 0
    scores = PairScores(
        match=match,
        step=_step_scores(first, second, constants),
        cut=first.cut[:, :, None] + second.cut[:, None],
        gap=constants["gap"],
        gap_per_note=constants["gap_per_note"],
        last=last,
    )
    for pair, (n, m) in enumerate((last - 1).tolist()):
        if min(n, m) <= _FRAGMENT_SHARE * max(n, m):
            _favour_no_place(scores, pair)
            # A few notes tell key and accent badly, but their intervals are certain.
            ours, theirs = first.pitch[pair, 1 : n + 1], second.pitch[pair, 1 : m + 1]
            is_same_interval = ours.diff()[:, None] == theirs.diff()
            match[pair, 2 : n + 1, 2 : m + 1] += _SAME_INTERVAL * is_same_interval
    return scores


def _favour_no_place(scores: PairScores, pair: int) -> None:
    """Make a fragment pay the same for its two ends, wherever it lies in the other melody.

    Only gaps lead from the opening marks and to the closing marks, and those may cut anywhere.
    """
    n, m = scores.last[pair].tolist()
    for kind, (down, across) in enumerate(STEPS):
        if down <= n and across <= m:
            scores.step[pair, kind, down, across] = IMPOSSIBLE
    scores.step[pair, :, n, m] = IMPOSSIBLE
    if n < m:
        scores.cut[pair, [0, n - 1], :] = 0
    else:
        scores.cut[pair, :, [0, m - 1]] = 0


def _match_scores(
    first: WeighedPlaces, second: WeighedPlaces, constants: Constants, in_one_key: bool
) -> Tensor:
    _, unlikeness, repetition = constants["match"]
    x, y = first.features, second.features
    norms = x.square().sum(2)[:, :, None] + y.square().sum(2)[:, None]
    squared_distance = norms.baddbmm_(x, y.mT, alpha=-2)

    scores = first.match[:, :, None] + second.match[:, None]
    scores += squared_distance.add_(1).log_().mul_(unlikeness)
    scores += _differences(first.repetition, second.repetition).mul_(repetition)
    if in_one_key:
        by_semitones = constants["semitones"][list(_INTERVAL_KIND)]
        semitones = _differences(first.pitch, second.pitch).clamp_(max=len(by_semitones) - 1)
        scores += by_semitones.index_select(0, semitones.flatten()).view_as(scores)
    return scores


def _step_scores(first: WeighedPlaces, second: WeighedPlaces, constants: Constants) -> Tensor:
    down, across = (torch.tensor(STEPS, device=CPU) - 1).T
    longer_side = down.maximum(across)[:, None, None]
    base, per_stretch = constants["step"][longer_side], constants["step_stretch"][longer_side]
    stretch = _differences(first.spans.mT[:, down], second.spans.mT[:, across])
    return stretch.clamp_(max=_MOST_STRETCH).mul_(per_stretch).add_(base)


def phrase_cues(places: Places) -> Tensor:
    """Give ``[..., places, cues]``, from which a logistic regression tells a phrase's end."""
    repetition_change = (places.repetition.roll(-1, dims=-1) - places.repetition).abs()
    more = torch.stack([repetition_change, torch.ones_like(repetition_change)], dim=-1)
    return torch.cat([_named(places, _PHRASE_CUES), more], dim=-1)


def _differences(first: Tensor, second: Tensor) -> Tensor:
    """Take all absolute differences ``[..., n, m]`` of ``[..., n]`` and ``[..., m]``."""
    return (first.contiguous()[..., :, None] - second.contiguous()[..., None, :]).abs_()


def _named(places: Places, names: Sequence[str]) -> Tensor:
    return places.features[..., [FEATURES.index(name) for name in names]]


def note_table(melodies: Sequence[Melody]) -> NoteTable:
    """Describe the notes. Only ``pitch`` depends on the key, and nothing on the note values."""
    notes = Notes.pack(melodies, CPU)
    by_name = note_features(notes)
    near = local.features_of(melodies, notes).rows.values / local.STEPS
    wide = torch.stack([by_name[name] for name in _WIDE_FEATURES], dim=1)
    repetition = np.concatenate([_repetition(melody.pitch) for melody in melodies])
    paces = pace(notes).tolist()
    spans = [_spans(melody.onset / unit) for melody, unit in zip(melodies, paces, strict=True)]
    is_note = torch.from_numpy(np.concatenate([np.pad([True] * len(m), 1) for m in melodies]))

    def with_marks(values: Tensor) -> Tensor:
        return values.new_zeros(len(is_note), *values.shape[1:]).index_put_((is_note,), values)

    places = Places(
        features=with_marks(torch.cat([near, wide], dim=1).float()),
        pitch=with_marks(notes.pitch.int()),
        repetition=with_marks(torch.from_numpy(repetition).float()),
        spans=torch.from_numpy(np.concatenate(spans)).float(),
        is_note=is_note,
    )
    lengths = notes.counts.numpy() + 2
    return NoteTable(places, lengths, [local.has_rhythm(melody) for melody in melodies])


def without_rhythm(melody: Melody) -> Melody:
    """Give the melody's pitches in notes of one length, as a chant has them."""
    return Melody(melody.id, np.arange(len(melody)), np.ones(len(melody)), melody.pitch)


def _spans(onset: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give ``[places, 3]``: log2 of the time since one, two and three places before."""
    reach = np.arange(1, 4)
    opening = onset[0] - _FAR - np.arange(len(reach), -1, -1)  # the mark, and places before it
    times = np.concatenate([opening, onset, [onset[-1] + _FAR]])
    places = np.arange(len(reach), len(times))[:, None]
    return np.log2(times[places] - times[places - reach])


def _repetition(pitch: _Integers) -> NDArray[np.float64]:
    """Say from 0 to 1 how exactly each note was heard before, in a passage that holds it."""
    if len(pitch) < 2 * _PASSAGE:
        return np.zeros(len(pitch))
    starts = len(pitch) - _PASSAGE + 1
    is_same = np.tril(pitch[:, None] == pitch, -_PASSAGE).astype(np.int8)
    diagonals = [np.s_[k : k + starts, k : k + starts] for k in range(_PASSAGE)]
    same_in_passage = sum(is_same[kth_notes] for kth_notes in diagonals)  # by the two starts
    best = np.zeros_like(is_same)
    for kth_notes in diagonals:
        best[kth_notes] = np.maximum(best[kth_notes], same_in_passage)
    share = (best * is_same).max(1) / _PASSAGE
    return ((share - _BY_CHANCE) / (1 - _BY_CHANCE)).clip(min=0)


@cache
def fitted_constants(with_rhythm: bool) -> Constants:
    """Read the constants for two melodies that both have a rhythm, or for two that do not."""
    text = (files("wavefolk_torch.variation") / "constants.csv").read_text("utf-8")
    column = "rhythm" if with_rhythm else "no_rhythm"
    values = {row["constant"]: float(row[column]) for row in csv.DictReader(text.splitlines())}
    return {
        group: torch.tensor([values[f"{group}.{name}"] for name in names], device=CPU).float()
        for group, names in CONSTANTS.items()
    }
