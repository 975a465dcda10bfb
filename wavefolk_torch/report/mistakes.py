"""What a job keeps for the study of its errors.

- ``nearest.csv`` has a row for each query, with its first relative and its nearest melodies.
- ``confusions.json`` has the notes of the worst few errors, so that the report can draw them when
  the corpus is long gone.
"""

import json
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Protocol

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.text import format_csv
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.report.jobs import Row, write_in_draft

_CONFUSIONS_FILE = "confusions.json"
_CONFUSIONS = 5
_ROLES = ("query", "stranger")  # the two melodies of a confusion


class Confusion(NamedTuple):
    """A query whose nearest melody is of another family."""

    query: Melody
    stranger: Melody
    score: float  # of the stranger
    first_relative_rank: int


class _Top(Hashable, Protocol):
    """The top of a query's ranking, as an evaluation gives it."""

    @property
    def nearest(self) -> tuple[str, ...]: ...
    @property
    def scores(self) -> tuple[float, ...]: ...
    @property
    def first_relative(self) -> str: ...
    @property
    def first_relative_rank(self) -> int: ...


def write_mistakes(
    draft: Path, corpus: Corpus, predictions: Sequence[Row], rankings: Sequence[_Top]
) -> None:
    """Write both files into a draft. ``rankings`` has an entry for each prediction."""
    by_id = {melody.id: melody for melody in corpus}
    queries = tuple(answer["id"] for answer in predictions)
    labels = tuple((melody.id, melody.family) for melody in corpus)
    write_in_draft(draft / "nearest.csv", _nearest_csv(queries, tuple(rankings), labels))
    records = [
        worst._asdict() | {role: _as_record(getattr(worst, role)) for role in _ROLES}
        for worst in _worst_confusions(predictions, rankings, by_id)
    ]
    write_in_draft(draft / _CONFUSIONS_FILE, json.dumps(records, ensure_ascii=False) + "\n")


def read_confusions(folder: Path) -> list[Confusion]:
    """Read a job's worst confusions. A grid has none, and nor has a job of an earlier release."""
    if not (path := folder / _CONFUSIONS_FILE).exists():
        return []
    try:
        return [
            Confusion(**one | {role: Melody(**one[role]) for role in _ROLES})
            for one in json.loads(path.read_bytes())
        ]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path}: it is damaged: {first_line(error)}") from None


@lru_cache(maxsize=4)  # jobs that differ only in their vote have the same rankings
def _nearest_csv(
    queries: tuple[str, ...], rankings: tuple[_Top, ...], labels: tuple[tuple[str, str | None], ...]
) -> str:
    """Give the text of ``nearest.csv``. ``labels`` has each melody's id and family."""
    family_of, rows = dict(labels), []
    for query, top in zip(queries, rankings, strict=True):
        row: Row = {
            "id": query,
            "family": family_of[query],
            "first_relative": top.first_relative,
            "first_relative_rank": top.first_relative_rank,
        }
        for rank, (id, score) in enumerate(zip(top.nearest, top.scores, strict=True), 1):
            row |= {f"nearest_{rank}": id, f"family_{rank}": family_of[id], f"score_{rank}": score}
        rows.append(row)
    return format_csv(rows)


def _worst_confusions(
    predictions: Sequence[Row], rankings: Sequence[_Top], by_id: Mapping[str, Melody]
) -> list[Confusion]:
    """Pick the misclassified queries whose relatives are farthest, one for a pair of families."""

    def badness(outcome: tuple[Row, _Top]) -> tuple[bool, int]:
        answer, top = outcome
        return answer["family"] != answer["predicted"], top.first_relative_rank

    by_pair: dict[frozenset[str | None], Confusion] = {}
    for answer, top in sorted(zip(predictions, rankings, strict=True), key=badness, reverse=True):
        query, nearest = by_id[answer["id"]], by_id[top.nearest[0]]
        if query.family != nearest.family:
            confusion = Confusion(query, nearest, top.scores[0], top.first_relative_rank)
            by_pair.setdefault(frozenset((query.family, nearest.family)), confusion)
    return list(by_pair.values())[:_CONFUSIONS]


def _as_record(melody: Melody) -> Row:
    notes = {name: getattr(melody, name).tolist() for name in ("onset", "duration", "pitch")}
    return {"id": melody.id, "family": melody.family, "title": melody.title, **notes}
