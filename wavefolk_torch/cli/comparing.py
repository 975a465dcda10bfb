"""``wavefolk compare``: finished jobs side by side, in tables fit for a paper."""

import json
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from wavefolk_torch.cli.console import warn
from wavefolk_torch.errors import DataError, SettingError
from wavefolk_torch.evaluation.comparison import MEASURES, Comparison, Run, compare_runs
from wavefolk_torch.evaluation.metrics import mcnemar
from wavefolk_torch.io.text import format_csv, format_table, interval_text, visible
from wavefolk_torch.report.jobs import METRICS_FILE, Job, Row, find_jobs, read_job
from wavefolk_torch.report.markup import latex_table, markdown_table, markdown_text
from wavefolk_torch.report.tables import by_variant, one_per_seed, variant_names

_TITLES = {"accuracy": "accuracy", "map": "MAP"}
_OF_HIGH_FIGURES = (
    "in the training data",
    "learns from the labels",
)  # the notices that matter here
_LEAK_MARK = " (learned from the test labels)"

_Variants = dict[str, list[Job]]  # by name, the jobs that differ only in the seed


def compare(args: Namespace) -> int:
    jobs = _read(args.folders)
    sets = [_variants(some) for some in _by_queries(jobs)]
    notices = [notice for variants in sets for notice in _notices(variants)]
    warn(notices)
    results = [(variants, _compare(variants, args.against)) for variants in sets]
    if args.json:
        print(json.dumps({"comparisons": [_record(*r) for r in results], "notices": notices}))
    elif args.csv:
        print(format_csv([row for result in results for row in _csv_rows(*result)]), end="")
    elif args.latex or args.markdown:
        print("\n\n".join(_marked_up(*result, args.latex) for result in results))
    else:
        pair = jobs if len(jobs) == 2 else None
        print("\n\n".join(_for_terminal(*result, pair) for result in results))
    return 0


def _read(folders: Sequence[Path]) -> list[Job]:
    jobs = []
    for folder in folders:
        if (folder / METRICS_FILE).exists() or not folder.is_dir():
            jobs.append(read_job(folder))
            continue
        found, unfinished = find_jobs(folder)
        warn([f"left out {line}" for line in unfinished])
        if not found:
            raise DataError(f"{folder}: it holds no finished evaluation")
        jobs += found
    return jobs


def _by_queries(jobs: Sequence[Job]) -> list[list[Job]]:
    """A sweep over several corpora gives a comparison for each."""
    sets: dict[frozenset[tuple[str, str]], list[Job]] = defaultdict(list)
    for job in jobs:
        sets[frozenset(_run_of(job).correct)].append(job)
    if len(sets) == len(jobs) > 1:
        first, second, *_ = sets
        raise DataError(
            f"{jobs[0].folder} and {jobs[1].folder} differ in {len(first ^ second):,} queries or "
            "labels, so they cannot be paired"
        )
    if len(sets) > 1:
        warn([f"the jobs have {len(sets)} sets of queries, and are paired only within each"])
    return list(sets.values())


def _run_of(job: Job) -> Run:
    queries = [(row["id"], row["family"]) for row in job.predictions]
    correct = [row["family"] == row["predicted"] for row in job.predictions]
    precision = job.average_precision
    return Run(
        dict(zip(queries, correct, strict=True)),
        dict(zip(queries, precision, strict=True)) if precision else None,
    )


def _variants(jobs: Sequence[Job]) -> _Variants:
    """Best first. The mark of a leak is part of the name, so that it is in every table."""
    groups = [one_per_seed(group) for group in by_variant(jobs)]
    groups.sort(key=lambda group: -sum(job.metrics["accuracy"] for job in group) / len(group))
    return {
        name + _LEAK_MARK * any(job.metrics.get("leaks_labels", False) for job in group): group
        for name, group in zip(variant_names(groups), groups, strict=True)
    }


def _notices(variants: _Variants) -> list[str]:
    notices = []
    for name, jobs in variants.items():
        own = [notice for job in jobs for notice in job.metrics.get("notices", [])]
        own = [notice for notice in own if any(words in notice for words in _OF_HIGH_FIGURES)]
        if jobs[0].is_grid:
            own.append("it is a grid's best cell, chosen on these queries, and has no MAP")
        elif not all(job.average_precision for job in jobs):
            own.append("its job did not save each query's average precision; run it again for MAP")
        notices += [f"{name.removesuffix(_LEAK_MARK)}: {notice}" for notice in dict.fromkeys(own)]
    if len({len(jobs[0].metrics.get("folds", [])) for jobs in variants.values()}) > 1:
        notices.append(
            "the jobs differ in folds=, and a search within a smaller fold is easier; "
            "give every model the same folds"
        )
    return notices


def _compare(variants: _Variants, against: str | None) -> Comparison:
    runs = {name: [_run_of(job) for job in jobs] for name, jobs in variants.items()}
    return compare_runs(runs, None if against is None else _named(variants, against))


def _named(variants: _Variants, wanted: str) -> str:
    for name, jobs in variants.items():
        is_its_folder = any(job.folder.resolve() == Path(wanted).resolve() for job in jobs)
        if wanted == name.removesuffix(_LEAK_MARK) or is_its_folder:
            return name
    raise SettingError(f"--against {wanted}: expected a job's folder, or {', '.join(variants)}")


def _corpus_of(variants: _Variants) -> str:
    return next(iter(variants.values()))[0].metrics["corpus"]["name"]


def _record(variants: _Variants, result: Comparison) -> Row:
    jobs = {name: [str(job.folder) for job in some] for name, some in variants.items()}
    return {"corpus": _corpus_of(variants), "jobs": jobs, **asdict(result)}


def _csv_rows(variants: _Variants, result: Comparison) -> list[Row]:
    """One table: a difference is a row whose ``minus`` names the second model."""
    corpus = {"corpus": _corpus_of(variants), "model": None, "minus": None}
    renamed = {"first": "model", "second": "minus", "difference": "mean"}
    return [
        corpus | {renamed.get(name, name): value for name, value in row.items()}
        for row in (*result.scores, *result.differences)
    ]


def _tables(result: Comparison) -> list[list[Row]]:
    """The models, and then the differences in each measure."""
    models: dict[str, Row] = {}
    has_seeds = any(score["runs"] > 1 for score in result.scores)
    for score in result.scores:
        title, seeds = _TITLES[score["measure"]], score["runs"] if has_seeds else None
        spread = "" if score["sd"] is None else f" ± {score['sd']:.4f}"
        row = models.setdefault(score["model"], {"model": score["model"], "seeds": seeds})
        row[title] = f"{score['mean']:.4f}{spread}"
        row[f"{title}, 95% interval"] = interval_text((score["low"], score["high"]))
    tables = [list(models.values())]
    for measure in MEASURES:
        if pairs := [row for row in result.differences if row["measure"] == measure]:
            tables.append([_difference_row(row, len(pairs) > 1) for row in pairs])
    return tables


def _difference_row(row: Row, is_corrected: bool) -> Row:
    def p_text(p: float) -> str:
        return "<0.001" if p < 0.001 else f"{p:.3f}"

    shown = {
        "model": row["first"],
        "minus": row["second"],
        _TITLES[row["measure"]]: f"{row['difference']:+.4f}",
        "95% interval": interval_text((row["low"], row["high"])),
        "p": p_text(row["p"]),
    }
    if is_corrected:
        shown["corrected interval"] = interval_text((row["corrected_low"], row["corrected_high"]))
        shown["corrected p"] = p_text(row["corrected_p"])
    return shown


def _method(result: Comparison) -> list[str]:
    lines = [
        f"Intervals and p-values are from resampling the {result.n_families:,} families of "
        f"{result.n_queries:,} queries."
    ]
    if (pairs := sum(row["measure"] == "accuracy" for row in result.differences)) > 1:
        lines.append(f"Corrected for {pairs:,} pairs: intervals by Bonferroni, p-values by Holm.")
    if any(score["runs"] > 1 for score in result.scores):
        lines.append(
            "± is the standard deviation over seeds. Intervals are for the mean of these seeds, "
            "and cover the luck of the families alone."
        )
    return lines


def _marked_up(variants: _Variants, result: Comparison, is_latex: bool) -> str:
    tables = map(latex_table if is_latex else markdown_table, _tables(result))
    if is_latex:
        comments = [visible(f"corpus: {_corpus_of(variants)}"), *_method(result)]
        return "\n\n".join(["\n".join(f"% {line}" for line in comments), *tables])
    corpus = markdown_text(f"corpus: {_corpus_of(variants)}")
    return "\n\n".join([corpus, *tables, "\n".join(_method(result))])


def _for_terminal(variants: _Variants, result: Comparison, pair: Sequence[Job] | None) -> str:
    heading = visible(f"corpus: {_corpus_of(variants)}")
    parts = [*map(format_table, _tables(result)), "\n".join(_method(result))]
    if pair:  # two jobs also get the exact test on single queries
        first, second = (_run_of(job).correct for job in pair)
        test = mcnemar(list(first.values()), [second[query] for query in first])
        rows = [
            {"job": job.folder, "accuracy": job.metrics["accuracy"], "right only here": wins}
            for job, wins in zip(pair, (test.only_first, test.only_second), strict=True)
        ]
        verdict = f"McNemar's exact test on {len(first):,} queries: p = {test.p_value:.4g}"
        parts = [format_table(rows), *parts, verdict]
    return heading + "\n" + "\n\n".join(parts)
