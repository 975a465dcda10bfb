"""Frames made straight from notes, for tests that need no sound."""

from dataclasses import replace

import numpy as np

from wavefolk_torch.audio.frames import SEMITONES, STRIDE, Frames, joined, salience_of
from wavefolk_torch.audio.pitch import FRAME, PitchTrack
from wavefolk_torch.melody import inter_onsets


def frames_of_pitch(pitch, confidence=1.0):
    """Of one voice over a little noise. A pitch of 0 is silence."""
    pitch = np.pad(pitch, (0, -len(pitch) % STRIDE), "edge").astype("f4")
    is_voiced = (pitch > 0).astype("f4")
    track = PitchTrack(pitch, 100 * (is_voiced - 1), confidence * is_voiced)
    noise = np.random.default_rng(len(pitch)).random((len(pitch) // STRIDE, 3 * SEMITONES)) ** 8
    tuning = np.angle(np.exp(2j * np.pi * pitch).mean()) / (2 * np.pi)
    return Frames(*vars(track).values(), salience_of(noise.astype("f4"), track, tuning))


def played(melody, notes_a_second=3, key=0, times=1):
    lengths = inter_onsets(melody) / np.median(inter_onsets(melody)) / notes_a_second / FRAME
    return frames_of_pitch(
        np.tile((melody.pitch + key).repeat(np.rint(lengths).astype(int)), times)
    )


def pause(seconds):
    return frames_of_pitch(np.zeros(round(seconds / FRAME)))


def in_turn(*parts):
    """All as one, and the seconds at which each begins."""
    starts = np.cumsum([0, *(part.seconds for part in parts)])
    return joined(
        [replace(part, start=at) for part, at in zip(parts, starts, strict=False)]
    ), starts
