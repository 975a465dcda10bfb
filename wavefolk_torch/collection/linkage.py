"""Average linkage on a sparse graph, in which a pair without an edge counts as zero."""

import heapq
from collections.abc import Iterable, Sequence

_KNOWN = 8  # ties to so many members of a large group count as ties to all of it


def link(labels: Sequence[int], edges: Iterable[tuple[int, int, float]], cut: float) -> list[int]:
    """Each melody's group, named by a member. Groups join while their mean is over ``cut``.

    Melodies with the same label start as one group, and two labels never join. -1 is no label.
    """
    first: dict[int, int] = {}
    parent = [first.setdefault(label, i) if label >= 0 else i for i, label in enumerate(labels)]
    size, is_labelled = [0] * len(parent), [label >= 0 for label in labels]
    totals: list[dict[int, float]] = [{} for _ in parent]
    for group in parent:
        size[group] += 1
    for i, j, weight in edges:
        if (a := parent[i]) != (b := parent[j]):
            totals[a][b] = totals[b][a] = totals[a].get(b, 0) + weight

    def mean(a: int, b: int) -> float:
        if is_labelled[a] and is_labelled[b]:
            return 0
        return totals[a][b] / (min(size[a], size[b]) * min(max(size[a], size[b]), _KNOWN))

    heap = [
        (-m, a, b) for a, row in enumerate(totals) for b in row if a < b and (m := mean(a, b)) > cut
    ]
    heapq.heapify(heap)
    while heap:
        priority, a, b = heapq.heappop(heap)
        if b not in totals[a] or mean(a, b) != -priority:  # one of them has changed since
            continue
        a, b = (a, b) if size[a] >= size[b] else (b, a)
        parent[b], size[a], is_labelled[a] = a, size[a] + size[b], is_labelled[a] or is_labelled[b]
        for other, weight in totals[b].items():
            del totals[other][b]
            if other != a:
                totals[a][other] = totals[other][a] = totals[a].get(other, 0) + weight
        totals[b] = {}
        for other in totals[a]:
            if (m := mean(a, other)) > cut:
                heapq.heappush(heap, (-m, a, other))

    def root(i: int) -> int:
        while parent[i] != i:
            i = parent[i]
        return i

    return [root(i) for i in range(len(parent))]
