"""How often real performances are named: as clips, along tapes, and as a box of recordings.

It reads ``performances/`` under ``WAVEFOLK_DATA_DIR``. Each set there has ``audio/``, a
``collection/`` and ``queries.csv``, whose ``tunes`` are the right ids, parted by spaces.
``tapes.csv`` and ``box.csv`` describe the files in ``tapes/`` and ``box/``.
"""

import argparse
import time
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from benchmarks.archive import varied
from benchmarks.common import print_table, seconds, split
from wavefolk_torch import Archive, DataError, Melody, read_corpus, read_melodies
from wavefolk_torch.archive.timeline import Stretch
from wavefolk_torch.audio.reading import read_member
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.io.sources import Source
from wavefolk_torch.io.text import parse_csv
from wavefolk_torch.ops.devices import CPU

FOLDER = data_dir() / "performances"
SETS = "solo", "bands", "chant", "quartets", "songs"
TAPES = {"dances.opus": "solo", "chant.opus": "chant"}  # and the set whose collection it goes with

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
        archive, began = archive_of(name), time.perf_counter()
        found = archive.timeline(FOLDER / "tapes" / file)
        taken = time.perf_counter() - began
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
                "times real time": round(found.seconds / taken),
            }
        )
    return table


def _rightly_named(stretch: Stretch, tune: dict[str, str]) -> float:
    """Return the seconds of a tune that a stretch covers under its right name."""
    overlap = min(stretch.end, float(tune["end"])) - max(stretch.start, float(tune["start"]))
    return max(overlap, 0) if stretch.id in tune["tunes"].split() else 0


def box() -> list[_Row]:
    rows = rows_of("box.csv")
    recordings = Archive(read_member(Source.of_file(FOLDER / "box" / row["file"])) for row in rows)
    queries = [_opening(archive_of(r["set"]).melody(r["tunes"].split()[0])) for r in rows]
    tunes = {
        melody.id: row["tunes"] for melody, row in zip(recordings.collection, rows, strict=True)
    }
    results = recordings.search(queries, top=1)
    right = np.array(
        [tunes[r.matches[0].id] == row["tunes"] for r, row in zip(results, rows, strict=True)]
    )
    weak = np.array([result.weak for result in results])
    hours = _ten_hours_of(recordings)
    first, *further = (seconds(lambda q=q: hours.search(q), CPU) for q in queries[::5])
    return [
        {
            "recordings": len(rows),
            "first": f"{right.mean():.2f}",
            "weak when right": f"{weak[right].sum()} of {right.sum()}",
            "weak when wrong": f"{weak[~right].sum()} of {(~right).sum()}",
            "ten hours: first query (s)": f"{first:.2f}",
            "further ones (s)": f"{np.median(further):.2f}",
        }
    ]


def _opening(melody: Melody, notes: int = 32) -> Melody:
    return Melody(melody.id, melody.onset[:notes], melody.duration[:notes], melody.pitch[:notes])


def _ten_hours_of(box: Archive) -> Archive:
    copies = round(36_000 / sum(frames.seconds for frames in box.recordings.values()))
    melodies, frames = [], {}
    for copy in range(copies):
        for melody in box.collection:
            # Frames go by the notes, so each copy starts a little later, and is prepared anew.
            melodies.append(
                melody.replace(id=f"{melody.id} {copy}", onset=melody.onset + copy / 1e3)
            )
            frames[melodies[-1].digest] = replace(box.recordings[melody.id])
    return box.with_melodies(melodies, frames)


def speed(size: int = 16_000) -> list[_Row]:
    """Time searches with clips of 12 seconds, decoding included."""
    corpus, random = split("train", "dev", "unlabelled"), np.random.default_rng(0)
    archive = Archive([varied(m, n, random) for n in range(2) for m in corpus][:size])
    table = []
    for name in ("solo", "bands"):
        files = sorted((FOLDER / name / "audio").iterdir())[::2]
        times = [seconds(lambda f=f: archive.search(read_melodies(f)), CPU) for f in files][2:]
        median, slow = np.percentile(times, [50, 95])
        table.append(
            {"clips": name, "median (s)": f"{median:.2f}", "95th percentile (s)": f"{slow:.2f}"}
        )
    return table


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clips, tapes, box, speed)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("part", choices=parts, help="what to measure")
    print_table(parts[options.parse_args().part]())
