"""Jobs as tables: for the terminal, for ``results.csv``, for the page and for a paper.

A table is a list of rows, and a row is a dict. In order, this file makes the rows of jobs and of
families, and sets results beside the paper's. ``markup.py`` writes any rows as LaTeX or Markdown.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from statistics import fmean, stdev
from typing import Any

from wavefolk_torch.io.text import columns_of, interval_text, parse_csv
from wavefolk_torch.report.jobs import SETTING_COLUMNS, Job, Row, encoder_of
from wavefolk_torch.report.variants import by_variant, code_of, doubt_about, one_per_seed, standing

_AVERAGED = (  # over seeds
    *("accuracy", "nested_accuracy", "map", "recall_at_10"),
    *("map_without_expansion", "validation_map"),
)
_TABLE_KEY = ("metric", "representation", "segmentation", "k")
_PAPER_SPANS = (("scale", set(range(8))), ("threshold", {t / 10 for t in range(1, 9)}))


# Jobs and families


def job_rows(jobs: Sequence[Job]) -> list[Row]:
    """Make a row for each job, best first. Jobs that differ only in the seed share theirs."""
    groups = []
    for group in by_variant(jobs):
        groups += [group] if len(one_per_seed(group)) > 1 else [[job] for job in group]
    swept = telling_keys(jobs)
    rows = [_job_row(group, swept) for group in sorted(groups, key=standing)]

    # These columns are shown only where they tell the rows apart, or matter to their reading.
    expansions = {row["expansion"] for row in rows}
    models = {row["model"] for row in rows}
    models_with_code = {(row["model"], row["code"]) for row in rows}
    is_shown = {
        "job": len(jobs) > 1,
        "code": len(models_with_code) > len(models),  # a model has been run with two versions
        "expansion": expansions != {0},
        "validated on": any(row["validated on"] == "variants" for row in rows),
        "MAP without expansion": len(expansions) > 1,
    }
    return [{name: row[name] for name in row if is_shown.get(name, True)} for row in rows]


def _job_row(group: Sequence[Job], swept: Sequence[str]) -> Row:
    metrics, is_alone = _with_validation(group[0]), len(group) == 1
    over_seeds = {} if is_alone else _over_seeds(group)

    def figure(name: str) -> object:
        if f"{name}_mean" not in over_seeds:
            return metrics.get(name)
        return f"{over_seeds[f'{name}_mean']:.4f} ± {over_seeds[f'{name}_sd']:.4f}"

    def interval(name: str) -> str | None:
        return _interval_of(group[0], name) if is_alone else None

    def listed(values: Iterable[str | None]) -> str | None:
        return ",".join(dict.fromkeys(filter(None, values))) or None

    return {
        "job": listed(job.folder.name for job in group),
        "model": metrics["model"],
        "code": code_of(group[0]),
        **{key: listed(job.metrics["overrides"].get(key) for job in group) for key in swept},
        "expansion": metrics["expansion"],
        "queries": metrics["n_queries"],
        "segments": metrics.get("n_segments"),
        "validation MAP": figure("validation_map"),
        "validated on": listed(one.get("validated_on") for one in group[0].trainings),
        "accuracy": figure("accuracy"),
        "95% interval": interval("accuracy"),
        "nested accuracy": figure("nested_accuracy"),
        "MAP": figure("map"),
        "MAP, 95% interval": interval("map"),
        "MAP without expansion": figure("map_without_expansion"),
        "recall@10": figure("recall_at_10"),
        "warning": doubt_about(group),
    }


def _interval_of(job: Job, figure: str) -> str | None:
    found = job.metrics.get(f"{figure}_interval")
    return interval_text(found) if found else None


def _with_validation(job: Job) -> Row:
    """Return the job's metrics, with the ``validation_map`` of a trained model, over its folds."""
    values = [one["validation_map"] for one in job.trainings if "validation_map" in one]
    return job.metrics | {"validation_map": fmean(values)} if values else job.metrics


def _over_seeds(group: Sequence[Job]) -> Row:
    """Give each figure's mean and standard deviation, for jobs that differ only in the seed."""
    measured = [_with_validation(job) for job in one_per_seed(group)]
    row: Row = {"seeds": len(measured)}
    for name in _AVERAGED:
        if all(name in metrics for metrics in measured):
            values = [metrics[name] for metrics in measured]
            row |= {f"{name}_mean": fmean(values), f"{name}_sd": stdev(values)}
    return row


def training_rows(jobs: Sequence[Job]) -> list[Row]:
    """Make a row for each job of ``wavefolk train`` that validated its model, best first."""
    swept = telling_keys(jobs)
    rows = [
        {
            "job": job.folder.name,
            "model": job.metrics["model"],
            **{key: job.metrics["overrides"].get(key) for key in swept},
            "best epoch": job.metrics["best_epoch"],
            "validation MAP": job.metrics["validation_map"],
            "validated on": job.metrics.get("validated_on"),
        }
        for job in jobs
        if "validation_map" in job.metrics
    ]
    return sorted(rows, key=lambda row: -row["validation MAP"])


def validation_caveat(jobs: Sequence[Job]) -> str | None:
    """Say if the jobs were validated on different data, so that those figures do not compare."""
    sources = {}
    for job in jobs:
        if job.trainings and "validation_map" in _with_validation(job):
            training = job.metrics | job.trainings[0]  # a job of ``train`` has some keys at the top
            kind = training.get("validated_on", "families")
            sources[kind, training["fingerprint"]] = f"{kind} of {training['name']}"
    if len(sources) < 2:
        return None
    return (
        f"the validation MAPs are of different data ({'; '.join(sources.values())}), and cannot "
        "be compared: choose by them only among jobs with the same training data"
    )


def result_rows(jobs: Sequence[Job]) -> list[Row]:
    """Make ``results.csv``: each cell of each job, best first, with its job's keys and figures."""
    others = [key for key in swept_keys(jobs) if key not in (*SETTING_COLUMNS, "model")]
    rows, place = [], {id(job): i for i, job in enumerate(jobs)}
    for group in by_variant(jobs):
        over_seeds = _over_seeds(group) if len(one_per_seed(group)) > 1 else {}
        for job in group:
            swept = {key: job.metrics["overrides"].get(key) for key in others}
            for cell in job.cells:
                order = bool(doubt_about([job])), -cell["accuracy"], place[id(job)]
                rows.append((order, cell | swept | _figures(job, cell) | over_seeds))
    return [row for _, row in sorted(rows, key=lambda item: item[0])]


def _figures(job: Job, cell: Row) -> Row:
    """Give the job's own columns for one of its cells. Only the best cell has an interval."""
    metrics, unknown = _with_validation(job), (None, None)
    is_best = all(cell[axis] == value for axis, value in metrics.get("best_cell", {}).items())
    low, high = metrics["accuracy_interval"] if is_best else unknown
    map_low, map_high = metrics.get("map_interval", unknown)
    optional = {name: metrics.get(name) for name in ("nested_accuracy", "validation_map")}
    optional |= {"encoder": encoder_of(metrics), "code": code_of(job)}
    optional["warning"] = doubt_about([job])
    return {
        "job": job.folder.name,
        "model": metrics["model"],
        "corpus": metrics["corpus"]["name"],
        "queries": metrics["n_queries"],
        "accuracy_low": low,
        "accuracy_high": high,
        "map": metrics.get("map"),
        "recall_at_10": metrics.get("recall_at_10"),
        "map_low": map_low,
        "map_high": map_high,
        "expansion": metrics["expansion"],
        "map_without_expansion": metrics.get("map_without_expansion"),
        **{name: value for name, value in optional.items() if value is not None},
    }


def grid_rows(job: Job) -> list[Row]:
    """Show a grid's two accuracies: the paper's kind, and the one to expect on new songs."""
    return [
        {
            "cell": text,
            "accuracy": job.metrics[name],
            "95% interval": _interval_of(job, name),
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
    return sorted(jobs, key=lambda job: standing([job]))


def swept_keys(jobs: Sequence[Job]) -> list[str]:
    """List the overridden keys whose values differ among the jobs."""
    overrides = [job.metrics["overrides"] for job in jobs]
    return [key for key in columns_of(overrides) if len({o.get(key) for o in overrides}) > 1]


def telling_keys(jobs: Sequence[Job]) -> list[str]:
    """List the swept keys, without those that say no more than the names of the models do."""
    models = {job.metrics["model"] for job in jobs}

    def differs_within_a_model(key: str) -> bool:
        pairs = {(job.metrics["model"], job.metrics["overrides"].get(key)) for job in jobs}
        return len(pairs) > len(models)

    keys = [key for key in swept_keys(jobs) if key != "model"]
    return [key for key in keys if not key.startswith("model.") or differs_within_a_model(key)]


def job_names(shown: Sequence[Job], jobs: Sequence[Job]) -> list[str]:
    """Call some of a sweep's jobs by their models, and by the settings that were swept."""
    swept, names = telling_keys(jobs), []
    for job in shown:
        settings = settings_text({key: job.metrics["overrides"].get(key) for key in swept})
        names.append(f"{job.metrics['model']} {settings}".strip())
    return names


def settings_text(settings: Mapping[str, Any]) -> str:
    """Write settings as on a command line. A part, such as an encoder, is shown by its class."""
    named = {k: v.get("_target_") if isinstance(v, dict) else v for k, v in settings.items()}
    shown = {key: value for key, value in named.items() if value is not None}
    return " ".join(f"{key}={str(value).replace(', ', ',')}" for key, value in shown.items())


# Beside the paper's tables


def paper_cells(jobs: Sequence[Job]) -> list[Row]:
    """Gather the cells of those jobs that ran the paper's model."""
    return [cell for job in jobs if job.metrics["model"] == "paper" for cell in job.cells]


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
