"""Telling music from speech, noise and silence, and one voice from several.

Two measures decide the kind of a sound. Its *steadiness* is how long the same pitches stay salient,
which is low in noise. Its *glide* is how much the pitch moves within notes, which is high in
speech.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import max_pool1d

from wavefolk_torch.audio.frames import LOWEST, STRIDE, Frames
from wavefolk_torch.audio.notes import TrackedNotes, find_notes, spans_where

Kind = Literal["music", "speech", "noise", "silence"]

# Kinds of sound
SILENCE = -75.0  # dB

_JUDGED_SECONDS = 6.0  # seconds that are judged together
_AUDIBLE = 20.0  # dB under the loud frames
_LAG = 3  # frames of salience: the nearest that share no samples
_UNCHANGING = 1.0  # dB. Only a machine keeps so even
_STEADY = 0.15  # less steadiness than this, and hardly a pitch, is noise
_FEWEST_PITCHED = 0.1  # of the frames
_SPOKEN = (0.1, 0.3), (0.005, 0.015)  # two steadinesses, and the glide of speech at each
_NEVER_SPOKEN = 0.45  # a steadiness that is music, so that no notes need be found
_SELDOM_SUNG = 0.0102  # a glide that 1 in 300 hums exceeds
_NEVER_SUNG = 0.03  # a glide that is speech, however even its loudness
_SYLLABLES = 11.0  # dB by which the loudness of speech swings at least

# Voices
_SURE = 0.9  # a confidence that the tracker has only in a voice without others
_ONE_VOICE = 0.55  # the share of the frames with a pitch that are so sure
_IN_TUNE = 0.5  # how closely the pitches of an instrument keep to one scale of semitones, up to 1

# Steady tones
_TONE_FRAMES = 280  # 4.5 seconds. No singer keeps both pitch and loudness even for so long
_EVEN_PITCH = 0.7  # semitones
_EVEN_LOUDNESS = 5.0  # dB


def kinds_of(frames: Frames) -> list[tuple[Frames, Kind]]:
    """Cut the frames into parts of some seconds, and return each with its kind."""
    edges = np.linspace(frames.start, frames.end, max(int(frames.seconds / _JUDGED_SECONDS), 1) + 1)
    parts = map(frames.between, edges[:-1].tolist(), edges[1:].tolist())
    return [(part, kind_of(part)) for part in parts]


def kind_of(frames: Frames) -> Kind:
    """Judge a few seconds of sound. What is in doubt counts as music, which may match weakly."""
    if not len(frames.pitch) or frames.loudness.max() < SILENCE:
        return "silence"
    steadiness = _steadiness(frames)
    if (frames.pitch > 0).mean() < _FEWEST_PITCHED:
        is_unchanging = np.ptp(np.percentile(frames.loudness, [10, 90])) < _UNCHANGING
        return "noise" if steadiness < _STEADY or is_unchanging else "music"
    if steadiness > _NEVER_SPOKEN:
        return "music"
    glide = _glide(frames, find_notes(frames))
    quiet, loud = np.percentile(frames.loudness, [20, 90])
    is_like_speech = loud - quiet > _SYLLABLES and glide > np.interp(steadiness, *_SPOKEN)
    return "speech" if is_like_speech or glide > _NEVER_SUNG else "music"


def is_surely_speech(frames: Frames) -> bool:
    """Say whether a whole recording is so like speech that it may be refused.

    That needs more than setting a part aside, since some hums come close to speech.
    """
    return _glide(frames, find_notes(frames)) > _SELDOM_SUNG


def muted(frames: Frames) -> Frames:
    """Return silence of the same length, to take the place of a part that is set aside."""
    return replace(
        frames,
        pitch=np.zeros_like(frames.pitch),
        loudness=np.full_like(frames.loudness, 2 * SILENCE),
        confidence=np.zeros_like(frames.confidence),
        salience=np.zeros_like(frames.salience),
    )


def _steadiness(frames: Frames) -> float:
    """How much the salience is like that of a moment before: about 0 in noise, 0.5 in music."""
    loudness = frames.loudness[::STRIDE]
    is_audible = loudness > np.percentile(loudness, 90) - _AUDIBLE
    salience = frames.salience - frames.salience[is_audible].mean(0)
    salience -= salience.mean(1, keepdims=True)
    salience /= np.linalg.norm(salience, axis=1, keepdims=True) + 1e-6
    correlation = (salience[_LAG:] * salience[:-_LAG]).sum(1)
    alike = correlation[is_audible[_LAG:] & is_audible[:-_LAG]]
    return float(alike.mean()) if len(alike) else 0.0


def _glide(frames: Frames, notes: TrackedNotes) -> float:
    """Measure how much the pitch moves within notes, against their length and their spread.

    Speech has short notes, whose pitch glides much within them and moves little among them.
    """
    if not len(notes.pitch):
        return 0.0
    lengths = notes.stop - notes.start
    within = [
        np.abs(frames.pitch[start:stop] - pitch) for start, stop, pitch in zip(*notes, strict=True)
    ]
    # Each note is repeated for its frames, so that a long one counts more.
    among = np.clip(notes.pitch.repeat(lengths).std(), 0.9, 2.5)
    usual_length = np.median(lengths.repeat(lengths))
    return float(np.median(np.concatenate(within)) / (usual_length * among))


# One voice or several.


def is_one_voice(frames: Frames) -> bool:
    """Say whether a singer or an instrument sounds alone."""
    is_sure = frames.confidence[frames.pitch > 0] > _SURE
    return bool(len(is_sure) and is_sure.mean() >= _ONE_VOICE)


def is_lone_singer(frames: Frames) -> bool:
    """Say whether one voice sounds alone, and slides and drifts as no flute or fiddle does."""
    # With one turn to a semitone, pitches that keep to a scale all point the same way.
    turns = np.exp(2j * np.pi * frames.pitch[frames.pitch > 0])
    return is_one_voice(frames) and bool(abs(turns.mean()) < _IN_TUNE)


# Steady tones.


def without_steady_tones(frames: Frames) -> Frames:
    """Remove mains hum, a line-up tone or a drone, which the tracker would take for a note.

    What moves in the salience stays, so a tune above a drone can still be found.
    """
    if len(frames.pitch) < _TONE_FRAMES:
        return frames
    # The tracker wavers on a very low hum, and a frame without a pitch ends no tone.
    tracked = np.where(frames.pitch > 0, np.maximum(frames.pitch, LOWEST), np.nan)
    has_even_pitch = _sliding_ranges(tracked) < _EVEN_PITCH
    is_even = has_even_pitch & (_sliding_ranges(frames.loudness) < _EVEN_LOUDNESS)
    # A frame belongs to a tone if some even window covers it.
    is_tone = _sliding_maxima(np.pad(is_even, _TONE_FRAMES - 1)) > 0
    salience = frames.salience.copy()
    for start, stop in spans_where(is_tone[::STRIDE]):
        own = salience[start:stop]
        own -= np.minimum(own, np.median(own, axis=0).astype(np.uint8))
    pitch, confidence = frames.pitch * ~is_tone, frames.confidence * ~is_tone
    return replace(frames, pitch=pitch, confidence=confidence, salience=salience)


def _sliding_ranges(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the greatest less the least of each window of ``_TONE_FRAMES``, NaN aside."""
    greatest = _sliding_maxima(np.nan_to_num(values, nan=-np.inf))
    least = -_sliding_maxima(np.nan_to_num(-values, nan=-np.inf))
    return greatest - least


def _sliding_maxima(values: NDArray[np.generic]) -> NDArray[np.float32]:
    """Return the greatest value of each window of ``_TONE_FRAMES``."""
    return max_pool1d(torch.from_numpy(values.astype(np.float32))[None], _TONE_FRAMES, 1)[0].numpy()
