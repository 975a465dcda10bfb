"""How often a recording finds its tune.

Each set in ``recordings/`` under ``WAVEFOLK_DATA_DIR`` has ``audio/``, a ``collection/`` to search,
and ``queries.csv`` with the columns ``file``, ``singer`` and ``tune``.
"""

import argparse
import io
from collections.abc import Callable
from typing import Any

import av
import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks.common import print_table
from wavefolk_torch import Archive, DataError, read_corpus
from wavefolk_torch.archive.evidence import is_weak_for_sound
from wavefolk_torch.archive.search import clip_search
from wavefolk_torch.audio.decoding import RATE, decode
from wavefolk_torch.audio.recording import listen
from wavefolk_torch.datasets.meertens import data_dir
from wavefolk_torch.io.text import parse_csv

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


def main() -> None:
    sets = {
        "hums": ("hums", bytes),
        "without their first 2 s": ("hums", cut),
        "in pink noise, as m4a": ("hums", in_noise),
        "makam": ("makam", bytes),
        "played": ("played", bytes),
    }
    print_table([{"recordings": label, **measure(*job)} for label, job in sets.items()])


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
