"""Align the melodies of one tune family, note under note.

1. The model ``alignment`` says how alike each two melodies are. That gives the order in which they
   are joined, and shows the misfits.
2. For two melodies, ``pairs`` gives the probability that each note of one corresponds to each of
   the other. It sums over all their alignments, which ``scoring`` judges by contour, scale degree,
   accent and timing.
3. ``merging`` joins the melodies, and then groups of them, so that most matches are likely right.
4. Steps 2 and 3 are taken twice. A quick first pass needs no key, and its columns tell each
   melody's transposition. The second also compares the pitches themselves.
5. The columns give the typical variant, the ``consensus``, and how stable each note is.

Only pitches, onsets and durations decide the columns. Bar lines and phrase marks do not.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError
from wavefolk_torch.evaluation.protocols import group_of
from wavefolk_torch.matching.alignment.fixed import AlignmentModel
from wavefolk_torch.matching.passages.features import has_rhythm
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.variation.consensus import consensus_of, pitch_shares
from wavefolk_torch.variation.merging import merge
from wavefolk_torch.variation.pairs import comparer_of
from wavefolk_torch.variation.scoring import note_table, without_rhythm
from wavefolk_torch.variation.table import as_frame, note_rows

__all__ = ["FamilyAlignment", "align"]

MAX_MELODIES = 1_000
MAX_MELODY_NOTES = 2_000
MAX_FAMILY_NOTES = 100_000

# How many melodies stand for a group when it is joined, in the first pass and in the second.
_FIRST_DELEGATES, _DELEGATES = 2, 16
# The similarity that about one stranger in ten reaches to its nearest member of a family.
_CHANCE, _CHANCE_WITHOUT_RHYTHM = 0.23, 0.38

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
        grid = np.full((len(self.melodies), self.width), -1)
        for row, own in zip(grid, self.columns, strict=True):
            row[own] = np.arange(len(own))
        return grid

    def to_frame(self) -> Any:
        """Give a pandas data frame with a row for each note of each melody."""
        return as_frame(note_rows(self))

    def _repr_html_(self) -> str:
        from wavefolk_torch.report.notebook import alignment_html

        return alignment_html(self)

    def __repr__(self) -> str:
        return f"FamilyAlignment({len(self.melodies)} melodies, {self.width} columns)"


def align(melodies: Iterable[Melody]) -> FamilyAlignment:
    """Align the variants of one tune, note under note.

    They may differ in key, metre, note values and length, and need no rhythm. The result does
    not depend on their order.

    Raises:
        DataError: If there is no melody, two have one id, or one has more than 2,000 notes;
            or if there are more than 1,000 melodies, or 100,000 notes in all.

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

    likeness = _likeness(family)
    is_misfit = _misfits(likeness, weights)
    votes = weights * ~is_misfit

    table, lengths = note_table(family), [len(melody) for melody in family]
    in_any_key = comparer_of(table, in_one_key=False)
    columns = merge(lengths, likeness, weights, in_any_key, _FIRST_DELEGATES)
    shifts = _transpositions(pitch_grid(family, columns), votes)

    in_one_key = comparer_of(table.transposed(shifts), in_one_key=True)
    columns = merge(lengths, likeness, weights, in_one_key, _DELEGATES)
    pitches = pitch_grid(family, columns)
    shifts = _transpositions(pitches, votes)

    agreement_with_all = _agreement(pitches + shifts[:, None]) @ votes
    typical = int(np.argmax(agreement_with_all * ~is_misfit))
    shifts -= shifts[typical]
    shares = pitch_shares(pitches + shifts[:, None], votes)
    consensus, consensus_columns = consensus_of(
        family[typical], columns[typical], shares, _phrase_votes(family, columns, votes)
    )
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
    notes = sum(map(len, given))
    if len(given) > MAX_MELODIES or notes > MAX_FAMILY_NOTES:
        raise DataError(
            f"{len(given):,} melodies with {notes:,} notes are too many to align: the limits are "
            f"{MAX_MELODIES:,} melodies and {MAX_FAMILY_NOTES:,} notes; take one family at a time"
        )
    return tuple(Corpus(given))  # which refuses an id that occurs twice


def groups_of(melodies: Sequence[Melody]) -> list[str | int]:
    """Name the recording or group of each melody. One that has none is a group of its own."""
    return [group_of(melody) or place for place, melody in enumerate(melodies)]


def _weights(family: Sequence[Melody]) -> _Floats:
    """Share a weight of 1 among the melodies of each group."""
    groups = groups_of(family)
    return np.array([1 / groups.count(group) for group in groups])


def _likeness(family: Sequence[Melody]) -> _Floats:
    """Give ``[melodies, melodies]``: the similarities, as multiples of what chance gives."""
    likeness = np.zeros((len(family), len(family)))
    is_timed = np.array([has_rhythm(melody) for melody in family])
    if not is_timed.all():
        likeness = _similarities([*map(without_rhythm, family)]) / _CHANCE_WITHOUT_RHYTHM
    if is_timed.any():
        timed = [*compress(family, is_timed)]
        likeness[np.ix_(is_timed, is_timed)] = _similarities(timed) / _CHANCE
    return np.maximum(likeness, likeness.T)  # a pair's two values may differ by rounding


def _similarities(melodies: Sequence[Melody]) -> _Floats:
    model = AlignmentModel()
    model.fit(Corpus(melodies), CPU)
    each_alone = torch.arange(len(melodies), device=CPU)  # as groups, so only itself is held out
    rows = [scores.similarity for scores in model.score_held_out(each_alone)]
    return torch.cat(rows).double().numpy()


def _misfits(likeness: _Floats, weights: _Floats) -> NDArray[np.bool_]:
    """Mark the melodies outside the connected component that weighs most.

    Two melodies are linked if they are more alike than chance makes them.
    """
    is_linked = (likeness > 1) | np.eye(len(likeness), dtype=bool)
    component = np.arange(len(likeness))  # becomes the first melody that each is linked to
    while ((lowest := np.where(is_linked, component, len(component)).min(1)) < component).any():
        component = lowest
    return component != np.bincount(component, weights).argmax()


def pitch_grid(family: Sequence[Melody], columns: Sequence[_Integers]) -> _Floats:
    """Give ``[melodies, width]``: each melody's pitch in each column, or NaN."""
    grid = np.full((len(family), 1 + max(own[-1] for own in columns)), np.nan)
    for row, melody, own in zip(grid, family, columns, strict=True):
        row[own] = melody.pitch
    return grid


def _transpositions(pitches: _Floats, weights: _Floats) -> _Integers:
    """Find the semitones that bring each melody into one key, from a grid of their pitches.

    The melody that shares most columns with the others sets the key. Each of the others in turn
    takes the transposition at which most of its notes equal those of the melodies before it.
    """
    has_note = ~np.isnan(pitches)
    shared = has_note @ (weights @ has_note)
    shifts = np.zeros(len(pitches), dtype=np.int64)
    candidates = np.array(sorted(range(-127, 128), key=abs))  # a tie goes to the smallest
    # The weight so far by column and pitch, with room for any candidate. Below 0 it wraps round.
    heard = np.zeros((pitches.shape[1], 128 + 2 * 127))
    for melody in np.lexsort((-shared, weights == 0)):  # the misfits come last
        columns = np.flatnonzero(has_note[melody])
        own = pitches[melody, columns].astype(np.int64)
        equal_notes = heard[columns, own + candidates[:, None]].sum(1)  # [candidates]
        shifts[melody] = candidates[equal_notes.argmax()]
        heard[columns, own + shifts[melody]] += weights[melody]
    return shifts


def _phrase_votes(
    family: Sequence[Melody], columns: Sequence[_Integers], weights: _Floats
) -> _Floats:
    """Give ``[width]``: the weight of the melodies that end a phrase in each column."""
    votes = np.zeros(1 + max(own[-1] for own in columns))
    for melody, own, weight in zip(family, columns, weights, strict=True):
        if melody.phrase_end is not None:
            votes[own[melody.phrase_end]] += weight
    return votes


def _agreement(pitches: _Floats) -> _Floats:
    """Give ``[melodies, melodies]``: the share of two melodies' notes that are the same."""
    same = np.array([(row == pitches).sum(1) for row in pitches])
    lengths = same.diagonal()
    return 2 * same / (lengths[:, None] + lengths)
