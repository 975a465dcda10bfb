"""How often real performances are named: as clips, along tapes, and as a box of recordings.

It reads ``performances/`` under ``WAVEFOLK_DATA_DIR``. Each set there has ``audio/``, a
``collection/`` and ``queries.csv``, whose ``tunes`` are the right ids, parted by spaces.
``tapes.csv`` and ``box.csv`` describe the files in ``tapes/`` and ``box/``. The parts ``chance``
and ``beside`` also need MTC-ANN and ``recordings/``.
"""

import argparse
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import print_table
from wavefolk_torch import (
    Archive,
    DataError,
    Melody,
    Recording,
    RecordingMatch,
    load_meertens,
    read_corpus,
    read_melodies,
)
from wavefolk_torch.archive.timeline import Stretch
from wavefolk_torch.audio.reading import read_member
from wavefolk_torch.audio.recording import Query
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.io.sources import Source
from wavefolk_torch.io.text import parse_csv

FOLDER = data_dir() / "performances"
SETS = "solo", "bands", "chant", "quartets", "songs"
TAPES = {"dances.opus": "solo", "chant.opus": "chant"}  # and the set whose collection it goes with

OTHERS = data_dir() / "recordings"

_Row = dict[str, Any]


@cache
def archive_of(name: str) -> Archive:
    return Archive(read_corpus(FOLDER / name / "collection"))


def rows_of(table: str) -> list[dict[str, str]]:
    return parse_csv((FOLDER / table).read_text())


def clips() -> list[_Row]:
    outcomes = {
        name: [_outcome(name, row) for row in rows_of(f"{name}/queries.csv")] for name in SETS
    }
    outcomes["all"] = [outcome for name in SETS for outcome in outcomes[name]]
    table = []
    for name, own in outcomes.items():
        right, weak, is_aside = np.array(own).T
        table.append(
            {
                "set": name,
                "clips": len(own),
                "first": f"{right.mean():.2f}",
                "first, kept aside": f"{right[is_aside].sum()} of {is_aside.sum()}",
                "weak when right": f"{weak[right].sum()} of {right.sum()}",
                "weak when wrong": f"{weak[~right].sum()} of {(~right).sum()}",
            }
        )
    return table


def _outcome(name: str, query: dict[str, str]) -> tuple[bool, bool, bool]:
    """Say whether a clip's answer is right, whether it is weak, and whether it was kept aside.

    A third of the recordings were kept aside when the salience was tuned.
    """
    is_aside = int(query["recording"][-2:]) // 2 % 3 == 2
    try:
        (found,) = archive_of(name).search(read_melodies(FOLDER / name / "audio" / query["file"]))
    except DataError:  # a refusal counts as a miss
        return False, True, is_aside
    return found.matches[0].id in query["tunes"].split(), found.weak, is_aside


def tapes() -> list[_Row]:
    table = []
    for file, name in TAPES.items():
        archive = archive_of(name)
        found = archive.timeline(FOLDER / "tapes" / file)
        tunes = [row for row in rows_of("tapes.csv") if row["file"] == file and row["tunes"]]
        right = np.array([[_rightly_named(one, row) for row in tunes] for one in found.stretches])
        lengths = np.array([float(row["end"]) - float(row["start"]) for row in tunes])
        wrong = sum(
            stretch.end - stretch.start - own.sum()
            for stretch, own in zip(found.stretches, right, strict=True)
            if not stretch.weak
        )
        table.append(
            {
                "tape": file,
                "among": f"{len(archive.collection):,}",
                "named": f"{(right.sum(0) > lengths / 2).sum()} of {len(tunes)}",
                "time with a wrong name that is not weak": f"{wrong / found.seconds:.1%}",
            }
        )
    return table


def _rightly_named(stretch: Stretch, tune: dict[str, str]) -> float:
    """Return the seconds of a tune that a stretch covers under its right name."""
    overlap = min(stretch.end, float(tune["end"])) - max(stretch.start, float(tune["start"]))
    return max(overlap, 0) if stretch.id in tune["tunes"].split() else 0


def box() -> list[_Row]:
    rows = rows_of("box.csv")
    recordings = Archive(_member(FOLDER / "box" / row["file"]) for row in rows)
    queries = [_opening(archive_of(r["set"]).melody(r["tunes"].split()[0])) for r in rows]
    tunes = {
        melody.id: row["tunes"] for melody, row in zip(recordings.collection, rows, strict=True)
    }
    results = recordings.search(queries, top=1)
    right = np.array(
        [tunes[r.matches[0].id] == row["tunes"] for r, row in zip(results, rows, strict=True)]
    )
    weak = np.array([result.weak for result in results])
    return [
        {
            "recordings": len(rows),
            "first": f"{right.mean():.2f}",
            "weak when right": f"{weak[right].sum()} of {right.sum()}",
            "weak when wrong": f"{weak[~right].sum()} of {(~right).sum()}",
        }
    ]


@cache
def _member(path: Path) -> Recording:
    return read_member(Source.of_file(path))


def _opening(melody: Melody, notes: int = 32) -> Melody:
    return _fragment(melody, 0, notes)


def _fragment(melody: Melody, first: int, notes: int) -> Melody:
    part = slice(first, first + notes)
    return Melody(melody.id, melody.onset[part], melody.duration[part], melody.pitch[part])


def chance(count: int = 60) -> list[_Row]:
    """Search for tunes that none of three recordings holds, beside scores that do, and alone.

    The level of chance was fitted on ``box/``, with other queries than the songs of MTC-ANN.
    """
    random, songs = np.random.default_rng(0), Archive(load_meertens("mtc_ann"))
    pools = {
        "box": [_member(FOLDER / "box" / row["file"]) for row in rows_of("box.csv")],
        "kept aside": [
            _member(path) for name in ("makam", "played") for path, _ in _others(name)[::7]
        ],
    }

    def fragments(notes: int) -> list[Melody]:
        """Half are openings, and a third have lost their rhythm."""
        queries = []
        for number, place in enumerate(random.choice(len(songs.collection), count, replace=False)):
            song = songs.collection[int(place)]
            first = int(random.integers(max(len(song) - notes, 1))) if number % 2 else 0
            query = _fragment(song, first, notes)
            beats = np.ones(len(query))
            even = query.replace(onset=beats.cumsum(), duration=beats)
            queries.append(query if number % 3 else even)
        return queries

    jobs: dict[str, tuple[Archive, Sequence[Query]]] = {
        f"{notes} notes": (songs, fragments(notes)) for notes in (6, 8, 14, 28)
    }
    hums = [_member(path) for path, _ in _others("hums")[5::12] if _is_music(path)]
    jobs["hums"] = Archive(read_corpus(OTHERS / "hums" / "collection")), hums
    return [
        {"queries": label, "recordings": name, **_by_chance(scores, queries, pool, random)}
        for label, (scores, queries) in jobs.items()
        for name, pool in pools.items()
    ]


def _by_chance(
    scores: Archive, queries: Sequence[Query], pool: list[Recording], random: np.random.Generator
) -> _Row:
    """Each six queries meet another three recordings of the ``pool``."""
    scores.fit()
    won = trusted = 0
    for start in range(0, len(queries), 6):
        some = queries[start : start + 6]
        three = [pool[place] for place in random.choice(len(pool), 3, replace=False)]
        beside = scores.with_melodies([*scores.collection, *three]).search(some, top=1)
        won += sum(isinstance(found.matches[0], RecordingMatch) for found in beside)
        trusted += sum(not found.weak for found in Archive(three).search(some, top=1))
    return {
        "a recording is first": f"{won} of {len(queries)}",
        "not weak among the three alone": f"{trusted} of {len(queries)}",
    }


def beside() -> list[_Row]:
    """Search for a tune that only one of three recordings holds, beside the songs of MTC-ANN."""
    songs = Archive(load_meertens("mtc_ann"))
    songs.fit()
    in_box = [
        (archive_of(row["set"]).melody(row["tunes"].split()[0]), FOLDER / "box" / row["file"])
        for row in rows_of("box.csv")
    ]
    played, hummed = (Archive(read_corpus(OTHERS / n / "collection")) for n in ("played", "hums"))
    hums = [(path, id) for path, id in _others("hums")[5::12] if _is_music(path)]
    another_hum = {id: path for path, id in _others("hums") if (path, id) not in hums}
    jobs: dict[str, Sequence[tuple[Query, Path]]] = {
        "32 notes, box": [(_opening(tune), path) for tune, path in in_box],
        "16 notes, box": [(_opening(tune, 16), path) for tune, path in in_box],
        "whole tunes, played": [(played.melody(id), path) for path, id in _others("played")[::7]],
        "16 notes, hums": [(_opening(hummed.melody(id), 16), path) for path, id in hums],
        "a hum, hums": [
            (_member(another_hum[id]), path) for path, id in hums if _is_music(another_hum[id])
        ],
    }
    table = []
    for label, pairs in jobs.items():
        outcomes = []
        for number, (query, path) in enumerate(pairs):
            strangers = (in_box[(number + step) % len(in_box)][1] for step in (17, 26))
            three = [_member(one) for one in (path, *strangers)]
            (alone,) = Archive(three).search(query)
            (found,) = songs.with_melodies([*songs.collection, *three]).search(query)
            ids, right = [match.id for match in found.matches], three[0].transcription.id
            is_clear = alone.matches[0].id == right and not alone.weak
            outcomes.append((is_clear, ids[0] == right, right in ids))
        names = "first and not weak alone", "first beside scores", "in the first five"
        counts = (f"{count} of {len(pairs)}" for count in np.sum(outcomes, 0))
        table.append({"queries, recordings": label, **dict(zip(names, counts, strict=True))})
    return table


def _is_music(path: Path) -> bool:
    """Say whether a file can be a member. A few hums are refused as speech."""
    try:
        _member(path)
    except DataError:
        return False
    return True


def _others(name: str) -> list[tuple[Path, str]]:
    """List the files of a set in ``recordings/``, each with the id of its tune."""
    rows = parse_csv((OTHERS / name / "queries.csv").read_text())
    return [(OTHERS / name / "audio" / row["file"], row["tune"]) for row in rows]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clips, tapes, box, chance, beside)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("part", choices=parts, help="what to measure")
    print_table(parts[options.parse_args().part]())
