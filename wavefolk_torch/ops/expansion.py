"""Query expansion: ranking also by likeness to a query's nearest references. It reads no labels."""

from collections.abc import Callable

from torch import Tensor


def expand(
    similarity: Tensor, count: int, rows_of: Callable[[Tensor], Tensor], cost: float = 0.005
) -> Tensor:
    """Raise each similarity to that of the best chain through the ``count`` nearest references.

    A chain scores a little less than its weaker link, so the nearest reference stays first.

    Args:
        similarity: ``[queries, references]``.
        rows_of: From some references ``[n]`` to their own similarities ``[n, references]``.
        cost: What a chain loses against its weaker link.
    """
    if not count:
        return similarity
    links, nearest = similarity.topk(min(count, similarity.shape[1]))
    needed, place = nearest.unique(return_inverse=True)
    onward = rows_of(needed)
    for link, row in zip(links.T, place.T, strict=True):
        similarity = similarity.maximum(onward[row].minimum(link[:, None]) - cost)
    return similarity
