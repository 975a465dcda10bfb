"""How many real tunes the readers lose.

The tunes are those that music21 installs: four ABC books, and the MusicXML test suite.
"""

import argparse
from pathlib import Path

import music21

from benchmarks.common import print_table
from wavefolk_torch.io.reading import read_paths
from wavefolk_torch.io.voices.parts import Choice

_HOME = Path(music21.__file__).parent
_BOOKS = [_HOME / "corpus" / b for b in ("oneills1850", "ryansMammoth", "airdsAirs", "miscFolk")]
_SUITE = _HOME / "musicxml" / "lilypondTestSuite"


def measure(name: str, paths: list[Path]) -> dict[str, object]:
    reading = read_paths(paths, Choice())
    empty = sum("it has no notes" in problem for problem in reading.problems)
    return {
        "format": name,
        "tunes": len(reading.melodies) + len(reading.problems),
        "without notes": empty,
        "lost": len(reading.problems) - empty,
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_table([measure("ABC", _BOOKS), measure("MusicXML", [_SUITE])])
