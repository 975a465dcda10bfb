"""The files that a command writes: none replaces another unasked, and never one of its inputs."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive

_ARGUMENTS_THAT_NAME_INPUTS = ("path", "collection", "checkpoint", "against", "labels", "decisions")


def check_outputs(outputs: Iterable[Path], args: Namespace, opened: Archive | None = None) -> None:
    """Refuse outputs that may not be written.

    Call it first of all, and again once a collection is ``opened``: only then is it known which
    files of a folder are inputs.
    """
    from wavefolk_torch.io.corpus import ReadingOptions, label_files
    from wavefolk_torch.io.saving import check_output
    from wavefolk_torch.io.sources import as_paths

    named = [getattr(args, name, None) for name in _ARGUMENTS_THAT_NAME_INPUTS]
    paths = as_paths([*filter(None, named), *getattr(args, "paths", [])])
    inputs: set[str | Path] = {*paths}
    if opened:
        inputs |= {melody.source for melody in opened.collection}
        inputs |= {*label_files(paths, ReadingOptions())}  # the tables of an MTC release
    for output in outputs:
        check_output(output.expanduser(), overwrite=args.overwrite, inputs=inputs)


def write_output(path: Path, content: bytes) -> None:
    from wavefolk_torch.io.saving import write_atomically

    with write_atomically(path.expanduser()) as file:
        file.write(content)
