"""Align the melodies of one tune family, note under note.

1. Every melody is compared with some *guides*, which in a family of usual size are all its
   members. ``pairs`` gives the probability that each note corresponds to each note of a guide.
2. Two notes belong together if they correspond to the same notes of the guides, as in ProbCons.
   ``merging`` joins the melodies by that measure along an average-linkage tree.
3. This is done twice. The first pass knows neither keys nor note values, and its columns tell
   each melody's transposition and pace. The second pass compares pitches and times as well.
4. The columns give the typical variant, the consensus, and how stable each note is.

Only pitches, onsets and durations decide the columns. Bar lines and phrase marks do not.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError
from wavefolk_torch.evaluation.protocols import _group_of
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.variation.consensus import consensus_of, pitch_shares
from wavefolk_torch.variation.merging import merge
from wavefolk_torch.variation.pairs import compare

__all__ = ["FamilyAlignment", "align"]

MAX_MELODY_NOTES = 2_000
MAX_FAMILY_NOTES = 100_000

_MOST_GUIDES = 32
_LEAST_FIT = 0.3

_Integers = NDArray[np.int64]
_Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class FamilyAlignment:
    """The melodies of a family, with a column for each note. Notes in one column correspond.

    Attributes:
        melodies: As they were given, and in that order.
        columns: For each melody ``[notes]``, the column of each note. They rise strictly, and
            every column from 0 to ``width - 1`` has a note.
        transpositions: ``[melodies]``, the semitones to add to each melody to bring it into the
            common key, which is that of the typical variant.
        weights: ``[melodies]``, how much each melody counts. The strophes of one recording, or
            the melodies of one ``group``, share a weight of 1.
        stability: ``[width]``, from 0 to 1: the weighted share of the melodies that have the
            column's commonest pitch there. Misfits are not counted.
        consensus: The commonest pitches in the common key, in the typical variant's rhythm.
        consensus_columns: ``[notes]``, the column of each note of the consensus.
        typical: The id of the melody that agrees most with the others.
        misfits: The ids of the melodies that resemble the rest no more than strangers do, sorted.
            They have columns too, but no say in the consensus.
    """

    melodies: tuple[Melody, ...]
    columns: tuple[_Integers, ...]
    transpositions: _Integers
    weights: _Floats
    stability: _Floats
    consensus: Melody
    consensus_columns: _Integers
    typical: str
    misfits: tuple[str, ...]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.stability)

    def note_grid(self) -> _Integers:
        """Give ``[melodies, width]``: the index of each melody's note in each column, or -1."""
        return _in_columns([np.arange(len(melody)) for melody in self.melodies], self.columns, -1)

    def __repr__(self) -> str:
        return f"FamilyAlignment({len(self.melodies)} melodies, {self.width} columns)"


def align(melodies: Iterable[Melody]) -> FamilyAlignment:
    """Align the variants of one tune, note under note.

    They may differ in key, metre, note values and length, and need no rhythm. The result does
    not depend on their order.

    Raises:
        DataError: If there is no melody, two have one id, one has more than 2,000 notes, or all
            together have more than 100,000.

    Examples:
        >>> plain = Melody("plain", range(6), [1] * 6, [60, 64, 67, 69, 65, 62])
        >>> higher = Melody("higher", range(1, 7), [1] * 6, [62, 66, 69, 71, 67, 64])
        >>> align([plain, higher]).columns[1].tolist()
        [0, 1, 2, 3, 4, 5]
    """
    given = _checked(melodies)
    # Ties are settled by position, so the work is done in an order that the melodies decide.
    order = sorted(range(len(given)), key=lambda i: (given[i].fingerprint, given[i].id))
    family = [given[i] for i in order]
    weights = _weights(family)

    guides = np.unique(np.linspace(0, len(family) - 1, _MOST_GUIDES).astype(np.int64))
    columns = merge(compare(family, guides), [len(melody) for melody in family], weights, guides)
    pitches = _in_columns([melody.pitch for melody in family], columns, np.nan)
    shifts = _transpositions(pitches, weights)
    agreement = _agreement(pitches + shifts[:, None])
    typical = int(np.argmax(agreement @ weights))
    shifts -= shifts[typical]
    is_misfit = agreement[typical] < _LEAST_FIT

    shares = pitch_shares(pitches + shifts[:, None], weights * ~is_misfit)
    consensus, consensus_columns = consensus_of(shares, family[typical], columns[typical])
    as_given = np.argsort(order)
    return FamilyAlignment(
        melodies=given,
        columns=tuple(columns[i] for i in as_given),
        transpositions=shifts[as_given],
        weights=weights[as_given],
        stability=shares.max(1),
        consensus=consensus,
        consensus_columns=consensus_columns,
        typical=family[typical].id,
        misfits=tuple(sorted(family[i].id for i in np.flatnonzero(is_misfit))),
    )


def _checked(melodies: Iterable[Melody]) -> tuple[Melody, ...]:
    if isinstance(melodies, str) or not isinstance(melodies, Iterable):
        raise DataError(f"align needs a list of melodies, not one {type(melodies).__name__}")
    given = tuple(melodies)
    if not given:
        raise DataError("there are no melodies to align")
    for melody in given:
        if not isinstance(melody, Melody):
            raise DataError(
                f"align needs melodies, not a {type(melody).__name__}; read_corpus reads files"
            )
        if len(melody) > MAX_MELODY_NOTES:
            raise DataError(
                f"melody {melody.id} is too long to align: it has {len(melody):,} notes, "
                f"and the limit is {MAX_MELODY_NOTES:,}"
            )
    if (notes := sum(map(len, given))) > MAX_FAMILY_NOTES:
        raise DataError(
            f"{len(given):,} melodies with {notes:,} notes are too many to align: "
            f"the limit is {MAX_FAMILY_NOTES:,} notes, so take one family at a time"
        )
    return tuple(Corpus(given))  # which refuses an id that occurs twice


def _weights(family: Sequence[Melody]) -> _Floats:
    """Share a weight of 1 among the melodies of each group."""
    groups = [_group_of(melody) or place for place, melody in enumerate(family)]
    return np.array([1 / groups.count(group) for group in groups])


def _in_columns(
    values: Sequence[NDArray[np.generic]], columns: Sequence[_Integers], gap: float
) -> NDArray:  # type: ignore[type-arg]
    """Lay a value for each note out as ``[melodies, width]``, with ``gap`` where there is none."""
    grid = np.full((len(columns), 1 + max(own[-1] for own in columns)), gap)
    for row, own_values, own_columns in zip(grid, values, columns, strict=True):
        row[own_columns] = own_values
    return grid


def _transpositions(pitches: _Floats, weights: _Floats) -> _Integers:
    """Find the semitones that bring each melody into one key, from pitches in columns."""
    has_note = ~np.isnan(pitches)
    central = pitches[np.argmax(has_note @ (weights @ has_note))]
    shifts = []
    for intervals in central - pitches:
        values, counts = np.unique(intervals[~np.isnan(intervals)], return_counts=True)
        shifts.append(values[counts.argmax()] if len(values) else 0)
    return np.array(shifts, dtype=np.int64)


def _agreement(pitches: _Floats) -> _Floats:
    """Give ``[melodies, melodies]``: the share of two melodies' notes that are the same."""
    same = np.array([(row == pitches).sum(1) for row in pitches])
    lengths = same.diagonal()
    return 2 * same / (lengths[:, None] + lengths)
