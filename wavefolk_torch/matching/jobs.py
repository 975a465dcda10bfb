"""Cutting queries and their shortlists into batches that fit a budget of cells."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from wavefolk_torch.matching.constants import constants_for, fitted_table, situation_of
from wavefolk_torch.matching.cover import MARGIN, PIECE, Cover, Strips
from wavefolk_torch.matching.traits import Traits
from wavefolk_torch.melody import MAX_NOTES, Melody


class Job(NamedTuple):
    """One query against some of its shortlist, all with rhythm or all without."""

    query: int
    slots: list[int]  # in the shortlist
    with_rhythm: bool
    notes: int
    cells: int


def jobs_of(queries: Traits, references: Traits, columns: Tensor, budget: int) -> list[Job]:
    """When either side has no rhythm, the other's is ignored too."""
    rows = len(columns)
    timed = (queries.has_rhythm[:rows, None] & references.has_rhythm[columns]).tolist()
    widths = (references.values.lengths[columns] + (MARGIN + PIECE // 2)).tolist()
    jobs = []
    for query, notes in enumerate(queries.values.lengths[:rows].tolist()):
        for with_rhythm in set(timed[query]):
            slots: list[int] = []
            cells = 0
            for slot, width in enumerate(widths[query]):
                if timed[query][slot] == with_rhythm:
                    if slots and notes * (cells + width) > budget:
                        jobs.append(Job(query, slots, with_rhythm, notes, cells))
                        slots, cells = [], 0
                    slots.append(slot)
                    cells += width
            jobs.append(Job(query, slots, with_rhythm, notes, cells))
    return jobs


def batched(jobs: list[Job], budget: int) -> list[list[Job]]:
    """Queries of about one length, as many as fit the budget when padded alike."""
    batches: list[list[Job]] = []
    widest = 0
    for job in sorted(jobs, key=lambda job: (job.notes, job.cells), reverse=True):
        widest = max(widest, job.cells)
        if not batches or (len(batches[-1]) + 1) * batches[-1][0].notes * widest > budget:
            batches.append([])
            widest = job.cells
        batches[-1].append(job)
    return batches


def cover_of(
    jobs: list[Job],
    melodies: Sequence[Melody],
    queries: Traits,
    references: Traits,
    columns: Tensor,
    from_start: bool,
) -> Cover:
    longest = max(len(job.slots) for job in jobs)
    slots = columns.new_tensor([job.slots + [-1] * (longest - len(job.slots)) for job in jobs])
    rows = columns.new_tensor([job.query for job in jobs])
    situations = [situation_of(melodies[job.query], job.with_rhythm) for job in jobs]
    constants = constants_for(situations, fitted_table()).to(columns.device)
    asked = queries.select(rows)
    notes = (slots >= 0) * MAX_NOTES
    if from_start:  # the opening, with room for a variant that has more notes
        notes = notes.minimum(asked.values.lengths[:, None] * 5 // 4 + 2)
    strips = Strips.of(references, columns[rows[:, None], slots], notes)
    return Cover(asked, references, strips, constants, from_start)
