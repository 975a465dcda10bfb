"""The results as Markdown tables, a row at a time, and as JSON."""

import json
import math
import statistics
from collections.abc import Iterable, Mapping
from pathlib import Path

from benchmarks.speed import counts
from benchmarks.speed.answers import agree
from benchmarks.speed.jobs import OURS, Job, Outcome, Outcomes
from benchmarks.speed.targets import TARGETS, Target

_RUNS_FOR_A_PERCENTILE = 20


def row_of(job: Job, outcomes: Outcomes, against: str | None) -> dict[str, str]:
    """A job's cells, by the heads of their columns. A ratio is the other's time over ours."""
    ours = outcomes[OURS]
    row = {"Job": job.name, "Input": job.given}
    if job.group == counts.GROUP:
        counted = ours.runs[0].answer if ours.runs else None
        return row | {
            head: f"{counted[name]:,}" if counted else "failed"
            for name, head in counts.COLUMNS.items()
        }
    row["Time"] = _time(ours)
    row |= {"Largest process, MiB": _memory(ours)} if job.group == "Commands" else {}
    row |= {"95th percentile": _slow(ours)} if job.group in ("Python", "Routes") else {}
    if against:
        theirs = outcomes.get(against, Outcome())
        row[f"At {against}"] = _time(theirs)
        row |= {"Its largest, MiB": _memory(theirs)} if job.group == "Commands" else {}
        row |= {"Ratio": _ratio(theirs, ours), "Same answer": agreement(ours, theirs)}
    if job.group != "Routes":
        peers = [(name, outcomes[name]) for name in job.peers if name in outcomes]
        row["Peer, and ratio"] = "; ".join(f"{n}: {_time(o)}, {_ratio(o, ours)}" for n, o in peers)
    return row


def agreement(ours: Outcome, theirs: Outcome) -> str:
    """Whether both gave the same answers: "yes", "NO", or "" if the job has none to compare."""
    pairs = [(a.answer, b.answer) for a, b in zip(ours.runs, theirs.runs, strict=False)]
    if not any(a or b for a, b in pairs):
        return ""
    return "yes" if all(agree(a, b) for a, b in pairs) else "NO"


def target_rows(results: Mapping[str, Outcomes]) -> list[dict[str, str]]:
    picked = [target for target in TARGETS if all(key in results for key in target.jobs)]
    return [_target_row(target, target.measured(results)) for target in picked]


def _target_row(target: Target, figure: float | None) -> dict[str, str]:
    row = {"Job": target.text, "Target": "none", "Measured": "", "Met": ""}
    if target.limit is not None:
        row["Target"] = f"{target.bound} {target.limit:,} {target.unit}"
    if figure is None:
        return row | {"Met": "not measured"}
    if target.limit is None:
        return row | {"Measured": f"{_number(figure)} {target.unit}"}
    return row | {"Measured": _number(figure), "Met": "yes" if target.is_met(figure) else "NO"}


def print_head(title: str, row: Mapping[str, str]) -> None:
    print(f"\n## {title}\n")
    print_cells(row)
    print_cells(["---"] * len(row))


def print_cells(cells: Iterable[str]) -> None:
    escaped = (cell.replace("*", r"\*").replace("<", r"\<") for cell in cells)
    print("|", " | ".join(escaped), "|", flush=True)


def save(
    path: Path, about: str, results: Mapping[str, Outcomes], walls: Mapping[str, float]
) -> None:
    """Every run's time, and as ``wall`` all the seconds that a job took with its preparation."""
    jobs = {
        key: {"wall": walls[key]}
        | {
            name: {"seconds": one.times, "largest_process_mib": one.mebibytes, "error": one.error}
            for name, one in outcomes.items()
        }
        for key, outcomes in results.items()
    }
    draft = path.with_suffix(".unfinished")
    content = {"about": about, "jobs": jobs, "targets": target_rows(results)}
    draft.write_text(json.dumps(content, indent=1), encoding="utf-8")
    draft.replace(path)


def _number(value: float) -> str:
    """With three digits that count, and at most four places."""
    places = min(max(2 - math.floor(math.log10(value or 1)), 0), 4)
    return f"{value:,.{places}f}"


def _duration(seconds: float) -> str:
    return f"{_number(seconds)} s" if seconds >= 1 else f"{_number(1000 * seconds)} ms"


def _time(outcome: Outcome) -> str:
    if outcome.error is not None:
        return "failed"
    return _duration(outcome.seconds) if outcome.runs else ""


def _slow(outcome: Outcome) -> str:
    """Without the first run, which also loads."""
    if len(later := outcome.times[1:]) < _RUNS_FOR_A_PERCENTILE:
        return ""
    return _duration(statistics.quantiles(later, n=20, method="inclusive")[-1])


def _memory(outcome: Outcome) -> str:
    return f"{outcome.mebibytes:,}" if outcome.mebibytes else ""


def _ratio(theirs: Outcome, ours: Outcome) -> str:
    return _number(theirs.seconds / ours.seconds) if theirs.runs and ours.runs else ""
