"""The commands that read finished jobs: ``wavefolk report`` and ``wavefolk compare``.

A sweep ends with the same summary that ``report`` makes. The tables are laid out in ``report/``.
"""

from __future__ import annotations

import json
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from wavefolk_torch.cli import options
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.errors import DataError, SettingError
from wavefolk_torch.io.text import format_csv, format_table, visible

if TYPE_CHECKING:
    from wavefolk_torch.evaluation.comparison import Outcomes
    from wavefolk_torch.report.comparison import ComparedJobs, Variants
    from wavefolk_torch.report.jobs import Job


def add_commands(commands: options.Commands) -> None:
    parser = options.add_command(
        commands, report, "build the table and the page from finished jobs"
    )
    parser.add_argument("folder", type=Path, help="of a job or a sweep")

    parser = options.add_command(commands, compare, "test whether jobs differ in accuracy and MAP")
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help="jobs or sweeps")
    parser.add_argument(
        "--against", metavar="MODEL", help="compare only this row, or job, with each of the others"
    )
    output = parser.add_mutually_exclusive_group()
    for name in ("JSON", "CSV", "LaTeX", "Markdown"):
        output.add_argument(f"--{name.lower()}", action="store_true", help=f"print {name}")


# wavefolk report


def report(args: Namespace) -> int:
    summarise(args.folder, *_finished_jobs(args.folder), with_page=True)
    return 0


def summarise(
    folder: Path, jobs: Sequence[Job], unfinished: Sequence[str], with_page: bool
) -> None:
    """Print the jobs' table, and write it into ``folder``, if asked with the page and figures."""
    from wavefolk_torch.report import tables
    from wavefolk_torch.report.jobs import write_results, write_text

    is_sweep = all(job.folder != folder for job in jobs)
    rows = tables.result_rows(jobs)
    if is_sweep:  # a job's own results.csv is an input here, and stays as it is
        write_results(folder, rows)
        printed = tables.job_rows(jobs)
        write_text(folder / "results.tex", tables.latex_table(printed) + "\n")
        write_text(folder / "results.md", tables.markdown_table(printed) + "\n")
    print_jobs(jobs)
    if with_page:
        from wavefolk_torch.report.board import log_sweep
        from wavefolk_torch.report.page import write_report

        images = write_report(folder, jobs, unfinished)
        if is_sweep:
            log_sweep(folder, rows, images)
    print_location(folder, with_page)


def print_jobs(jobs: Sequence[Job]) -> None:
    from wavefolk_torch.report import tables

    for name in dict.fromkeys(job.metrics["corpus"]["name"] for job in jobs):
        print(visible(f"corpus: {name}"))
    if len(jobs) == 1 and jobs[0].is_grid:
        print(format_table(tables.grid_rows(jobs[0])))
        print("best cell:", tables.settings_text(jobs[0].metrics["best_cell"]))
    else:
        print(format_table(tables.job_rows(jobs)))


def print_location(folder: Path, with_page: bool) -> None:
    say(f"report: {folder / 'report.html'}" if with_page else f"results: {folder}")


def _finished_jobs(folder: Path) -> tuple[list[Job], list[str]]:
    """Find the jobs as ``find_jobs`` does, warn of the unfinished ones, and require another."""
    from wavefolk_torch.report.jobs import find_jobs

    jobs, unfinished = find_jobs(folder)
    warn([f"left out {line}" for line in unfinished])
    if not jobs:
        raise DataError(f"{folder}: it holds no finished evaluation")
    return jobs, unfinished


# wavefolk compare


def compare(args: Namespace) -> int:
    from wavefolk_torch.report import comparison

    jobs = [job for folder in args.folders for job in _jobs_in(folder)]
    sets = [comparison.named_variants(some) for some in _by_queries(jobs)]
    notices = [notice for variants in sets for notice in comparison.caveats(variants)]
    warn(notices)
    results = [_compare_variants(variants, args.against) for variants in sets]
    if args.json:
        records = [comparison.as_record(result) for result in results]
        print(json.dumps({"comparisons": records, "notices": notices}))
    elif args.csv:
        print(format_csv([row for one in results for row in comparison.as_rows(one)]), end="")
    elif args.latex or args.markdown:
        marked_up = comparison.as_latex if args.latex else comparison.as_markdown
        print("\n\n".join(marked_up(result) for result in results))
    elif len(jobs) == 2:  # two jobs also get the exact test on single queries
        from wavefolk_torch.evaluation.metrics import mcnemar

        first, second = (_outcomes_of(job).correct for job in jobs)
        test = mcnemar(list(first.values()), [second[query] for query in first])
        wins = (test.only_first, test.only_second)
        print(comparison.pair_as_text(results[0], jobs, wins, test.p_value))
    else:
        print("\n\n".join(comparison.as_text(result) for result in results))
    return 0


def _jobs_in(folder: Path) -> list[Job]:
    """Read the one job that a folder is, or else the jobs of the sweep that it holds."""
    from wavefolk_torch.report.jobs import METRICS_FILE, read_job

    if (folder / METRICS_FILE).exists() or not folder.is_dir():
        return [read_job(folder)]
    return _finished_jobs(folder)[0]


def _by_queries(jobs: Sequence[Job]) -> list[list[Job]]:
    """Group the jobs that answered the same queries, since only those can be paired."""
    sets: dict[frozenset[tuple[str, str]], list[Job]] = defaultdict(list)
    for job in jobs:
        sets[frozenset(_outcomes_of(job).correct)].append(job)
    if len(sets) == len(jobs) > 1:
        first, second, *_ = sets
        raise DataError(
            f"{jobs[0].folder} and {jobs[1].folder} differ in {len(first ^ second):,} queries or "
            "labels, so they cannot be paired"
        )
    if len(sets) > 1:
        warn([f"the jobs have {len(sets)} sets of queries, and are paired only within each"])
    return list(sets.values())


def _outcomes_of(job: Job) -> Outcomes:
    from wavefolk_torch.evaluation.comparison import Outcomes

    answers = [(row["id"], row["family"], row["predicted"]) for row in job.predictions]
    return Outcomes.of(answers, job.average_precision)


def _compare_variants(variants: Variants, against: str | None) -> ComparedJobs:
    from wavefolk_torch.evaluation.comparison import compare_runs
    from wavefolk_torch.report.comparison import ComparedJobs

    runs = {name: [_outcomes_of(job) for job in jobs] for name, jobs in variants.items()}
    result = compare_runs(runs, None if against is None else _variant_called(against, variants))
    return ComparedJobs(variants, **asdict(result))


def _variant_called(wanted: str, variants: Variants) -> str:
    """Find the variant that ``--against`` means, by its name or by the folder of a job."""
    from wavefolk_torch.report.comparison import LEAK_MARK

    for name, jobs in variants.items():
        is_its_folder = any(job.folder.resolve() == Path(wanted).resolve() for job in jobs)
        if wanted == name.removesuffix(LEAK_MARK) or is_its_folder:
            return name
    raise SettingError(f"--against {wanted}: expected a job's folder, or {', '.join(variants)}")
