"""What changes in a tradition: how often a note is kept, replaced or dropped, and for what.

Every family is aligned, and each note is looked up in the melodies of the family's other
recordings. It counts once, in shares among the ``fates`` that it meets there. So a family weighs as
much as it has notes, and the strophes of one recording weigh as much as one.

The notes of a family are not independent. Every interval is therefore *by family*: a 95% interval
from the jackknife that leaves out one family at a time, with Student's t.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import DataError, counted, some_of
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.io.writing.barring import has_rhythm
from wavefolk_torch.melody import Melody, as_corpus, inter_onsets
from wavefolk_torch.variation.alignment import FamilyAlignment, align, groups_of
from wavefolk_torch.variation.fates import Fate, common_pitches, fates_of_notes
from wavefolk_torch.variation.table import DEGREES, family_tonic, melody_rows

__all__ = ["Changes", "changes_in", "count_changes"]

# Each way to sort the notes, with its kinds. The first kind is what the others are compared with.
KINDS = {
    "all": ("all",),
    "beat": ("first beat", "other beat", "between beats"),
    "phrase": ("last", "last but one", "inside", "first"),
    "length": ("usual", "shorter", "up to double", "longer still"),
    "degree": DEGREES,
}
# A class is a way to sort with one of its kinds. Each has a place in the arrays of counts.
_CLASSES = [(by, kind) for by, kinds in KINDS.items() for kind in kinds]
_PLACES = {name: place for place, name in enumerate(_CLASSES)}
_ALL_NOTES = _PLACES["all", "all"]
_LENGTH_LIMITS = {"shorter": 0.8, "usual": 1.25, "up to double": 2.2}  # times the melody's median
_LARGEST_SIZE = 12  # semitones; it stands for all larger ones too
_FEWEST_NOTES = 10  # an interval needs so many outside the family that has most
_COMPARED = (Fate.KEPT, Fate.REPLACED, Fate.DROPPED)

_Row = dict[str, Any]
_Floats = NDArray[np.float64]


@dataclass(frozen=True, repr=False)
class Changes:
    """How the notes of a collection's families vary. Each table is a list of rows.

    A share has its interval in two more fields, such as ``kept_low`` and ``kept_high``. They are
    ``None`` where fewer than ten such notes lie outside one family, or all families agree.

    Attributes:
        name: Of the collection.
        rates: For each ``kind`` of note, sorted ``by`` beat, phrase, length or degree: how many
            ``notes`` were compared, and the shares ``kept``, ``replaced`` and ``dropped``.
            ``kept_difference`` compares the kind with the first of its sort.
        replacements: For each ``degree`` and its ``replacement``: how many ``notes``, and their
            ``share`` of that degree's.
        sizes: For each size of a replacement in ``semitones``: its ``notes``, and their ``share``
            of all that are replaced.
        families: For each ``family``: how many ``melodies`` were compared, how many notes met
            each fate, and the ids of the ``misfits``, which count in none of these.
        notices: What was left out, and why.
    """

    name: str
    rates: list[_Row]
    replacements: list[_Row]
    sizes: list[_Row]
    families: list[_Row]
    notices: list[str]

    def __repr__(self) -> str:
        return f"Changes({self.name!r}, {len(self.families)} families)"


class _Counts(NamedTuple):
    """The weighted notes of one family."""

    fates: _Floats  # [classes, fates]
    replacements: _Floats  # [12, 12]: by degree, and by the degree that replaces it
    sizes: _Floats  # [semitones]


def count_changes(melodies: Iterable[Melody], *, progress: bool = False) -> Changes:
    """Align every family of a collection, and count how its notes vary.

    Raises:
        DataError: If no family has melodies of two recordings.
    """
    corpus = as_corpus(melodies)
    if not corpus.families:
        raise DataError(
            f"{corpus.name}: no melody has a family; give a label table, "
            "or let wavefolk discover propose families"
        )
    members: dict[str | None, list[Melody]] = defaultdict(list)
    for melody in corpus:
        members[melody.family].append(melody)
    notices = []
    if unlabelled := [melody.id for melody in members[None]]:
        notices.append(f"left out {len(unlabelled):,} without a family: {some_of(unlabelled)}")
    if lone := [name for name in corpus.families if len(set(groups_of(members[name]))) < 2]:
        notices.append(f"left out the families with only one variant: {some_of(lone)}")

    alignments, names = [], sorted({*corpus.families} - {*lone})
    with progress_bar(len(names), " families", progress) as bar:
        for name in names:
            try:
                alignments.append(align(members[name]))
            except DataError as error:
                notices.append(f"left out the family {name}: {error}")
            bar.update()
    if not alignments:
        raise DataError(f"{corpus.name}: there are no variants to compare; {'; '.join(notices)}")
    changes = changes_in(alignments, corpus.name)
    return replace(changes, notices=[*notices, *changes.notices])


def changes_in(alignments: Sequence[FamilyAlignment], name: str = "corpus") -> Changes:
    """Count how the notes vary in families that are aligned already."""
    counts = [_count(alignment) for alignment in alignments]
    if not any(own.fates[_ALL_NOTES, _COMPARED].any() for own in counts):
        raise DataError(f"{name}: no family has two variants that fit each other")
    fates, replacements, sizes = map(np.stack, zip(*counts, strict=True))
    compared = fates[:, :, _COMPARED].sum(2)  # [families, classes]
    return Changes(
        name=name,
        rates=list(_rate_rows(fates, compared)),
        replacements=list(_replacement_rows(replacements, compared)),
        sizes=[
            {"semitones": int(size), "notes": float(sizes[:, size].sum())}
            | _with_interval("share", _share(sizes[:, size], sizes.sum(1)))
            for size in np.flatnonzero(sizes.sum(0))
        ],
        families=list(map(_family_row, alignments, counts)),
        notices=list(_notices(alignments, compared)),
    )


def _family_row(alignment: FamilyAlignment, counts: _Counts) -> _Row:
    return {
        "family": alignment.consensus.family,
        "melodies": len(alignment.melodies) - len(alignment.misfits),
        **{fate.name.lower(): float(counts.fates[_ALL_NOTES, fate]) for fate in Fate},
        "misfits": "; ".join(alignment.misfits),
    }


def _notices(alignments: Sequence[FamilyAlignment], compared: _Floats) -> Iterator[str]:
    if misfits := [id for alignment in alignments for id in alignment.misfits]:
        yield f"left out {counted(len(misfits), 'misfit')}: {some_of(misfits)}"
    for by, source in (("beat", "a metre"), ("phrase", "phrase marks"), ("length", "a rhythm")):
        places = [_PLACES[by, kind] for kind in KINDS[by]]
        share = compared[:, places].sum() / compared[:, _ALL_NOTES].sum()
        if not share:
            yield f"there are no rates by {by}, as no melody has {source}"
        elif share < 0.99:
            yield f"the rates by {by} rest on the {share:.0%} of the notes that have {source}"


# Counting one family


def _count(alignment: FamilyAlignment) -> _Counts:
    """Look up each note of a family in its other recordings, which share the note's weight."""
    counts = _Counts(
        np.zeros((len(_CLASSES), len(Fate))), np.zeros((12, 12)), np.zeros(_LARGEST_SIZE + 1)
    )
    melodies, recordings = alignment.melodies, groups_of(alignment.melodies)
    weights = alignment.weights * [melody.id not in alignment.misfits for melody in melodies]
    pitches, tonic = common_pitches(alignment), family_tonic(alignment)
    for place, fates in enumerate(fates_of_notes(alignment)):
        others = weights * [recording != recordings[place] for recording in recordings]
        if not (weights[place] and others.any()):
            continue
        votes = weights[place] * others / others.sum()  # [melodies]
        shares = np.stack([votes @ (fates == fate) for fate in Fate], axis=1)  # [notes, fates]
        own_tonic = tonic - int(alignment.transpositions[place])
        counts.fates[:] += _classes_of_notes(melodies[place], own_tonic).T @ shares

        other, note = np.nonzero(fates == Fate.REPLACED)
        column = alignment.columns[place][note]
        old, new = pitches[place, column].astype(int), pitches[other, column].astype(int)
        np.add.at(counts.replacements, ((old - tonic) % 12, (new - tonic) % 12), votes[other])
        np.add.at(counts.sizes, np.abs(new - old).clip(max=_LARGEST_SIZE), votes[other])
    return counts


def _classes_of_notes(melody: Melody, tonic: int) -> NDArray[np.bool_]:
    """Mark the classes of each note, ``[notes, classes]``. Without a metre, none is a beat's."""
    rows, steps = melody_rows(melody, tonic), inter_onsets(melody)
    lengths = (steps / np.median(steps)).tolist() if has_rhythm(melody) else [None] * len(rows)
    places = [row["place_in_phrase"] for row in rows]
    is_in = np.zeros((len(rows), len(_CLASSES)), dtype=bool)
    for note, (row, next_place) in enumerate(zip(rows, [*places[1:], None], strict=True)):
        kinds = {
            "all": "all",
            "beat": _kind_of_beat(row["beat"]),
            "phrase": _kind_of_place(places[note], next_place),
            "length": _kind_of_length(lengths[note]),
            "degree": row["degree"],
        }
        is_in[note, [_PLACES[by, kind] for by, kind in kinds.items() if kind]] = True
    return is_in


def _kind_of_beat(beat: float | None) -> str | None:
    if beat is None:
        return None
    return "first beat" if beat == 1 else "between beats" if beat % 1 else "other beat"


def _kind_of_place(place: float | None, next_place: float | None) -> str | None:
    if place is None:
        return None
    if place in (0, 1):
        return "last" if place else "first"
    return "last but one" if next_place == 1 else "inside"


def _kind_of_length(length: float | None) -> str | None:
    if length is None:
        return None
    return next((kind for kind, limit in _LENGTH_LIMITS.items() if length < limit), "longer still")


# Shares, and their intervals by family


def _rate_rows(fates: _Floats, compared: _Floats) -> Iterator[_Row]:
    """Make a row for each class that has notes. ``fates`` is ``[families, classes, fates]``."""
    for by, kinds in KINDS.items():
        places = [_PLACES[by, kind] for kind in kinds if compared[:, _PLACES[by, kind]].any()]
        kept = {place: _share(fates[:, place, Fate.KEPT], compared[:, place]) for place in places}
        for place in places:
            notes = compared[:, place]
            row: _Row = {"by": by, "kind": _CLASSES[place][1], "notes": float(notes.sum())}
            row["families"] = int(np.count_nonzero(notes))
            for fate in _COMPARED:
                row |= _with_interval(fate.name.lower(), _share(fates[:, place, fate], notes))
            first = places[0]
            difference = _with_interval("kept_difference", kept[place] - kept[first], lowest=-1)
            if place == first:  # it is not compared with itself
                difference = dict.fromkeys(difference)
            yield row | difference


def _replacement_rows(replacements: _Floats, compared: _Floats) -> Iterator[_Row]:
    for old, new in np.argwhere(replacements.sum(0)):
        notes, of_degree = replacements[:, old, new], compared[:, _PLACES["degree", DEGREES[old]]]
        row = {"degree": DEGREES[old], "replacement": DEGREES[new], "notes": float(notes.sum())}
        yield row | _with_interval("share", _share(notes, of_degree))


class _Estimate(NamedTuple):
    """A figure, and what it is without each family."""

    value: float
    without: _Floats  # [families]
    has_notes: NDArray[np.bool_]  # [families]: whether it has any that count here
    is_scarce: bool  # whether it rests on too few notes for an interval

    def __sub__(self, other: "_Estimate") -> "_Estimate":
        return _Estimate(
            self.value - other.value,
            self.without - other.without,
            self.has_notes | other.has_notes,
            self.is_scarce or other.is_scarce,
        )


def _share(part: _Floats, whole: _Floats) -> _Estimate:
    """Estimate the share of a part in a whole, both ``[families]``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        without = (part.sum() - part) / (whole.sum() - whole)
    is_scarce = bool(whole.sum() - whole.max() < _FEWEST_NOTES)
    return _Estimate(float(part.sum() / whole.sum()), without, whole > 0, is_scarce)


def _with_interval(name: str, estimate: _Estimate, lowest: float = 0.0) -> _Row:
    """Give the fields ``name``, ``name_low`` and ``name_high``, by the jackknife."""
    low = high = None
    without = estimate.without[estimate.has_notes]
    # Where all families agree, as on something that never happens, no error can be estimated.
    if not estimate.is_scarce and np.ptp(without) > 1e-12:
        freedom = len(without) - 1
        margin = _student_quantile(freedom) * float(np.sqrt(freedom * without.var()))
        low, high = max(estimate.value - margin, lowest), min(estimate.value + margin, 1.0)
    return {name: estimate.value, f"{name}_low": low, f"{name}_high": high}


@cache
def _student_quantile(freedom: int) -> float:
    """Give the value of Student's t within which 95% lie."""
    # As an angle, arctan(t / sqrt(freedom)), its density is a power of the cosine.
    angles = (np.arange(100_000) + 0.5) * np.pi / 200_000
    mass = np.cumsum(np.cos(angles) ** (freedom - 1))
    return float(np.sqrt(freedom) * np.tan(angles[np.searchsorted(mass, 0.95 * mass[-1])]))
