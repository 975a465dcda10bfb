"""Finding a melody in a box: the recordings, of any length, that are members of a collection.

1. The melody is cut into pieces, and each recording into sections.
2. Each piece is warped against the salience of every section. Its *lead* there is how much more
   it gains than chance would, in a unit that allows for the length of the piece.
3. In the likeliest sections, ``spot`` measures chance more exactly, and finds the time and key.
4. The leads of all pieces give each recording its score. A larger box asks for a larger lead.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from wavefolk_torch.audio.frames import Frames, equal_spans, evenly_spread
from wavefolk_torch.audio.search.salience import (
    MARGIN,
    POINTS,
    WARP_COST,
    Contrast,
    Gains,
    PianoRolls,
)
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.threads import parallel_map

_PER_NOTE = 2  # cells to a usual note
_PIECE_CELLS = 96  # roughly. A longer melody is cut, since a player may repeat or skip
_MAX_PIECES = 4
_TEMPOS = tuple(2 ** (step / 3) for step in range(10))  # usual notes a second, from 1 to 8
_SECTION_SECONDS, _OVERLAP = 120.0, 30.0  # seconds of a recording that are searched at a time
_CLOSER_SECTIONS = 20  # that get a closer look, beside the best of each of the top recordings

# Fitted to what melodies gain in recordings of other tunes, and checked by
# `python -m benchmarks.performances chance`.
_ROUGH_CHANCE = 0.2
_USUAL_PITCHES = 20  # of a piece, where a repeated note counts once
_TELLING_LEAD, _LEAD_BY_SIZE = 0.128, 0.02  # that chance reaches in 1 section of 20, and its growth
_SPARE_SECTIONS = 16  # are added to a box's own, so that a small one is no easier to lead by luck

TELLING_SCORE = 0.5  # the least score that is more than chance
CHANCE_SCORE = 0.45  # what the best of a box of other tunes may well score


class MelodyPiece(NamedTuple):
    """A part of a melody that is searched for on its own."""

    pitch: Tensor  # [cells], int16
    first_note: int  # counted from 0
    last_note: int

    @property
    def luck(self) -> float:
        """How much this piece gains by chance, and how much that varies, against a usual one.

        Few pitches fit somewhere in any sound. Both were found to fall with the cube root of their
        number, from 5 notes to a whole piece.
        """
        return float((len(self.pitch.unique_consecutive()) / _USUAL_PITCHES) ** (-1 / 3))


class SoundSection(NamedTuple):
    """Up to two minutes of a recording, ready to be searched."""

    start: float  # seconds into the file
    end: float
    gains: Gains
    rough_chance: NDArray[np.float64]  # [tempos]: the gain that a usual piece may reach there


class Spot(NamedTuple):
    """Where a piece sounds best in a section."""

    piece: MelodyPiece
    lead: float  # of the mean gain of a cell over chance, divided by the piece's luck
    key: int  # semitones from the melody up to the recording, from 0 to 11
    start: float  # seconds into the file
    end: float


class Hit(NamedTuple):
    """A recording in which a query sounds."""

    recording: int  # its place in the box
    score: float  # from 0 to 1. Less than ``TELLING_SCORE`` may be chance
    spots: list[Spot]  # best first


def search_recordings(
    query: Melody, box: Sequence[Frames], top: int, device: torch.device
) -> list[Hit]:
    """Return the ``top`` recordings in which the query sounds most clearly, best first."""
    sections = list(parallel_map(sections_of, box, device))
    by_piece = [_best_spots(piece, sections, top, device) for piece in pieces_of(query)]
    found = {
        number: [spots[number] for spots in by_piece if number in spots]
        for number in range(len(box))
    }
    leads = {
        number: _overall_lead(spots, len(by_piece)) for number, spots in found.items() if spots
    }
    best = sorted(leads, key=lambda number: -leads[number])[:top]
    telling_lead = _telling_lead(sum(map(len, sections)))
    return [_hit(number, found[number], leads[number], telling_lead) for number in best]


def _best_spots(
    piece: MelodyPiece, sections: list[list[SoundSection]], top: int, device: torch.device
) -> dict[int, Spot]:
    """Find a piece's best spot in each likely recording, by the number of the recording."""
    places = [(number, section) for number, own in enumerate(sections) for section in own]
    rough = list(parallel_map(lambda place: _rough_lead(piece, place[1], device), places, device))
    ranked = np.argsort(np.negative(rough), kind="stable")  # indices of places, best first
    _, first_of_each = np.unique([places[place][0] for place in ranked], return_index=True)
    best_of_each_recording = ranked[np.sort(first_of_each)]
    chosen = [
        places[p] for p in np.union1d(ranked[:_CLOSER_SECTIONS], best_of_each_recording[:top])
    ]
    spots = parallel_map(lambda place: spot(piece, place[1], device), chosen, device)
    best: dict[int, Spot] = {}
    for (number, _), found in zip(chosen, spots, strict=True):
        if number not in best or found.lead >= best[number].lead:
            best[number] = found
    return best


def _overall_lead(spots: list[Spot], pieces: int) -> float:
    """Join the leads of a recording's spots into one.

    A recording may hold only a part of a tune, so the best piece counts as much as them all.
    """
    leads = [max(one.lead, 0) for one in spots]
    return (max(leads) + sum(leads) / pieces) / 2


def _telling_lead(sections: int) -> float:
    """Return the lead that is more than chance. The luckiest of more sections is luckier."""
    return _TELLING_LEAD + _LEAD_BY_SIZE * math.log(sections + _SPARE_SECTIONS)


def _hit(recording: int, spots: list[Spot], lead: float, telling_lead: float) -> Hit:
    """Score a recording, and keep its best spot and those others that are more than chance."""
    best, *others = sorted(spots, key=lambda one: -one.lead)
    telling = [other for other in others if other.lead >= telling_lead]
    return Hit(recording, 1 - (1 - TELLING_SCORE) ** (lead / telling_lead), [best, *telling])


# Pieces and sections.


def pieces_of(melody: Melody) -> list[MelodyPiece]:
    """Cut a melody into pieces. Of a long one a few are kept, with its opening first."""
    roll = PianoRolls.of([melody])
    pitch = roll.cells(_PER_NOTE).values
    note = torch.repeat_interleave(roll.cell_counts(_PER_NOTE)).tolist()
    spans = evenly_spread(equal_spans(len(pitch), _PIECE_CELLS), _MAX_PIECES)
    return [MelodyPiece(pitch[first:last], note[first], note[last - 1]) for first, last in spans]


_sections: WeakKeyDictionary[Frames, list[SoundSection]] = WeakKeyDictionary()


def sections_of(frames: Frames) -> list[SoundSection]:
    """Cut a recording into overlapping sections, which are kept as long as its frames live."""
    if frames not in _sections:
        count = max(math.ceil((frames.seconds - _OVERLAP) / (_SECTION_SECONDS - _OVERLAP)), 1)
        edges = np.linspace(frames.start, frames.end - _OVERLAP, count + 1).tolist()
        parts = (frames.between(start, end + _OVERLAP) for start, end in pairwise(edges))
        _sections[frames] = list(map(_section_of, parts))
    return _sections[frames]


def _section_of(frames: Frames) -> SoundSection:
    gains = Gains.of(Contrast(frames).by_class, _PER_NOTE, _TEMPOS)
    best_by_frame = gains.by_tempo(gains.points.numpy().max(0))
    rough_chance = np.array([_rough_chance(best) for best in best_by_frame])
    return SoundSection(frames.start, frames.end, gains, rough_chance)


def _rough_chance(best: NDArray[np.int16]) -> float:
    """Estimate what a usual piece may gain, from the ``best`` ``[frames]`` that any pitch does.

    It grows with the clarity of the sound, and slowly with its length. Silent frames gain 0, and
    are left out of both.
    """
    sounding = best[best > 0]
    clarity = float(sounding.mean()) / POINTS if len(sounding) else 0.0
    return _ROUGH_CHANCE * clarity * math.sqrt(math.log(1 + len(sounding)))


# One piece in one section.


def _rough_lead(piece: MelodyPiece, section: SoundSection, device: torch.device) -> float:
    """Return how far a piece gains more than the estimate of chance, at its best tempo."""
    gains = _best_gains(piece.pitch, section, device) / piece.luck
    return float((gains - section.rough_chance).max())


def spot(piece: MelodyPiece, section: SoundSection, device: torch.device) -> Spot:
    """Find where a piece sounds best in a section.

    Chance is measured here, by decoys that are like the piece in all but their tune.
    """
    by_decoys = [_best_gains(decoy, section, device) for decoy in _decoys(piece.pitch)]
    luck = piece.luck
    chance = (np.mean(by_decoys, 0) + luck * section.rough_chance) / 2  # a few decoys vary widely
    leads = (_best_gains(piece.pitch, section, device) - chance) / luck
    totals = totals_of(section.gains.points, piece.pitch, device)
    own = section.gains.by_tempo(totals)[int(leads.argmax())]
    key, last = divmod(int(own.argmax()), own.shape[1])
    seconds = (section.end - section.start) / own.shape[1]  # of a frame, and so about of a cell
    end = section.start + (last + 1) * seconds
    start = max(end - len(piece.pitch) * seconds, section.start)
    return Spot(piece, float(leads.max()), key, start, end)


def _decoys(pitch: Tensor) -> list[Tensor]:
    """Turn a piece backwards, upside down and both, and then exchange the halves of each."""
    mirrored = [pitch.flip(0), 127 - pitch, 127 - pitch.flip(0)]
    return mirrored + [decoy.roll(len(pitch) // 2) for decoy in mirrored]


def _best_gains(pitch: Tensor, section: SoundSection, device: torch.device) -> NDArray[np.float64]:
    """Return the mean gain of a cell at all ``[tempos]``, in the best place and key."""
    totals = totals_of(section.gains.points, pitch, device).max(0)
    return np.maximum.reduceat(totals, section.gains.edges[:-1].numpy()) / (POINTS * len(pitch))


def totals_of(points: Tensor, pitch: Tensor, device: torch.device) -> NDArray[np.int16]:
    """Return ``[12 keys, frames]``: the best total of a path that ends there on the last cell.

    This is the warping of ``salience.align`` with the roles turned round. The melody is short and
    the sound is long, so every cell adds its gain once, however many frames it is spread over.
    """
    if loops := loops_for(__package__, device):
        return np.asarray(loops.spot(points.numpy(), pitch.numpy(), WARP_COST))
    points = points.to(device, torch.float32)
    # [12, frames] each: the totals two cells ago and one cell ago, and the gains one cell ago.
    earlier = last = passed = torch.zeros_like(points)
    for cell in pitch.tolist():
        gain = points.roll(-cell, 0)
        slow = _delayed(last, 2)  # a frame is skipped
        fast = _delayed(earlier, 1) + passed  # two cells in one frame
        before = _delayed(last, 1).maximum(slow.maximum(fast) - WARP_COST).clamp(min=0)
        earlier, last, passed = last, before + gain, gain
        last[:, :MARGIN] = 0  # no step leads there
    return last.cpu().short().numpy()


def _delayed(totals: Tensor, frames: int) -> Tensor:
    return pad(totals[:, :-frames], (frames, 0))
