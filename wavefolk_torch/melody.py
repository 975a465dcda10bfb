"""Melodies and corpora. Time is in quarter notes (qn) from the start of the file."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wavefolk_torch.errors import DataError

__all__ = ["Corpus", "Melody"]

MAX_NOTES = 20_000
MAX_QUARTER_NOTES = 10_000
DIGEST_BYTES = 16


class Sign(NamedTuple):
    """Something that a staff shows between the notes.

    ``value`` is a metre, a key, ``start`` or ``end`` for a repeat, an ending's numbers, or
    ``double`` for a bar line. The other kinds give the order of play. A mark is ``segno``,
    ``coda``, ``to coda`` or ``fine``, and a jump is such as ``D.C.`` or ``D.S. al Coda``. A section
    has a capital letter, and the order, at time 0, lists those as they are played: ``ABACA``.
    """

    time: float  # qn
    kind: Literal["metre", "key", "repeat", "ending", "bar", "mark", "jump", "section", "order"]
    value: str


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Melody:
    """One voice: notes in order of onset.

    Args:
        id: The melody's name, unique in its corpus.
        onset: ``[notes]``, strictly increasing, in qn.
        duration: ``[notes]``, positive, in qn.
        pitch: ``[notes]``, MIDI note numbers.
        family: The tune family. ``None`` or an empty string means unlabelled.
        group: Melodies that the group protocol leaves out together.
        phrase_end: ``[notes]``, true on the last note of each annotated phrase.
        title: Free text.
        source: The file that it was read from.
        remark: A choice that the reader had to make, such as which track it took.
        metre: The first time signature, such as ``6/8``.
        key: The first key, as it sounds, such as ``F# minor`` or ``A dorian``.
        upbeat: From the first note to the first bar line in qn, or 0 if that is a whole bar.
        bar_lines: ``[bars]``, their times in qn.
        signs: Later changes of metre and key, repeats, endings, double bars and the order of
            play, each as a time, a kind and a value.
        spelling: The notes' names as the source writes them, such as ``B A# B``. Staves and
            downloads ignore a spelling that does not fit the pitches.
        final_rest: The written silence after the last note, in qn.
        left_out: What the source has beside these notes, such as ``("chord symbols",)``.
        record: What else is known of the tune, as text, such as ``{"place": "Clare"}``.

    No model reads ``metre`` or what follows it. They are empty where the file does not give them.

    Examples:
        >>> len(Melody("scale", onset=[0, 1, 2], duration=[1, 1, 2], pitch=[60, 62, 64]))
        3
    """

    id: str
    onset: NDArray[np.float64]
    duration: NDArray[np.float64]
    pitch: NDArray[np.int64]
    family: str | None
    group: str | None
    phrase_end: NDArray[np.bool_] | None
    title: str
    source: str
    remark: str
    metre: str | None
    key: str | None
    upbeat: float | None
    bar_lines: NDArray[np.float64] | None
    record: Mapping[str, str]
    # The checkpoints of earlier releases lack these, and so get the defaults.
    signs: tuple[Sign, ...] = ()
    spelling: str = ""
    final_rest: float = 0.0
    left_out: tuple[str, ...] = ()

    def __init__(
        self,
        id: str,
        onset: ArrayLike,
        duration: ArrayLike,
        pitch: ArrayLike,
        family: str | None = None,
        *,
        group: str | None = None,
        phrase_end: ArrayLike | None = None,
        title: str = "",
        source: str = "",
        remark: str = "",
        metre: str | None = None,
        key: str | None = None,
        upbeat: float | None = None,
        bar_lines: ArrayLike | None = None,
        signs: Iterable[Sequence[Any]] = (),
        spelling: str = "",
        final_rest: float = 0.0,
        left_out: Iterable[str] = (),
        record: Mapping[str, str] | None = None,
    ) -> None:
        onsets = _column(id, "onset", onset)
        durations = _column(id, "duration", duration, len(onsets))
        pitches = _column(id, "pitch", pitch, len(onsets))
        if fault := _find_fault(onsets, durations, pitches):
            raise DataError(f"melody {id}: {fault}")
        if phrase_end is not None:
            phrase_end = _column(id, "phrase_end", phrase_end, len(onsets)).astype(bool)
        vars(self).update(
            id=str(id),
            onset=onsets,
            duration=durations,
            pitch=pitches.astype(np.int64),
            family=_label(family),
            group=_label(group),
            phrase_end=phrase_end,
            title=title,
            source=source,
            remark=remark,
            metre=metre,
            key=key,
            upbeat=None if upbeat is None else float(_column(id, "upbeat", [upbeat])[0]),
            bar_lines=None if bar_lines is None else _column(id, "bar_lines", bar_lines),
            signs=as_signs(id, signs),
            spelling=str(spelling),
            final_rest=_as_rest(id, final_rest),
            left_out=tuple(map(str, left_out)),
            record=_as_record(id, record),
        )

    def __len__(self) -> int:
        return len(self.pitch)

    def __repr__(self) -> str:
        return f"Melody({self.id!r}, {len(self)} notes, family={self.family!r})"

    def replace(self, **changes: Any) -> "Melody":
        """A copy with some fields changed, such as ``melody.replace(family="Greensleeves")``."""
        if not changes.keys() <= {"id", "family", "group", "title", "source", "remark", "record"}:
            return replace(self, **changes)
        changes |= {name: _label(changes[name]) for name in changes.keys() & {"family", "group"}}
        if "record" in changes:
            changes["record"] = _as_record(self.id, changes["record"])
        twin = object.__new__(type(self))  # the notes stay, and need no second check
        vars(twin).update(vars(self), **changes)
        return twin

    @cached_property
    def digest(self) -> bytes:
        """A hash of the exact notes and phrase ends, by which whatever is cached knows them."""
        notes = self.onset.tobytes() + self.duration.tobytes() + self.pitch.tobytes()
        if self.phrase_end is not None and self.phrase_end.any():
            notes += self.phrase_end.tobytes()
        return hashlib.sha256(notes).digest()[:DIGEST_BYTES]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the intervals in pitch and time, the same in any key and file format.

        Catalogues and trained models store it, so it must never change.
        """
        steps = np.stack([np.rint(np.diff(self.onset) * 24), np.diff(self.pitch)])
        return hashlib.sha256(steps.astype("<i8").tobytes()).hexdigest()[:16]

    @cached_property
    def is_in_free_time(self) -> bool:
        """Whether its onsets ignore the quarter note, as those recorded without a click do."""
        steps = np.diff(self.onset)[:, None] * [12, 16, 20]
        if len(self) < 8 or np.mean((np.abs(steps - np.rint(steps)) < 0.01).any(1)) > 0.8:
            return False
        phases = np.exp(2j * np.pi * self.onset[:, None] * [1, 2, 3, 4, 6])
        return bool(np.abs(phases.mean(0)).max() < 0.6)

    # For notebooks. The work is done in other rooms, which are imported only when they are needed.

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each note: its degree, beat, phrase and so on."""
        from wavefolk_torch.variation.table import as_frame, melody_rows

        return as_frame(melody_rows(self))

    def to_music21(self) -> Any:
        """A music21 score of one part, with the melody's bars, keys, repeats and title."""
        from wavefolk_torch.io.streams import to_music21

        return to_music21(self)

    @staticmethod
    def from_music21(stream: Any, id: str | None = None, *, track: int | None = None) -> "Melody":
        """The melody of a music21 stream. ``track`` is its staff; ``id`` defaults to its title."""
        from wavefolk_torch.io.streams import from_music21

        return from_music21(stream, id, track=track)

    def _repr_html_(self) -> str:
        from wavefolk_torch.report.notebook import melody_html

        return melody_html(self)


def unpack_melodies(
    lengths: Sequence[int],
    onset: NDArray[np.float64],
    duration: NDArray[np.float64],
    pitch: NDArray[np.int64],
    fields: Mapping[str, Sequence[Any]],
) -> list[Melody]:
    """Melodies from notes that lie end to end, and from a list for each of the other fields.

    They are checked all at once, which for an archive is many times faster than one by one.
    """
    ends = np.cumsum(lengths)
    rises = np.diff(onset, append=np.inf) > 0
    rises[ends - 1] = True
    is_sound = (
        len(onset) == len(duration) == len(pitch) == ends[-1]
        and (onset.dtype.name, duration.dtype.name, pitch.dtype.name)
        == ("float64", "float64", "int64")
        and 0 < min(lengths) <= max(lengths) <= MAX_NOTES
        and (rises & (onset >= 0) & (duration > 0) & (onset + duration <= MAX_QUARTER_NOTES)).all()
        and 0 <= pitch.min() <= pitch.max() <= 127
    )
    if not is_sound:
        raise DataError("its notes are not those of melodies")
    melodies = []
    for end, length, *values in zip(ends.tolist(), lengths, *fields.values(), strict=True):
        notes, melody = slice(end - length, end), object.__new__(Melody)
        vars(melody).update(
            zip(fields, values, strict=True),
            onset=onset[notes],
            duration=duration[notes],
            pitch=pitch[notes],
        )
        melodies.append(melody)
    return melodies


def as_signs(id: str, given: Iterable[Sequence[Any]]) -> tuple[Sign, ...]:
    try:
        signs = tuple(
            Sign(float(time), cast(Any, str(kind)), str(value)) for time, kind, value in given
        )
    except (TypeError, ValueError, OverflowError):
        signs = None
    if signs is None or not all(abs(sign.time) < np.inf for sign in signs):
        raise DataError(f"melody {id}: each sign must be a time, a kind and a value")
    return signs


def _as_rest(id: str, length: Any) -> float:
    if not (isinstance(length, int | float) and 0 <= length <= MAX_QUARTER_NOTES):
        raise DataError(f"melody {id}: final_rest must be 0 to {MAX_QUARTER_NOTES:,} quarter notes")
    return float(length)


def _as_record(id: str, given: Mapping[str, object] | None) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise DataError(f"melody {id}: its record must map the names of fields to their values")
    return {str(name): text for name, value in (given or {}).items() if (text := _label(value))}


def inter_onsets(melody: Melody) -> NDArray[np.float64]:
    """``[notes]``, in qn: from each onset to the next, and for the last note its duration."""
    return np.append(np.diff(melody.onset), melody.duration[-1])


def bar_length(metre: object) -> float | None:
    """In qn, for a metre such as ``6/8``. Anything else gives ``None``."""
    found = re.fullmatch("([1-9][0-9]{0,2})/([1-9][0-9]{0,2})", str(metre))
    return 4 * int(found[1]) / int(found[2]) if found else None


def _label(value: object) -> str | None:
    missing = value is None or value != value  # NaN is how data frames say "no label"
    return None if missing else str(value).strip() or None


def _column(id: str, name: str, values: Any, length: int | None = None) -> NDArray[np.float64]:
    try:
        column = (
            np.array(values, dtype=np.float64)
            if isinstance(values, tuple | list)
            else np.asarray(values).astype(np.float64)
        )
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"melody {id}: {name} must be a list of numbers") from None
    if column.ndim != 1 or not np.isfinite(column).all():
        raise DataError(f"melody {id}: {name} must be a flat list of finite numbers")
    if length is not None and len(column) != length:
        raise DataError(f"melody {id}: {name} has {len(column)} values for {length} onsets")
    return column


def _find_fault(
    onset: NDArray[np.float64], duration: NDArray[np.float64], pitch: NDArray[np.float64]
) -> str | None:
    if len(onset) == 0:
        return "it has no notes"
    if len(onset) > MAX_NOTES:
        return f"it has {len(onset):,} notes, and the limit is {MAX_NOTES:,}"
    if onset[0] < 0 or (onset[1:] <= onset[:-1]).any():
        return "onsets must start at 0 or later and increase (one note at a time)"
    if duration.min() <= 0:
        return "durations must be positive"
    if pitch.min() < 0 or pitch.max() > 127 or (pitch % 1).any():
        return "pitches must be MIDI note numbers: whole numbers from 0 to 127"
    if (end := (onset + duration).max()) > MAX_QUARTER_NOTES:
        return f"it lasts {end:,.0f} quarter notes, and the limit is {MAX_QUARTER_NOTES:,}"
    return None


class UnknownIdError(DataError, KeyError):
    """A corpus has no melody with the id that was asked for."""

    __str__ = DataError.__str__  # a KeyError would put its message in quotes


class Corpus(Sequence[Melody]):
    """A sequence of melodies with unique ids. ``corpus["NLB072587_01"]`` finds one by its id.

    Attributes:
        name: What reports call it.
        notices: What the user should know about it, such as labels without a file.
        skipped: The inputs that were left out as unreadable, each with its cause.
        labelled_by: The name of the table or checkpoint that gave the labels, if one did.
        label_origins: By id, where a melody's family came from: ``folder``, ``table`` or ``file``.
            Only a corpus that was read has them.
        families: The family names, sorted.
        labels: ``[melodies]``, each melody's index in ``families``, or -1 if it is unlabelled.
    """

    def __init__(
        self,
        melodies: Iterable[Melody],
        name: str = "corpus",
        *,
        notices: Iterable[str] = (),
        skipped: Iterable[str] = (),
        labelled_by: str = "",
        label_origins: Mapping[str, str] | None = None,
    ) -> None:
        self._melodies = tuple(melodies)
        self.name, self.labelled_by = name, labelled_by
        self.label_origins = dict(label_origins or {})
        self.notices = tuple(notices)
        self.skipped = tuple(skipped)
        _check_unique_ids(self._melodies)
        self.families = tuple(sorted({m.family for m in self._melodies if m.family}))
        index: dict[str | None, int] = {family: i for i, family in enumerate(self.families)}
        self.labels = np.array([index.get(m.family, -1) for m in self._melodies], dtype=np.int64)

    @overload
    def __getitem__(self, index: int | str) -> Melody: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Melody]: ...
    def __getitem__(self, index: int | str | slice) -> Melody | Sequence[Melody]:
        if not isinstance(index, str):
            return self._melodies[index]
        if index not in self._by_id:
            raise UnknownIdError(f"{self.name}: there is no melody {index}")
        return self._by_id[index]

    def __contains__(self, wanted: object) -> bool:
        return wanted in (self._by_id if isinstance(wanted, str) else self._melodies)

    @cached_property
    def _by_id(self) -> dict[str, Melody]:
        return {melody.id: melody for melody in self._melodies}

    def __iter__(self) -> Iterator[Melody]:
        return iter(self._melodies)

    def __len__(self) -> int:
        return len(self._melodies)

    def __repr__(self) -> str:
        return f"Corpus({self.name!r}, {len(self)} melodies, {len(self.families)} families)"

    def with_melodies(
        self, melodies: Iterable[Melody], label_origins: Mapping[str, str] | None = None
    ) -> "Corpus":
        """A corpus of other melodies, with the name, the notices and all else of this one."""
        return Corpus(
            melodies,
            self.name,
            notices=self.notices,
            skipped=self.skipped,
            labelled_by=self.labelled_by,
            label_origins=self.label_origins if label_origins is None else label_origins,
        )

    def part(self, melodies: Sequence[Melody]) -> "Corpus":
        """A corpus of some of its melodies, which knows where their labels came from."""
        origins = {m.id: self.label_origins[m.id] for m in melodies if m.id in self.label_origins}
        return Corpus(melodies, self.name, labelled_by=self.labelled_by, label_origins=origins)

    def labelled(self) -> "Corpus":
        """The melodies that have a family."""
        if (self.labels >= 0).all():
            return self
        kept = (melody for melody in self if melody.family)
        return Corpus(kept, self.name, notices=self.notices, skipped=self.skipped)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the ids, labels and notes that does not depend on their order."""
        digest = hashlib.sha256()
        for melody in sorted(self, key=lambda melody: melody.id):
            digest.update(ascii((melody.id, melody.family, len(melody))).encode())
            notes = np.stack([melody.onset, melody.duration, melody.pitch])
            digest.update(np.rint(notes * 1e6).astype("<i8").tobytes())
        return digest.hexdigest()[:16]


def as_corpus(melodies: Iterable[Melody]) -> Corpus:
    return melodies if isinstance(melodies, Corpus) else Corpus(melodies)


def require_labels(corpus: Corpus) -> Corpus:
    """The labelled melodies, of which there must be some."""
    if not corpus.families:
        raise DataError(
            f"{corpus.name}: no melody has a family; "
            "give a label table (--labels) or put each family in its own subfolder"
        )
    return corpus.labelled()


def _check_unique_ids(melodies: Sequence[Melody]) -> None:
    seen: dict[str, Melody] = {}
    for melody in melodies:
        if (first := seen.get(melody.id)) is not None:
            places = f" (in {first.source} and {melody.source})" if melody.source else ""
            raise DataError(f"two melodies have the id {melody.id}{places}")
        seen[melody.id] = melody
