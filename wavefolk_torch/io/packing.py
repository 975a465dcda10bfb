"""Many melodies as a few long arrays and one JSON text, which is how checkpoints keep them."""

import json
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from wavefolk_torch.melody import Melody, as_signs, unpack_melodies

_TEXTS = ("id", "family", "group", "title", "source", "remark")
_NOTATION = ("metre", "key", "upbeat")  # with the bar lines, what checkpoints of format 1 lack
_OPTIONAL_COLUMNS = ("spelling", "final_rest")  # earlier releases did not keep them
_ARRAYS = ("onset", "duration", "pitch")


def pack(melodies: Sequence[Melody]) -> dict[str, Any]:
    """Pack melodies into arrays, which hold their notes and bar lines end to end.

    What each melody has only one of, such as its title, goes into the JSON text ``columns``.
    """
    marks = [np.zeros(len(m), bool) if m.phrase_end is None else m.phrase_end for m in melodies]
    bar_lines = [m.bar_lines for m in melodies if m.bar_lines is not None]
    columns = {
        "lengths": [len(melody) for melody in melodies],
        **{name: [getattr(m, name) for m in melodies] for name in (*_TEXTS, *_NOTATION)},
        **{name: [getattr(m, name) for m in melodies] for name in _OPTIONAL_COLUMNS},
        "left_out": [melody.left_out for melody in melodies],
        "signs": [melody.signs for melody in melodies],
        "record": [dict(melody.record) for melody in melodies],
        "has_phrases": [melody.phrase_end is not None for melody in melodies],
        "bars": [None if m.bar_lines is None else len(m.bar_lines) for m in melodies],
    }
    return {
        "columns": json.dumps(columns),  # torch reads long lists slowly
        **{name: np.concatenate([getattr(m, name) for m in melodies]) for name in _ARRAYS},
        "phrase_end": np.concatenate(marks),
        "bar_lines": np.concatenate([np.zeros(0), *bar_lines]),
    }


def unpack(packed: Mapping[str, Any]) -> list[Melody]:
    """The inverse of ``pack``, for what any release has packed."""
    columns = json.loads(packed["columns"]) if "columns" in packed else _of_format_1(packed)

    def split(name: str, lengths: list[int], is_given: list[bool]) -> list[Any]:
        values, edges = packed.get(name, ()), pairwise(accumulate(lengths, initial=0))
        if len(values) != sum(lengths):
            raise ValueError(f"its {name} do not fit its melodies")
        return [
            values[a:b] if given else None for (a, b), given in zip(edges, is_given, strict=True)
        ]

    lengths, bars = columns["lengths"], columns["bars"]
    fields = {name: columns[name] for name in (*_TEXTS, *_NOTATION)}
    fields["phrase_end"] = split("phrase_end", lengths, columns["has_phrases"])
    fields["bar_lines"] = split("bar_lines", [n or 0 for n in bars], [n is not None for n in bars])
    # Earlier releases kept none of these.
    fields |= {name: columns[name] for name in _OPTIONAL_COLUMNS if name in columns}
    if "left_out" in columns:
        fields["left_out"] = list(map(tuple, columns["left_out"]))
    if "signs" in columns:
        fields["signs"] = [
            as_signs(id, signs) if signs else ()
            for id, signs in zip(columns["id"], columns["signs"], strict=True)
        ]
    fields["record"] = columns.get("record") or [{} for _ in lengths]
    onset, duration, pitch = (packed[name] for name in _ARRAYS)
    return unpack_melodies(lengths, onset, duration, pitch, fields)


def _of_format_1(packed: Mapping[str, Any]) -> dict[str, Any]:
    """Give the columns of format 1, which kept them as lists and knew nothing of the notation."""
    unknown = dict.fromkeys((*_NOTATION, "bars"), [None] * len(packed["lengths"]))
    return {**packed, **unknown}
