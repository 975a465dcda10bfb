"""How well passages of a reference cover a query.

Two notes are alike by ``1 / (1 + |x - y|^2)`` over their weighted features. The runs of like notes
vote for a transposition, and under it a note counts less the further its pitch is off. Then the
query is followed note by note. The place in the reference moves on by one, skips a note or two at a
small cost, waits at a small cost, or jumps anywhere at a larger one.

A query's references lie end to end in pieces, so a long one pads no other. All has gradients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import one_hot, pad

from wavefolk_torch.matching.passages.features import LOCAL_FEATURES, STEPS, LocalFeatures
from wavefolk_torch.ops.devices import full_precision
from wavefolk_torch.ops.ragged import count_up, take

PITCH_ERRORS = tuple(f"off_{semitones}" for semitones in range(1, 7))
COSTS = ("floor", "wait", "skip", "skip_two", "jump", "opening", "emphasis", "excess")
CONSTANTS = (*LOCAL_FEATURES, *PITCH_ERRORS, *COSTS)

PIECE = 16  # notes
MARGIN = 3  # cells before each reference, which no skip can cross
_NEVER = -1e4
_RUN = 3  # notes that vote together for a transposition
_LENGTH = LOCAL_FEATURES.index("length")


@dataclass(frozen=True)
class Strips:
    """For each query, its references in one row of cells. Cells outside them have no ``note``."""

    note: Tensor  # [queries, cells], in the references' features
    place: Tensor  # [queries, cells], in its melody, or negative outside
    owner: Tensor  # [queries, pieces]: which of the query's references; spare pieces have one more
    lengths: Tensor  # [queries, references]
    variety: Tensor  # [queries, references]

    @classmethod
    def of(cls, references: LocalFeatures, chosen: Tensor, notes: Tensor | None = None) -> "Strips":
        """``chosen`` is ``[queries, references]``. ``notes`` limits how much is taken of each."""
        starts, lengths = references.values.starts[chosen], references.values.lengths[chosen]
        lengths = lengths if notes is None else lengths.minimum(notes)
        ends = ((lengths + MARGIN + PIECE - 1) // PIECE).cumsum(1)
        piece = torch.arange(int(ends[:, -1].max()), device=ends.device).repeat(len(ends), 1)
        owner = torch.searchsorted(ends, piece, right=True)
        first = (piece - pad(ends, (1, 0)).gather(1, owner)) * PIECE - MARGIN
        place = first[..., None] + torch.arange(PIECE, device=ends.device)
        start, length = (pad(x, (0, 1)).gather(1, owner)[..., None] for x in (starts, lengths))
        place = place.masked_fill(place >= length, -1)
        return cls(
            ((start + place) * (place >= 0)).flatten(1),
            place.flatten(1),
            owner,
            lengths,
            references.variety[chosen].minimum(lengths.float()),
        )


class Cover:
    """Some queries, each against the references of its strip.

    Args:
        constants: ``[queries, CONSTANTS]``.

    Attributes:
        alike: ``[queries, notes, cells]``, from 0 to 1.
        weight: ``[queries, notes]``. A match earns its likeness less the floor, times this.
    """

    @full_precision()
    def __init__(
        self,
        queries: LocalFeatures,
        references: LocalFeatures,
        strips: Strips,
        constants: Tensor,
    ) -> None:
        self.strips, self._variety, self.cost = strips, queries.variety, costs_of(constants)
        x = queries.values.padded(0, _RUN).float()
        inside = queries.values.like(torch.ones_like(queries.pitch)).padded(0, _RUN)
        self.weight = inside * note_weights(x, self.cost["emphasis"])
        y = (
            take(references.values.values, strips.note.view(-1))
            .view(*strips.note.shape, -1)
            .float()
        )
        self._is_note = strips.place >= 0
        factors = feature_factors(constants)[:, None]
        alike = _likeness(x * factors, inside, y * factors, self._is_note)
        ours = queries.values.like(queries.pitch).padded(0, _RUN).long() % 12
        theirs = (take(references.pitch, strips.note.view(-1)) % 12).long().view_as(strips.note)
        self.alike = alike * self._in_tune(alike.detach(), ours, theirs, error_factors(constants))

    def _in_tune(self, alike: Tensor, ours: Tensor, theirs: Tensor, factor: Tensor) -> Tensor:
        """``[queries, notes, cells]``: 1 where pitch classes agree, in the best transposition."""
        # Every other run is enough, since the runs overlap.
        runs = (alike[:, :-2:2, :-2] * alike[:, 1:-1:2, 1:-1]).mul_(alike[:, 2::2, 2:])
        by_class = one_hot(ours[:, : 2 * runs.shape[1] : 2], 12).float().mT @ runs.square_()
        # Votes by reference, class of its note, and class of the query's: then by their difference.
        owner = self.strips.owner.repeat_interleave(PIECE, 1)
        votes = alike.new_zeros(len(alike), 12, (self.strips.lengths.shape[1] + 1) * 12)
        votes.scatter_add_(2, (owner * 12 + theirs)[:, None, :-2].expand_as(by_class), by_class)
        classes = torch.arange(12, device=ours.device)
        ours_by_shift = ((classes[:, None] + classes) % 12)[:, None]  # [shift, 1, their class]
        votes = votes.unflatten(2, (-1, 12))
        votes = votes.gather(1, ours_by_shift.expand_as(votes)).sum(3)
        # Near ties go to the first, so that rounding and padding decide nothing.
        shift = (votes >= 0.9999 * votes.amax(1, keepdim=True) - 1e-10).byte().argmax(1)
        shifted = (theirs + shift.gather(1, owner)) % 12
        table = factor[:, (classes[:, None] - classes) % 12]  # [queries, our class, theirs]
        by_class = table.gather(2, shifted[:, None].expand(-1, 12, -1)).flatten(0, 1)
        return take(by_class, (ours + 12 * count_up(ours)[:, None]).view(-1)).view_as(alike)

    def follow(self, record: list[Tensor] | None = None) -> Tensor:
        """``[queries, references]``: the best total. ``record`` gets each note's states."""
        strips, cost = self.strips, self.cost
        owner, outside = strips.owner.repeat_interleave(PIECE, 1), _NEVER * ~self._is_note
        # Beginning at the reference's own start is free, and elsewhere it costs ``opening``.
        state = pad(outside - cost["opening"] * (strips.place > 1), (-1, 1), value=_NEVER)
        best = torch.zeros_like(pad(strips.lengths, (0, 1)), dtype=state.dtype) - cost["opening"]
        skips = torch.stack([cost["skip_two"], cost["skip"], torch.zeros_like(cost["skip"])], dim=1)
        # A query's padding has no weight, and must still not carry a state into the next reference.
        gains = (self.alike - cost["floor"][:, None]).mul_(self.weight[..., None])
        gains += outside[:, None]
        jump, wait = cost["jump"], cost["wait"]
        for gain in gains.unbind(1):
            before = pad(state, (MARGIN, -1), value=_NEVER).unfold(1, state.shape[1], 1)
            onward = (before - skips).amax(1).maximum((best - jump).gather(1, owner))
            state = (onward + gain).maximum(state - wait)
            peaks = state.view(len(state), -1, PIECE).amax(2)
            best = best.scatter_reduce(1, strips.owner, peaks, "amax")
            if record is not None:
                record.append(state)
        return best[:, :-1]

    def similarity(self, record: list[Tensor] | None = None) -> Tensor:
        """``[queries, references]``: 1 for the same notes, and about 0 for nothing in common."""
        variety = self.strips.variety / self._variety[:, None]
        return similarity_of(self.follow(record), self.weight.sum(1, True), variety, self.cost)


def costs_of(constants: Tensor) -> dict[str, Tensor]:
    """``COSTS`` by name, each ``[queries, 1]``."""
    return dict(zip(COSTS, constants[:, -len(COSTS) :, None].unbind(1), strict=True))


def feature_factors(constants: Tensor) -> Tensor:
    return constants[:, : len(LOCAL_FEATURES)] / STEPS


def error_factors(constants: Tensor) -> Tensor:
    """``[queries, 12]``: what a note counts for if its pitch is so many semitones off."""
    errors = constants[:, len(LOCAL_FEATURES) : -len(COSTS)]
    return 1 / (1 + torch.cat([torch.zeros_like(errors[:, :1]), errors, errors[:, :-1].flip(1)], 1))


def note_weights(features: Tensor, emphasis: Tensor) -> Tensor:
    """A note that is longer than those around it counts for more."""
    return torch.exp2((features[..., _LENGTH] / STEPS).clamp(-3, 3) * emphasis)


def similarity_of(
    total: Tensor, weight: Tensor, variety: Tensor, cost: dict[str, Tensor]
) -> Tensor:
    """The share of the most that the query could earn. ``variety`` is the reference's over its."""
    # A long reference holds more by chance.
    return total / (weight * (1 - cost["floor"])) * variety.clamp(min=1) ** -cost["excess"]


def _likeness(x: Tensor, x_inside: Tensor, y: Tensor, y_inside: Tensor) -> Tensor:
    """``1 / (1 + |x - y|^2)`` from one product. Padding is like nothing."""
    x_norm = x.square().sum(2, keepdim=True) + 1 + 1e6 * (x_inside[..., None] == 0)
    y_norm = y.square().sum(2, keepdim=True) + 1e6 * ~y_inside[..., None]
    left = torch.cat([-2 * x, x_norm, torch.ones_like(x_norm)], dim=2)
    return (left @ torch.cat([y, torch.ones_like(y_norm), y_norm], dim=2).mT).reciprocal_()


# Which notes the best cover matches.


_CLOSE = 1e-3  # totals are sums in float32


class Table(NamedTuple):
    """What following one query through one reference leaves behind."""

    states: NDArray[np.float32]  # [i, j]: the best total with the query's note i at note j
    alike: NDArray[np.float32]  # [i, j]
    weight: NDArray[np.float32]  # [i]
    cost: dict[str, float]


def backtrace(table: Table) -> tuple[Tensor, Tensor, Tensor]:
    """The notes of the query and of the reference that match, and their likeness."""
    i, j = np.array(_walk_back(table), np.int64).reshape(-1, 2).T
    return torch.from_numpy(i), torch.from_numpy(j), torch.from_numpy(table.alike[i, j])


def _walk_back(table: Table) -> list[tuple[int, int]]:
    states, cost, matches = table.states, table.cost, []
    best = np.maximum.accumulate(states.max(1))  # up to each note

    def best_before(end: int) -> tuple[int, int]:
        i = int(np.searchsorted(best, best[end - 1]))
        return i, int(states[i].argmax())

    def is_close(a: float, b: float) -> bool:
        return abs(a - b) < _CLOSE + 2e-7 * abs(a)

    i, j = best_before(len(states))
    while True:
        state = float(states[i, j])
        if i and is_close(float(states[i - 1, j]) - cost["wait"], state):
            i -= 1
            continue
        gain = (float(table.alike[i, j]) - cost["floor"]) * float(table.weight[i])
        if gain > 0:
            matches.append((i, j))
        if not i:
            break
        for step, price in ((1, 0), (2, cost["skip"]), (3, cost["skip_two"])):
            if j >= step and is_close(float(states[i - 1, j - step]) - price, state - gain):
                i, j = i - 1, j - step
                break
        else:
            if not is_close(float(best[i - 1]) - cost["jump"], state - gain):
                break  # the cover began here
            i, j = best_before(i)
    return matches[::-1]
