"""Jobs as rows: for the terminal, for ``results.csv`` and for the page."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from statistics import fmean, stdev
from typing import Any

from wavefolk_torch.io.text import columns_of, interval_text, parse_csv
from wavefolk_torch.report.jobs import SETTING_COLUMNS, Job, Row

# Which jobs test the same thing with other seeds, and what to call each such variant.


_DEFAULT_ENCODER = "ConvEncoder"


def seed_of(job: Job) -> object:
    return job.metrics["settings"].get("seed", job.metrics.get("seed"))


def encoder_of(job: Job) -> str | None:
    """The class name of the network of ``model=embedding``."""
    encoder = job.metrics["settings"].get("encoder")
    is_named = isinstance(encoder, dict) and "_target_" in encoder
    return str(encoder["_target_"]).rpartition(".")[2] if is_named else None


def by_variant(jobs: Sequence[Job]) -> list[list[Job]]:
    """Group the jobs that differ only in the seed.

    A job that repeats another's seed joins it if its answers are the same too. If they are not,
    something else has changed, such as a user's code, and it starts a group of its own.
    """
    groups: list[tuple[str, list[Job]]] = []
    for job in jobs:
        key = json.dumps(_conditions(job), sort_keys=True)
        for other_key, group in groups:
            if key == other_key and not any(_contradicts(job, other) for other in group):
                group.append(job)
                break
        else:
            groups.append((key, [job]))
    return [group for _, group in groups]


def one_per_seed(group: Sequence[Job]) -> list[Job]:
    first: dict[object, Job] = {}
    for job in group:
        first.setdefault(str(seed_of(job)), job)
    return list(first.values())


def variant_names(groups: Sequence[Sequence[Job]]) -> list[str]:
    """The model's name, and the settings in which it differs from others of that name."""
    jobs = [group[0] for group in groups]
    kinds = [_kind(job) for job in jobs]
    conditions = [_conditions(job) for job in jobs]
    names = []
    for kind, own in zip(kinds, conditions, strict=True):
        peers = [other for name, other in zip(kinds, conditions, strict=True) if name == kind]
        differing = [
            key for key in columns_of(peers) if len({str(peer.get(key)) for peer in peers}) > 1
        ]
        shown = (key for key in differing if own.get(key) is not None and key[0] != "#")
        names.append(" ".join([kind, *(f"{key}={own[key]}" for key in shown)]))
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name} ({job.folder})"
        for name, job in zip(names, jobs, strict=True)
    ]


def _kind(job: Job) -> str:
    encoder = encoder_of(job)
    return job.metrics["model"] if encoder in (None, _DEFAULT_ENCODER) else str(encoder)


def _conditions(job: Job) -> dict[str, Any]:
    """All that decides a job's figures, but for the seed. Keys with # are not fit for a name."""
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
    is_same = job.predictions == other.predictions and (
        job.metrics.get("map") == other.metrics.get("map")
    )
    return seed_of(job) == seed_of(other) and not is_same


_AVERAGED = ("accuracy", "nested_accuracy", "map", "recall_at_10")  # over seeds
_TABLE_KEY = ("metric", "representation", "segmentation", "k")
_PAPER_SPANS = (("scale", set(range(8))), ("threshold", {t / 10 for t in range(1, 9)}))


def swept_keys(jobs: Sequence[Job]) -> list[str]:
    """The overridden keys whose values differ among the jobs."""
    overrides = [job.metrics["overrides"] for job in jobs]
    return [key for key in columns_of(overrides) if len({o.get(key) for o in overrides}) > 1]


def result_rows(jobs: Sequence[Job]) -> list[Row]:
    """Every cell of every job, best first, with its other swept keys and its job's figures."""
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


def _over_seeds(group: Sequence[Job]) -> Row:
    """The mean and the standard deviation of each figure, for jobs that differ only in the seed."""
    jobs = one_per_seed(group)
    row: Row = {"seeds": len(jobs)}
    for name in _AVERAGED:
        if all(name in job.metrics for job in jobs):
            values = [job.metrics[name] for job in jobs]
            row |= {f"{name}_mean": fmean(values), f"{name}_sd": stdev(values)}
    return row


def ranked(jobs: Sequence[Job]) -> list[Job]:
    return sorted(jobs, key=lambda job: -job.metrics["accuracy"])


def job_rows(jobs: Sequence[Job]) -> list[Row]:
    """One row for each job, best first. Jobs that differ only in the seed share theirs."""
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


def grid_rows(job: Job) -> list[Row]:
    """A grid's two headline accuracies: the paper's kind, and the one to expect on new songs."""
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


def settings_text(settings: Mapping[str, Any]) -> str:
    """A part, such as an encoder, is shown by its class."""
    named = {k: v.get("_target_") if isinstance(v, dict) else v for k, v in settings.items()}
    shown = {key: value for key, value in named.items() if value is not None}
    return " ".join(f"{key}={str(value).replace(', ', ',')}" for key, value in shown.items())


def paper_rows(cells: Sequence[Row], with_published: bool) -> list[Row]:
    """The best and worst accuracy over scales and thresholds, as in the paper's Tables 1 and 2.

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
    """The mean absolute difference from the paper, for the best and for the worst cells."""
    errors = defaultdict(list)
    for row in rows:
        if row["published"] is not None:
            errors[row["which"]].append(abs(row["accuracy"] - row["published"]))
    return {which: fmean(values) for which, values in errors.items()}


def confusions(job: Job) -> Counter[tuple[str, str]]:
    return Counter((row["family"], row["predicted"]) for row in job.predictions)


def family_rows(job: Job) -> list[Row]:
    """Each family's recall, lowest first."""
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
