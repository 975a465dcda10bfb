"""The documented Python calls. Each side makes them all in one process, its ``worker``.

A call is given as a function that prepares it, untimed, and returns the work to be timed. That is
mostly ``partial(function, arguments)``. Each run has an empty cache and a new current folder.
"""

import json
import shutil
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import wavefolk_torch as wf  # it imports each name on first use, so a side may lack some
from benchmarks.speed import inputs as i
from benchmarks.speed.inputs import Input
from benchmarks.speed.jobs import SIZES, Attempt, FailedError, Job, LackingError, Run
from benchmarks.speed.sides import Side, failure_in

Work = Callable[[], object]
QUERY_RUNS = 21  # each with another query

_SEARCHED = (i.ANN, i.SONGS_16000)
_COMPARED = (i.SONGS_100, i.SONGS_1000)  # for work that grows with the square
_FAMILY = (i.VARIANTS_8, i.VARIANTS_30)
_FOLDER = (i.KERN_360, i.KERN_2000)
_SOUND = (i.CLIP, i.MINUTE)
_MODELS = ("paper", "multiscale", "alignment", "passages")
_NETWORKS = ("learned", "embedding")


@dataclass
class Case:
    """One input, and what the calls on it share."""

    path: Path
    work: Path
    run: int = 0
    classifiers: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def corpus(self) -> "wf.Corpus":
        return wf.read_corpus(self.path)

    @cached_property
    def archive(self) -> "wf.Archive":
        return _fitted(self.corpus)

    @cached_property
    def checkpoint(self) -> Path:
        self.archive.save(path := Path("archive.pt").resolve())
        return path

    @cached_property
    def box(self) -> "wf.Archive":
        return wf.Follower(self.path).snapshot

    @cached_property
    def follower(self) -> "wf.Follower":
        return wf.Follower(shutil.copytree(self.path, Path("tunes").resolve()))

    @cached_property
    def catalogue(self) -> "wf.Catalogue":
        return wf.Catalogue(self.archive, Path("shared.sqlite").resolve())

    @cached_property
    def alignment(self) -> "wf.FamilyAlignment":
        return wf.align(self.corpus)

    @cached_property
    def changes(self) -> "wf.Changes":
        return wf.count_changes(self.corpus)

    @cached_property
    def queries(self) -> "wf.Corpus":
        return wf.read_corpus(i.QUERIES.path(self.work))

    @property
    def query(self) -> "wf.Melody":
        return self.queries[self.run % len(self.queries)]

    @property
    def member(self) -> str:
        return self.corpus[self.run * 17 % len(self.corpus)].id

    def sound(self, folder: Input) -> Path:
        """For each run another file, from all over the folder."""
        files = sorted(folder.path(self.work).iterdir())
        return files[self.run * max(len(files) // QUERY_RUNS, 1) % len(files)]

    def classifier(self, model: str) -> "wf.Classifier":
        if model not in self.classifiers:
            self.classifiers[model] = wf.Classifier(self.corpus, _trained(model, self.corpus))
        return self.classifiers[model]


@dataclass(frozen=True)
class Call:
    """A call on a small and a large input. Its name starts with the public name that it needs."""

    name: str
    inputs: Sequence[Input | None]
    prepare: Callable[[Case], Work]
    runs: int | None = None
    peers: Sequence[str] = ()
    group: str = "Python"


def _model(name: str) -> Any:
    """A network's training is cut to 3 steps."""
    settings = {"epochs": 1, "steps": 3} if name in _NETWORKS else {}
    return getattr(wf, f"{name.capitalize()}Model")(**settings)


def _trained(name: str, corpus: "wf.Corpus") -> Any:
    model = _model(name)
    if name in _NETWORKS:
        wf.train_model(model, corpus[:360])
    return model


def _fitted(corpus: "wf.Corpus") -> "wf.Archive":
    archive = wf.Archive(corpus)
    archive.search(corpus[0])
    return archive


def _search_by_sound(archive: "wf.Archive", file: Path) -> object:
    return archive.search(wf.read_melodies(file))


def _open_and_search(
    open: Callable[[Path], "wf.Archive"], path: Path, query: "wf.Melody"
) -> object:
    return open(path).search(query)


def _opening_again(case: Case) -> Work:
    (work := partial(_open_and_search, wf.Archive.open, case.path, case.query))()
    return work


def _adding(case: Case) -> Work:
    archive, queries = wf.Archive.load(case.checkpoint), case.queries

    def add_and_search() -> object:
        archive.add(queries)
        return archive.search(queries[0])

    return add_and_search


def _taking_in_new_files(case: Case) -> Work:
    follower, query = case.follower, case.query
    folder = Path(follower.snapshot.collection[0].source).parent
    songs = i.songs_in(i.QUERIES.path(case.work))[:20]
    i.write_kern(folder, (song | {"id": f"{song['id']}-{Path.cwd().name}"} for song in songs))
    return lambda: (follower.refresh(), follower.snapshot.search(query))


def _undoing(case: Case) -> Work:
    return partial(case.catalogue.undo, case.catalogue.assign(case.member, Path.cwd().name).number)


def _accepting(case: Case) -> Work:
    catalogue = wf.Catalogue([m.replace(family=None) for m in case.corpus], "new.sqlite")
    return partial(catalogue.accept, catalogue.suggestions()[0], family="Accepted")


def _comparing_models(case: Case) -> Work:
    results = {str(k): wf.evaluate(wf.PaperModel(k=k), case.corpus) for k in (1, 3)}
    return partial(wf.compare_models, results)


def _transforming(case: Case) -> Work:
    import torch

    return partial(wf.HaarTransform(scales=[0, 1, 2]), torch.randn(len(case.corpus), 512))


def _predicting(model: str, case: Case) -> Work:
    return partial(case.classifier(model).predict, case.query)


def _evaluating(model: str, case: Case) -> Work:
    return partial(wf.evaluate, _trained(model, case.corpus), case.corpus)


def _training(model: str, case: Case) -> Work:
    return partial(wf.train_model, _model(model), case.corpus)


def _hearing(sounds: Input, case: Case) -> Work:
    return partial(_search_by_sound, case.archive, case.sound(sounds))


def _reading(text: str, inputs: Sequence[Input], *peers: str) -> Call:
    def prepare(case: Case) -> Work:
        return partial(wf.read_corpus, case.path, skip_unreadable=True)

    return Call(f"read_corpus, {text}", inputs, prepare, peers=peers, group="Reading")


CALLS = [
    # Searching.
    Call("Archive, and its first search", _SEARCHED, lambda c: partial(_fitted, c.corpus)),
    Call("Archive.search", _SEARCHED, lambda c: partial(c.archive.search, c.query), QUERY_RUNS),
    Call(
        "Archive.search with where",
        _SEARCHED,
        lambda c: partial(c.archive.search, c.query, where=f"family={c.corpus[c.run].family}"),
        5,
    ),
    Call("Archive.similar", _SEARCHED, lambda c: partial(c.archive.similar, c.member), 5),
    Call("Archive.search by a hum", _SEARCHED, partial(_hearing, i.HUMS), QUERY_RUNS),
    Call("Archive.search by one instrument", _SEARCHED, partial(_hearing, i.SOLOS), 5),
    Call("Archive.search by a band", _SEARCHED, partial(_hearing, i.BANDS), 5),
    Call("Archive.save", _SEARCHED, lambda c: partial(c.archive.save, "archive.pt")),
    Call(
        "Archive.load, and a search",
        _SEARCHED,
        lambda c: partial(_open_and_search, wf.Archive.load, c.checkpoint, c.query),
    ),
    Call("Archive.add, and a search", _SEARCHED, _adding),
    Call("Archive.open from the cache, and a search", _FOLDER, _opening_again, 1),
    Call("Follower.refresh without a change", _FOLDER, lambda c: c.follower.refresh, 5),
    Call("Follower.refresh with 20 new files, and a search", _FOLDER, _taking_in_new_files, 2),
    Call("fields_of", _SEARCHED, lambda c: partial(wf.fields_of, c.corpus)),
    Call(
        "narrow",
        _SEARCHED,
        lambda c: partial(wf.narrow, c.corpus, [f"family={c.corpus[0].family}"]),
    ),
    Call("parse_notes", [i.NOTHING], lambda c: partial(wf.parse_notes, "K:D dAF dAF gfe fdB")),
    *(
        Call(
            f"Classifier.predict, {name}",
            (i.ANN, i.SONGS_1000),
            partial(_predicting, name),
            QUERY_RUNS,
        )
        for name in (*_MODELS, *_NETWORKS)
    ),
    Call(
        "inspect_melody",
        (i.ANN, i.SONGS_1000),
        lambda c: partial(wf.inspect_melody, c.query, c.classifier("paper")),
    ),
    # Recordings.
    Call("read_melodies of a recording", _SOUND, lambda c: partial(wf.read_melodies, c.path)),
    Call("transcribe", _SOUND, lambda c: partial(wf.transcribe, wf.read_melodies(c.path)[0])),
    Call(
        "Archive.timeline of a minute",
        _SEARCHED,
        lambda c: partial(c.archive.timeline, i.MINUTE.path(c.work)),
    ),
    Call("Archive.open of recordings", i.BOXES, lambda c: partial(wf.Archive.open, c.path), 1),
    Call("Archive.search in recordings", i.BOXES, lambda c: partial(c.box.search, c.query), 5),
    # Families and decisions.
    Call("discover", _COMPARED, lambda c: partial(wf.discover, c.corpus)),
    Call("audit", _COMPARED, lambda c: partial(wf.audit, c.corpus)),
    Call("Catalogue", _SEARCHED, lambda c: partial(wf.Catalogue, c.archive, "new.sqlite")),
    Call(
        "Catalogue.suggestions",
        _COMPARED,
        lambda c: wf.Catalogue(c.corpus, "new.sqlite").suggestions,
    ),
    Call("Catalogue.accept", [i.SONGS_100], _accepting, 1),
    Call(
        "Catalogue.assign",
        _SEARCHED,
        lambda c: partial(c.catalogue.assign, c.member, Path.cwd().name),
    ),
    Call("Catalogue.undo", _SEARCHED, _undoing),
    Call("Catalogue.corpus", _SEARCHED, lambda c: c.catalogue.corpus),
    # Experiments.
    Call("demo_corpus", [i.NOTHING], lambda c: wf.demo_corpus),
    Call("load_meertens", [i.ANN], lambda c: partial(wf.load_meertens, "mtc_ann")),
    Call("HaarTransform", (i.SONGS_100, i.DEV), _transforming),
    *(
        Call(f"evaluate, {name}", _COMPARED, partial(_evaluating, name))
        for name in (*_MODELS, *_NETWORKS)
    ),
    Call(
        "evaluate_grid of 4 cells",
        (i.ANN, i.SONGS_7000),
        lambda c: partial(wf.evaluate_grid, c.corpus, scale=[1, 3], k=[1, 3]),
    ),
    *(Call(f"train_model, 3 steps of {n}", _COMPARED, partial(_training, n)) for n in _NETWORKS),
    Call(
        "cross_validate, 2 folds of embedding",
        _COMPARED,
        lambda c: partial(wf.cross_validate, _model("embedding"), c.corpus, folds=2),
    ),
    Call("compare_models", _COMPARED, _comparing_models, 2),
    # Variation.
    Call(
        "align",
        (i.VARIANTS_30, i.VARIANTS_300),
        lambda c: partial(wf.align, c.corpus),
        peers=["MAFFT"],
    ),
    Call("aligned_score, as PDF", _FAMILY, lambda c: partial(_score_as_pdf, c.alignment)),
    Call("family_tree", _FAMILY, lambda c: partial(wf.family_tree, c.alignment)),
    Call("stable_passages", _FAMILY, lambda c: partial(wf.stable_passages, c.alignment, c.queries)),
    Call("note_rows", _FAMILY, lambda c: partial(wf.note_rows, c.alignment)),
    Call("melody_rows", [i.NOTHING], lambda c: partial(wf.melody_rows, c.query)),
    Call("changes_in", _FAMILY, lambda c: partial(wf.changes_in, [c.alignment])),
    Call("count_changes", (i.SONGS_100, i.ANN), lambda c: partial(wf.count_changes, c.corpus), 1),
    Call("write_changes", [i.SONGS_100], lambda c: partial(wf.write_changes, c.changes, "changes")),
    Call("Melody.to_music21", [i.NOTHING], lambda c: c.query.to_music21),
    Call(
        "Melody.from_music21",
        [i.NOTHING],
        lambda c: partial(wf.Melody.from_music21, c.query.to_music21()),
    ),
    _reading("**kern", _FOLDER),
    _reading("MIDI", i.MIDI, "symusic"),
    _reading("MIDI of three parts", i.ARRANGEMENTS, "symusic"),
    _reading("ABC", i.ABC, "abc2midi"),
    _reading("MusicXML", i.MUSICXML, "music21"),
    _reading("MuseScore", i.MUSESCORE),
    _reading("MEI", i.MEI, "verovio"),
    _reading("GABC", i.GABC, "verovio"),
    _reading("Volpiano", [i.VOLPIANO]),
    _reading("MTCFeatures", (i.SONGS_360, i.SONGS_7000)),
]


def _score_as_pdf(alignment: "wf.FamilyAlignment") -> bytes:
    return wf.aligned_score(alignment).pdf()


def jobs() -> Iterator[Job]:
    for call in CALLS:
        for size, given in zip(SIZES, call.inputs, strict=False):
            if given:
                peers = {name: peer(name, given) for name in call.peers}
                attempt = partial(_ask_worker, call.name, given)
                yield Job(call.group, call.name, size, given.text, attempt, call.runs, peers)


def peer(name: str, given: Input) -> Attempt:
    """One of ``peers.PEERS``. They have their own worker, to keep their libraries from ours."""
    return partial(_ask_worker, name, given, worker="peers")


def _ask_worker(name: str, given: Input, side: Side, run: int, worker: str = "calls") -> Run:
    process, folder = side.once(worker, partial(_start_worker, side, worker))
    print(json.dumps([name, str(given.path(side.work)), run]), file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        del side.kept[worker]  # the next job starts another
        raise failure_in(folder)
    reply = json.loads(line)
    if "error" in reply:
        raise (LackingError if reply["is_lacking"] else FailedError)(reply["error"])
    return Run(**reply)


def _start_worker(side: Side, name: str) -> tuple[Any, Path]:
    folder, pipe = side.new_folder(name), subprocess.PIPE
    words = ["-m", "benchmarks.speed.worker", str(side.work)]
    return side.at_exit.enter_context(side.start(words, folder, stdin=pipe, stdout=pipe)), folder
