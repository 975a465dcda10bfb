"""Where the columns of an aligned score stand, and where its systems break.

Each column is set as far left as the signs of every staff allow. A system ends, if it can, where
most variants end a phrase or a bar, and is then stretched to its length. All is in staff spaces.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.report.notation import (
    ACCIDENTAL_ROOM,
    Cell,
    Notation,
    NoteSign,
    cells_between,
    room_of,
)
from wavefolk_torch.report.staff import ColumnPlaces, signature_room

_COLUMN_STEP = 1.35  # at least, so that notes of two columns never stand one above the other
_MOST_SQUEEZE = 1.04  # by which a system may be too long
_MOST_LAST_STRETCH, _SHORT_LAST_STRETCH = 1.6, 1.2  # a last system that needs more stays short

# What a choice of breaks costs. A system pays for the square of the share that it leaves empty.
_PER_SYSTEM, _PER_SLACK, _PER_LAST_SLACK = 0.5, 4.0, 1.0
_AT_PHRASE_END, _AT_BAR_LINE, _IN_BAR, _IN_BEAT = 0.0, 0.3, 1.0, 2.0

_Floats = NDArray[np.float64]


class Spacing:
    """Finds the places of the columns, from the room that the signs of all rows need."""

    def __init__(self, notations: Sequence[Notation], columns: int) -> None:
        self._notations = notations
        self._columns = columns

    def places(self, first: int, stop: int) -> ColumnPlaces:
        """Set these columns as one system, each as far left as it can stand."""
        start = 0.8 + max(
            signature_room(notation, shows_metre=first <= notation.cells[0].column < stop)
            for notation in self._notations
        )
        in_column: dict[int, list[tuple[int, Cell]]] = {c: [] for c in range(first, stop)}
        for row, notation in enumerate(self._notations):
            for cell in cells_between(notation, first, stop):
                in_column[cell.column].append((row, cell))
        clearance = {
            column: ACCIDENTAL_ROOM * any(cell.head.accidental is not None for _, cell in cells)
            for column, cells in in_column.items()
        }
        free = [start] * len(self._notations)  # in each row, where the next sign may begin
        xs, x = {}, start - _COLUMN_STEP
        for column, cells in in_column.items():
            x += _COLUMN_STEP
            for row, cell in cells:
                x = max(x, free[row] + room_of(cell.opening) + clearance[column])
            for row, cell in cells:
                free[row] = x + cell.room + room_of(cell.closing)
            xs[column] = x
        return ColumnPlaces(xs, clearance, max(free), 1.0)

    def systems(self, length: float) -> Iterator[ColumnPlaces]:
        """Break the columns into systems of this length. The last may be shorter."""
        for first, stop in pairwise(self._breaks(length)):
            places = self.places(first, stop)
            start = places.x[first]
            if start > length / 2:  # long rests come first, so they are squeezed as well
                start = signature_room(self._notations[0], shows_metre=True)
            stretch = (length - start) / (places.end - start)
            if stop == self._columns and stretch > _MOST_LAST_STRETCH:
                stretch = _SHORT_LAST_STRETCH
            xs = {column: start + (x - start) * stretch for column, x in places.x.items()}
            end = start + (places.end - start) * stretch
            yield ColumnPlaces(xs, places.clearance, end, min(stretch, 1.0))

    def _breaks(self, length: float) -> list[int]:
        """Choose the first column of each system, for even filling and for musical sense."""
        count = self._columns
        whole = self.places(0, count)
        x = np.array([*whole.x.values(), whole.end])
        room = length - signature_room(self._notations[0], shows_metre=False) - 2
        x[0] = length - room  # so that the first system pays for its metres
        awkwardness = self._awkwardness()
        cost, previous = np.zeros(count + 1), np.zeros(count + 1, dtype=np.int64)
        for stop in range(1, count + 1):
            earliest = min(int(np.searchsorted(x, x[stop] - _MOST_SQUEEZE * room)), stop - 1)
            slack = 1 - (x[stop] - x[earliest:stop]) / room
            per_slack = _PER_LAST_SLACK if stop == count else _PER_SLACK
            totals = cost[earliest:stop] + per_slack * slack**2
            previous[stop] = earliest + totals.argmin()
            cost[stop] = totals.min() + awkwardness[stop] + _PER_SYSTEM
        breaks = [count]
        while breaks[-1]:
            breaks.append(int(previous[breaks[-1]]))
        return breaks[::-1]

    def _awkwardness(self) -> _Floats:
        """Give ``[columns + 1]``: how badly a break before each column cuts the mean row."""
        total, rows = np.zeros(self._columns + 1), np.zeros(self._columns + 1)
        for notation in self._notations:
            for cell, following in pairwise(notation.cells):
                notes = [sign for sign in (cell.head, *cell.after) if isinstance(sign, NoteSign)]
                if any(note.ends_phrase for note in notes):
                    cost = _AT_PHRASE_END
                elif cell.closing:
                    cost = _AT_BAR_LINE
                else:
                    is_in_beat = notation.has_stems and notes[-1].group == following.head.group
                    cost = _IN_BEAT if is_in_beat else _IN_BAR
                total[cell.column + 1 : following.column + 1] += cost
                rows[cell.column + 1 : following.column + 1] += 1
        return total / rows.clip(min=1)
