"""A synthetic hum and a synthetic tape, so that listening can be tried without a recording."""

import io
import wave
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.datasets.demo import demo_corpus
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.typed import parse_notes
from wavefolk_torch.melody import Melody, inter_onsets

DEMO_NOTES = "A,A,EE ^F^FE2 DD^C^C B,B,A,2 EEDD ^C^CB,2"  # Twinkle, Twinkle, in another key

_RATE = 16_000  # samples a second
_NOTE = 0.36  # seconds that a note takes, on average
_MAX_NOTES = 1000  # of a hum
_TIMES_THROUGH = 2  # of each tune on the tape
_STRANGER = "DFA dAF GBd gdB Ace fdB AFD E3 DFA dAF GBd gfe dcB AGF EFE D3"  # made up, as a jig

_Sound = NDArray[np.float64]
_Instrument = Callable[[_Sound, _Sound], _Sound]  # from each sample's phase and its note's age
_ItemKind = Literal["tune", "unknown", "speech"]


def hummed(melody: Melody, seed: int = 0) -> bytes:
    """Hum a melody into a wav file. The voice slides, wavers, sinks, and keeps time loosely."""
    if len(melody) > _MAX_NOTES:
        raise DataError(f"{melody.id}: at most {_MAX_NOTES:,} notes can be hummed")
    random = np.random.default_rng(seed)
    steps = inter_onsets(melody) * random.normal(1, 0.06, len(melody))
    samples = np.maximum(steps / steps.mean() * _NOTE * _RATE, 1).astype(int)
    time = np.arange(samples.sum()) / _RATE
    held = np.repeat(melody.pitch + random.normal(0, 0.12, len(melody)), samples)
    pitch = np.convolve(np.pad(held, (500, 0), "edge"), np.full(501, 1 / 501), "valid")
    pitch += 0.15 * np.sin(2 * np.pi * 5.5 * time) - 0.04 * time
    phase = _phase(pitch)
    voice = sum(np.sin(n * phase) / n**1.5 for n in range(1, 7))
    swell = np.concatenate([np.minimum(np.arange(n), np.arange(n)[::-1]) for n in samples]) / 900
    sound = np.pad(0.3 * voice * np.minimum(swell + 0.05, 1), _RATE // 4)
    return _wav_with_hiss(sound, random)


class TapeItem(NamedTuple):
    """What is on the tape from ``start`` to ``end``, in seconds."""

    start: float
    end: float
    kind: _ItemKind
    family: str | None
    description: str


def demo_tape(seed: int = 0) -> tuple[bytes, list[TapeItem]]:
    """Make a wav file of about two minutes, and a list of what is where on it.

    Its tunes belong to families of the demo corpus, but are other variants than those in it.
    """
    random = np.random.default_rng(seed)
    variants = {melody.family: melody for melody in demo_corpus(variants=1, seed=seed + 1)}
    sounds: list[_Sound] = []
    items: list[TapeItem] = []

    def add(sound: _Sound, kind: _ItemKind, family: str | None, text: str) -> None:
        start = sum(map(len, sounds)) / _RATE
        sounds.append(sound)
        items.append(TapeItem(start, start + len(sound) / _RATE, kind, family, text))

    def add_tune(
        family: str, instrument: _Instrument, middle: int, how: str, drone: bool = False
    ) -> None:
        sound = _played(variants[family], instrument, middle, drone, random)
        add(sound, "tune", family, f"{family}, {how}")

    add(_talk(6, random), "speech", None, "talk")
    add_tune("Greensleeves", _flute, 76, "on a flute")
    add_tune("Drunken Sailor", _reed, 69, "on pipes with a drone", drone=True)
    add(_talk(8, random), "speech", None, "talk")
    stranger = _played(parse_notes(_STRANGER), _reed, 71, False, random)
    add(stranger, "unknown", None, "a jig that the demo lacks")
    add(_talk(6, random), "speech", None, "talk")
    add_tune("Auld Lang Syne", _string, 64, "on a plucked string")

    tape = np.concatenate(sounds)
    return _wav_with_hiss(0.7 * tape / np.abs(tape).max(), random), items


def _wav_with_hiss(sound: _Sound, random: np.random.Generator) -> bytes:
    sound = sound + random.normal(0, 0.002, len(sound))
    output = io.BytesIO()
    with wave.open(output, "wb") as file:
        file.setparams((1, 2, _RATE, 0, "NONE", ""))  # one channel of two bytes
        file.writeframes((sound * 32767).astype("<i2").tobytes())
    return output.getvalue()


def _played(
    tune: Melody, instrument: _Instrument, middle: int, drone: bool, random: np.random.Generator
) -> _Sound:
    """Play a tune in loose time, transposed so that its median is the MIDI note ``middle``."""
    steps = np.tile(inter_onsets(tune), _TIMES_THROUGH)
    pitch = np.tile(tune.pitch - int(np.median(tune.pitch)) + middle, _TIMES_THROUGH)
    seconds = _NOTE * steps / steps.mean() * random.normal(1, 0.03, len(steps))
    lengths = (seconds * _RATE).astype(int)
    age = np.concatenate([np.arange(length) for length in lengths]) / _RATE
    left = np.repeat(lengths / _RATE, lengths) - age
    swell = np.minimum(np.minimum(age, left) / 0.025, 1)
    sound = instrument(_phase(np.repeat(pitch, lengths)), age) * swell
    if drone:  # under the tune's last note
        sound += 0.3 * _reed(_phase(np.full(len(age), pitch[-1] - 12)), age)
    return sound / sound.std()


def _phase(pitch: NDArray[np.int64] | _Sound) -> _Sound:
    return 2 * np.pi * np.cumsum(440 * 2 ** ((pitch - 69) / 12)) / _RATE


def _harmonics(phase: _Sound, *strengths: float | _Sound) -> _Sound:
    return np.sum([strength * np.sin(n * phase) for n, strength in enumerate(strengths, 1)], axis=0)


def _flute(phase: _Sound, age: _Sound) -> _Sound:
    return _harmonics(phase, 1, 0.3, 0.1)


def _reed(phase: _Sound, age: _Sound) -> _Sound:
    return _harmonics(phase, 1, 0.5, 0.6, 0.2, 0.3, 0.1)


def _string(phase: _Sound, age: _Sound) -> _Sound:
    """Pluck a string, whose higher harmonics die away sooner."""
    return _harmonics(phase, *(np.exp(-n * age) / n for n in range(1, 7)))


def _talk(seconds: float, random: np.random.Generator) -> _Sound:
    """Speak syllables without words: each is a hiss and a vowel whose pitch glides."""
    parts = [np.zeros(_RATE // 2)]
    while sum(map(len, parts)) < (seconds - 0.5) * _RATE:
        course = np.linspace(0, 1, int(random.uniform(0.09, 0.22) * _RATE))
        glide = random.choice([-1, -1, 1]) * random.uniform(2, 5)
        pitch = random.normal(48, 1.2) + glide * (course - 0.5)
        formants = random.uniform((300, 900), (800, 2300))  # Hz
        overtones = 130 * np.arange(1, 21)
        strengths = (1 / (1 + ((overtones[:, None] - formants) / 120) ** 2)).sum(1) + 40 / overtones
        vowel = _harmonics(_phase(pitch), *strengths) * np.abs(np.sin(np.pi * course)) ** 0.5
        hiss = random.normal(0, 0.15, int(random.uniform(0.02, 0.07) * _RATE))
        pause = np.zeros(int(random.choice([0.01, 0.01, 0.03, 0.3]) * _RATE))
        parts += [hiss, vowel, pause]
    sound = np.concatenate([*parts, np.zeros(_RATE // 2)])
    return 0.6 * sound / sound.std()
