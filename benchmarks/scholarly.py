"""How fast GABC and MEI are read, beside verovio.

The files are ``scores/gabc.zip`` and ``scores/mei.zip`` in the data folder. The chants are copied
until they make a book. verovio only loads a sample of the files, without laying them out.
"""

import argparse
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import verovio

from benchmarks.common import data_dir, print_table, seconds
from wavefolk_torch import read_melodies
from wavefolk_torch.io.files import decode
from wavefolk_torch.ops.devices import CPU

_SAMPLE = 5  # the peer reads one file in this many


def verovio_seconds(kind: str, files: list[bytes]) -> float:
    """For one file, on average."""
    verovio.enableLog(verovio.LOG_OFF)
    toolkit = verovio.toolkit()
    toolkit.setOptions({"inputFrom": kind, "breaks": "none"})
    times = [seconds(partial(toolkit.loadData, decode(data)), CPU) for data in files[::_SAMPLE]]
    return sum(times) / len(times)


def measure(kind: str, count: int) -> dict[str, object]:
    with zipfile.ZipFile(data_dir() / "scores" / f"{kind}.zip") as packed:
        files = [packed.read(name) for name in packed.namelist() if name.endswith(kind)]
    with tempfile.TemporaryDirectory() as folder:
        for number in range(count):
            Path(folder, f"{number}.{kind}").write_bytes(files[number % len(files)])
        taken = seconds(partial(read_melodies, folder), CPU)
    return {
        "Format": kind.upper(),
        "Files": count,
        "Time (s)": f"{taken:.1f}",
        "For each (ms)": f"{1000 * taken / count:.1f}",
        "verovio, times ours": f"{verovio_seconds(kind, files) * count / taken:.1f}",
    }


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--chants", type=int, default=1600, help="in the book (1600)")
    print_table([measure("gabc", options.parse_args().chants), measure("mei", 40)])
