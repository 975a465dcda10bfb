"""Which family each melody is in, and what each family is called.

``LogState`` replays the log. ``Labelling`` lays that state over the labels of today's melodies.
As in ``rows``, melodies are named by their keys, and families by their ids.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from collections.abc import Set as AbstractSet
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count
from typing import NamedTuple

from wavefolk_torch.audio.recording import LabelledStretch, RecordedMelody
from wavefolk_torch.catalogue.rows import Contents, Fact, Label, LogEntry
from wavefolk_torch.families.discovery import Refusals
from wavefolk_torch.io.corpus import takes_folders, with_folder_field
from wavefolk_torch.melody import Corpus, Melody

_SAME_LENGTH = 0.2  # seconds, since another encoding pads a recording a little


@dataclass(frozen=True)
class Family:
    """A family of a catalogue. ``id`` outlasts renames, and ``size`` counts stretches too."""

    id: int
    name: str
    size: int


class GivenName(NamedTuple):
    """A name that a decision gave to a family."""

    text: str
    number: int  # of the decision that gave it


class Mark(NamedTuple):
    """The family of a stretch, and the length in seconds that its recording had at the time."""

    family: int | None
    length: float | None = None


class LogState:
    """What follows from the log alone, whichever melodies are in the collection.

    It comes from replaying the decisions that stand, oldest first. So any one of them can be undone
    or redone, and of two that disagree the later one holds.

    Attributes:
        decisions: All decisions by number, whether they stand or not.
        undone: The numbers of those that do not stand.
        placed: The family that a decision gave a melody. It overrules the melody's label.
        chosen: The melodies that the person placed themselves, and not by changing a label.
        refused: For a melody, the families that it does not belong in.
        despite: For a melody, the families of the labels that the person has decided against.
        left: For a melody, the names of the families that a verdict took it out of.
        misnamed: Families with the names that labels have for them, and the person has declined.
        apart: For a melody, the numbers of the rejected proposals that it was in.
        stretches: For a recording, the mark of each start and end in seconds.
        names: Each name that a family was given after its first, the latest last.
        merged: For a family, the one that it became a part of.
        mentioned: The families that any standing decision speaks of.
        successor: For an earlier melody, the one that it is now.
        distinct: Melodies with the earlier ones that they are not.
        is_family: The answer for each new folder, by the family that it would make.
        verdicts: The decision on each suggestion, by its key.
    """

    def __init__(self, log: Iterable[LogEntry] = ()) -> None:
        self.decisions: dict[int, LogEntry] = {}
        self.undone: set[int] = set()
        self._reset()
        self.extend(log)

    def extend(self, entries: Iterable[LogEntry]) -> None:
        """Take in new entries. After an undo or a redo, the whole log is replayed."""
        new, is_history_changed = [], False
        for entry in entries:
            if (number := entry.reverses) is None:
                self.decisions[entry.number] = entry
                new.append(entry)
            else:
                is_history_changed = True
                if entry.facts[0].kind == "undo":
                    self.undone.add(number)
                else:
                    self.undone.discard(number)
        if is_history_changed:
            self._reset()
            new = [entry for number, entry in self.decisions.items() if number not in self.undone]
        for entry in new:
            for fact in entry.facts:
                self._apply(entry.number, fact)
            if entry.verdict:
                self.verdicts[entry.verdict.suggestion_key] = entry
                if entry.verdict.outcome == "accepted" and entry.verdict.was:
                    for melody in entry.verdict.chosen:
                        self.left[melody].add(entry.verdict.was)

    def after_merges(self, family: int | None) -> int | None:
        """The family that this one is a part of, after all merges. Mostly that is itself."""
        while family in self.merged:
            family = self.merged[family]
        return family

    def given(self, label: Label | None, new_folders: set[int]) -> int | None:
        """The family that a label gives its melody, before merges and decisions."""
        if label is None:
            return None
        counts = not (label.is_echo or self.is_mere_folder(label, new_folders))
        return label.family if counts else label.underneath

    def is_mere_folder(self, label: Label, new_folders: set[int]) -> bool:
        """Whether a label is that of a new folder which the person has not called a family."""
        return label.family in new_folders and not self.is_family.get(label.family or 0)

    def decisions_on(self, melody: int) -> Hashable | None:
        """All that was decided of a melody, in a form that can be compared."""
        refused = frozenset(self.refused.get(melody, ()))
        apart = frozenset(self.apart.get(melody, ()))
        stretches = frozenset(self.stretches.get(melody, {}).items())
        if melody not in self.placed and not (refused or apart or stretches):
            return None
        return (
            melody in self.placed,
            self.after_merges(self.placed.get(melody)),
            refused,
            apart,
            stretches,
        )

    def _reset(self) -> None:
        self.placed: dict[int, int | None] = {}
        self.chosen: set[int] = set()
        self.refused: dict[int, set[int | None]] = defaultdict(set)
        self.despite: dict[int, set[int | None]] = defaultdict(set)
        self.left: dict[int, set[str]] = defaultdict(set)
        self.misnamed: set[tuple[int, str]] = set()
        self.apart: dict[int, set[int]] = defaultdict(set)
        self.stretches: dict[int, dict[tuple[float, float], Mark]] = defaultdict(dict)
        self.names: dict[int, list[GivenName]] = {}
        self.merged: dict[int, int] = {}
        self.mentioned: set[int | None] = set()
        self.successor: dict[int, int] = {}
        self.distinct: set[tuple[int, int]] = set()
        self.is_family: dict[int, bool] = {}
        self.verdicts: dict[str, LogEntry] = {}

    def _apply(self, number: int, fact: Fact) -> None:
        self.mentioned.add(fact.family)
        match fact:
            case Fact("in" | "label", int(melody), family):
                self._place(melody, family, is_chosen=fact.kind == "in")
            case Fact("out", int(melody), family):
                self.refused[melody].add(family)
            case Fact("despite", int(melody), family):
                self.despite[melody].add(family)
            case Fact("misnamed", _, int(family), name):
                self.misnamed.add((family, name))
            case Fact("apart", int(melody)):
                self.apart[melody].add(number)
            case Fact("stretch", int(melody), family, [start, end, *length]):
                self.stretches[melody][start, end] = Mark(family, *length)
            case Fact("named", _, int(family), name):
                self.names.setdefault(family, []).append(GivenName(name, number))
            case Fact("merged", _, family, other):
                self._merge(self.after_merges(family), self.after_merges(other))
            case Fact("same", int(melody), _, earlier):
                self._succeed(earlier, melody)
            case Fact("distinct", int(melody), _, earlier):
                self.distinct.add((melody, earlier))
            case Fact("folder", _, int(family), is_family):
                self.is_family[family] = is_family

    def _place(self, melody: int, family: int | None, is_chosen: bool) -> None:
        self.placed[melody] = family
        if is_chosen:
            self.chosen.add(melody)
        else:
            self.chosen.discard(melody)
        if refused := self.refused.get(melody):
            refused -= {
                other for other in refused if self.after_merges(other) == self.after_merges(family)
            }

    def _merge(self, part: int | None, whole: int | None) -> None:
        self.mentioned.add(whole)
        if part and whole and part != whole:
            self.merged[part] = whole

    def _succeed(self, earlier: int, melody: int) -> None:
        """Hand all that was decided about an earlier melody on to the one that it is now."""
        self.successor[earlier] = melody
        self.refused[melody] |= self.refused.pop(earlier, set())
        self.despite[melody] |= self.despite.pop(earlier, set())
        self.apart[melody] |= self.apart.pop(earlier, set())
        self.stretches[melody] |= self.stretches.pop(earlier, {})
        if earlier in self.placed:
            self._place(melody, self.placed.pop(earlier), is_chosen=earlier in self.chosen)


@dataclass(frozen=True, eq=False)
class Recognised:
    """A collection as the catalogue knows it. ``melodies`` and ``labels`` go by key, in order."""

    collection: Corpus
    melodies: Mapping[int, Melody]
    labels: Mapping[int, Label | None]

    @cached_property
    def keys(self) -> dict[str, int]:
        """Each melody's key, by its id in the collection."""
        return {melody.id: key for key, melody in self.melodies.items()}

    @property
    def source(self) -> str:
        """Where the labels come from, in words for a message."""
        return self.collection.labelled_by if self.is_labelled_by_table else "the folders and files"

    @property
    def is_labelled_by_table(self) -> bool:
        """Whether a table or a checkpoint gives the labels."""
        return takes_folders(self.collection) is None

    @property
    def is_labelled_by_folders(self) -> bool:
        """Whether folders or the files give the labels, and not a table or a checkpoint."""
        return not self.collection.labelled_by

    def ids(self, keys: Iterable[int]) -> list[str]:
        return [self.melodies[key].id for key in keys]


class Labelling:
    """Each melody's family and each family's name, at one moment.

    It is valid until the next write, and only under the lock that guards the contents.

    Attributes:
        new_folders: Those of the contents, but for any that are ``taken`` for families.
        family_of: Each present melody's family, by its key.
        sizes: The number of melodies and stretches in each family that has a present member.
        names: The name of each of those families. No two are the same.
    """

    def __init__(
        self,
        recognised: Recognised,
        contents: Contents,
        state: LogState,
        taken: AbstractSet[int] = frozenset(),
    ) -> None:
        self.recognised, self.contents, self.state = recognised, contents, state
        self.stamp, self.new_folders = contents.stamp, contents.new_folders - taken
        placed = state.placed  # a decision overrules a label
        self.family_of = {
            key: state.after_merges(placed[key] if key in placed else self.given(key))
            for key in recognised.melodies
        }
        marks = (self.marks(key) for key in state.stretches.keys() & self.family_of.keys())
        in_stretches = (state.after_merges(mark.family) for own in marks for mark in own.values())
        self.sizes: Counter[int] = Counter(filter(None, [*self.family_of.values(), *in_stretches]))
        self.names = self._distinct_names()

    def given(self, key: int) -> int | None:
        """The family that a present melody's label gives it, before merges and decisions."""
        return self.state.given(self.recognised.labels[key], self.new_folders)

    def name(self, family: int | None) -> str | None:
        """The name that is shown for a family, or for the one that it was merged into."""
        if not (family := self.state.after_merges(family)):
            return None
        return self.names.get(family) or self.own_name(family).text

    def members(self, family: int | None) -> list[int]:
        return [key for key, own in self.family_of.items() if own == family]

    def labels(self) -> dict[str, str | None]:
        """Each melody's family, by id."""
        return self._labels.copy()

    @cached_property
    def _labels(self) -> dict[str, str | None]:
        melodies, names = self.recognised.melodies, self.names
        return {melodies[key].id: names[f] if f else None for key, f in self.family_of.items()}

    def marks(self, key: int) -> dict[tuple[float, float], Mark]:
        """The marks on a present recording that hold. After a cut, their times are other music."""
        marks, melody = self.state.stretches.get(key, {}), self.recognised.melodies[key]
        if not isinstance(melody, RecordedMelody):
            return marks
        length = melody.frames.end
        return {
            span: mark
            for span, mark in marks.items()
            if mark.length is None or abs(mark.length - length) <= _SAME_LENGTH
        }

    def stretches(self, key: int) -> list[LabelledStretch]:
        return self.as_stretches(self.marks(key))

    def as_stretches(self, marks: Mapping[tuple[float, float], Mark]) -> list[LabelledStretch]:
        """List the marks that have a family, in order and under today's names."""
        named = ((span, self.name(marks[span].family)) for span in sorted(marks))
        return [LabelledStretch(*span, name) for span, name in named if name]

    def corpus(self) -> Corpus:
        """Give the melodies with their families, and the recordings with their stretches too."""
        given, labels, in_mere_folders = (
            self.recognised.collection,
            self.labels(),
            self.in_mere_folders,
        )
        melodies = []
        for key, melody in self.recognised.melodies.items():
            if melody.id in in_mere_folders:
                melody = with_folder_field(melody)
            if melody.family != labels[melody.id]:
                melody = melody.replace(family=labels[melody.id])
            if isinstance(melody, RecordedMelody) and (stretches := self.stretches(key)):
                melody = melody.with_stretches(stretches)
            melodies.append(melody)
        return Corpus(melodies, given.name, notices=given.notices, skipped=given.skipped)

    @cached_property
    def in_mere_folders(self) -> frozenset[str]:
        """The ids of the melodies in new folders which the person has said are no families."""
        denied = {one for one in self.new_folders if self.state.is_family.get(one) is False}
        labels = self.recognised.labels.items() if denied else ()
        inside = (key for key, label in labels if label and label.family in denied)
        return frozenset(self.recognised.ids(inside))

    def refusals(self) -> Refusals:
        """What the person has ruled out, for the melodies by their place in the collection."""
        state, places = self.state, list(enumerate(self.recognised.melodies))
        return Refusals(
            families={i: self.refused_names(key) for i, key in places if state.refused.get(key)},
            apart={i: frozenset(state.apart[key]) for i, key in places if state.apart.get(key)},
            settled={i for i, key in places if key in state.chosen},
        )

    def refused_names(self, key: int) -> set[str]:
        return set(filter(None, map(self.name, self.state.refused.get(key, ()))))

    # Labels against decisions

    @cached_property
    def sources(self) -> set[str]:
        """The sources that have ever given labels, as ``TableRows.labels`` names them."""
        return {source for source, _ in self.contents.labels}

    def label_contradicts(self, key: int, family: int | None) -> bool:
        """Whether a melody's label speaks against its being in this family.

        An empty label is silent, unless a table gave that very family before it was emptied.
        """
        label, state = self.recognised.labels[key], self.state
        if not label or state.is_mere_folder(label, self.new_folders):
            return False
        if label.text:
            return state.after_merges(label.family) != family
        is_emptied = label.underneath and not (
            label.is_echo or self.recognised.is_labelled_by_folders
        )
        return bool(is_emptied) and state.after_merges(label.underneath) == family

    def has_overruled(self, key: int, family: int | None) -> bool:
        """Whether the person has already decided against this family for a melody."""
        state = self.state
        left = (one for name in state.left.get(key, ()) for one in self.ever_called(name))
        known = chain(state.despite.get(key, ()), state.refused.get(key, ()), left)
        return family in map(state.after_merges, known)

    def has_been_offered(self, family: int, name: str) -> bool:
        """Whether a family has ever had this name, or the person has declined it."""
        later = (given.text for given in self.state.names.get(family, ()))
        is_declined = (self.state.after_merges(family), name) in self.state.misnamed
        return is_declined or name in (self.contents.families[family], self.name(family), *later)

    # From a name to a family

    @cached_property
    def by_name(self) -> dict[str, int]:
        return {name: family for family, name in self.names.items()}

    def called(self, name: str) -> int | None:
        """The family of this name, even if it is empty now or its members are away."""
        if name in self.by_name:
            return self.by_name[name]
        namesakes = (f for f in self.ever_called(name) if self.own_name(f).text == name)
        return next((f for f in namesakes if f not in self.state.merged and self.is_known(f)), None)

    def called_in_any_case(self, name: str) -> int | None:
        if name in self.by_name:
            return self.by_name[name]
        folded = name.casefold()
        return next((f for f, own in self.names.items() if own.casefold() == folded), None)

    def once_called(self, name: str) -> int | None:
        """The family with members that had this name, or took in one that had it."""
        wholes = map(self.state.after_merges, self.ever_called(name))
        return next((family for family in wholes if family in self.sizes), None)

    def is_known(self, family: int) -> bool:
        """Whether a decision or a label speaks of a family. If not, its name is free."""
        if family in self.new_folders:
            return self.state.is_family.get(family, False)
        return family in self.state.mentioned or family in self._families_of_labels

    def has_members(self, family: int) -> bool:
        """Whether a family has members, counting those that have left the collection."""
        state, contents = self.state, self.contents
        source = self.recognised.collection.labelled_by
        absent = contents.melodies.keys() - self.family_of.keys() - state.successor.keys()

        def last_family(key: int) -> int | None:
            given = state.given(contents.labels.get((source, key)), self.new_folders)
            return state.after_merges(state.placed.get(key, given))

        return family in self.sizes or family in map(last_family, absent)

    @cached_property
    def _families_of_labels(self) -> set[int | None]:
        """The families that any table or folder gives."""
        return {self.state.given(one, self.new_folders) for one in self.contents.labels.values()}

    def ever_called(self, name: str) -> list[int]:
        """The families that have ever had this name, newest first."""
        first = [family for family, text in self.contents.families.items() if text == name]
        later = [f for f, names in self.state.names.items() if any(n.text == name for n in names)]
        return sorted({*first, *later}, reverse=True)

    def own_name(self, family: int) -> GivenName:
        """The name that a family was last given, even if another family has it too."""
        later = self.state.names.get(family)
        return later[-1] if later else GivenName(self.contents.families[family], 0)

    def _distinct_names(self) -> dict[int, str]:
        """Name the families that have members, so that no two names are the same.

        An undo, or a melody that returns, can bring back a name that another family has taken.
        The one that took it last keeps it, and the other gets a number behind it.
        """
        first, later = self.contents.families, self.state.names
        names = {f: later[f][-1].text if f in later else first[f] for f in self.sizes}
        if len(taken := set(names.values())) == len(names):
            return names
        claimed = set()
        for family in sorted(names, key=lambda f: (self.own_name(f).number, f), reverse=True):
            if names[family] in claimed:
                numbered = (f"{names[family]} ({number})" for number in count(2))
                names[family] = next(name for name in numbered if name not in taken)
                taken.add(names[family])
            claimed.add(names[family])
        return names
