"""The commands that read finished jobs: ``wavefolk report`` and ``wavefolk compare``.

A sweep ends with the same summary that ``report`` makes. The tables are laid out in ``report/``.
"""

from __future__ import annotations

import json
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from wavefolk_torch.cli import options, startup
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.errors import DataError, SettingError, check_choice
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
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="draw the differences: .pdf, .png or .svg"
    )
    options.add_overwrite(parser)
    output = parser.add_mutually_exclusive_group()
    for name in ("JSON", "CSV", "LaTeX", "Markdown"):
        output.add_argument(f"--{name.lower()}", action="store_true", help=f"print {name}")


# wavefolk report


def report(args: Namespace) -> int:
    startup.start_painters(2)
    summarise(args.folder, *_finished_jobs(args.folder), with_page=True)
    return 0


def summarise(
    folder: Path, jobs: Sequence[Job], unfinished: Sequence[str], with_page: bool
) -> None:
    """Print the jobs' table, and write it into ``folder``, if asked with the page and figures."""
    from wavefolk_torch.report import markup, tables
    from wavefolk_torch.report.jobs import results_csv, write_text

    jobs = [_with_intervals(job) for job in jobs]
    with_page = with_page or (folder / "report.html").exists()  # or it would show other jobs
    is_sweep = all(job.folder != folder for job in jobs)
    rows = tables.result_rows(jobs)
    if is_sweep:  # a job's own results.csv is an input here, and stays as it is
        write_text(folder / "results.csv", results_csv(rows))
        printed = tables.job_rows(jobs)
        write_text(folder / "results.tex", markup.latex_table(printed) + "\n")
        write_text(folder / "results.md", markup.markdown_table(printed) + "\n")
    print_jobs(jobs)
    if with_page:
        from wavefolk_torch.report.board import log_sweep
        from wavefolk_torch.report.page import write_report

        images = write_report(folder, jobs, unfinished)
        if is_sweep:
            log_sweep(folder, rows, images)
    print_location(folder, with_page)


def _with_intervals(job: Job) -> Job:
    """Give a job of an earlier release the intervals by family, from its queries' outcomes."""
    from wavefolk_torch.evaluation.intervals import accuracy_interval, mean_interval

    if "accuracy_interval" in job.metrics:
        return job
    families = [row["family"] for row in job.predictions]
    correct = [row["family"] == row["predicted"] for row in job.predictions]
    intervals = {"accuracy_interval": accuracy_interval(correct, families)}
    if job.average_precision:
        intervals["map_interval"] = mean_interval(job.average_precision, families)
    return replace(job, metrics=job.metrics | intervals)


def print_jobs(jobs: Sequence[Job]) -> None:
    from wavefolk_torch.report import tables

    for name in dict.fromkeys(job.metrics["corpus"]["name"] for job in jobs):
        print(visible(f"corpus: {name}"))
    if len(jobs) == 1 and jobs[0].is_grid:
        print(format_table(tables.grid_rows(jobs[0])))
        print("best cell:", tables.settings_text(jobs[0].metrics["best_cell"]))
    else:
        print(format_table(rows := tables.job_rows(jobs)))
        if caveat := tables.validation_caveat(jobs):
            say(caveat)
        elif sum(row["validation MAP"] is not None for row in rows) > 1:
            say("choose settings by the validation MAP: the other figures are of the test melodies")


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
    from wavefolk_torch.io.saving import check_output
    from wavefolk_torch.report import comparison

    if args.output:
        check_choice("--output", args.output.suffix.lower(), (".pdf", ".png", ".svg"))
        check_output(args.output, overwrite=args.overwrite)
    jobs = [job for folder in args.folders for job in _jobs_in(folder)]
    tables, notices = _variants_by_task(jobs), []
    if len(tables) > 1:
        notices.append(
            f"the jobs faced {len(tables)} different tasks, and each has a table of its own; "
            "figures cannot be compared from one table to another"
        )
    if args.against is not None:
        kept = _tables_with(args.against, tables)
        notices += [
            f"left out the table without a row {args.against} ({heading}): {', '.join(variants)}"
            for heading, variants in tables.items()
            if heading not in kept
        ]
        tables = kept
    notices += [notice for variants in tables.values() for notice in comparison.caveats(variants)]
    warn(notices)
    results = [_compare_variants(*table, args.against) for table in tables.items()]
    if args.output:
        _draw_differences(args.output, results)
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


def _draw_differences(path: Path, results: Sequence[ComparedJobs]) -> None:
    from wavefolk_torch.io.saving import write_atomically
    from wavefolk_torch.report.figures import differences_figure
    from wavefolk_torch.report.style import render

    if not (paired := [result for result in results if result.differences]):
        raise DataError(f"{path}: there is no difference to draw, since all jobs test one model")
    with write_atomically(path) as file:
        file.write(render(differences_figure(paired), path.suffix.lower()[1:]))
    say(f"differences: {path}")


def _jobs_in(folder: Path) -> list[Job]:
    """Read the one job that a folder is, or else the jobs of the sweep that it holds."""
    from wavefolk_torch.report.jobs import METRICS_FILE, read_job

    if (folder / METRICS_FILE).exists() or not folder.is_dir():
        return [read_job(folder)]
    return _finished_jobs(folder)[0]


def _variants_by_task(jobs: Sequence[Job]) -> dict[str, Variants]:
    """Sort the jobs into tables by their queries, protocol and folds, since only those alike pair.

    Returns:
        Each table's variants by its heading, which says what sets it apart from the others.
    """
    from wavefolk_torch.report.comparison import named_variants

    tasks: dict[tuple[str, frozenset[object]], list[Job]] = defaultdict(list)
    for job in jobs:
        outcomes = _outcomes_of(job)
        tasks[outcomes.protocol, frozenset(outcomes.correct)].append(job)
    tables = {}
    for (protocol, queries), some in tasks.items():
        heading = f"corpus: {some[0].metrics['corpus']['name']}"
        if len(tasks) > 1:
            heading += f", protocol={protocol}, {len(queries):,} queries"
        if heading in tables:  # as many queries, but other ones or with other labels
            heading += f", as in {some[0].folder}"
        tables[heading] = named_variants(some)
    _require_a_pair(tables, tables)
    return tables


def _tables_with(wanted: str, tables: dict[str, Variants]) -> dict[str, Variants]:
    """Keep the tables that have the row that ``--against`` means."""
    kept = {heading: rows for heading, rows in tables.items() if _variant_called(wanted, rows)}
    if not kept:
        rows = "; ".join(f"{', '.join(names)} ({heading})" for heading, names in tables.items())
        raise SettingError(f"--against {wanted}: expected a job's folder, or {rows}")
    _require_a_pair(kept, tables)
    return kept


def _require_a_pair(shown: dict[str, Variants], tables: dict[str, Variants]) -> None:
    """Refuse if the ``shown`` tables have one row each, which could only be set against another."""
    from wavefolk_torch.evaluation.comparison import check_paired

    if len(tables) > 1 and all(len(variants) == 1 for variants in shown.values()):
        two_tasks = list((shown | tables).values())[:2]
        first, second = (next(iter(variants.values()))[0] for variants in two_tasks)
        # This raises, and says how the two tasks differ.
        check_paired((first.folder, _outcomes_of(first)), (second.folder, _outcomes_of(second)))


def _outcomes_of(job: Job) -> Outcomes:
    from wavefolk_torch.evaluation.comparison import Outcomes

    answers = [(row["id"], row["family"], row["predicted"]) for row in job.predictions]
    return Outcomes.of(answers, job.average_precision, job.precision_without_expansion, job.metrics)


def _compare_variants(heading: str, variants: Variants, against: str | None) -> ComparedJobs:
    from wavefolk_torch.evaluation.comparison import compare_runs
    from wavefolk_torch.report.comparison import ComparedJobs

    runs = {name: [_outcomes_of(job) for job in jobs] for name, jobs in variants.items()}
    result = compare_runs(runs, None if against is None else _variant_called(against, variants))
    some_run = next(iter(runs.values()))[0]
    return ComparedJobs(variants, **asdict(result), protocol=some_run.protocol, heading=heading)


def _variant_called(wanted: str, variants: Variants) -> str | None:
    """Find the variant that ``--against`` means, by its name or by the folder of a job."""
    from wavefolk_torch.report.variants import without_doubt

    for name, jobs in variants.items():
        is_its_folder = any(job.folder.resolve() == Path(wanted).resolve() for job in jobs)
        if wanted == without_doubt(name, jobs) or is_its_folder:
            return name
    return None
