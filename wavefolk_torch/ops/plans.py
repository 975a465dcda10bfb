"""The size of the pieces into which work is cut, for a CPU and for a GPU."""

import math
import os
from dataclasses import dataclass

import torch

from wavefolk_torch.errors import check_choice


@dataclass(frozen=True)
class Plan:
    """How work is cut for a device. No result depends on it.

    A CPU wants pieces that fit its caches, and skips all the work that it can. A GPU pays for each
    operation and for each wait of the host, so it wants few and large pieces.
    """

    side_by_side: bool  # whether independent pieces share the threads among them
    small_job_cells: float  # in a job that runs as tensor code, and loads no compiled loop
    signal_samples: int  # that are filtered or digested together, so that temporaries stay small
    grid_samples: int  # of all the sets of segments that are searched together
    tile_cells: int  # lower bounds in one tile
    cityblock_terms: float  # cells times width, in a tile that is bounded by ``cdist`` with p=1
    round_cells: int  # in all the tiles whose candidates are measured together
    length_classes: tuple[int, ...]  # in pieces; a pair of segments is padded to the next
    pair_pieces: int  # pieces of segments that are measured together
    ballot_lines: int  # neighbours whose votes are counted together
    feature_notes: int  # notes whose features are computed together
    row_cells: int  # in one row of all the tables of a block of alignments
    cover_cells: int  # in the tables of a batch of queries and their shortlists
    table_cells: int  # in the stored tables of a batch of alignments


PLANS = {
    "cpu": Plan(
        side_by_side=True,
        small_job_cells=1 << 22,
        signal_samples=1 << 17,
        grid_samples=1 << 19,
        tile_cells=1 << 20,
        cityblock_terms=math.inf,
        round_cells=1 << 23,
        length_classes=(1, 2, *(base << power for power in range(20) for base in (3, 4))),
        pair_pieces=1 << 13,
        ballot_lines=1 << 19,
        feature_notes=1 << 15,
        row_cells=1 << 17,
        cover_cells=3 << 20,
        table_cells=1 << 21,
    ),
    "gpu": Plan(
        side_by_side=False,
        small_job_cells=math.inf,
        signal_samples=1 << 24,
        grid_samples=1 << 23,
        tile_cells=1 << 26,  # CUDA's cdist fails at 2**31
        cityblock_terms=1 << 22,  # CUDA starts a thread block for each cell; MPS stores each term
        round_cells=1 << 27,
        length_classes=tuple(4**power for power in range(1, 12)),
        pair_pieces=1 << 21,
        ballot_lines=1 << 23,
        feature_notes=1 << 18,
        row_cells=1 << 22,
        cover_cells=1 << 26,
        table_cells=1 << 25,
    ),
}


def plan_for(device: torch.device) -> Plan:
    """Give the device's own plan, unless ``WAVEFOLK_PLAN`` names one."""
    name = os.environ.get("WAVEFOLK_PLAN") or ("cpu" if device.type == "cpu" else "gpu")
    check_choice("WAVEFOLK_PLAN", name, PLANS)
    return PLANS[name]
