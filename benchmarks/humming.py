"""How often a recording finds its tune, or with --speed, how fast.

Each set in ``recordings/`` under ``WAVEFOLK_DATA_DIR`` has ``audio/``, a ``collection/`` to search,
and ``queries.csv`` with the columns ``file``, ``singer`` and ``tune``.
"""

import argparse
import io
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks.archive import varied
from benchmarks.common import in_new_process, peak_memory, print_table, seconds, split
from wavefolk_torch import Archive, DataError, parse_notes, read_corpus, read_melodies
from wavefolk_torch.archive.evidence import is_weak_for_sound
from wavefolk_torch.archive.search import clip_search
from wavefolk_torch.audio.decoding import RATE, decode
from wavefolk_torch.audio.recording import listen
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.io.text import parse_csv
from wavefolk_torch.ops.devices import CPU

_Sound = NDArray[np.float32]


def encoded(sound: _Sound, container: str, codec: str, rate: int = RATE) -> bytes:
    """Encode a sound as a stereo file."""
    output = io.BytesIO()
    with av.open(output, "w", container) as file:
        stream = file.add_stream(codec, rate, layout="stereo")
        frame = av.AudioFrame.from_ndarray(np.stack([sound, sound]).astype("f4"), "fltp", "stereo")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return output.getvalue()


def samples(content: bytes) -> _Sound:
    return np.concatenate(list(decode(io.BytesIO(content))))


def cut(content: bytes) -> bytes:
    """Leave out the first two seconds."""
    return encoded(samples(content)[2 * RATE :], "wav", "pcm_s16le")


def in_noise(content: bytes, decibels: float = 10) -> bytes:
    """Add pink noise so many decibels under the sound, and encode it as a phone would."""
    sound = samples(content)
    spectrum = np.fft.rfft(np.random.default_rng(len(content)).normal(size=len(sound)))
    pink = np.fft.irfft(
        spectrum / np.fft.rfftfreq(len(sound), 1 / RATE).clip(20) ** 0.5, len(sound)
    )
    mixed = sound + pink * sound.std() / pink.std() * 10 ** (-decibels / 20)
    return encoded(0.9 * mixed / np.abs(mixed).max(), "ipod", "aac", 44_100)


def measure(name: str, change: Callable[[bytes], bytes]) -> dict[str, Any]:
    folder = data_dir() / "recordings" / name
    archive, rows = Archive(read_corpus(folder / "collection")), []
    for query in parse_csv((folder / "queries.csv").read_text()):
        path = folder / "audio" / query["file"]
        is_held_out = name == "hums" and int(query["singer"]) % 4 == 3
        try:
            heard = listen(path, io.BytesIO(change(path.read_bytes())))
        except DataError:  # a refusal counts as a miss
            rows.append((0, 0, 1, 1, 1, is_held_out))
            continue
        melodies, scores, _ = archive.derived(clip_search).find(heard, 0)
        is_right = torch.tensor(
            [archive.collection[i].id == query["tune"] for i in melodies.tolist()]
        )
        weak = (is_weak_for_sound(s, heard) for s in (scores, scores[~is_right]))
        rows.append((is_right[0], is_right[:10].any(), *weak, 0, is_held_out))
    first, ten, weak, missing, refused, held_out = np.array(rows, bool).T
    return {
        "first": f"{first.mean():.3f}",
        "in the first ten": f"{ten.mean():.3f}",
        "first, held-out singers": f"{first[held_out].mean():.3f}" if held_out.any() else "",
        "weak when right": f"{weak[first].mean():.0%}",
        "weak without its tune": f"{missing.mean():.0%}",
        "refused": f"{refused.sum()} of {len(rows)}",
    }


def speed(size: int) -> dict[str, Any]:
    corpus, random = split("train", "dev", "unlabelled"), np.random.default_rng(0)
    archive = Archive(
        [varied(m, n, random) for n in range(size // len(corpus) + 1) for m in corpus][:size]
    )
    files = sorted((data_dir() / "recordings/hums/audio").iterdir())[::10]
    first, *times = (seconds(lambda f=f: archive.search(read_melodies(f)), CPU) for f in files)
    return {
        "melodies": f"{size:,}",
        "first (s)": f"{first:.1f}",
        "median (s)": f"{np.median(times):.3f}",
        "95th percentile (s)": f"{np.percentile(times, 95):.3f}",
    }


def transcription(path: Path, minutes: int) -> dict[str, Any]:
    taken = seconds(partial(read_melodies, path), CPU)
    return {
        "minutes": minutes,
        "times real time": round(60 * minutes / taken),
        "MiB": peak_memory(),
    }


def write_long(path: Path, minutes: int) -> None:
    sound = np.resize(samples(hummed(parse_notes(DEMO_NOTES))), 60 * minutes * RATE)
    path.write_bytes(encoded(sound, "ipod", "aac", 44_100))


def main(args: argparse.Namespace) -> None:
    if args.speed:
        print_table([in_new_process(speed, size) for size in (16_000, 145_000)])
        with tempfile.TemporaryDirectory() as folder:
            paths = {minutes: Path(folder, f"{minutes}.m4a") for minutes in (1, 10)}
            for minutes, path in paths.items():
                in_new_process(write_long, path, minutes)
            print_table([in_new_process(transcription, path, n) for n, path in paths.items()])
        return
    sets = {
        "hums": ("hums", bytes),
        "without their first 2 s": ("hums", cut),
        "in pink noise, as m4a": ("hums", in_noise),
        "makam": ("makam", bytes),
        "played": ("played", bytes),
    }
    print_table([{"recordings": label, **measure(*job)} for label, job in sets.items()])


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--speed", action="store_true", help="time searching and transcribing")
    main(options.parse_args())
