"""The commands, each as a whole process.

A command runs in a folder of its own, which holds its cache too. That folder is empty, or else a
copy of what the command that it comes ``after`` left behind. So all its runs start alike.
"""

import csv
import json
import re
import shlex
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

from benchmarks.speed import inputs as i
from benchmarks.speed.answers import figures, ranking
from benchmarks.speed.calls import peer
from benchmarks.speed.inputs import Input
from benchmarks.speed.jobs import SIZES, Attempt, Job, LackingError, Run
from benchmarks.speed.sides import Side, output_in

_WAVEFOLK = ["-m", "wavefolk_torch"]
_NOTES = "--notes 'CCGG AAG2 FFEE DDC2'"
_OUT = "hydra.run.dir=out hydra.sweep.dir=out"
_AXES = "scale=0,1,2,3 k=1,3,5 metric=cityblock,euclidean"
_GRID = f"evaluate data=mtc_ann experiment=paper {_OUT}"
_FOLDERS = (i.KERN_360, i.KERN_18000)
_LABELLED = (i.ANN, i.DEV)

# Makes a catalogue with some decisions and a copy of it, and then damages it.
_DAMAGE = """
import pathlib, sys, wavefolk_torch as wf
corpus = wf.read_corpus(sys.argv[1])
wf.Catalogue(corpus, "ours.sqlite").assign([melody.id for melody in corpus], "One family")
wf.Catalogue(corpus, "ours.sqlite")
pathlib.Path("ours.sqlite").write_text("damaged")
"""


@dataclass(frozen=True)
class Command:
    """A command on a small and a large input. Either may be ``None``.

    Attributes:
        line: Its words. ``{}`` stands for the input, and ``{other}`` for the ``other`` one.
        after: The name of the command whose files and cache it starts with.
        script: Python that prepares the folder. It is given the input.
        answer: Reads from the folder what both sides must agree on.
    """

    name: str
    line: str
    inputs: Sequence[Input | None]
    other: Input | None = None
    after: str | None = None
    script: str | None = None
    answer: Callable[[Path], object] | None = None
    runs: int = 1
    peers: Mapping[str, Attempt] = field(default_factory=dict)
    is_compared: bool = True


def _rows(folder: Path) -> Iterator[dict[str, str]]:
    """The table that ``--csv`` printed."""
    return csv.DictReader(output_in(folder).splitlines())


def _columns(*names: str) -> Callable[[Path], object]:
    return lambda folder: [[row[name] for name in names] for row in _rows(folder)]


def _figures(folder: Path) -> object:
    """The accuracies and the MAP of each job that ``evaluate`` wrote."""
    files = sorted(folder.glob("out/**/metrics.json"))
    return [figures(json.loads(file.read_bytes())) for file in files]


def _scores(folder: Path) -> object:
    """The matches that ``search --csv`` printed. Its column ``id`` is that of the query."""
    return ranking([row | {"id": row["match"]} for row in _rows(folder)])


def _import_torch(side: Side, _: int) -> Run:
    return side.run(["-c", "import torch"], side.new_folder("import torch"))


_FAMILIES = _columns("id", "family")

COMMANDS = [
    Command("--help", "--help", [i.NOTHING], runs=3),
    # Experiments.
    Command(
        "evaluate -m scale=0,1,2",
        f"evaluate -m scale=0,1,2 --data {{}} {_OUT}",
        _LABELLED,
        answer=_figures,
    ),
    Command(
        "evaluate, a sweep of 24 jobs",
        f"evaluate -m {_AXES} report=false --data {{}} {_OUT}",
        [None, i.DEV],
        answer=_figures,
    ),
    Command(
        "evaluate, the paper's grid",
        f"{_GRID} report=false",
        [None, i.ANN],
        answer=_figures,
        runs=2,
        peers={"faiss": peer("faiss", i.ANN)},
    ),
    Command(
        "evaluate, the paper's grid with its report", _GRID, [None, i.ANN], answer=_figures, runs=2
    ),
    Command(
        "evaluate model=alignment",
        f"evaluate model=alignment report=false --data {{}} {_OUT}",
        [i.ANN, i.SONGS_2927],
        answer=_figures,
    ),
    Command("report", "report out", _LABELLED, after="evaluate -m scale=0,1,2"),
    Command("compare", "compare out --csv", _LABELLED, after="evaluate -m scale=0,1,2"),
    Command("segment", "segment {} -o boundaries.csv", _LABELLED),
    Command("check", "check", [i.NOTHING], is_compared=False),  # earlier, it did other work
    # A folder.
    Command("search, the first", f"search {{}} {_NOTES} --csv", _FOLDERS, answer=_scores),
    Command(
        "search, cached",
        f"search {{}} {_NOTES} --csv",
        _FOLDERS,
        after="search, the first",
        answer=_scores,
        peers={"import torch": _import_torch},
    ),
    Command(
        "search by a recording, cached",
        "search {} {other} --csv",
        _FOLDERS,
        other=i.CLIP,
        after="search, the first",
        answer=_columns("match"),
    ),
    Command(
        "search with 20,000 notes",
        "search {} {other} --csv",
        [None, i.LONG_MATCH],
        other=i.LONG_QUERY,
        answer=_scores,
    ),
    Command(
        "discover, the first",
        "discover {} --csv",
        _FOLDERS,
        after="search, the first",
        answer=_FAMILIES,
    ),
    Command(
        "discover, a second time",
        "discover {} --csv",
        _FOLDERS,
        after="discover, the first",
        answer=_FAMILIES,
    ),
    Command("audit", "audit {} --csv", _LABELLED, answer=_FAMILIES),
    Command("restore", "restore ours.sqlite", _LABELLED, script=_DAMAGE),
    # A checkpoint.
    Command(
        "train, cached",
        f"train --data {{}} checkpoint=model.pt {_OUT}",
        _FOLDERS,
        after="search, the first",
    ),
    Command(
        "predict",
        "predict model.pt {other} --csv",
        _FOLDERS,
        other=i.VARIANTS_8,
        after="train, cached",
        answer=_FAMILIES,
    ),
    Command("add", "add model.pt {other}", _FOLDERS, other=i.QUERIES, after="train, cached"),
    Command(
        "inspect",
        f"inspect {_NOTES} --checkpoint model.pt -o tune.png",
        _FOLDERS,
        after="train, cached",
    ),
    # Variation.
    Command("align", "align {} -o score.pdf --tree tree.pdf", [i.VARIANTS_8, i.VARIANTS_30]),
    Command("variation", "variation {} -o changes", [i.SONGS_100, i.ANN]),
    # Sound.
    Command(
        "timeline among 6,477 dances",
        "timeline {other} {} --csv",
        [i.MINUTE, i.TAPE],
        other=i.DANCES,
        answer=_columns("id"),
    ),
    Command("transcribe", "transcribe {} -o notes.abc", [i.CLIP, i.MINUTE]),
    Command("synthesise", "synthesise hum.wav", [i.NOTHING]),
    Command("synthesise --tape", "synthesise tape.wav --tape", [None, i.NOTHING]),
]


def jobs() -> Iterator[Job]:
    for command in COMMANDS:
        for size, given in zip(SIZES, command.inputs, strict=False):
            if given:
                yield Job(
                    "Commands",
                    command.name,
                    size,
                    given.text,
                    partial(_attempt, command, size),
                    command.runs,
                    command.peers if size == "large" else {},
                    command.is_compared,
                )


def _attempt(command: Command, size: str, side: Side, _: int = 0) -> Run:
    given = command.inputs[SIZES.index(size)] or i.NOTHING
    paths = {"{}": given, "{other}": command.other or i.NOTHING}
    words = [_warm(paths[w], side.work) if w in paths else w for w in shlex.split(command.line)]
    if words[0] not in side.once("commands", partial(_commands_of, side)):
        raise LackingError(f"there is no command {words[0]}")
    folder = side.new_folder(f"{command.name} {size}")
    if command.after:
        shutil.copytree(_left_by(command.after, size, side), folder, dirs_exist_ok=True)
    if command.script:
        side.run(["-c", command.script, str(given.path(side.work))], folder)
    run = side.run([*_WAVEFOLK, *words], folder)
    answer = command.answer(folder) if command.answer else None
    if any(later.after == command.name for later in COMMANDS):
        side.kept[f"{command.name} {size}"] = folder
    else:
        shutil.rmtree(folder)
    return run._replace(answer=answer)


@cache
def _warm(given: Input, work: Path) -> str:
    """An input's path. Its files are read once, or the first side would wait for the disk."""
    path = given.path(work)
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        file.read_bytes()
    return str(path)


def _left_by(name: str, size: str, side: Side) -> Path:
    """The folder of an earlier command. If that was not picked, it runs now, untimed."""
    if f"{name} {size}" not in side.kept:
        _attempt(next(command for command in COMMANDS if command.name == name), size, side)
    return side.kept[f"{name} {size}"]


def _commands_of(side: Side) -> list[str]:
    side.run([*_WAVEFOLK, "--help"], folder := side.new_folder("help"))
    return ["--help", *re.findall(r"(?m)^    (\w+)", output_in(folder))]
