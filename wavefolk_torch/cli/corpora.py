"""The corpus that a command's paths, or Hydra's ``data`` settings, describe."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Any

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.opening import CORPUS_NAMES, CorpusName
from wavefolk_torch.cli.console import warn
from wavefolk_torch.errors import SettingError, check_choice
from wavefolk_torch.io.corpus import ReadingOptions
from wavefolk_torch.melody import Corpus

_OPTIONS = [field.name for field in fields(ReadingOptions)]


def data_source(data: Any) -> tuple[CorpusName | tuple[Path, ...], ReadingOptions]:
    """The name or the paths that ``data`` gives, and how to read them."""
    if not isinstance(data, dict):
        raise SettingError(f"data={data}: expected one of {', '.join(CORPUS_NAMES)}")
    for key, value in data.items():
        if key not in ("name", "path", *_OPTIONS):
            raise SettingError(f"data.{key}: there is no such setting")
        if isinstance(value, dict) or (isinstance(value, list) and key != "path") or value == "":
            raise SettingError(f"data.{key}={value}: expected one value")
    given = {key: value for key, value in data.items() if key in _OPTIONS and value is not None}
    # Hydra reads a file called 2024 as a number.
    given |= {
        key: str(given[key]) for key in given.keys() & {"labels", "group", "encoding", "family"}
    }
    if (path := data.get("path")) is not None:
        paths = path if isinstance(path, list) else [path]
        return tuple(Path(str(one)) for one in paths), ReadingOptions(**given)
    check_choice("data", data.get("name"), CORPUS_NAMES)
    return CorpusName(data["name"]), ReadingOptions(**given)


@lru_cache(maxsize=4)
def open_data(source: CorpusName | tuple[Path, ...], options: ReadingOptions) -> Archive:
    """Open a collection once for all jobs of a process."""
    return Archive.open(source, device="cpu", **options.given())


def named_or_read(paths: Sequence[str], args: Namespace) -> Corpus:
    """The corpus that a command's arguments give by its name or by its paths."""
    corpus = Archive.open(paths, device="cpu", progress=True, **reading_options(args)).collection
    warn([*(f"skipped {problem}" for problem in corpus.skipped), *corpus.notices])
    return corpus


def reading_options(args: Namespace) -> dict[str, Any]:
    """The command's arguments that are fields of ``ReadingOptions``."""
    return {key: value for key, value in vars(args).items() if key in _OPTIONS}
