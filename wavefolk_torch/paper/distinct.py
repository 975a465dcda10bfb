"""Equal segments once, and distances without padding: the second and third shortcuts.

Equal segments are merged into one *row* of ``DistinctSegments``, and ``Copies`` counts how many
segments of each family, melody or group a row stands for.

A row is stored in *pieces* of 16 samples, and a pair is compared over the pieces of the longer one.
Euclidean distances stay squared, which keeps their order and keeps whole numbers whole.

A row's *sketch* holds its sum over each block of four samples. By the triangle inequality, two
sketches are never further apart than their rows, which gives a lower bound. A contour seldom turns
within a block, so they are not much closer either. Past the end of the shorter row, the distance
is just the norm of what is left of the longer one: its *tail*.
"""

from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from wavefolk_torch.ops.plans import plan_for
from wavefolk_torch.ops.ragged import (
    Ragged,
    batches,
    count_by,
    count_up,
    in_parts,
    run_starts,
    spans,
    starts_of,
    sum_by,
    take,
    where,
)
from wavefolk_torch.paper.method import Metric

PIECE, BLOCK = 16, 4  # samples
BLOCKS = PIECE // BLOCK  # in a piece
RESOLUTION = 2.0**-24  # distances are rounded to this, so that equal ones compare equal

# From the distance between two sketches to a bound on that between their rows.
SKETCH_SCALE: dict[Metric, float] = {"cityblock": 1, "euclidean": 1 / BLOCK}

_POWER: dict[Metric, int] = {"cityblock": 1, "euclidean": 2}
_MAX_SKETCHED = 16  # pieces
_ROUNDING = 2.0**-14  # relative; more than float32 can lose in a sum over a sketch


class DistinctSegments:
    """A row for each distinct segment of each set. Within a set, the shortest come first.

    Args:
        vectors: The segments, in float64.
        set_of: ``[segments]``, the set of each, from 0 to ``sets - 1``.
        device: Where lower bounds are computed, in float32. All else lies beside ``vectors``.

    Attributes:
        row_of: ``[segments]``, the row that stands for each segment.
        digest: ``[rows]``, a hash of the values.
        set_of: ``[rows]``, the set of each row.
        spans: The rows of each set.
        pieces: ``[pieces, 16]``, the values. A piece of zeros follows each row.
        first_piece: ``[rows]``, where each row begins in ``pieces``.
        piece_count: ``[rows]``, how many pieces it has, without that of zeros.
        is_whole: Whether all values are whole numbers.
        trees: A place for each set's k-d tree, so that it is built once.
    """

    def __init__(self, vectors: Ragged, set_of: Tensor, sets: int, device: torch.device) -> None:
        rows, self.row_of, self.digest, self.set_of = merge_equal(vectors, set_of)
        sizes = count_by(self.set_of, sets).tolist()
        self.spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.device = device
        self.is_whole = not bool(rows.values.frac().any())

        self.piece_count = (rows.lengths + (PIECE - 1)) // PIECE
        self.first_piece = starts_of(self.piece_count + 1)
        self.pieces = rows.values.new_zeros(int(self.piece_count.sum()) + len(rows), PIECE)
        samples_used = torch.full_like(count_up(self.pieces), PIECE)
        zeros = self.first_piece + self.piece_count
        samples_used[zeros - 1], samples_used[zeros] = (rows.lengths - 1) % PIECE + 1, 0
        self.pieces.masked_scatter_(count_up(self.pieces.T) < samples_used[:, None], rows.values)

        self.trees: dict[int, Any] = {}
        self._piece_norms: dict[Metric, Tensor] = {}
        self._tails: dict[Metric, Tensor] = {}

    def __len__(self) -> int:
        return len(self.piece_count)

    def padded(self, rows: Tensor, pieces: int) -> Tensor:
        """Pad some rows with zeros to a number of pieces, as ``[rows, 1, samples]``."""
        return take(self.pieces, self._leading_pieces(rows, pieces)).view(len(rows), 1, -1)

    def _leading_pieces(self, rows: Tensor, pieces: int) -> Tensor:
        """List ``[rows * pieces]`` each row's first pieces, filled up with its piece of zeros."""
        first = take(self.first_piece, rows)
        if pieces == 1:  # as for most segments
            return first
        piece = torch.arange(pieces, device=rows.device)
        return piece.minimum(take(self.piece_count, rows)[:, None]).add_(first[:, None]).view(-1)

    def _sketched_pieces(self) -> Tensor:
        return self._leading_pieces(count_up(self.piece_count), _MAX_SKETCHED)

    @cached_property
    def pieces_float32(self) -> Tensor:
        """The pieces in single precision, which is enough for picking candidates."""
        return self.pieces.float()

    @cached_property
    def sketch(self) -> Tensor:
        """The sums ``[rows, blocks]`` over each block of the first 256 samples."""
        pieces = self.pieces_float32
        sums = (pieces.view(-1, BLOCK) @ pieces.new_ones(BLOCK)).view(-1, BLOCKS)
        return take(sums, self._sketched_pieces()).view(len(self), -1).to(self.device)

    def piece_norms(self, metric: Metric) -> Tensor:
        """Give the norm ``[pieces]`` of each piece, in float32, squared if Euclidean."""
        if metric not in self._piece_norms:
            pieces = self.pieces_float32
            terms = pieces.abs() if metric == "cityblock" else pieces.square()
            self._piece_norms[metric] = terms.sum(1)
        return self._piece_norms[metric]

    def tails(self, metric: Metric) -> Tensor:
        """Give the norm ``[rows, pieces + 1]`` from each sketched piece on, squared if Euclidean.

        The first column is the whole norm. The last is 0, for queries that outlast their sketch.
        """
        if metric not in self._tails:
            of_piece = self.piece_norms(metric).double()
            norm = Ragged(of_piece, self.piece_count + 1).sum(of_piece)
            passed = take(of_piece, self._sketched_pieces()).view(len(self), -1).cumsum_(1)[:, :-1]
            tails = of_piece.new_zeros(len(self), _MAX_SKETCHED + 1, dtype=torch.float32)
            tails[:, 0], tails[:, 1:-1] = norm, passed.neg_().add_(norm[:, None])
            self._tails[metric] = tails.to(self.device)
        return self._tails[metric]

    def with_room(self, limit: Tensor, rows: Tensor, metric: Metric) -> Tensor:
        """Widen a limit on the distances of ``rows`` by what float32 may add to their bounds.

        This assumes that a bound errs by a small share of the norms of its two segments. The other
        segment's norm is not needed: within the limit, it is at most twice ``limit + norm``.
        """
        limit = limit.float().to(self.device)
        norm = self.tails(metric)[rows.to(self.device), 0]
        return limit + _ROUNDING * (limit + norm) + 1e-6


def merge_equal(vectors: Ragged, set_of: Tensor) -> tuple[Ragged, Tensor, Tensor, Tensor]:
    """Merge the equal segments of each set, by a 64-bit hash to which trailing zeros add nothing.

    Returns:
        The rows, in an order that only their values decide; the row of each segment; and the hash
        and the set of each row.
    """
    longest = int(vectors.lengths.max())
    weights = scramble(torch.arange(1, longest + 1, device=set_of.device)) | 1
    digests, by_digest = in_parts(partial(_digest, weights=weights), vectors).sort(stable=True)

    # Each run of one hash in one set is a row, as long as its shortest segment.
    is_new = run_starts(digests, take(set_of, by_digest))
    first, run = where(is_new), is_new.cumsum(0) - 1
    example = take(by_digest, first)
    lengths = torch.empty_like(first).scatter_reduce_(
        0, run, take(vectors.lengths, by_digest), "amin", include_self=False
    )

    # Put the rows in order of set and length, and copy their values.
    order = lengths.add(take(set_of, example), alpha=longest).argsort(stable=True)
    first, example, lengths = take(first, order), take(example, order), take(lengths, order)
    starts = take(vectors.starts, example)
    parts = batches(lengths, plan_for(set_of.device).signal_samples)
    values = [take(vectors.values, spans(starts[some], lengths[some])[1]) for some in parts]

    row_of_run = torch.empty_like(order).scatter_(0, order, count_up(order))
    row_of = torch.empty_like(run).scatter_(0, by_digest, take(row_of_run, run))
    return Ragged(torch.cat(values), lengths), row_of, take(digests, first), take(set_of, example)


def _digest(vectors: Ragged, weights: Tensor) -> Tensor:
    """Hash each segment as a weighted sum of its values, which wraps around in int64."""
    terms = (vectors.values * (2**32 + 15)).round_().long().mul_(take(weights, vectors.position))
    running = take(terms.cumsum_(0), vectors.starts + vectors.lengths - 1)
    return running.diff(prepend=running.new_zeros(1))


def scramble(keys: Tensor) -> Tensor:
    """Mix int64 keys into random-looking ones, alike on every device (SplitMix64)."""
    keys = keys * -7046029254386353131
    for shift, multiplier in ((30, -4658895280553007687), (27, -7723592293110705685), (31, 1)):
        keys.bitwise_xor_((keys >> shift).bitwise_and_((1 << 64 - shift) - 1)).mul_(multiplier)
    return keys


class Copies:
    """How many copies of each row bear each label: a sparse table, with an *entry* for each pair.

    The labels are families for a vote, melodies for a ranking, and groups for a search that leaves
    groups out. ``labels`` and ``groups`` are ``[segments]``. With ``groups``, each entry is counted
    in each group too, so that a segment can discount the copies in its own.

    Attributes:
        labels: For each row, the labels of its entries.
        row: ``[entries]``, the row of each entry.
        count: ``[entries]``, its copies.
        by_group: The pairs that occur, as ``group * entries + entry``, and the copies of each.
    """

    def __init__(
        self, distinct: DistinctSegments, labels: Tensor, groups: Tensor | None = None
    ) -> None:
        self.n_labels, self.n_segments, self.groups = int(labels.max()) + 1, len(labels), groups
        keys = distinct.row_of * self.n_labels + labels
        if groups is None:
            self._keys, self.count = keys.unique(return_counts=True)
            self.by_group = self.count[:0], self.count[:0]
        else:
            self._keys, entry, self.count = keys.unique(return_inverse=True, return_counts=True)
            self.by_group = (groups * len(self.count) + entry).unique(return_counts=True)
        self.row = self._keys // self.n_labels
        self.labels = Ragged(self._keys % self.n_labels, count_by(self.row, len(distinct)))
        self._set_of, self._sets = distinct.set_of, len(distinct.spans)

    @cached_property
    def entries_by_label(self) -> Ragged:
        """The entries of each label in each set, at the index ``set * n_labels + label``."""
        key = take(self._set_of * self.n_labels, self.row) + self.labels.values
        return Ragged(key.argsort(), count_by(key, self._sets * self.n_labels))

    def in_group(self, entries: Tensor, groups: Tensor) -> Tensor:
        """Count the copies of ``entries[i]`` that lie in ``groups[i]``."""
        keys, counts = self.by_group
        wanted = groups * len(self.count) + entries
        place = torch.searchsorted(keys, wanted).clamp_(max=len(keys) - 1)
        return take(counts, place) * (take(keys, place) == wanted)

    @cached_property
    def total(self) -> Tensor:
        """The copies ``[rows]`` of each row, of any label."""
        return sum_by(self.row, self.count, len(self.labels))

    @cached_property
    def spare(self) -> Tensor:
        """The copies ``[rows]`` that are left, whichever one label is taken out."""
        most = torch.zeros_like(self.total).scatter_reduce_(0, self.row, self.count, "amax")
        return self.total - most

    @cached_property
    def sole_label(self) -> Tensor:
        """The label ``[rows]`` that all copies of a row bear, or -1 if they bear several."""
        label = torch.zeros_like(self.total).scatter_(0, self.row, self.labels.values)
        return label.masked_fill_(self.spare > 0, -1)

    def sure_to_remain(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Count the copies of ``columns`` ``[rows, n]`` that outlast any one label of ``rows``."""
        label = self.sole_label[columns]
        key = rows[:, None] * self.n_labels + label
        place = torch.searchsorted(self._keys, key).clamp_(max=len(self._keys) - 1)
        is_at_risk = (self._keys[place] == key) | (label < 0)
        return torch.where(is_at_risk, self.spare[columns], self.total[columns])


def pair_distances(
    left: DistinctSegments, rows: Tensor, right: DistinctSegments, columns: Tensor, metric: Metric
) -> Tensor:
    """Measure from each row ``rows[i]`` of ``left`` to the row ``columns[i]`` of ``right``."""
    plan, distances = plan_for(rows.device), left.pieces.new_empty(len(rows))
    # Pairs of about one length are measured together.
    longer = take(left.piece_count, rows).maximum(take(right.piece_count, columns))
    classes = torch.searchsorted(longer.new_tensor(plan.length_classes), longer)
    sizes = count_by(classes, len(plan.length_classes)).tolist()
    order = classes.byte().argsort(stable=True)
    for pieces, size, end in zip(plan.length_classes, sizes, accumulate(sizes), strict=True):
        step = max(plan.pair_pieces // pieces, 1)
        for start in range(end - size, end, step):
            pairs = order[start : min(start + step, end)]
            a = left.padded(take(rows, pairs), pieces)
            b = right.padded(take(columns, pairs), pieces)
            # Term by term, since the faster form with a matrix product loses digits.
            measured = torch.cdist(a, b, _POWER[metric], "donot_use_mm_for_euclid_dist")
            distances.index_copy_(0, pairs, measured.view(-1))
    unit = resolution(left, right)
    return distances.pow(_POWER[metric]).div_(unit).round_().mul_(unit)


def resolution(left: DistinctSegments, right: DistinctSegments) -> float:
    """Give the unit of which all distances between two sides are whole multiples."""
    return 1 if left.is_whole and right.is_whole else RESOLUTION


def may_be_within(
    limit: Tensor,
    left: DistinctSegments,
    rows: Tensor,
    right: DistinctSegments,
    columns: Tensor,
    metric: Metric,
) -> Tensor:
    """List the pairs that neither their norms nor their sketches put beyond their ``limit``."""
    reach, power, host = left.with_room(limit, rows, metric), _POWER[metric], rows.device
    rows, columns = rows.to(left.device), columns.to(left.device)
    left_norm = take(left.tails(metric)[:, 0] ** (1 / power), rows)
    right_norm = take(right.tails(metric)[:, 0] ** (1 / power), columns)
    near = where(left_norm.sub_(right_norm).abs_().pow_(power) <= reach)
    rows, columns = take(rows, near), take(columns, near)
    difference = take(left.sketch, rows).sub_(take(right.sketch, columns))
    bounds = difference.abs_().pow_(power).sum(1) * SKETCH_SCALE[metric]
    return near[bounds <= take(reach, near)].to(host)
