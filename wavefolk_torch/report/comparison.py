"""Jobs side by side, in tables fit for a paper.

Jobs that differ only in the seed are one *variant*, which gets a name and a row. The statistics
come from ``evaluation/comparison.py``. Here they are laid out, for people and for programs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from wavefolk_torch.io.text import format_table, interval_text, visible
from wavefolk_torch.report.jobs import Job, Row
from wavefolk_torch.report.markup import latex_table, markdown_table, markdown_text
from wavefolk_torch.report.variants import (
    by_variant,
    doubt_about,
    one_per_seed,
    standing,
    variant_names,
)

TITLES = {"accuracy": "accuracy", "map": "MAP", "map_without_expansion": "MAP without expansion"}

# A job's notices matter here if they say that its figures cannot be taken as they are.
_OF_DOUBTFUL_FIGURES = ("in the training data", "learns from the labels", "has changed since")
_UNBOUNDED = (-1.0, 1.0)  # the interval of a difference about which nothing can be said

Variants = dict[str, list[Job]]  # by name, the jobs that differ only in the seed


@dataclass(frozen=True)
class ComparedJobs:
    """Variants that answered the same queries, with the fields of their ``Comparison``."""

    variants: Variants
    scores: list[Row]
    differences: list[Row]
    n_queries: int
    n_families: int
    protocol: str
    heading: str  # the corpus, and what else sets this table apart from others of the same output

    @property
    def corpus(self) -> str:
        first_job = next(iter(self.variants.values()))[0]
        return first_job.metrics["corpus"]["name"]


# Variants


def named_variants(jobs: Sequence[Job]) -> Variants:
    """Group and name the jobs, best first. A doubt stands in the name, and so in every table."""
    groups = sorted((one_per_seed(group) for group in by_variant(jobs)), key=standing)
    return {
        f"{name} ({doubt})" if (doubt := doubt_about(group)) else name: group
        for name, group in zip(variant_names(groups), groups, strict=True)
    }


def caveats(variants: Variants) -> list[str]:
    """List what makes a comparison of these variants unfair or incomplete."""
    notices = []
    differ_in_expansion = len({jobs[0].metrics["expansion"] for jobs in variants.values()}) > 1
    for name, jobs in variants.items():
        own = [notice for job in jobs for notice in job.metrics.get("notices", [])]
        own = [notice for notice in own if any(words in notice for words in _OF_DOUBTFUL_FIGURES)]
        if jobs[0].is_grid:
            own.append("it is a grid's best cell, chosen on these queries, and has no MAP")
        elif not all(job.average_precision for job in jobs):
            own.append("its job did not save each query's average precision; run it again for MAP")
        elif differ_in_expansion and not all(job.precision_without_expansion for job in jobs):
            own.append("its job did not save the MAP without expansion; run it again for that")
        if len({_our_release(job) for job in jobs}) > 1:
            own.append("its seeds were run by different versions or commits of wavefolk")
        notices += [f"{name}: {notice}" for notice in dict.fromkeys(own)]
    return notices


def _our_release(job: Job) -> tuple[object, object]:
    version = job.metrics.get("versions", {}).get("wavefolk")
    return version, job.metrics.get("code", {}).get("wavefolk_commit")


# Layouts


def as_text(compared: ComparedJobs) -> str:
    """Lay the comparison out for a terminal."""
    return _under_heading(compared, _paragraphs(compared))


def pair_as_text(
    compared: ComparedJobs, pair: Sequence[Job], wins: Sequence[int], p_value: float
) -> str:
    """Lay out two jobs with McNemar's test. ``wins`` counts the queries that only one got right."""
    rows = [
        {"job": job.folder, "accuracy": job.metrics["accuracy"], "right only here": count}
        for job, count in zip(pair, wins, strict=True)
    ]
    verdict = f"McNemar's exact test on {compared.n_queries:,} queries: p = {p_value:.4g}"
    return _under_heading(compared, [format_table(rows), *_paragraphs(compared), verdict])


def as_latex(compared: ComparedJobs) -> str:
    comments = [visible(compared.heading), *_method(compared)]
    heading = "\n".join(f"% {line}" for line in comments)
    return "\n\n".join([heading, *map(latex_table, _tables(compared))])


def as_markdown(compared: ComparedJobs) -> str:
    heading = markdown_text(compared.heading)
    tables = map(markdown_table, _tables(compared))
    return "\n\n".join([heading, *tables, "\n".join(_method(compared))])


def as_record(compared: ComparedJobs) -> Row:
    """Return the comparison as plain data, for JSON."""
    folders = {name: [str(job.folder) for job in jobs] for name, jobs in compared.variants.items()}
    statistics = {
        name: value for name, value in vars(compared).items() if name not in ("variants", "heading")
    }
    return {"corpus": compared.corpus, "jobs": folders, **statistics}


def as_rows(compared: ComparedJobs) -> list[Row]:
    """Return one table for CSV, in which a difference is a row whose ``minus`` names a model."""
    corpus = {"corpus": compared.corpus, "model": None, "minus": None, "measure": None}
    renamed = {"first": "model", "second": "minus", "difference": "mean"}
    return [
        corpus
        | {renamed.get(name, name): value for name, value in row.items()}
        | {"protocol": compared.protocol}
        for row in (*compared.scores, *compared.differences)
    ]


def _under_heading(compared: ComparedJobs, paragraphs: Sequence[str]) -> str:
    return visible(compared.heading) + "\n" + "\n\n".join(paragraphs)


def _paragraphs(compared: ComparedJobs) -> list[str]:
    return [*map(format_table, _tables(compared)), "\n".join(_method(compared))]


def _tables(compared: ComparedJobs) -> list[list[Row]]:
    """Make a table of the models, and one of the differences in each measure."""
    models: dict[str, Row] = {}
    has_seeds = any(score["runs"] > 1 for score in compared.scores)
    has_expansion = any(score["expansion"] for score in compared.scores)
    for score in compared.scores:
        title, seeds = TITLES[score["measure"]], score["runs"] if has_seeds else None
        spread = "" if score["sd"] is None else f" ± {score['sd']:.4f}"
        expansion = score["expansion"] if has_expansion else None
        row = models.setdefault(
            score["model"], {"model": score["model"], "seeds": seeds, "expansion": expansion}
        )
        row[title] = f"{score['mean']:.4f}{spread}"
        if score["measure"] != "map_without_expansion":  # a third would not fit on a page
            row[f"{title}, 95% interval"] = interval_text((score["low"], score["high"]))
    tables = [list(models.values())]
    for measure in TITLES:
        if pairs := [row for row in compared.differences if row["measure"] == measure]:
            tables.append([_difference_row(row, len(pairs) > 1) for row in pairs])
    return tables


def _difference_row(row: Row, is_corrected: bool) -> Row:
    def p_text(p: float) -> str:
        return "<0.001" if p < 0.001 else f"{p:.3f}"

    shown = {
        "model": row["first"],
        "minus": row["second"],
        TITLES[row["measure"]]: f"{row['difference']:+.4f}",
        "95% interval": interval_text((row["low"], row["high"])),
        "p": p_text(row["p"]),
    }
    if is_corrected:
        shown["corrected interval"] = interval_text((row["corrected_low"], row["corrected_high"]))
        shown["corrected p"] = p_text(row["corrected_p"])
    return shown


def _method(compared: ComparedJobs) -> list[str]:
    """Say how the intervals and p-values were found, in lines that a caption can quote."""
    lines = [
        f"Intervals and p-values are from resampling the {compared.n_families:,} families of "
        f"{compared.n_queries:,} queries, under protocol={compared.protocol}."
    ]
    if any(score["expansion"] for score in compared.scores):
        lines.append("With an expansion of n, a query also ranks by its n nearest references.")
    if (pairs := sum(row["measure"] == "accuracy" for row in compared.differences)) > 1:
        lines.append(f"Corrected for {pairs:,} pairs: intervals by Bonferroni, p-values by Holm.")
    lines += _why_unbounded(compared, pairs)
    if any(score["runs"] > 1 for score in compared.scores):
        lines.append(
            "± is the standard deviation over seeds. Intervals are for the mean of these seeds, "
            "and cover the luck of the families alone."
        )
    return lines


def _why_unbounded(compared: ComparedJobs, pairs: int) -> list[str]:
    """Explain intervals that span all possible differences, if there are any."""
    too_few = f"{compared.n_families:,} families are too few"
    if any((row["low"], row["high"]) == _UNBOUNDED for row in compared.differences):
        return [f"An interval of -1 to 1 rules nothing out: {too_few} to bound a difference."]
    corrected = [(row["corrected_low"], row["corrected_high"]) for row in compared.differences]
    if _UNBOUNDED not in corrected:
        return []
    has_all_pairs = pairs >= len(compared.variants)
    return [
        f"A corrected interval of -1 to 1 rules nothing out: {too_few} for {pairs:,} pairs.",
        "With --against MODEL there are fewer pairs." if has_all_pairs else "Compare fewer models.",
    ]
