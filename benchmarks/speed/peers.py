"""The same work by other programs. As with a call, each prepares it and returns what is timed."""

import shutil
import subprocess
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import wavefolk_torch as wf
from benchmarks.speed.calls import Work
from benchmarks.speed.counts import PAPER_GRID
from benchmarks.speed.jobs import LackingError

_NEIGHBOURS = max(PAPER_GRID["k"])


def faiss_search(corpus: Path) -> Work:
    """Only the neighbour searches of the paper's grid, on padded segments that are ready made."""
    import faiss

    sets = _grid_segments(corpus)

    def search() -> None:
        for (rows, depth), metric in product(sets, (faiss.METRIC_L1, faiss.METRIC_L2)):
            index = faiss.IndexFlat(rows.shape[1], metric)
            index.add(rows)
            index.search(rows, depth)

    return search


@cache
def _grid_segments(corpus: Path) -> list[tuple[Any, int]]:
    """Each set of segments, and how many neighbours leave five once a melody's own are dropped."""
    import torch

    from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter

    scales, cpu = tuple(PAPER_GRID["scale"]), torch.device("cpu")
    segmenter = Segmenter(wf.read_corpus(corpus), Sampling(scales, 8, "reflect_once"), cpu)
    axes = ("representation", "segmentation", "scale", "threshold")
    settings = product(*(PAPER_GRID[name] for name in axes))
    sets = map(segmenter.segments, dict.fromkeys(Cut.of(*setting) for setting in settings))
    return [
        (
            one.vectors.to(cpu, torch.float32).padded().numpy(),
            _NEIGHBOURS + int(one.melody.bincount().max()),
        )
        for one in sets
    ]


def mafft(family: Path) -> Work:
    """Its most accurate method, on pitch classes as letters. It does not look for a common key."""
    if not shutil.which("mafft"):
        raise LackingError("mafft is not on the PATH")
    texts = ("".join(chr(65 + pitch % 12) for pitch in m.pitch) for m in wf.read_corpus(family))
    Path("family.fasta").write_text("".join(f">{n}\n{text}\n" for n, text in enumerate(texts)))
    options = ["--quiet", "--text", "--globalpair", "--maxiterate", "1000", "--thread", "-1"]
    command = ["mafft", *options, "family.fasta"]
    return partial(subprocess.run, command, capture_output=True, check=True)


def symusic(folder: Path) -> Work:
    from symusic import Score

    return partial(_read_each, Score, sorted(folder.iterdir()))


def abc2midi(folder: Path) -> Work:
    """As symusic ships it."""
    from symusic import Score

    return partial(_read_each, Score.from_abc, _texts_in(folder))


def music21(folder: Path) -> Work:
    from music21 import converter

    warnings.simplefilter("ignore")
    parse = partial(converter.parse, forceSource=True, storePickle=False)
    return partial(_read_each, parse, sorted(folder.iterdir()))


def verovio(folder: Path) -> Work:
    """It only loads the files, without laying them out."""
    import verovio

    verovio.enableLog(verovio.LOG_OFF)
    toolkit = verovio.toolkit()
    toolkit.setOptions({"inputFrom": next(folder.iterdir()).suffix[1:], "breaks": "none"})
    return partial(_read_each, toolkit.loadData, _texts_in(folder))


def _texts_in(folder: Path) -> list[str]:
    from wavefolk_torch.io.files import decode

    return [decode(file.read_bytes()) for file in sorted(folder.iterdir())]


def _read_each(read: Callable[[Any], object], files: list[Any]) -> None:
    """A peer may refuse a few of the files. If it refuses most, its time means nothing."""
    refusals = []
    for file in files:
        try:
            read(file)
        except Exception as error:
            refusals.append(error)
    if len(refusals) > len(files) / 4:
        raise refusals[0]


PEERS: dict[str, Callable[[Path], Work]] = {
    "faiss": faiss_search,
    "MAFFT": mafft,
    "symusic": symusic,
    "abc2midi": abc2midi,
    "music21": music21,
    "verovio": verovio,
}
