"""Builders of melodies and files."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from wavefolk_torch import Corpus, Melody

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
CPU = torch.device("cpu")
END_OF_TRACK = b"\x00\xff\x2f\x00"


def needs(is_present, what):
    if not is_present:
        stop = pytest.fail if os.environ.get("WAVEFOLK_REQUIRE_ALL") else pytest.skip
        stop(f"needs {what}")


def tune(pitch, duration=1.0, id="tune", family=None, **more):
    duration = np.broadcast_to(np.array(duration, dtype=float), len(pitch))
    return Melody(id, np.cumsum(duration) - duration, duration, pitch, family, **more)


def notes_of(melody):
    rows = zip(melody.onset, melody.duration, melody.pitch.tolist(), strict=True)
    return [
        (round(float(onset), 6), round(float(length), 6), pitch) for onset, length, pitch in rows
    ]


def random_corpus(seed, size=24):
    """Few pitches and note values, so that ties abound, and the awkward cases of every size."""
    random = np.random.default_rng(seed)
    melodies = [
        tune([60]),
        tune([64] * 9, 0.5),
        tune([60, 67], 1 / 48),
        tune([55] * 3, 2),
        tune([70, 60, 70], [1 / 48, 1, 1 / 48]),
    ]
    while len(melodies) < size:
        count = random.integers(2, 30)
        steps = random.choice([0.25, 1 / 3, 0.5, 0.5, 1, 1, 2], count)
        sounding = steps * random.choice([1, 1, 1, 0.5], count)
        onset = np.cumsum(steps) - steps + random.choice([0, 0, 1.5])
        melodies.append(
            Melody("", np.rint(onset * 48) / 48, sounding, 60 + random.integers(0, 4, count))
        )
    melodies += melodies[-2:]  # exact copies, mostly in other families
    return Corpus(
        melody.replace(id=f"m{i}", family=f"f{random.integers(4)}", group=f"g{random.integers(9)}")
        for i, melody in enumerate(melodies)
    )


def variable_length(number):
    septets = [number & 0x7F]
    while number := number >> 7:
        septets.append(number & 0x7F | 0x80)
    return bytes(reversed(septets))


def note_events(melody, ppq=480, channel=0):
    """(tick, message) pairs in order, releases before strikes."""
    events = []
    for onset, duration, pitch in zip(melody.onset, melody.duration, melody.pitch, strict=True):
        events.append((round(onset * ppq), bytes([0x90 | channel, pitch, 80])))
        events.append((round((onset + duration) * ppq), bytes([0x80 | channel, pitch, 0])))
    return sorted(events)


def track_body(events):
    ticks = [0, *(tick for tick, _ in events)]
    return b"".join(
        variable_length(t - ticks[i]) + message for i, (t, message) in enumerate(events)
    )


def chunk(name, body, length=None):
    return name + (len(body) if length is None else length).to_bytes(4, "big") + body


def header(tracks=1, ppq=480, kind=1):
    return chunk(b"MThd", b"".join(n.to_bytes(2, "big") for n in (kind, tracks, ppq)))


def midi_bytes(*tracks, ppq=480, kind=1):
    bodies = (chunk(b"MTrk", track_body(events) + END_OF_TRACK) for events in tracks)
    return header(len(tracks), ppq, kind) + b"".join(bodies)


def write_midi(path, melody, ppq=480):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(midi_bytes(note_events(melody, ppq), ppq=ppq))
    return path


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
