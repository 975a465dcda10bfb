"""How many real tunes the readers lose, and how fast they are beside abc2midi and music21.

The tunes are those that music21 installs: four ABC books, and the MusicXML test suite.
"""

import argparse
import re
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import music21
import symusic

from benchmarks.common import print_table, seconds
from wavefolk_torch.io.files import decode
from wavefolk_torch.io.reading import read_paths
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.ops.devices import CPU

_HOME = Path(music21.__file__).parent
_BOOKS = [_HOME / "corpus" / b for b in ("oneills1850", "ryansMammoth", "airdsAirs", "miscFolk")]
_SUITE = _HOME / "musicxml" / "lilypondTestSuite"
_SAMPLE = 20  # a peer reads one tune in this many


def abc2midi_times() -> list[float]:
    def convert(tune: str) -> None:
        with suppress(RuntimeError, ValueError):
            symusic.Score.from_abc(f"X:{tune}")

    texts = (decode(file.read_bytes()) for book in _BOOKS for file in sorted(book.glob("*.abc")))
    tunes = [tune for text in texts for tune in re.split("(?m)^X:", text)[1:]]
    return [seconds(partial(convert, tune), CPU) for tune in tunes[::_SAMPLE]]


def music21_times() -> list[float]:
    warnings.simplefilter("ignore")
    parse = partial(music21.converter.parse, forceSource=True, storePickle=False)
    return [seconds(partial(parse, file), CPU) for file in sorted(_SUITE.glob("*.xml"))[::5]]


def measure(name: str, paths: list[Path], peer: list[float]) -> dict[str, object]:
    reading = read_paths(paths, Choice())
    count = len(reading.melodies) + len(reading.problems)
    taken = min(seconds(partial(read_paths, paths, Choice()), CPU) for _ in range(3)) / count
    empty = sum("it has no notes" in problem for problem in reading.problems)
    return {
        "format": name,
        "tunes": count,
        "without notes": empty,
        "lost": len(reading.problems) - empty,
        "ms a tune": f"{1000 * taken:.1f}",
        "the peer, times ours": f"{sum(peer) / len(peer) / taken:.1f}",
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    abc = measure("ABC", _BOOKS, abc2midi_times())
    print_table([abc, measure("MusicXML", [_SUITE], music21_times())])
