"""Searching recordings that are members of a collection, with notes."""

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

from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.audio.search.salience import MARGIN, POINTS, WARP_COST, Contrast, Gains, Lines
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.compiled import loops_for
from wavefolk_torch.ops.devices import parallel_map

# Finding where a melody sounds in recordings of any length.
#
# It is the warping of ``alignment`` with the roles turned round: the melody is short and the sound
# is long, so every cell adds its gain once, however many frames it is spread over.


_PER_NOTE = 2  # cells to a usual note
_PIECE, _MAX_PIECES = 96, 4  # cells. A longer melody is cut, since a player may repeat or skip
_TEMPOS = tuple(2 ** (step / 3) for step in range(10))  # usual notes a second, from 1 to 8
_SECTION, _OVERLAP = 120.0, 30.0  # seconds of a recording that are searched at a time
_ROUGH_CHANCE = 0.19  # fitted to what melodies gain in recordings of other tunes


class Section(NamedTuple):
    """Of a recording, ready to be searched."""

    start: float  # seconds into the file
    end: float
    gains: Gains
    rough_chance: NDArray[np.float64]  # [tempos]: the gain that any melody may reach there


_sections: WeakKeyDictionary[Frames, list[Section]] = WeakKeyDictionary()  # while the frames live


class Piece(NamedTuple):
    """Of a melody."""

    pitch: Tensor  # [cells], int16
    first_note: int  # counted from 0
    last_note: int


class Spot(NamedTuple):
    """Where a piece sounds best in a section."""

    piece: Piece
    lead: float  # of the mean gain of a cell over chance
    key: int  # semitones from the melody up to the recording, from 0 to 11
    start: float  # seconds into the file
    end: float


def pieces_of(melody: Melody) -> list[Piece]:
    """Of a long melody, a few that are spread over it, with its opening first."""
    line = Lines.of([melody])
    pitch = line.cells(_PER_NOTE).values
    note = torch.repeat_interleave(line.cell_counts(_PER_NOTE)).tolist()
    count = max(round(len(pitch) / _PIECE), 1)
    spans = list(pairwise(np.linspace(0, len(pitch), count + 1).round().astype(int).tolist()))
    chosen = np.linspace(0, count - 1, min(count, _MAX_PIECES)).round().astype(int)
    return [
        Piece(pitch[first:last], note[first], note[last - 1])
        for first, last in (spans[number] for number in chosen)
    ]


def sections_of(frames: Frames) -> list[Section]:
    if frames not in _sections:
        count = max(math.ceil((frames.seconds - _OVERLAP) / (_SECTION - _OVERLAP)), 1)
        edges = np.linspace(frames.start, frames.end - _OVERLAP, count + 1).tolist()
        parts = (frames.between(start, end + _OVERLAP) for start, end in pairwise(edges))
        _sections[frames] = list(map(_section_of, parts))
    return _sections[frames]


def _section_of(frames: Frames) -> Section:
    gains = Gains.of(Contrast(frames).by_class, _PER_NOTE, _TEMPOS)
    best_by_frame = gains.by_tempo(gains.points.numpy().max(0))
    return Section(frames.start, frames.end, gains, np.array([*map(_rough_chance, best_by_frame)]))


def _rough_chance(best: NDArray[np.int16]) -> float:
    """What any melody may gain, from the ``best`` ``[frames]`` that any pitch does.

    It grows with the clarity of the sound, and slowly with its length. Silent frames gain 0, and
    are left out of both.
    """
    sounding = best[best > 0]
    clarity = float(sounding.mean()) / POINTS if len(sounding) else 0.0
    return _ROUGH_CHANCE * clarity * math.sqrt(math.log(1 + len(sounding)))


def rough_lead(piece: Piece, section: Section, device: torch.device) -> float:
    return float((_best_gains(piece.pitch, section, device) - section.rough_chance).max())


def spot(piece: Piece, section: Section, device: torch.device) -> Spot:
    """Chance is also measured here, by melodies that are like the piece in all but their tune."""
    by_decoys = [_best_gains(decoy, section, device) for decoy in _decoys(piece.pitch)]
    chance = (np.mean(by_decoys, 0) + section.rough_chance) / 2  # a few decoys vary by luck
    leads = _best_gains(piece.pitch, section, device) - chance
    totals = totals_of(section.gains.points, piece.pitch, device)
    own = section.gains.by_tempo(totals)[int(leads.argmax())]
    key, last = divmod(int(own.argmax()), own.shape[1])
    seconds = (section.end - section.start) / own.shape[1]  # of a frame, and so about of a cell
    end = section.start + (last + 1) * seconds
    start = max(end - len(piece.pitch) * seconds, section.start)
    return Spot(piece, float(leads.max()), key, start, end)


def _decoys(pitch: Tensor) -> list[Tensor]:
    """Backwards, upside down, and both. Then each of those with its halves exchanged."""
    mirrored = [pitch.flip(0), 127 - pitch, 127 - pitch.flip(0)]
    return mirrored + [decoy.roll(len(pitch) // 2) for decoy in mirrored]


def _best_gains(pitch: Tensor, section: Section, device: torch.device) -> NDArray[np.float64]:
    """``[tempos]``: the mean gain of a cell, in the best place and key."""
    totals = totals_of(section.gains.points, pitch, device).max(0)
    return np.maximum.reduceat(totals, section.gains.edges[:-1].numpy()) / (POINTS * len(pitch))


def totals_of(points: Tensor, pitch: Tensor, device: torch.device) -> NDArray[np.int16]:
    """``[12, frames]``: in each key, the best total of a path that ends there on the last cell."""
    if loops := loops_for(__package__, device):
        return np.asarray(loops.spot(points.numpy(), pitch.numpy(), WARP_COST))
    points = points.to(device, torch.float32)
    # [12, frames] each: the totals two cells ago and one cell ago, and the gains one cell ago.
    earlier = last = passed = torch.zeros_like(points)
    for cell in pitch.tolist():
        gain = points.roll(-cell, 0)
        slow = _later(last, 2)  # a frame is skipped
        fast = _later(earlier, 1) + passed  # two cells in one frame
        before = _later(last, 1).maximum(slow.maximum(fast) - WARP_COST).clamp(min=0)
        earlier, last, passed = last, before + gain, gain
        last[:, :MARGIN] = 0  # no step leads there
    return last.cpu().short().numpy()


def _later(totals: Tensor, frames: int) -> Tensor:
    return pad(totals[:, :-frames], (frames, 0))


_CLOSER = 20  # sections that get a closer look, beside the best one of each of the top recordings
_TELLING = 0.19  # the lead from which a spot is more than chance. It scores one half


class Hit(NamedTuple):
    """A recording in which a query sounds."""

    recording: int  # its place in the box
    score: float  # from 0 to 1. Less than one half may be chance
    spots: list[Spot]  # best first


def search_recordings(
    query: Melody, box: Sequence[Frames], top: int, device: torch.device
) -> list[Hit]:
    """The ``top`` of some recordings, best first."""
    sections = list(parallel_map(sections_of, box, device))
    by_piece = [_best_spots(piece, sections, top, device) for piece in pieces_of(query)]
    found = {
        number: [spots[number] for spots in by_piece if number in spots]
        for number in range(len(box))
    }
    leads = {number: _lead(spots, len(by_piece)) for number, spots in found.items() if spots}
    best = sorted(leads, key=lambda number: -leads[number])[:top]
    return [_hit(number, found[number], leads[number]) for number in best]


def _best_spots(
    piece: Piece, sections: list[list[Section]], top: int, device: torch.device
) -> dict[int, Spot]:
    """By the number of a recording, for those that a rough search of all makes likely."""
    places = [(number, section) for number, own in enumerate(sections) for section in own]
    rough = list(parallel_map(lambda place: rough_lead(piece, place[1], device), places, device))
    ranked = np.argsort(np.negative(rough), kind="stable")  # indices of places, best first
    _, first_of_each = np.unique([places[place][0] for place in ranked], return_index=True)
    best_of_each_recording = ranked[np.sort(first_of_each)]
    chosen = [places[p] for p in np.union1d(ranked[:_CLOSER], best_of_each_recording[:top])]
    spots = parallel_map(lambda place: spot(piece, place[1], device), chosen, device)
    rising = sorted(zip(chosen, spots, strict=True), key=lambda pair: pair[1].lead)
    return {number: found for (number, _), found in rising}  # the best of a recording comes last


def _lead(spots: list[Spot], pieces: int) -> float:
    """A recording may hold only a part of a tune, so the best piece counts as much as them all."""
    leads = [max(one.lead, 0) for one in spots]
    return (max(leads) + sum(leads) / pieces) / 2


def _hit(recording: int, spots: list[Spot], lead: float) -> Hit:
    best, *others = sorted(spots, key=lambda one: -one.lead)
    telling = [other for other in others if other.lead >= _TELLING]
    return Hit(recording, 1 - 0.5 ** (lead / _TELLING), [best, *telling])
