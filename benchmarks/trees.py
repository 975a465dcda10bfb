"""How much of a known tree is found again, by ``family_tree`` and by MAFFT with neighbour joining.

Each family descends from a real tune along a random tree. On every branch notes are replaced,
split and dropped, and each variant is then written in a key and in note values of its own. The
measure is the share of the true tree's inner branches that a method's tree has too.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import print_table, split
from benchmarks.correspondences import mafft
from wavefolk_torch import Melody
from wavefolk_torch.melody import inter_onsets
from wavefolk_torch.variation.alignment import align
from wavefolk_torch.variation.tree import family_tree, join_neighbours

VARIANTS = 12
# The share of notes that change on a branch, and of the variants that are cut or repeat a half.
SETTINGS = {"close": (0.05, 0.0), "distant": (0.15, 0.0), "cut or repeated": (0.05, 0.4)}
SUPPORTS = {"under 50": range(50), "50 to 79": range(50, 80), "80 or more": range(80, 101)}

Group = frozenset[int]
Random = np.random.Generator


class Note(NamedTuple):
    pitch: int
    length: float


def changed(notes: list[Note], share: float, scale: list[int], random: Random) -> list[Note]:
    """Replace, split or drop notes, half of them the first. A new pitch lies near the old."""
    notes = list(notes)
    for _ in range(max(random.poisson(share * len(notes)), 1)):
        place, kind = random.integers(1, len(notes)), random.random()
        (before, old), step = notes[place - 1 : place + 1], scale.index(notes[place].pitch)
        near = [pitch for pitch in scale[max(step - 2, 0) : step + 3] if pitch != old.pitch]
        new = int(random.choice(near))
        if kind < 0.5:
            notes[place] = Note(new, old.length)
        elif kind < 0.75:
            notes[place : place + 1] = Note(old.pitch, old.length / 2), Note(new, old.length / 2)
        else:
            notes[place - 1 : place + 1] = [Note(before.pitch, before.length + old.length)]
    return notes


def evolve(
    ancestor: Melody, share: float, reshaped: float, random: Random
) -> tuple[list[Melody], set[Group]]:
    """Give the variants, whose ids are their places, and the true tree's inner branches."""
    scale, branches, variants = sorted(set(ancestor.pitch.tolist())), [], {}

    def descend(notes: list[Note], heirs: NDArray[np.int64]) -> None:
        if len(heirs) == 1:
            variants[heirs[0]] = written(str(heirs[0]), notes, reshaped, random)
            return
        for group in np.split(heirs, [random.integers(1, len(heirs))]):
            branches.append(frozenset(group.tolist()))
            descend(changed(notes, share, scale, random), group)

    first = list(map(Note, ancestor.pitch.tolist(), inter_onsets(ancestor).tolist()))
    descend(first, random.permutation(VARIANTS))
    return [variants[place] for place in range(VARIANTS)], set(inner(branches))


def written(id: str, notes: list[Note], reshaped: float, random: Random) -> Melody:
    if random.random() < reshaped:
        half = len(notes) // 2
        notes = notes[: 2 * len(notes) // 3] if random.random() < 0.5 else notes + notes[half:]
    pitch, length = np.array(notes).T
    length *= random.choice([0.5, 1, 2])
    return Melody(id, length.cumsum() - length, length, pitch + random.integers(-5, 6))


def inner(groups: Sequence[Group]) -> Iterator[Group]:
    """Name the inner branches among these by their side that lacks variant 0."""
    for group in groups:
        if 1 < len(group) < VARIANTS - 1:
            yield frozenset(range(VARIANTS)) - group if 0 in group else group


def our_branches(variants: Sequence[Melody]) -> dict[Group, int]:
    """Give each inner branch with its support."""
    return {
        branch: clade.confidence
        for clade in family_tree(align(variants)).phylo.get_nonterminals()
        for branch in inner([frozenset(int(leaf.name) for leaf in clade.get_terminals())])
    }


def mafft_branches(variants: Sequence[Melody]) -> dict[str, set[Group]]:
    """Join neighbours by the share of differing columns, in both usual ways to treat gaps."""
    columns = mafft(variants)
    grid = np.full((len(variants), 1 + max(own[-1] for own in columns)), np.nan)
    for row, melody, own in zip(grid, variants, columns, strict=True):
        row[own] = melody.pitch % 12
    intervals = (grid[:, None] - grid) % 12
    # Each pair is compared in the key in which most of its notes agree.
    same = np.max([(intervals == shift).sum(2) for shift in range(12)], axis=0)
    has_note = ~np.isnan(grid)
    compared = {
        "MAFFT, gaps ignored": (has_note[:, None] & has_note).sum(2),
        "MAFFT, gaps differ": (has_note[:, None] | has_note).sum(2),
    }
    return {
        name: set(inner(list(join_neighbours(1 - same / count.clip(min=1), np.arange(VARIANTS)))))
        for name, count in compared.items()
    }


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--families", type=int, default=20, help="for each setting (20)")
    count = options.parse_args().families
    random = np.random.default_rng(0)
    tunes = [melody for melody in split("dev") if 40 <= len(melody) <= 80]
    rows, by_support = [], []
    for setting, shares in SETTINGS.items():
        found = defaultdict(list)
        for place in random.choice(len(tunes), count, replace=False):
            variants, truth = evolve(tunes[place], *shares, random)
            ours = our_branches(variants)
            by_support += [(support, branch in truth) for branch, support in ours.items()]
            for name, branches in ({"family_tree": set(ours)} | mafft_branches(variants)).items():
                found[name].append(len(branches & truth) / len(truth))
        rows.append(
            {"variants": setting}
            | {
                n: f"{np.mean(v):.2f} ± {np.std(v, ddof=1) / count**0.5:.2f}"
                for n, v in found.items()
            }
        )
    print_table(rows)
    are_true = {
        name: [is_true for support, is_true in by_support if support in supports]
        for name, supports in SUPPORTS.items()
    }
    print_table(
        [
            {"support": name, "branches": len(own), "true": f"{np.mean(own):.2f}"}
            for name, own in are_true.items()
        ]
    )


if __name__ == "__main__":
    main()
