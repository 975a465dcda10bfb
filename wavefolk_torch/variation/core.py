"""The core of a family: the passages that its variants keep, and how rare those are elsewhere.

A passage that every variant has may still be a formula of the whole tradition. So each is looked
for, by its intervals, in the family's own melodies and in the rest of the collection.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import check_integer, check_number
from wavefolk_torch.io.writing.spelling import names_of
from wavefolk_torch.melody import MAX_NOTES, Melody

if TYPE_CHECKING:
    from wavefolk_torch.variation.alignment import FamilyAlignment

__all__ = ["StablePassage", "stable_passages"]

_INTERVALS_PER_EDIT = 5  # a melody still has a passage if one interval in so many differs
_NO_INTERVAL = 1_000  # semitones; it stands between two melodies, and equals no interval


@dataclass(frozen=True)
class StablePassage:
    """A stretch of the consensus in which most variants agree on every note.

    Attributes:
        first_note: The number of its first note in the consensus, counted from 1.
        last_note: The number of its last note.
        first_column: The alignment's column of the first note, counted from 0.
        last_column: The column of the last note.
        notes: Their names in the common key, such as ``G4 A4 B4 D5 B4``.
        stability: The mean over its notes, from 0 to 1.
        in_family: How many of the variants have it, anywhere and in any key.
        variants: How many variants were searched: the aligned melodies, without the misfits.
        elsewhere: How many of the other melodies have it.
        others: How many other melodies were searched.
        share_elsewhere: ``elsewhere / others``, which is small for a rare passage. It is ``None``
            if there are no others.
    """

    first_note: int
    last_note: int
    first_column: int
    last_column: int
    notes: str
    stability: float
    in_family: int
    variants: int
    elsewhere: int
    others: int
    share_elsewhere: float | None


def stable_passages(
    alignment: FamilyAlignment,
    others: Iterable[Melody] = (),
    *,
    stability: float = 2 / 3,
    shortest: int = 5,
) -> list[StablePassage]:
    """List the stable passages of a family, in the order of the tune.

    Args:
        alignment: As ``align`` gives it.
        others: The rest of the collection, or all of it: the aligned melodies are passed over,
            and so are the other members of their family.
        stability: The least stability of each note of a passage.
        shortest: The least number of its notes.
    """
    check_number("stability", stability, 0, 1)
    check_integer("shortest", shortest, 2, MAX_NOTES)
    variants = [melody for melody in alignment.melodies if melody.id not in alignment.misfits]
    strangers = _outside(alignment.melodies, others)
    consensus, columns = alignment.consensus, alignment.consensus_columns
    names, stabilities = names_of(consensus), alignment.stability[columns]
    is_stable = stabilities >= stability - 1e-9  # so that rounding does not fail two in three

    passages = []
    for start, stop in _runs(is_stable, shortest):
        intervals = np.diff(consensus.pitch[start:stop])
        elsewhere = count_containing(strangers, intervals)
        passages.append(
            StablePassage(
                first_note=start + 1,
                last_note=stop,
                first_column=int(columns[start]),
                last_column=int(columns[stop - 1]),
                notes=" ".join(map(str, names[start:stop])),
                stability=round(float(stabilities[start:stop].mean()), 9),
                in_family=count_containing(variants, intervals),
                variants=len(variants),
                elsewhere=elsewhere,
                others=len(strangers),
                share_elsewhere=elsewhere / len(strangers) if strangers else None,
            )
        )
    return passages


def _runs(is_stable: NDArray[np.bool_], shortest: int) -> list[tuple[int, int]]:
    """Give the start and the stop of each run of at least so many stable notes."""
    edges = np.flatnonzero(np.diff(is_stable, prepend=False, append=False))
    starts_and_stops = edges.reshape(-1, 2).tolist()
    return [(start, stop) for start, stop in starts_and_stops if stop - start >= shortest]


def _outside(members: Sequence[Melody], others: Iterable[Melody]) -> list[Melody]:
    """Keep the melodies that are neither members, nor of the one family that those belong to."""
    ids, families = {melody.id for melody in members}, {melody.family for melody in members}
    own_family = families - {None} if len(families) == 1 else set()
    return [melody for melody in others if melody.id not in ids and melody.family not in own_family]


def count_containing(melodies: Sequence[Melody], intervals: NDArray[np.int64]) -> int:
    """Count the melodies that have these intervals somewhere, with one in five edited at most.

    This is Sellers's edit distance to any stretch of a text, for all melodies end to end.
    """
    if not melodies:
        return 0
    allowed = len(intervals) // _INTERVALS_PER_EDIT
    wall = np.full(allowed + 1, _NO_INTERVAL)  # too thick for a match to reach through
    text = np.concatenate([part for melody in melodies for part in (wall, np.diff(melody.pitch))])
    lengths = [len(wall) + len(melody) - 1 for melody in melodies]
    owner = np.repeat(np.arange(len(melodies)), lengths)  # the melody at each place of the text

    places = np.arange(len(text) + 1)
    edits = np.zeros_like(places)  # of the intervals so far, to a stretch that ends at each place
    for done, interval in enumerate(intervals, 1):
        replaced_or_dropped = np.minimum(edits[:-1] + (text != interval), edits[1:] + 1)
        edits = np.append(done, replaced_or_dropped)
        edits = np.minimum.accumulate(edits - places) + places  # or the text has intervals added
    is_end_of_match = (edits[1:] <= allowed) & (text != _NO_INTERVAL)
    return len(np.unique(owner[is_end_of_match]))
