"""Files of arrays in the user's cache folder. Whatever goes wrong with one costs only time."""

import hashlib
import json
import os
import re
import sys
import time
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.errors import WavefolkError
from wavefolk_torch.io.saving import cache_folder, write_atomically

Arrays = Mapping[str, NDArray[Any] | str]

MAX_BYTES = 2 * 2**30
MAX_FILES = 10_000
MAX_IDLE_DAYS = 90
_FILES_OF_A_COLLECTION = 3  # its notes, its index, and its comparisons

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"""^ *(?:from|import) (\w+)|(?:find_spec|import_module)\(["'](\w+)""", re.M)


@cache
def code_version(*parts: str) -> str:
    """A digest that changes with our code, and with the libraries that this code imports.

    ``parts`` are files and folders of the package, such as ``io``. Installing a missing library
    changes the digest too, so a failure that was due to it is not remembered.
    """
    digest, imported = hashlib.sha256(sys.version.encode()), set[str]()
    for part in map(_PACKAGE.joinpath, parts):
        for file in sorted(part.rglob("*")) if part.is_dir() else [part]:
            if "__pycache__" not in file.parts and file.is_file():
                digest.update(code := file.read_bytes())
                imported |= {(a or b).decode() for a, b in _IMPORT.findall(code)}
    for library in sorted(imported - sys.stdlib_module_names - {_PACKAGE.name}):
        digest.update(ascii((library, _installation(library))).encode())
    return digest.hexdigest()


def _installation(library: str) -> tuple[int, int] | None:
    """A library's file size and time, which change with it. Its version is much slower to get."""
    with suppress(ImportError, ValueError, OSError):
        if (spec := find_spec(library)) and spec.origin:
            status = os.stat(spec.origin)
            return status.st_size, status.st_mtime_ns
    return None


def load_arrays(name: str, version: str) -> dict[str, Any] | None:
    """What was saved under this name, which may be any text, if it is whole and of this version."""
    try:
        with zipfile.ZipFile(file := _file_of(name)) as zipped:
            contents = json.loads(zipped.read("contents"))
            if contents["version"] != version:
                return None
            arrays = {key: _read_array(zipped, key) for key in contents["arrays"]}
            texts = {key: zipped.read(key).decode() for key in contents["texts"]}
    except Exception:  # a damaged zip file fails in many ways
        return None
    with suppress(OSError):
        os.utime(file)  # it is in use, so it is the last to be pruned
    return arrays | texts


def save_arrays(name: str, version: str, values: Arrays) -> None:
    """Replace what was saved under this name, if the disk allows."""
    texts = {key: value for key, value in values.items() if isinstance(value, str)}
    arrays = {key: value for key, value in values.items() if not isinstance(value, str)}
    contents = {"version": version, "texts": list(texts), "arrays": list(arrays)}
    file = _file_of(name)
    with (
        suppress(WavefolkError),
        write_atomically(file) as opened,
        zipfile.ZipFile(opened, "w") as zipped,  # which keeps a checksum of each member
    ):
        for key, text in (texts | {"contents": json.dumps(contents)}).items():
            zipped.writestr(key, text)
        for key, array in arrays.items():
            with zipped.open(key, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    _prune(file.parent)


def _file_of(name: str) -> Path:
    return (
        cache_folder() / "collections" / f"{hashlib.sha256(ascii(name).encode()).hexdigest()}.zip"
    )


def _read_array(zipped: zipfile.ZipFile, key: str) -> NDArray[Any]:
    with zipped.open(key) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is compared only at the end of a member
            raise ValueError("the array is shorter than what was saved")
        return array


def _prune(folder: Path) -> None:
    """Delete the files that were used longest ago. Those of the latest collection always stay."""
    statuses = {}
    with suppress(OSError):
        for file in folder.glob("*.zip"):
            with suppress(OSError):  # another process may be pruning too
                statuses[file] = file.stat()
    total, oldest_kept = 0, time.time() - MAX_IDLE_DAYS * 24 * 3600
    for rank, file in enumerate(sorted(statuses, key=lambda file: -statuses[file].st_mtime_ns)):
        total += statuses[file].st_size
        is_spare = total > MAX_BYTES or rank >= MAX_FILES or statuses[file].st_mtime < oldest_kept
        if is_spare and rank >= _FILES_OF_A_COLLECTION:
            with suppress(OSError):
                file.unlink()
