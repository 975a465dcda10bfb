"""Variants: the jobs that test the same thing with other seeds, and what tells them apart."""

import json
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from wavefolk_torch.io.text import columns_of
from wavefolk_torch.report.jobs import Job


def by_variant(jobs: Sequence[Job]) -> list[list[Job]]:
    """Group the jobs that differ only in the seed.

    A job that repeats another's seed joins it if its answers are the same too. If they are not,
    something has changed that no job records, and it starts a group of its own.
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
    """Gather all that decides a job's figures but the seed.

    A key that starts with # tells variants apart, and is left out of their names.
    """
    metrics, training = job.metrics, job.metrics.get("training", {})
    overrides = {key: text.replace("\\", "") for key, text in metrics["overrides"].items()}
    # The checkpoint that its training started from, if any.
    start = job.trainings[0].get("init_from", {}) if job.trainings else {}
    start_settings = {k: v for k, v in start.get("settings", {}).items() if k != "seed"}
    return {
        "model": metrics["model"],
        "expansion": metrics["expansion"],
        **{
            name: value
            for name, value in _flat(metrics["settings"]).items()
            if name != "seed" and "${seed}" not in overrides.get(f"model.{name}", "")
        },
        "protocol": metrics.get("protocol"),
        "folds": len(metrics.get("folds", [])) or None,
        "train_on": training.get("name"),
        "#trained on": metrics.get("training_fingerprint", training.get("fingerprint")),
        "pretrained_on": (start["training"] or start["corpus"])["name"] if start else None,
        "#pretraining": [start.get("training_fingerprint"), start_settings],
        "code": code_of(job),
        "#weights of other code": metrics.get("code", {}).get("has_changed", False),
        "corpus": metrics["corpus"]["name"],
        "#corpus": metrics["corpus"].get("fingerprint"),
    }


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested settings into dotted keys, as a command line writes them."""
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


def _seed_of(job: Job) -> object:
    """Return the model's own seed, which for a checkpoint is not the job's, or else the job's."""
    return job.metrics["settings"].get("seed", job.metrics.get("seed"))


def code_of(job: Job) -> str | None:
    """Return the start of the hash of each of the user's own classes, if the job has any."""
    hashes = job.metrics.get("code", {}).get("source_hashes", {})
    return "+".join(hashes[target][:7] for target in sorted(hashes)) or None


def doubt_about(jobs: Sequence[Job]) -> str | None:
    """Say if a model may have known its answers, in the words that mark its row in every table."""
    metrics, doubts = [job.metrics for job in jobs], []
    if any(one.get("leaks_labels") for one in metrics):  # only old jobs can be known to have
        doubts.append("learned from the test labels")
    elif any(one.get("leak_check") is False for one in metrics):
        doubts.append("given the test labels unchecked")
    seen = [
        kind
        for kind in ("melodies", "families")
        if any(one.get(f"n_{kind}_in_training") for one in metrics)
    ]
    if seen:
        doubts.append(f"trained on some test {' and '.join(seen)}")
    return "; ".join(doubts) or None


def without_doubt(name: str, jobs: Sequence[Job]) -> str:
    """Take the doubt about these jobs off the end of their name in a comparison."""
    return name.removesuffix(f" ({doubt_about(jobs)})")


def standing(jobs: Sequence[Job]) -> tuple[bool, float]:
    """Give a key that sorts the most accurate first, and the doubtful after all others."""
    return bool(doubt_about(jobs)), -fmean(job.metrics["accuracy"] for job in jobs)


def variant_names(groups: Sequence[Sequence[Job]]) -> list[str]:
    """Call each group by its model, and by the settings that tell it from others of that model."""
    jobs = [group[0] for group in groups]
    conditions = [conditions_of(job) for job in jobs]
    names = []
    for own in conditions:
        peers = [other for other in conditions if other["model"] == own["model"]]
        differing = [
            key for key in columns_of(peers) if len({str(peer.get(key)) for peer in peers}) > 1
        ]
        shown = (key for key in differing if own.get(key) is not None and key[0] != "#")
        names.append(" ".join([own["model"], *(f"{key}={own[key]}" for key in shown)]))
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name} ({job.folder})"
        for name, job in zip(names, jobs, strict=True)
    ]
