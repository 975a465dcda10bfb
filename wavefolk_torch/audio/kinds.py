"""Telling music from speech, noise and silence, and one voice from several."""

from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import max_pool1d

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.notes import TrackedNotes, find_notes, spans_where
from wavefolk_torch.audio.salience import LOWEST, STRIDE

Kind = Literal["music", "speech", "noise", "silence"]

SILENCE = -75.0  # dB

_JUDGED = 6.0  # seconds that are judged together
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
_SURE = 0.9  # a confidence that the tracker has only in a voice without others
_ONE_VOICE = 0.55  # the share of the frames with a pitch that are so sure
_IN_TUNE = 0.5  # how closely the pitches of an instrument keep to one scale of semitones, up to 1


def kind_of(frames: Frames) -> Kind:
    """For a few seconds. What is in doubt counts as music, which a search may call weak."""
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


def kinds_of(frames: Frames) -> list[tuple[Frames, Kind]]:
    """The frames in parts of some seconds, each with its kind."""
    edges = np.linspace(frames.start, frames.end, max(int(frames.seconds / _JUDGED), 1) + 1)
    parts = map(frames.between, edges[:-1].tolist(), edges[1:].tolist())
    return [(part, kind_of(part)) for part in parts]


def is_surely_speech(frames: Frames) -> bool:
    """Refusing a whole recording needs more than setting a part aside: some hums come close."""
    return _glide(frames, find_notes(frames)) > _SELDOM_SUNG


def is_one_voice(frames: Frames) -> bool:
    """Whether a singer or an instrument sounds alone."""
    is_sure = frames.confidence[frames.pitch > 0] > _SURE
    return bool(len(is_sure) and is_sure.mean() >= _ONE_VOICE)


def is_lone_singer(frames: Frames) -> bool:
    """One voice that slides and drifts, as no flute or fiddle does."""
    # With one turn to a semitone, pitches that keep to a scale all point the same way.
    turns = np.exp(2j * np.pi * frames.pitch[frames.pitch > 0])
    return is_one_voice(frames) and bool(abs(turns.mean()) < _IN_TUNE)


def muted(frames: Frames) -> Frames:
    """Silence of the same length, in place of a stretch that is set aside."""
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
    alike = (salience[_LAG:] * salience[:-_LAG]).sum(1)[is_audible[_LAG:] & is_audible[:-_LAG]]
    return float(alike.mean()) if len(alike) else 0.0


def _glide(frames: Frames, notes: TrackedNotes) -> float:
    """Speech has short notes, whose pitch glides much within them and moves little among them."""
    if not len(notes.pitch):
        return 0.0
    lengths = notes.stop - notes.start
    within = [
        np.abs(frames.pitch[start:stop] - pitch) for start, stop, pitch in zip(*notes, strict=True)
    ]
    among = np.clip(notes.pitch.repeat(lengths).std(), 0.9, 2.5)
    return float(np.median(np.concatenate(within)) / (np.median(lengths.repeat(lengths)) * among))


# Mains hum, a line-up tone or a drone: a steady pitch that the tracker would take for a note.


_HELD = 280  # frames, or 4.5 seconds. No singer keeps both pitch and loudness even for so long
_EVEN_PITCH = 0.7  # semitones
_EVEN_LOUDNESS = 5.0  # dB


def without_steady_tones(frames: Frames) -> Frames:
    """What moves in the salience stays, so a tune above a drone can still be found."""
    if len(frames.pitch) < _HELD:
        return frames
    # The tracker wavers on a very low hum, and a frame without a pitch ends no tone.
    tracked = np.where(frames.pitch > 0, np.maximum(frames.pitch, LOWEST), np.nan)
    is_even = (_ranges(tracked) < _EVEN_PITCH) & (_ranges(frames.loudness) < _EVEN_LOUDNESS)
    is_tone = _maxima(np.pad(is_even, _HELD - 1)) > 0  # some even window covers the frame
    salience = frames.salience.copy()
    for start, stop in spans_where(is_tone[::STRIDE]):
        own = salience[start:stop]
        own -= np.minimum(own, np.median(own, axis=0).astype(np.uint8))
    pitch, confidence = frames.pitch * ~is_tone, frames.confidence * ~is_tone
    return replace(frames, pitch=pitch, confidence=confidence, salience=salience)


def _ranges(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """From the least to the greatest in each window, NaN aside."""
    greatest = _maxima(np.nan_to_num(values, nan=-np.inf))
    least = -_maxima(np.nan_to_num(-values, nan=-np.inf))
    return greatest - least


def _maxima(values: NDArray[np.generic]) -> NDArray[np.float32]:
    """Of each window of ``_HELD`` frames."""
    return max_pool1d(torch.from_numpy(values.astype(np.float32))[None], _HELD, 1)[0].numpy()
