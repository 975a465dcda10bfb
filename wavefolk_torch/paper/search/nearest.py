"""The fast search: pick candidates in the way that suits the device, measure them, and sort."""

from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.devices import full_precision
from wavefolk_torch.ops.ragged import Ragged, count_by, lexical_order, take
from wavefolk_torch.paper.search import kdtree, tiled
from wavefolk_torch.paper.search.distances import RESOLUTION, Metric
from wavefolk_torch.paper.search.holders import Holders
from wavefolk_torch.paper.search.plain import Neighbours
from wavefolk_torch.paper.search.rows import Rows


@full_precision()
def nearest(
    queries: Rows, references: Rows, metric: Metric, k: int, holders: Holders | None = None
) -> Neighbours:
    """The k nearest references of each query, each set among the references of its own set.

    With ``holders``, the queries are the references, and each gets enough neighbours to leave k
    copies whichever of its groups goes. Those may include rows of that group, and the row itself:
    a voter discounts its own group's copies.
    """
    sets = zip(queries.spans, references.spans, strict=True)
    pairs = sum((a.stop - a.start) * (b.stop - b.start) for a, b in sets)
    if loops := loops_for(__package__, queries.device, pairs):
        row, column, distance = kdtree.search(loops, queries, references, metric, k, holders)
    else:
        row, column, distance = tiled.search(queries, references, metric, k, holders)
    is_whole = queries.pieces.is_whole and references.pieces.is_whole
    order = lexical_order(row, distance / (1 if is_whole else RESOLUTION), column)
    columns = Ragged(take(column, order), count_by(row, len(queries)))
    return Neighbours(columns, take(distance, order))
