"""Time every command, Python call and route, and print Markdown tables.

The jobs that failed, or whose answers differ between the sides, are named on standard error.
The status is 1 if any failed.
"""

import argparse
import os
import platform
import re
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_path

from benchmarks.speed import calls, commands, counts, routes, table
from benchmarks.speed.jobs import OURS, Job, Outcome, Outcomes
from benchmarks.speed.runner import measure, warm_up
from benchmarks.speed.sides import ROOT, Side, unpacked
from benchmarks.speed.targets import TARGETS


def all_jobs() -> list[Job]:
    return [*commands.jobs(), *calls.jobs(), *routes.jobs(), *counts.jobs()]


def label_of(job: Job) -> str:
    """What ``--list`` prints and ``--only`` searches."""
    return job.key + " (target)" * any(job.key in target.jobs for target in TARGETS)


def small_one_before(job: Job) -> Job | None:
    """The job that has done a large one's importing. A route has none: its server is new."""
    if job.size == "small" or job.group == routes.GROUP:
        return None
    key = replace(job, size="small").key
    return next((other for other in all_jobs() if other.key == key), None)


def run_all(jobs: Sequence[Job], sides: Sequence[Side], args: argparse.Namespace) -> bool:
    """Print each row as soon as it is known, and say whether all jobs could be done."""
    about = (
        f"{platform.system()} on {platform.machine()}, {args.threads or 'all'} of {os.cpu_count()} "
        f"cores, Python {platform.python_version()}, torch {version('torch')}"
    )
    print(about)
    results: dict[str, Outcomes] = {}
    walls: dict[str, float] = {}
    group = None
    for job in jobs:
        began = time.perf_counter()
        if (small := small_one_before(job)) and small.key not in results:
            warm_up(small, sides)
        outcomes = results[job.key] = measure(job, sides, args.rounds)
        walls[job.key] = time.perf_counter() - began
        table.save(args.json, about, results, walls)
        row = table.row_of(job, outcomes, args.against)
        if job.group != group:
            table.print_head(group := job.group, row)
        table.print_cells(row.values())
    if rows := table.target_rows(results):
        table.print_head("Targets", rows[0])
        for row in rows:
            table.print_cells(row.values())
    print(f"\nThis took {sum(walls.values()) / 60:.1f} minutes. Each run is in {args.json}")
    return report_faults(results, args.against)


def report_faults(results: Mapping[str, Outcomes], against: str) -> bool:
    """Other answers are no failure, since a commit may lack a mended reader or a new order."""
    all_done = True
    for key, outcomes in results.items():
        if table.agreement(outcomes[OURS], outcomes.get(against, Outcome())) == "NO":
            print(f"{key}: the answers differ", file=sys.stderr)
        for name, outcome in outcomes.items():
            if outcome.error is not None:
                print(f"{key}: {name} failed: {outcome.error}", file=sys.stderr)
                all_done = False
    return all_done


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    options = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    add = options.add_argument
    add("--against", metavar="COMMIT", help="do each job at this commit too")
    add("--only", metavar="PATTERN", type=re.compile, default="", help="a regular expression")
    add("--list", action="store_true", help="name the jobs, as --only sees them, and run none")
    add("--rounds", type=int, default=1, help="run even a slow job this often (1)")
    add("--threads", type=int, help="for torch (all cores)")
    work = user_cache_path("wavefolk-benchmark")
    add("--work", type=Path, default=work, help=f"keeps inputs and commits ({work})")
    add("--json", type=Path, help="for every run's time (a new file in the work folder)")
    args = options.parse_args(words)
    args.work = args.work.resolve()
    args.json = args.json or args.work / time.strftime("%Y-%m-%d-%H%M%S.json")
    args.jobs = [job for job in all_jobs() if args.only.search(label_of(job))]
    if not args.jobs:
        options.error(f"no job fits {args.only.pattern}: --list names them")
    return args


def main(words: Sequence[str] | None = None) -> int:
    args = parse(words)
    if args.list:
        print("\n".join(map(label_of, args.jobs)))
        return 0
    trees = {OURS: ROOT}
    if args.against:
        trees[args.against] = unpacked(args.against, args.work)
    with ExitStack() as stack:
        sides = [Side(name, tree, args.work, args.threads) for name, tree in trees.items()]
        return 0 if run_all(args.jobs, list(map(stack.enter_context, sides)), args) else 1


if __name__ == "__main__":
    sys.exit(main())
