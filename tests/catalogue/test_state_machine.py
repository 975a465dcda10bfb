"""Random days of work, held against the rules of docs/families.md in their plainest form."""

import shutil
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from tests.catalogue.helpers import move
from tests.helpers import write_midi
from wavefolk_torch import (
    Catalogue,
    ConflictError,
    NameTakenError,
    Suggestion,
    demo_corpus,
    read_corpus,
)

MELODIES = demo_corpus()[::20]
# The last three never move, so the folders A and B always name a family.
FOLDERS = {"t0": "A", "t1": "", "t2": "", "t3": "A", "t4": "B", "t5": ""}

tunes, movable = st.sampled_from(sorted(FOLDERS)), st.sampled_from(["t0", "t1", "t2"])
names, tabs = st.sampled_from(["A", "X", "x", "Y"]), st.sampled_from([0, 1])


@dataclass(eq=False)
class Family:
    first_name: str
    age: int


@dataclass
class Step:
    """A decision: tunes go to a family, or a family gets a name or is merged into another."""

    tunes: list = field(default_factory=list)
    family: Family | None = None
    name: str | None = None
    into: Family | None = None
    left: list = field(default_factory=list)  # the families that the tunes came from
    labelled: list = field(default_factory=list)  # and those that their labels gave at the time
    stands: bool = True


class Model:
    def __init__(self):
        self.families = [Family("A", 0), Family("B", 1)]
        self.of_folder = {"": None, "A": self.families[0], "B": self.families[1]}
        self.given = {tune: self.of_folder[folder] for tune, folder in FOLDERS.items()}
        self.texts = dict(FOLDERS)
        self.steps, self.events = {}, []  # an event is a step that was made, undone or redone

    def standing(self):
        return [step for step in self.steps.values() if step.stands]

    def whole(self, family):
        parts = {one: {one} for one in self.families}  # for each whole family
        for step in self.standing():
            if step.into:
                part, whole = (
                    next(w for w in parts if one in parts[w]) for one in (step.family, step.into)
                )
                if part is not whole:
                    parts[whole] |= parts.pop(part)
        return next((whole for whole in parts if family in parts[whole]), None)

    def is_placed(self, tune):
        return any(tune in step.tunes for step in self.standing())

    def family(self, tune):
        placements = [step.family for step in self.standing() if tune in step.tunes]
        return self.whole([self.given[tune], *placements][-1])

    def own_name(self, family):
        """And when it was given."""
        later = [
            (s.name, n) for n, s in self.steps.items() if s.stands and s.name and s.family is family
        ]
        return [(family.first_name, 0), *later][-1]

    def shown(self):
        """The names of the families that have members."""
        names = {}
        alive = {self.family(tune) for tune in FOLDERS} - {None}
        for family in sorted(alive, key=lambda f: (self.own_name(f)[1], f.age), reverse=True):
            own = self.own_name(family)[0]
            options = [own, *(f"{own} ({n})" for n in range(2, 9))]
            names[family] = next(name for name in options if name not in names.values())
        return names

    def namesake(self, name):
        alike = [f for f, shown in self.shown().items() if shown.lower() == name.lower()]
        return max(alike, key=lambda family: self.shown()[family] == name, default=None)

    def empty_or_new(self, name):
        spoken_of = [f for s in self.standing() for f in (s.family, s.into, *s.left)]
        for family in reversed(self.families):
            is_known = family in spoken_of or family in self.of_folder.values()
            if is_known and self.whole(family) is family and self.own_name(family)[0] == name:
                return family
        self.families.append(Family(name, len(self.families)))
        return self.families[-1]

    def add(self, step):
        step.left = [self.family(tune) for tune in step.tunes]
        step.labelled = [self.given[tune] for tune in step.tunes]
        self.events.append(step)
        self.steps[len(self.events)] = step

    def has_changed(self, revision, tunes, families, besides=None):
        wholes = {self.whole(family) for family in families} - {None}
        return any(
            {*tunes} & {*step.tunes}
            or (not step.tunes and wholes & {self.whole(step.family), self.whole(step.into)})
            for step in self.events[revision:]
            if step is not besides
        )

    def has_gained(self, revision, family, besides):
        whole = self.whole(family)
        joined = (s for s in self.events[revision:] if s.stands and s.tunes and s is not besides)
        return whole and any(self.whole(step.family) is whole for step in joined)

    def contradicted(self):
        """The tunes whose label gives another family, and those of them for which that is new."""
        labelled = (tune for tune in FOLDERS if self.texts[tune] in ("A", "B"))
        tunes = {t for t in labelled if self.whole(self.given[t]) is not self.family(t)}
        known = {
            (tune, self.whole(family))
            for step in self.standing()
            for tune, *families in zip(step.tunes, step.left, step.labelled, strict=True)
            for family in families
        }
        return tunes, {tune for tune in tunes if (tune, self.whole(self.given[tune])) not in known}


def asked_about(server):
    """The one question about labels, and its tunes."""
    questions = [one for one in server.questions() if one.kind == "labels"]
    assert len(questions) <= 1
    lines = [line for question in questions for line in question.details]
    return questions, {tune for line in lines for tune in line.split(":")[0].split(", ")}


def refused_if(condition, error=ConflictError):
    return pytest.raises(error) if condition else nullcontext()


class Archivists(RuleBasedStateMachine):
    """Two servers on one catalogue, each with a tab that is reloaded only now and then."""

    def __init__(self):
        super().__init__()
        self.home, self.model, self.seen = Path(tempfile.mkdtemp()), Model(), [0, 0]
        for melody, (tune, folder) in zip(MELODIES, FOLDERS.items(), strict=True):
            write_midi(self.home / "tunes" / folder / f"{tune}.mid", melody)
        self.restart()

    def corpus(self):
        return read_corpus(self.home / "tunes")

    def teardown(self):
        shutil.rmtree(self.home)

    @rule()
    def restart(self):
        corpus = self.corpus()
        self.servers = [Catalogue(corpus, self.home / "catalogue") for _ in self.seen]

    @precondition(lambda self: type(self) is InFolders)
    @rule()
    def start_once_with_the_downloaded_table(self):
        (table := self.home / "labels.csv").write_text(self.servers[0].table())
        other = Catalogue(read_corpus(self.home / "tunes", table), self.home / "catalogue")
        assert other.labels() == self.servers[0].labels()

    @rule(tab=tabs)
    def reload(self, tab):
        self.seen[tab] = len(self.model.events)

    @rule(tab=tabs, tune=tunes, name=st.none() | names)
    def assign(self, tab, tune, name):
        model, family = self.model, name and self.model.namesake(name)
        is_slip = family and model.shown()[family] != name
        with refused_if(is_slip, NameTakenError):
            self.servers[tab].assign(tune, name)
            model.add(Step([tune], family or (name and model.empty_or_new(name))))

    @rule(tab=tabs, tune=tunes)
    def take_out_in_a_stale_tab(self, tab, tune):
        with refused_if(self.model.has_changed(self.seen[tab], [tune], [self.model.family(tune)])):
            self.servers[tab].assign(tune, None, revision=self.seen[tab])
            self.model.add(Step([tune]))

    @rule(tab=tabs, members=st.lists(tunes, min_size=1, max_size=2, unique=True), name=names)
    def accept(self, tab, members, name):
        model = self.model
        card = Suggestion("family", "like it", members, [], key=f"card {len(model.events)}")
        with refused_if(any(map(model.family, members)) or model.namesake(name)):
            self.servers[tab].accept(card, family=name)
            model.add(Step(members, model.empty_or_new(name)))

    @rule(tab=tabs, tune=tunes, name=names)
    def rename(self, tab, tune, name):
        if family := self.model.family(tune):
            with refused_if(self.model.namesake(name) not in (None, family), NameTakenError):
                self.servers[tab].rename(self.model.shown()[family], name)
                self.model.add(Step(family=family, name=name))

    @rule(tab=tabs, pair=st.tuples(tunes, tunes))
    def merge(self, tab, pair):
        part, whole = map(self.model.family, pair)
        if part and whole and part is not whole:
            self.servers[tab].rename(*map(self.model.shown().get, (part, whole)), merge=True)
            self.model.add(Step(family=part, into=whole))

    @precondition(lambda self: self.model.steps)
    @rule(tab=tabs, data=st.data(), is_stale=st.booleans())
    def undo_or_redo(self, tab, data, is_stale):
        model, server = self.model, self.servers[tab]
        step = model.steps[number := data.draw(st.sampled_from(sorted(model.steps)))]
        seen = max(self.seen[tab], number) if is_stale else len(model.events)
        is_overtaken = model.has_changed(seen, step.tunes, [step.family], besides=step)
        with refused_if(is_overtaken or model.has_gained(seen, step.family, besides=step)):
            (server.undo if step.stands else server.redo)(number, revision=seen)
            step.stands = not step.stands
            model.events.append(step)

    @rule(tune=movable, text=st.sampled_from(["", "A", "B"]))
    def relabel(self, tune, text):
        self.model.given[tune], self.model.texts[tune] = self.model.of_folder[text], text
        self.write_label(tune, text)
        self.restart()

    @rule()
    def search_once_with_an_old_table(self):
        (table := self.home / "old.csv").write_text("id,family\nt0,B\nt1,Old\nt2,B\n")
        corpus = read_corpus(self.home / "tunes", table)
        labels = Catalogue(corpus, self.home / "catalogue").labels()
        placed = filter(self.model.is_placed, FOLDERS)
        assert all(bool(labels[tune]) == bool(self.model.family(tune)) for tune in placed)

    @precondition(lambda self: len(asked_about(self.servers[0])[1]) == 1)
    @rule(tab=tabs)
    def follow_the_label(self, tab):
        (question,), (tune,) = asked_about(self.servers[tab])
        self.servers[tab].answer(question, True)
        self.model.add(Step([tune], self.model.whole(self.model.given[tune])))

    @invariant()
    def labels_that_disagree_are_asked_about(self):
        contradicted, new = self.model.contradicted()
        emptied = {t for t in FOLDERS if not self.model.texts[t] and self.model.family(t)}
        assert new <= asked_about(self.servers[0])[1] <= contradicted | emptied

    @invariant()
    def both_servers_agree_with_the_model(self):
        shown = self.model.shown()
        labels = {tune: shown.get(self.model.family(tune)) for tune in FOLDERS}
        undone = {number: not step.stands for number, step in self.model.steps.items()}
        for server in self.servers:
            assert server.labels() == labels
            assert {one.number: one.undone for one in server.history()} == undone
            assert (server.revision, server.trouble) == (len(self.model.events), [])


@seed(2013)
class InFolders(Archivists):
    def write_label(self, tune, text):
        move(self.home / "tunes", text, tune)

    @rule(tune=movable)
    def move_a_file_to_a_new_folder(self, tune):
        self.model.texts[tune] = "checked"
        self.write_label(tune, "checked")
        self.restart()

    @invariant()
    def the_new_folder_is_asked_about_while_it_holds_a_tune(self):
        asked = [one.family for one in self.servers[0].questions() if one.kind == "folder"]
        assert asked == ["checked"] * ("checked" in self.model.texts.values())


@seed(2013)
class InATable(Archivists):
    def corpus(self, rows=None):
        lines = [f"{tune},{text}\n" for tune, text in reversed(self.model.texts.items())]
        (table := self.home / "own.csv").write_text("".join(["id,family\n", *lines[:rows]]))
        return read_corpus(self.home / "tunes", table)

    def write_label(self, tune, text):
        pass  # the table is written at each start

    @rule(rows=st.integers(2, 5))
    def read_the_table_half_saved(self, rows):
        Catalogue(self.corpus(rows), self.home / "catalogue")
        self.restart()


TestInFolders, TestInATable = InFolders.TestCase, InATable.TestCase
TestInFolders.settings = TestInATable.settings = settings(
    max_examples=13,
    stateful_step_count=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
