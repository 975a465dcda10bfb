"""What a job is, and what comes of running it."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from benchmarks.speed.sides import Side

SIZES = ("small", "large")
OURS = "now"  # the name of the side that is the working tree


class FailedError(Exception):
    """A run has failed, and so has no time."""


class LackingError(FailedError):
    """This version has no such command, call or route."""


class Run(NamedTuple):
    seconds: float
    answer: Any = None  # plain data, on which both sides must agree, or None
    mebibytes: int | None = None  # the peak memory of a command's largest process


Attempt = Callable[["Side", int], Run]  # it is given the number of the run, counted from 0


@dataclass(frozen=True)
class Job:
    """One piece of work on one input.

    Attributes:
        group: The table that it is in.
        given: The input, in words.
        runs: How often it runs on each side. By default, a quick job runs more often.
        peers: The same work by other programs, which run beside our side.
        is_compared: Whether the earlier commit does it too.
    """

    group: str
    name: str
    size: str
    given: str
    attempt: Attempt
    runs: int | None = None
    peers: Mapping[str, Attempt] = field(default_factory=dict)
    is_compared: bool = True

    @property
    def key(self) -> str:
        return f"{self.group}: {self.name}: {self.size}"


@dataclass
class Outcome:
    """All runs of one job by one side or peer."""

    runs: list[Run] = field(default_factory=list)
    error: str | None = None

    @property
    def times(self) -> list[float]:
        return [run.seconds for run in self.runs]

    @property
    def seconds(self) -> float:
        """The median, or of two the lesser, since a first run also imports and loads."""
        return statistics.median_low(self.times)

    @property
    def mebibytes(self) -> int | None:
        return max((run.mebibytes for run in self.runs if run.mebibytes), default=None)


Outcomes = dict[str, Outcome]  # of one job, by the name of the side or peer
