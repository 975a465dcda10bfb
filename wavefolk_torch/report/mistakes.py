"""What a job keeps for the study of its errors.

- ``nearest.csv`` has a row for each query, with its first relative and its nearest melodies.
- ``confusions.json`` has the notes of the worst few errors, so that the report can draw them when
  the corpus is long gone.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.text import format_csv
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.report.jobs import Row, write_text

_CONFUSIONS_FILE = "confusions.json"
_CONFUSIONS = 5


class Confusion(NamedTuple):
    """A query whose nearest melody is of another family."""

    query: Melody
    stranger: Melody
    score: float  # of the stranger
    first_relative_rank: int


def write_mistakes(
    folder: Path, corpus: Corpus, predictions: Sequence[Row], rankings: Sequence[Row]
) -> None:
    """Write both files. ``rankings`` has the fields of a ``Ranking`` for each prediction."""
    by_id = {melody.id: melody for melody in corpus}
    queries = [answer | ranking for answer, ranking in zip(predictions, rankings, strict=True)]
    write_text(folder / "nearest.csv", format_csv([_row_of(query, by_id) for query in queries]))
    confusions = [
        {
            "query": _as_record(by_id[query["id"]]),
            "stranger": _as_record(by_id[query["nearest"][0]]),
            "score": query["scores"][0],
            "first_relative_rank": query["first_relative_rank"],
        }
        for query in _worst(queries, by_id)
    ]
    write_text(folder / _CONFUSIONS_FILE, json.dumps(confusions, ensure_ascii=False) + "\n")


def read_confusions(folder: Path) -> list[Confusion]:
    """Read a job's worst confusions. A grid has none, and nor has a job of an earlier release."""
    if not (path := folder / _CONFUSIONS_FILE).exists():
        return []
    try:
        return [
            Confusion(**one | {role: Melody(**one[role]) for role in ("query", "stranger")})
            for one in json.loads(path.read_bytes())
        ]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"{path}: it is damaged: {first_line(error)}") from None


def _row_of(query: Row, by_id: Mapping[str, Melody]) -> Row:
    row = {name: query[name] for name in ("id", "family", "first_relative", "first_relative_rank")}
    for rank, (id, score) in enumerate(zip(query["nearest"], query["scores"], strict=True), 1):
        row |= {f"nearest_{rank}": id, f"family_{rank}": by_id[id].family, f"score_{rank}": score}
    return row


def _worst(queries: Sequence[Row], by_id: Mapping[str, Melody]) -> list[Row]:
    """Pick the misclassified queries whose relatives are farthest, one for a pair of families."""

    def badness(query: Row) -> tuple[bool, int]:
        return query["family"] != query["predicted"], query["first_relative_rank"]

    by_pair: dict[frozenset[str | None], Row] = {}
    for query in sorted(queries, key=badness, reverse=True):
        pair = frozenset((query["family"], by_id[query["nearest"][0]].family))
        if len(pair) == 2:
            by_pair.setdefault(pair, query)
    return list(by_pair.values())[:_CONFUSIONS]


def _as_record(melody: Melody) -> Row:
    notes = {name: getattr(melody, name).tolist() for name in ("onset", "duration", "pitch")}
    return {"id": melody.id, "family": melody.family, "title": melody.title, **notes}
