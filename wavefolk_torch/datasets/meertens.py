"""Finding, or else downloading, the Meertens Tune Collections in the MTCFeatures format."""

import hashlib
import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from wavefolk_torch import __version__
from wavefolk_torch.errors import DataError, WavefolkError, check_choice, first_line
from wavefolk_torch.io.corpus import ReadingOptions, read_corpus
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.melody import Corpus

_URL = "https://zenodo.org/record/3551003/files/{}?download=1"
_TIMEOUT = 30  # seconds of silence
_LICENCE = (
    "The Meertens Tune Collections (Meertens Institute, Amsterdam; MTCFeatures by "
    "P. van Kranenburg) are licensed CC BY-NC-SA 3.0: give credit, use them non-commercially, "
    "and share alike."
)


@dataclass(frozen=True)
class _Collection:
    title: str
    file: str
    md5: str
    other_copies: tuple[str, ...]  # glob patterns, in order of preference


_COLLECTIONS = {
    "mtc_ann": _Collection(
        "MTC-ANN",
        "MTC-ANN-2.0.1_sequences-1.1.jsonl.gz",
        "1a15615a4f7222702276565a0253e329",
        ("MTC-ANN-2.0.1_sequences-1.0.jsonl.gz", "MTC-ANN-2.0.1"),
    ),
    "mtc_fs_inst": _Collection(
        "MTC-FS-INST",
        "MTC-FS-INST-2.0_sequences-1.1.jsonl.gz",
        "2c5ef01870e9e202df392fed5b34b061",
        ("MTC-FS-INST-2.0_sequences-1.0.jsonl.gz", "mtc-fs-inst/*.jsonl.gz"),
    ),
}


def load_meertens(name: str, **options: Any) -> Corpus:
    """Read ``mtc_ann`` or ``mtc_fs_inst`` from ``WAVEFOLK_DATA_DIR``, downloading it if need be.

    The options are those of ``read_corpus``. For ``mtc_fs_inst``, ``exclude_ann`` is on by default,
    so that a model trained on it can be tested on MTC-ANN. ``keep_unlabelled`` keeps the melodies
    without a family, which it otherwise leaves out too.
    """
    title, paths, reading = meertens_source(name, ReadingOptions(**options))
    corpus = read_corpus(paths, **reading.given())
    corpus.name = title
    return corpus


def meertens_source(name: str, options: ReadingOptions) -> tuple[str, list[Path], ReadingOptions]:
    """The title of a collection, its files, and the options with its own defaults filled in."""
    check_choice("data.name", name, _COLLECTIONS)
    if options.exclude_ann is None:
        options = replace(options, exclude_ann=name == "mtc_fs_inst")
    return _COLLECTIONS[name].title, _find_or_download(_COLLECTIONS[name]), options


def data_dir() -> Path:
    return Path(os.environ.get("WAVEFOLK_DATA_DIR") or user_cache_path("wavefolk")).expanduser()


def _find_or_download(collection: _Collection) -> list[Path]:
    folder = data_dir()
    for pattern in (collection.file, *collection.other_copies):
        if found := sorted(folder.glob(pattern)):
            return found
    url = _URL.format(collection.file)
    print(f"{_LICENCE}\nDownloading {collection.title} to {folder}", file=sys.stderr)
    try:
        _download(url, folder / collection.file, collection.md5)
    except WavefolkError as error:
        raise DataError(
            f"{collection.title} is not here and the download failed ({error}). Fetch {url} and "
            f"save it as {folder / collection.file}, or set WAVEFOLK_DATA_DIR to its folder"
        ) from None
    return [folder / collection.file]


def _download(url: str, path: Path, md5: str) -> None:
    from http.client import HTTPException
    from urllib.request import Request, urlopen

    digest = hashlib.md5(usedforsecurity=False)
    request = Request(url, headers={"User-Agent": f"wavefolk/{__version__}"})
    with write_atomically(path) as file:
        try:
            with urlopen(request, timeout=_TIMEOUT) as response:
                size = getattr(response, "length", None)
                with progress_bar(size, "B", unit_scale=True) as bar:
                    while block := response.read(1 << 16):
                        digest.update(block)
                        bar.update(file.write(block))
        except (OSError, HTTPException) as error:
            raise DataError(first_line(error)) from None
        if digest.hexdigest() != md5:
            raise DataError(f"its MD5 checksum is {digest.hexdigest()}, not {md5}")
