"""Query expansion: ranking also by likeness to a query's nearest references. It reads no labels."""

from collections.abc import Callable

from torch import Tensor

_CHAIN_COST = 0.005


def expand(
    similarity: Tensor, count: int, rows_of: Callable[[Tensor], Tensor], share: float = 1
) -> Tensor:
    """A chain through one of the ``count`` nearest references is as strong as its weaker link.

    A chain scores a little less than its first link, so the nearest reference stays first.

    Args:
        similarity: ``[queries, references]``.
        rows_of: From some references ``[n]`` to their own similarities ``[n, references]``.
        share: Of the weaker link, that a chain keeps.
    """
    if not count:
        return similarity
    links, nearest = similarity.topk(min(count, similarity.shape[1]))
    needed, place = nearest.unique(return_inverse=True)
    onward = rows_of(needed)
    for link, row in zip(links.T, place.T, strict=True):
        similarity = similarity.maximum(onward[row].minimum(link[:, None]) * share - _CHAIN_COST)
    return similarity
