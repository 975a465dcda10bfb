"""How well passages of a reference cover a query, and which notes they match.

Two notes are alike by ``1 / (1 + |x - y|^2)`` over their weighted features. The runs of like notes
vote for a transposition, and under it a note counts less the further its pitch is off. Then the
query is followed note by note. The place in the reference moves on by one, skips a note or two at a
small cost, waits at a small cost, or jumps anywhere at a larger one.

``Cover`` does this with gradients, by which the weights and costs in ``constants.csv`` were fitted.
Its tables grow with the product of the two lengths, so a long query is taken in blocks of notes.
"""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from wavefolk_torch.matching.passages.features import (
    LOCAL_FEATURES,
    RHYTHM_FEATURES,
    STEPS,
    LocalFeatures,
)
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import CPU, full_precision
from wavefolk_torch.ops.ragged import count_up, take

PITCH_ERRORS = tuple(f"off_{semitones}" for semitones in range(1, 7))
COSTS = (
    "floor",  # the likeness at which a match earns nothing
    "wait",  # for a note of the query that matches none
    "skip",  # for passing over one note of the reference
    "skip_two",
    "jump",  # for going on anywhere in the reference
    "opening",  # for beginning elsewhere than at its start
    "emphasis",  # the power of a note's length that gives its weight
    "excess",  # the power by which a reference loses for being longer than the query
)
CONSTANTS = (*LOCAL_FEATURES, *PITCH_ERRORS, *COSTS)
# The table gives each constant for a whole, notated tune, and a factor for each other situation.
SITUATIONS = ("usual", "fragment", "free_time", "no_rhythm")

PIECE = 16  # cells; each reference takes up a whole number of pieces
MARGIN = 3  # cells before each reference, which no skip can cross

_NEVER = -1e4  # the total of a state that cannot be reached
_RUN = 3  # notes that vote together for a transposition
_FRAGMENT, _WHOLE = 20, 44  # notes; between them, a query is partly either
_LENGTH = LOCAL_FEATURES.index("length")
_NEEDS_RHYTHM = [name in (*RHYTHM_FEATURES, "emphasis") for name in CONSTANTS]


@dataclass(frozen=True)
class Strips:
    """Each query's references, end to end in one row of cells, so that a long one pads no other."""

    note: Tensor  # [queries, cells]: each cell's note in the references' features, or 0 for none
    place: Tensor  # [queries, cells]: that note's place in its melody, or negative for none
    owner: Tensor  # [queries, pieces]: which of the query's references; spare pieces have one more
    lengths: Tensor  # [queries, references]
    variety: Tensor  # [queries, references], as in ``LocalFeatures``

    @classmethod
    def of(cls, references: LocalFeatures, chosen: Tensor, notes: Tensor | None = None) -> "Strips":
        """Lay out the ``chosen`` ``[queries, references]``, with at most ``notes`` of each."""
        starts, lengths = references.rows.starts[chosen], references.rows.lengths[chosen]
        lengths = lengths if notes is None else lengths.minimum(notes)
        ends = ((lengths + MARGIN + PIECE - 1) // PIECE).cumsum(1)  # in pieces
        piece = torch.arange(int(ends[:, -1].max()), device=ends.device).repeat(len(ends), 1)
        owner = torch.searchsorted(ends, piece, right=True)
        owners_first_piece = pad(ends, (1, 0)).gather(1, owner)
        first_place = (piece - owners_first_piece) * PIECE - MARGIN
        place = first_place[..., None] + torch.arange(PIECE, device=ends.device)
        start, length = (pad(x, (0, 1)).gather(1, owner)[..., None] for x in (starts, lengths))
        place = place.masked_fill(place >= length, -1)
        return cls(
            note=((start + place) * (place >= 0)).flatten(1),
            place=place.flatten(1),
            owner=owner,
            lengths=lengths,
            variety=references.variety[chosen].minimum(lengths.float()),
        )


def blocks_of(notes: int, width: int, budget: int) -> list[slice]:
    """Cut a query's notes into blocks whose tables of this ``width`` have about ``budget`` cells.

    A block has at least the square root of the notes, since a backtrace keeps one row for each
    block. Its size is even, so that every other note of a block is every other note of the query.
    """
    size = max(budget // width, math.isqrt(notes), _RUN)
    size += size % 2
    return [slice(start, start + size) for start in range(0, notes, size)]


def with_whole_runs(block: slice) -> slice:
    """Add the notes that end the last run which votes in a block."""
    last_run = block.stop - 2  # runs begin at every other note, and a block's size is even
    return slice(block.start, last_run + _RUN)


class Front(NamedTuple):
    """All that the recurrence knows after some notes of the queries."""

    state: Tensor  # [queries, cells]
    best: Tensor  # [queries, references + 1]; the last is for the spare pieces


class Cover:
    """Some queries, each against the references of its strip.

    Args:
        constants: ``[queries, CONSTANTS]``, from ``constants_for``.
        blocks: Those of ``blocks_of``. By default all notes are one block.

    Attributes:
        weight: ``[queries, notes]``. A match earns its likeness less the floor, times this.
    """

    @full_precision()
    def __init__(
        self,
        queries: LocalFeatures,
        references: LocalFeatures,
        strips: Strips,
        constants: Tensor,
        blocks: Sequence[slice] = (),
    ) -> None:
        self.strips, self.cost = strips, costs_of(constants)
        self._query_variety, self._is_note = queries.variety, strips.place >= 0
        self._owner = strips.owner.repeat_interleave(PIECE, 1)  # [queries, cells]
        self._outside = _NEVER * ~self._is_note
        notes = strips.note.view(-1)
        x = queries.rows.padded(0, _RUN).float()  # [queries, notes, features]
        y = take(references.rows.values, notes).view(*strips.note.shape, -1).float()
        in_query = queries.rows.like(torch.ones_like(queries.pitch)).padded(0, _RUN)
        self.weight = in_query * note_weights(x, self.cost["emphasis"])
        self.blocks = blocks or [slice(0, x.shape[1])]

        factors = feature_factors(constants)[:, None]
        self._x, self._y = _distance_factors(x * factors, in_query, y * factors, self._is_note)
        self._query_class = queries.rows.like(queries.pitch).padded(0, _RUN).long() % 12
        cell_class = (take(references.pitch, notes) % 12).long().view_as(strips.note)
        self._whole: Tensor | None = None
        if len(self.blocks) == 1:  # then the vote and the cover share one table
            self._whole = self._likeness(slice(None))
        shift = self._transposition(cell_class)
        self._in_tune = _in_tune((cell_class + shift) % 12, constants)

    def similarity(self) -> Tensor:
        """Give ``[queries, references]``: 1 for the same notes, about 0 for nothing in common."""
        variety = self.strips.variety / self._query_variety[:, None]
        return similarity_of(self.follow(), self.weight.sum(1, keepdim=True), variety, self.cost)

    def follow(self) -> Tensor:
        """Give the best totals ``[queries, references]``."""
        front = self.start()
        for block in self.blocks:
            front = self.advance(front, block, self.alike(block))
        return front.best[:, :-1]

    def alike(self, block: slice) -> Tensor:
        """Give ``[queries, notes, cells]``: the likeness of two notes from 0 to 1, in one key."""
        classes = self._query_class[:, block]
        query_and_class = 12 * count_up(classes)[:, None] + classes
        in_tune = take(self._in_tune.flatten(0, 1), query_and_class.view(-1))
        return self._likeness(block) * in_tune.view(*classes.shape, -1)

    def start(self) -> Front:
        """Begin at the reference's own start for free, and elsewhere at the cost ``opening``."""
        strips, opening = self.strips, self.cost["opening"]
        state = pad(self._outside - opening * (strips.place > 1), (-1, 1), value=_NEVER)
        best = torch.zeros_like(pad(strips.lengths, (0, 1)), dtype=state.dtype) - opening
        return Front(state, best)

    def advance(
        self, front: Front, block: slice, alike: Tensor, record: list[Tensor] | None = None
    ) -> Front:
        """Go on through a block, by this recurrence over its notes ``i``::

            onward      = max(state[i - 1, j - 1], state[i - 1, j - 2] - skip,
                              state[i - 1, j - 3] - skip_two, best - jump)
            state[i, j] = max(onward + gain[i, j], state[i - 1, j] - wait)
            best        = max(best, state[i, any j])

        Each note's states, ``[queries, cells]``, are appended to ``record``.
        """
        (state, best), cost = front, self.cost
        skips = torch.stack([cost["skip_two"], cost["skip"], torch.zeros_like(cost["skip"])], dim=1)
        # A query's padding has no weight, and must still not carry a state into the next reference.
        gains = (alike - cost["floor"][:, None]).mul_(self.weight[:, block, None])
        gains += self._outside[:, None]
        jump, wait = cost["jump"], cost["wait"]
        for gain in gains.unbind(1):
            # [queries, 3, cells]: the states at j - 3, j - 2 and j - 1
            before = pad(state, (MARGIN, -1), value=_NEVER).unfold(1, state.shape[1], 1)
            onward = (before - skips).amax(1).maximum((best - jump).gather(1, self._owner))
            state = (onward + gain).maximum(state - wait)
            best_of_piece = state.view(len(state), -1, PIECE).amax(2)
            best = best.scatter_reduce(1, self.strips.owner, best_of_piece, "amax")
            if record is not None:
                record.append(state)
        return Front(state, best)

    @full_precision()
    def _likeness(self, notes: slice) -> Tensor:
        """Give ``1 / (1 + |x - y|^2)`` as ``[queries, notes, cells]``, whatever the key."""
        if self._whole is not None:
            return self._whole[:, notes]
        return (self._x[:, notes] @ self._y.mT).reciprocal_()

    def _runs(self, block: slice) -> Tensor:
        """Sum the likeness of a block's runs of notes, as ``[queries, query's class, cells]``."""
        notes = with_whole_runs(block)
        alike = self._likeness(notes).detach()
        # Every other run of three notes is enough, since the runs overlap.
        runs = (alike[:, :-2:2, :-2] * alike[:, 1:-1:2, 1:-1]).mul_(alike[:, 2::2, 2:])
        first_class = self._query_class[:, notes][:, :-2:2]
        return one_hot(first_class, 12).float().mT @ runs.square_()

    def _transposition(self, cell_class: Tensor) -> Tensor:
        """Give ``[queries, cells]``: the semitones by which each cell's reference is moved up."""
        by_cell = self._runs(self.blocks[0])
        for block in self.blocks[1:]:
            by_cell += self._runs(block)

        owner_and_class = (self._owner * 12 + cell_class)[:, None, :-2].expand_as(by_cell)
        votes = by_cell.new_zeros(len(by_cell), 12, (self.strips.lengths.shape[1] + 1) * 12)
        votes.scatter_add_(2, owner_and_class, by_cell)
        votes = votes.unflatten(2, (-1, 12))  # [queries, query's class, references, their class]

        classes = torch.arange(12, device=votes.device)
        shifted = ((classes[:, None] + classes) % 12)[:, None]  # [shift, 1, reference's class]
        votes = votes.gather(1, shifted.expand_as(votes)).sum(3)  # [queries, shift, references]
        # Near ties go to the first, so that rounding and padding decide nothing.
        is_leading = votes >= 0.9999 * votes.amax(1, keepdim=True) - 1e-10
        return is_leading.byte().argmax(1).gather(1, self._owner)


def _distance_factors(
    x: Tensor, x_inside: Tensor, y: Tensor, y_inside: Tensor
) -> tuple[Tensor, Tensor]:
    """Make two matrices whose product is ``1 + |x - y|^2``. Padding is far from everything."""
    x_norm = x.square().sum(2, keepdim=True) + 1 + 1e6 * (x_inside[..., None] == 0)
    y_norm = y.square().sum(2, keepdim=True) + 1e6 * ~y_inside[..., None]
    left = torch.cat([-2 * x, x_norm, torch.ones_like(x_norm)], dim=2)
    right = torch.cat([y, torch.ones_like(y_norm), y_norm], dim=2)
    return left, right


def _in_tune(cell_class: Tensor, constants: Tensor) -> Tensor:
    """Give ``[queries, 12, cells]``: 1 where a pitch class is the cell's, and less elsewhere."""
    classes = torch.arange(12, device=cell_class.device)
    by_classes = error_factors(constants)[:, (classes[:, None] - classes) % 12]  # [queries, 12, 12]
    return by_classes.gather(2, cell_class[:, None].expand(-1, 12, -1))


def note_weights(features: Tensor, emphasis: Tensor) -> Tensor:
    """Weigh a note more if it is longer than those around it."""
    return torch.exp2((features[..., _LENGTH] / STEPS).clamp(-3, 3) * emphasis)


def similarity_of(
    total: Tensor, weight: Tensor, variety: Tensor, cost: dict[str, Tensor]
) -> Tensor:
    """Turn a total into a share of the most that a query of this ``weight`` could earn.

    ``variety`` is the reference's over the query's. A long reference holds more by chance.
    """
    return total / (weight * (1 - cost["floor"])) * variety.clamp(min=1) ** -cost["excess"]


# The constants, which depend on what kind of query it is.


@cache
def fitted_table() -> Tensor:
    """Read the logarithms ``[SITUATIONS, CONSTANTS]`` that ``benchmarks.fit_passages`` fitted."""
    text = (files("wavefolk_torch.matching.passages") / "constants.csv").read_text("utf-8")
    rows = {row["constant"]: row for row in csv.DictReader(text.splitlines())}
    values = [[float(rows[name][situation]) for name in CONSTANTS] for situation in SITUATIONS]
    return torch.tensor(values, device=CPU, dtype=torch.float32).log()


def situation_of(query: Melody, with_rhythm: bool) -> list[float]:
    """Say how far each of ``SITUATIONS`` holds for a query, from 0 to 1."""
    fragment = min(max((_WHOLE - len(query)) / (_WHOLE - _FRAGMENT), 0), 1)
    return [1, fragment, with_rhythm and query.is_in_free_time, not with_rhythm]


def constants_for(
    situations: Sequence[Sequence[float]], table: Tensor, from_start: bool = False
) -> Tensor:
    """Give ``[queries, CONSTANTS]``. ``from_start`` makes it dear to begin inside a reference."""
    shares = table.new_tensor(situations)
    constants = (shares[:, :, None] * table).sum(1).exp()
    if from_start:
        constants[:, CONSTANTS.index("opening")] = 3 * constants[:, CONSTANTS.index("jump")]
    has_no_rhythm = shares[:, SITUATIONS.index("no_rhythm"), None]
    return constants * (1 - has_no_rhythm * table.new_tensor(_NEEDS_RHYTHM))


def costs_of(constants: Tensor) -> dict[str, Tensor]:
    """Give the ``COSTS`` by name, each ``[queries, 1]``."""
    return dict(zip(COSTS, constants[:, -len(COSTS) :, None].unbind(1), strict=True))


def feature_factors(constants: Tensor) -> Tensor:
    """Give ``[queries, LOCAL_FEATURES]``: the factor for each feature as it is stored."""
    return constants[:, : len(LOCAL_FEATURES)] / STEPS


def error_factors(constants: Tensor) -> Tensor:
    """Give ``[queries, 12]``: what a note counts for if its pitch is so many semitones off."""
    up_to_six = constants[:, len(LOCAL_FEATURES) : -len(COSTS)]
    none, beyond_six = torch.zeros_like(up_to_six[:, :1]), up_to_six[:, :-1].flip(1)
    return 1 / (1 + torch.cat([none, up_to_six, beyond_six], dim=1))
