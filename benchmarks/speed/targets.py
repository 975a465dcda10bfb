"""What some of the jobs must reach on 2 cores. A gain is over the commit given by ``--against``."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from benchmarks.speed.jobs import OURS, Outcome, Outcomes

_GRID = "Commands: evaluate, the paper's grid: large"
_HUM = "Python: Archive.search by a hum: large"
_LEAST, _MOST = "at least", "at most"


class Target(NamedTuple):
    """A figure and its bound. The figure is worked out from the outcomes of ``jobs``, by key."""

    text: str
    jobs: tuple[str, ...]
    figure: Callable[..., float | None]
    bound: str
    limit: float | None  # without one, the figure is only shown
    unit: str

    def measured(self, results: Mapping[str, Outcomes]) -> float | None:
        """The figure, or ``None`` if one of the runs that it needs has failed or was not made."""
        outcomes = [
            {name: one for name, one in results[key].items() if one.runs} for key in self.jobs
        ]
        return self.figure(*outcomes) if all(OURS in one for one in outcomes) else None

    def is_met(self, figure: float) -> bool:
        if self.limit is None:
            return True
        return figure >= self.limit if self.bound == _LEAST else figure <= self.limit


def _gain_over(peer: str | None, outcomes: Outcomes) -> float | None:
    """Over a peer, or else over the other side of a job that has no peers."""
    other: Outcome | None = outcomes.get(peer or next((n for n in outcomes if n != OURS), ""))
    return other.seconds / outcomes[OURS].seconds if other else None


def _faster(text: str, job: str, times: float | None, peer: str | None = None) -> Target:
    return Target(text, (job,), partial(_gain_over, peer), _LEAST, times, "times as fast")


def _within(text: str, job: str, milliseconds: float) -> Target:
    return Target(text, (job,), lambda o: 1000 * o[OURS].seconds, _MOST, milliseconds, "ms")


TARGETS = [
    _faster(
        "`evaluate model=alignment`, 2,927 melodies",
        "Commands: evaluate model=alignment: large",
        2.5,
    ),
    _faster("The first `search` of 18,000 **kern files", "Commands: search, the first: large", 3),
    _faster("`train` on that folder, when it is cached", "Commands: train, cached: large", 5),
    _faster("`discover` on it a second time", "Commands: discover, a second time: large", 5),
    _within(
        "Typed notes without octaves, on the page, among 7,000",
        "Routes: POST /api/search, typed without octaves: large",
        30,
    ),
    _within("A hum among 16,000", _HUM, 100),
    _faster("That hum's gain", _HUM, None),  # on a fast machine, any commit is within that time
    Target(
        "The paper's grid with its report, against `report=false`",
        ("Commands: evaluate, the paper's grid with its report: large", _GRID),
        lambda with_report, without: with_report[OURS].seconds / without[OURS].seconds,
        _MOST,
        1.4,
        "times as long",
    ),
    _faster("The grid as a whole process, against faiss's search alone", _GRID, 2.5, "faiss"),
    Target(
        "A search with 20,000 notes that has a long match",
        ("Commands: search with 20,000 notes: large",),
        lambda o: (peak := o[OURS].mebibytes) and peak * 2**20 / 1e9,
        _MOST,
        1,
        "GB",
    ),
    Target(
        "The cells that the grid gives to `cdist` with p=1, under the GPU's plan",
        ("Counts: the paper's grid: large",),
        lambda o: o[OURS].runs[0].answer["cells"] / 1e6,
        _MOST,
        50,
        "million",
    ),
    Target(
        "A training step of `learned` on MTC-ANN, under the GPU's plan",
        ("Counts: a training step of learned: large",),
        lambda o: o[OURS].runs[0].answer["operations"],
        _MOST,
        2000,
        "operations",
    ),
]
