"""Runs a job on all sides in turn, so that a busy spell hits them all."""

import time
from collections.abc import Sequence
from contextlib import suppress

from benchmarks.speed.jobs import Attempt, FailedError, Job, LackingError, Outcome, Outcomes, Run
from benchmarks.speed.sides import Side

_TURN = 0.1  # seconds for which a side repeats a quick job before the next has its turn
_ENOUGH_SECONDS, _ENOUGH_RUNS = 0.2, 9  # a job without a number of runs goes on until either
_SLOW = 0.5  # seconds
_SHORTEST_COMPILING = 0.2  # seconds


def measure(job: Job, sides: Sequence[Side], rounds: int = 1) -> Outcomes:
    """Run a job on each side, and its peers beside the first. A side that lacks it is left out."""
    ours, *_ = sides
    contenders = {side.name: (job.attempt, side) for side in (sides if job.is_compared else [ours])}
    contenders |= {name: (attempt, ours) for name, attempt in job.peers.items()}
    outcomes = {name: Outcome() for name in contenders}
    while waiting := [name for name in outcomes if _needs_more(job, outcomes[name], rounds)]:
        for name in waiting:
            outcome, began = outcomes[name], time.monotonic()
            try:
                while _needs_more(job, outcome, rounds) and time.monotonic() < began + _TURN:
                    outcome.runs.append(_warm_run(*contenders[name], len(outcome.runs)))
            except (FailedError, OSError) as error:
                outcomes[name] = Outcome(error=str(error))
                if isinstance(error, LackingError) and name != ours.name:
                    del outcomes[name]
    return outcomes


def warm_up(job: Job, sides: Sequence[Side]) -> None:
    """Run a job once on each side, untimed, for what it imports and loads."""
    for side in sides if job.is_compared else sides[:1]:
        with suppress(FailedError, OSError):  # a timed job reports its own failure
            job.attempt(side, 0)


def _needs_more(job: Job, outcome: Outcome, rounds: int) -> bool:
    done = len(outcome.runs)
    if outcome.error is not None:
        return False
    if job.runs:
        return done < max(job.runs, rounds)
    # A first run also imports and loads. For a slow, large job, the small one has done that.
    least = 1 if job.size == "large" and sum(outcome.times) > _SLOW else 2
    is_quick = sum(outcome.times) < _ENOUGH_SECONDS
    return done < max(least, rounds) or (is_quick and done < _ENOUGH_RUNS)


def _warm_run(attempt: Attempt, side: Side, number: int) -> Run:
    """A run in which numba had to compile does not count, and is made again."""
    began = time.time()
    run = attempt(side, number)
    if run.seconds > _SHORTEST_COMPILING and side.has_compiled_since(began):
        return attempt(side, number)
    return run
