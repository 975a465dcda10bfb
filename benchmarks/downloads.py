"""Whether other programs hear the source's music in our downloads, for each corpus at hand.

abc2midi plays each ABC download, and mido reads each MIDI download. The table counts the melodies
that pass. The faults are listed under it.
"""

import argparse
import io
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import mido
import numpy as np
from numpy.typing import NDArray

from benchmarks.common import print_table
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.io.reading import read_paths, read_upload
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.io.writing.abc import to_abc
from wavefolk_torch.io.writing.midi import to_midi
from wavefolk_torch.io.writing.repeats import performance_of
from wavefolk_torch.io.writing.rounding import timing_of
from wavefolk_torch.melody import Melody

CORPORA = {
    "MTC, MIDI": ["MTC-ANN-2.0.1/mid"],
    "MTC, **kern": ["MTC-ANN-2.0.1/krn", "mtc-fs-inst/krn-sample"],
    "MTCFeatures": [
        "MTC-ANN-2.0.1_sequences-1.0.jsonl.gz",
        *(f"mtc-fs-inst/{split}.jsonl.gz" for split in ("train", "dev", "unlabelled")),
        "traditions/dances-dev.jsonl.gz",
    ],
    "ABC books": ["abc"],
    "arrangements": ["arrangements"],
    "scores": ["scores/chorales", "scores/lieder", "scores/mei.zip"],
    "chants": ["scores/gabc.zip", "traditions/cantus-sample.csv", "traditions/chant-dev.jsonl.gz"],
}
# In qn, by how much a step from note to note may differ in ABC. Free playing has no written times.
_ROUNDING = {"written": 0.005, "sequenced": 0.13, "played": 0.3, "free": np.inf}
_BOOK = 200  # tunes that abc2midi gets at once

Notes = NDArray[np.float64]  # [3, notes]: onset and duration in qn, and pitch


def midi_notes(content: bytes) -> Notes:
    file = mido.MidiFile(file=io.BytesIO(content))
    notes: list[list[float]] = []
    sounding, tick = {}, 0
    for message in file.tracks[0]:
        tick += message.time
        time = tick / file.ticks_per_beat
        if message.type == "note_on" and message.velocity:
            sounding[message.note] = note = [time, 0, message.note]
            notes.append(note)
        elif message.type in ("note_on", "note_off") and message.note in sounding:
            note = sounding.pop(message.note)
            note[1] = time - note[0]
    return np.array(notes).reshape(-1, 3).T


def abc2midi(book: str) -> Iterator[tuple[Notes, list[str]]]:
    """For each tune of a book that is numbered from 1: its notes, and abc2midi's errors."""
    starts = [n for n, line in enumerate(book.split("\n"), 1) if line.startswith("X:")]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tune.abc").write_text(book, encoding="utf-8")
        said = subprocess.run(
            ["abc2midi", "tune.abc"], cwd=folder, capture_output=True, check=False
        )
        errors = re.findall(r"Error in line-char (\d+)-\d+ : (.*)", said.stdout.decode("latin-1"))
        for number, (start, stop) in enumerate(zip(starts, [*starts[1:], np.inf], strict=True), 1):
            file = Path(folder, f"tune{number}.mid")
            notes = midi_notes(file.read_bytes()) if file.exists() else np.zeros((3, 0))
            yield notes, [error for line, error in errors if start <= int(line) < stop]


def difference(heard: Notes, melody: Melody, slack: float, with_lengths: bool) -> str | None:
    """How some notes differ from the melody with its repeats played, beyond ``slack`` qn."""
    played = performance_of(melody)
    onset, duration, pitch = heard
    if pitch.tolist() != melody.pitch[played.note].tolist():
        return f"other pitches ({len(pitch)} notes for {len(played.note)})"
    misses = np.abs(np.diff(onset) - np.diff(played.onset))
    if with_lengths:
        misses = np.append(misses, np.abs(duration - played.duration))
    return f"a time is off by {misses.max():.3f} qn" if (misses > slack).any() else None


def faults_of(melodies: Sequence[Melody]) -> Iterator[tuple[str, str, str]]:
    """Each as the check that failed, the melody's id, and what is wrong."""
    book = to_abc(melodies)
    copies = read_upload("book.abc", book.encode()).all_melodies()
    for melody, copy, (heard, errors) in zip(melodies, copies, abc2midi(book), strict=True):
        timing, midi = timing_of(melody), to_midi(melody)
        records = [copy.record, read_upload("tune.mid", midi).all_melodies()[0].record]
        # abc2midi follows repeats and P:, but no da capo or dal segno.
        unjumped = melody.replace(signs=[sign for sign in melody.signs if sign.kind != "jump"])
        faults = {
            "ABC": "; ".join(errors[:2])
            or difference(heard, unjumped, _ROUNDING[timing], with_lengths=timing == "written"),
            "MIDI": difference(midi_notes(midi), melody, 0.005, with_lengths=True),
            "record": None if records == [melody.record] * 2 else "it reads back differently",
        }
        yield from ((check, melody.id, fault) for check, fault in faults.items() if fault)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--most", type=int, help="melodies of each corpus, evenly spread (all)")
    options.add_argument("corpora", nargs="*", default=list(CORPORA), help="names, as in the table")
    args = options.parse_args()
    rows, faults = [], []
    for name in args.corpora:
        melodies = read_paths([data_dir() / path for path in CORPORA[name]], Choice()).melodies
        melodies = melodies[:: max(len(melodies) // (args.most or len(melodies) or 1), 1)]
        books = (melodies[start : start + _BOOK] for start in range(0, len(melodies), _BOOK))
        faults += (found := [fault for book in books for fault in faults_of(book)])
        failed = Counter(check for check, _, _ in found)
        rounded = sum(timing_of(melody) != "written" for melody in melodies)
        passed = {check: len(melodies) - failed[check] for check in ("ABC", "MIDI", "record")}
        rows.append({"corpus": name, "melodies": len(melodies), "rounded": rounded, **passed})
    print_table(rows)
    for check, id, fault in faults:
        print(f"{check}, {id}: {fault}")


if __name__ == "__main__":
    main()
