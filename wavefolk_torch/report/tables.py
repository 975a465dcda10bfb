"""Jobs as tables: for the terminal, for ``results.csv``, for the page and for a paper.

A table is a list of rows, and a row is a dict. In order, this file makes the rows of jobs and of
families, finds the jobs that differ only in the seed, sets results beside the paper's, and writes
any rows as LaTeX or Markdown.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from statistics import fmean, stdev
from typing import Any

from wavefolk_torch.io.text import cell_text, columns_of, interval_text, parse_csv, visible
from wavefolk_torch.report.jobs import SETTING_COLUMNS, Job, Row

_AVERAGED = ("accuracy", "nested_accuracy", "map", "recall_at_10")  # over seeds
_TABLE_KEY = ("metric", "representation", "segmentation", "k")
_PAPER_SPANS = (("scale", set(range(8))), ("threshold", {t / 10 for t in range(1, 9)}))
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # at the start of a row, \\ would take them
}
_MINUS = re.compile(r"(?<![^ (])-(?=[0-9])")


# Jobs and families


def job_rows(jobs: Sequence[Job]) -> list[Row]:
    """Make a row for each job, best first. Jobs that differ only in the seed share theirs."""
    swept, groups = swept_keys(jobs), []
    for group in by_variant(jobs):
        groups += [group] if len(one_per_seed(group)) > 1 else [[job] for job in group]
    groups.sort(key=lambda group: -fmean(job.metrics["accuracy"] for job in group))
    return [_job_row(group, swept, is_sweep=len(jobs) > 1) for group in groups]


def _job_row(group: Sequence[Job], swept: Sequence[str], is_sweep: bool) -> Row:
    metrics, is_alone = group[0].metrics, len(group) == 1
    over_seeds = {} if is_alone else _over_seeds(group)

    def figure(name: str) -> object:
        if f"{name}_mean" not in over_seeds:
            return metrics.get(name)
        return f"{over_seeds[f'{name}_mean']:.4f} ± {over_seeds[f'{name}_sd']:.4f}"

    def listed(values: Iterable[str | None]) -> str | None:
        return ",".join(dict.fromkeys(filter(None, values))) or None

    return {
        "job": listed(job.folder.name for job in group) if is_sweep else None,
        "model": metrics["model"],
        **{
            key: listed(job.metrics["overrides"].get(key) for job in group)
            for key in swept
            if key != "model"
        },
        "queries": metrics["n_queries"],
        "segments": metrics.get("n_segments"),
        "accuracy": figure("accuracy"),
        "95% interval": interval_text(metrics["accuracy_interval"]) if is_alone else None,
        "nested accuracy": figure("nested_accuracy"),
        "MAP": figure("map"),
        "recall@10": figure("recall_at_10"),
        "warning": "learned from the test labels" if metrics.get("leaks_labels") else None,
    }


def result_rows(jobs: Sequence[Job]) -> list[Row]:
    """Make ``results.csv``: each cell of each job, best first, with its job's keys and figures."""
    others = [key for key in swept_keys(jobs) if key not in SETTING_COLUMNS]
    rows, place = [], {id(job): i for i, job in enumerate(jobs)}
    for group in by_variant(jobs):
        over_seeds = _over_seeds(group) if len(one_per_seed(group)) > 1 else {}
        for job in group:
            swept = {key: job.metrics["overrides"].get(key) for key in others}
            for cell in job.cells:
                row = cell | swept | _figures(job, cell) | over_seeds
                rows.append((place[id(job)], row | {k: v for k, v in swept.items() if v}))
    return [row for _, row in sorted(rows, key=lambda item: (-item[1]["accuracy"], item[0]))]


def _figures(job: Job, cell: Row) -> Row:
    """Give the job's own columns for one of its cells. Only the best cell has an interval."""
    metrics = job.metrics
    is_best = all(cell[axis] == value for axis, value in metrics.get("best_cell", {}).items())
    low, high = metrics["accuracy_interval"] if is_best else (None, None)
    optional: Row = {
        name: metrics[name] for name in ("nested_accuracy", "leaks_labels") if name in metrics
    }
    if encoder := encoder_of(job):
        optional["encoder"] = encoder
    return {
        "job": job.folder.name,
        "model": metrics["model"],
        "corpus": metrics["corpus"]["name"],
        "queries": metrics["n_queries"],
        "accuracy_low": low,
        "accuracy_high": high,
        "map": metrics.get("map"),
        "recall_at_10": metrics.get("recall_at_10"),
        **optional,
    }


def grid_rows(job: Job) -> list[Row]:
    """Show a grid's two accuracies: the paper's kind, and the one to expect on new songs."""
    return [
        {
            "cell": text,
            "accuracy": job.metrics[name],
            "95% interval": interval_text(job.metrics[f"{name}_interval"]),
        }
        for name, text in (
            ("accuracy", f"best of {len(job.cells)}, chosen on the test songs"),
            ("nested_accuracy", "chosen without the song being tested (nested)"),
        )
    ]


def family_rows(job: Job) -> list[Row]:
    """List each family's recall, lowest first."""
    counts, sizes = confusions(job), Counter(row["family"] for row in job.predictions)
    rows = [
        {
            "family": name,
            "queries": size,
            "correct": counts[name, name],
            "recall": counts[name, name] / size,
        }
        for name, size in sorted(sizes.items())
    ]
    return sorted(rows, key=lambda row: row["recall"])


def confusions(job: Job) -> Counter[tuple[str, str]]:
    """Count the queries by their family and by the family that they were taken for."""
    return Counter((row["family"], row["predicted"]) for row in job.predictions)


def best_first(jobs: Sequence[Job]) -> list[Job]:
    return sorted(jobs, key=lambda job: -job.metrics["accuracy"])


def swept_keys(jobs: Sequence[Job]) -> list[str]:
    """List the overridden keys whose values differ among the jobs."""
    overrides = [job.metrics["overrides"] for job in jobs]
    return [key for key in columns_of(overrides) if len({o.get(key) for o in overrides}) > 1]


def settings_text(settings: Mapping[str, Any]) -> str:
    """Write settings as on a command line. A part, such as an encoder, is shown by its class."""
    named = {k: v.get("_target_") if isinstance(v, dict) else v for k, v in settings.items()}
    shown = {key: value for key, value in named.items() if value is not None}
    return " ".join(f"{key}={str(value).replace(', ', ',')}" for key, value in shown.items())


# Variants: jobs that test the same thing with other seeds


def by_variant(jobs: Sequence[Job]) -> list[list[Job]]:
    """Group the jobs that differ only in the seed.

    A job that repeats another's seed joins it if its answers are the same too. If they are not,
    something else has changed, such as a user's code, and it starts a group of its own.
    """
    groups: list[tuple[str, list[Job]]] = []
    for job in jobs:
        key = json.dumps(conditions_of(job), sort_keys=True)
        for other_key, group in groups:
            if key == other_key and not any(_contradicts(job, other) for other in group):
                group.append(job)
                break
        else:
            groups.append((key, [job]))
    return [group for _, group in groups]


def one_per_seed(group: Sequence[Job]) -> list[Job]:
    """Keep the first job of each seed, since a repeated one adds no evidence."""
    first: dict[object, Job] = {}
    for job in group:
        first.setdefault(str(_seed_of(job)), job)
    return list(first.values())


def conditions_of(job: Job) -> dict[str, Any]:
    """Gather all that decides a job's figures but the seed. Keys with # are unfit for a name."""
    metrics, training = job.metrics, job.metrics.get("training", {})
    overrides = {key: text.replace("\\", "") for key, text in metrics["overrides"].items()}
    return {
        "model": metrics["model"],
        "expansion": overrides.get("expansion"),
        **{
            name: value
            for name, value in _flat(metrics["settings"]).items()
            if name != "seed" and "${seed}" not in overrides.get(f"model.{name}", "")
        },
        "protocol": metrics.get("protocol"),
        "folds": len(metrics.get("folds", [])) or None,
        "train_on": training.get("name"),
        "#trained on": metrics.get("training_fingerprint", training.get("fingerprint")),
        "corpus": metrics["corpus"]["name"],
        "#corpus": metrics["corpus"].get("fingerprint"),
    }


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}".removesuffix("._target_")] = value
    return flat


def _contradicts(job: Job, other: Job) -> bool:
    """Tell whether two jobs have the same seed and yet other answers."""
    is_same = job.predictions == other.predictions and (
        job.metrics.get("map") == other.metrics.get("map")
    )
    return _seed_of(job) == _seed_of(other) and not is_same


def _over_seeds(group: Sequence[Job]) -> Row:
    """Give each figure's mean and standard deviation, for jobs that differ only in the seed."""
    jobs = one_per_seed(group)
    row: Row = {"seeds": len(jobs)}
    for name in _AVERAGED:
        if all(name in job.metrics for job in jobs):
            values = [job.metrics[name] for job in jobs]
            row |= {f"{name}_mean": fmean(values), f"{name}_sd": stdev(values)}
    return row


def _seed_of(job: Job) -> object:
    return job.metrics["settings"].get("seed", job.metrics.get("seed"))


def encoder_of(job: Job) -> str | None:
    """Return the class name of the network of ``model=embedding``."""
    encoder = job.metrics["settings"].get("encoder")
    is_named = isinstance(encoder, dict) and "_target_" in encoder
    return str(encoder["_target_"]).rpartition(".")[2] if is_named else None


# Beside the paper's tables


def paper_rows(cells: Sequence[Row], with_published: bool) -> list[Row]:
    """List the best and worst accuracy over scales and thresholds, as Tables 1 and 2 do.

    A row gets the published value only if it spans the same scales and thresholds.
    """
    groups = defaultdict(list)
    for cell in cells:
        groups[tuple(str(cell[name]) for name in _TABLE_KEY)].append(cell)
    text = files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
    published = {tuple(row[name] for name in _TABLE_KEY): row for row in parse_csv(text)}
    rows = []
    for key, group in groups.items():
        values = [cell["accuracy"] for cell in group]
        is_published = with_published and key in published and _spans_the_paper(group)
        for which, ours in (("best", max(values)), ("worst", min(values))):
            theirs = float(published[key][which]) if is_published else None
            named = dict(zip(_TABLE_KEY, key, strict=True))
            rows.append(named | {"which": which, "accuracy": ours, "published": theirs})
    return rows


def _spans_the_paper(cells: Sequence[Row]) -> bool:
    return all({cell[axis] for cell in cells} in ({None}, span) for axis, span in _PAPER_SPANS)


def published_error(rows: Sequence[Row]) -> dict[str, float]:
    """Give the mean absolute difference from the paper, for the best and for the worst cells."""
    errors = defaultdict(list)
    for row in rows:
        if row["published"] is not None:
            errors[row["which"]].append(abs(row["accuracy"] - row["published"]))
    return {which: fmean(values) for which, values in errors.items()}


# LaTeX and Markdown, in which a user's text stays text


def latex_table(rows: Sequence[Row]) -> str:
    """Write the rows as a ``tabular`` that needs no package."""

    def escaped(text: str) -> str:
        return _MINUS.sub("$-$", text.translate(str.maketrans(_LATEX)))

    header, *body = (" & ".join(map(escaped, line)) + r" \\" for line in _lines(rows))
    columns = "l" * len(filled_columns(rows))
    start, end = rf"\begin{{tabular}}{{{columns}}}", r"\end{tabular}"
    return "\n".join([start, r"\hline", header, r"\hline", *body, r"\hline", end])


def markdown_table(rows: Sequence[Row]) -> str:
    header, *body = ("| " + " | ".join(map(markdown_text, line)) + " |" for line in _lines(rows))
    return "\n".join([header, "|" + "---|" * len(filled_columns(rows)), *body])


def markdown_text(text: str) -> str:
    """Escape all that Markdown would take for markup."""
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", visible(text))


def filled_columns(rows: Sequence[Row]) -> list[str]:
    """List the columns in which any row has a value."""
    return [name for name in columns_of(rows) if any(row.get(name) is not None for row in rows)]


def _lines(rows: Sequence[Row]) -> list[list[str]]:
    names = filled_columns(rows)
    return [
        [cell_text(name) for name in names],
        *([cell_text(row.get(name)) for name in names] for row in rows),
    ]
