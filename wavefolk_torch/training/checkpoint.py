"""The checkpoint file: a model's settings and weights, and the notes of its collection.

It holds only tensors and plain values, so it loads with ``weights_only=True``. A model's index is
kept beside the notes, to save time: it can always be computed from them again. Of a member
that is a recording it keeps the frames, and not the sound.
"""

import warnings
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wavefolk_torch import __version__
from wavefolk_torch.audio.frames import Frames
from wavefolk_torch.errors import CheckpointError, WavefolkError, first_line
from wavefolk_torch.io.files import MAX_EXPANSION
from wavefolk_torch.io.packing import pack, unpack
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.sources import printable
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model, Stateful
from wavefolk_torch.training.registry import recipe_of, stored_model

FORMAT_VERSION = 2

_FORMAT = "wavefolk-checkpoint"


@dataclass(frozen=True)
class Checkpoint:
    """What a checkpoint file holds."""

    model: Model  # not yet fitted to the corpus
    corpus: Corpus
    progress: dict[str, Any] | None = None  # of a training run that has not finished
    index: dict[str, Any] | None = None
    recordings: Mapping[str, Frames] = field(default_factory=dict)  # by the id of their melody


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write the file, which appears whole or not at all."""
    model = checkpoint.model
    content = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": recipe_of(model),
        "state": model.state_dict() if isinstance(model, Stateful) else None,
        "corpus": _pack(checkpoint.corpus),
        "progress": checkpoint.progress,
        "index": checkpoint.index,
        "recordings": {id: _tensors(own.arrays()) for id, own in checkpoint.recordings.items()},
    }
    with write_atomically(path) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # how torch reports a full disk
            raise CheckpointError(f"{path}: cannot be written: {first_line(error)}") from None


def load_checkpoint(path: Path, trust: Collection[str] = ()) -> Checkpoint:
    """Read a checkpoint. A model that is not built in is imported only if ``trust`` names it."""
    content = _read(path)
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path}: its format {version} is newer than this wavefolk reads ({FORMAT_VERSION}); "
            "upgrade wavefolk"
        )
    try:
        if version not in (1, FORMAT_VERSION):
            raise ValueError(f"its format version is {version!r}")
        model = stored_model(content["model"], [trust] if isinstance(trust, str) else trust)
        if isinstance(model, Stateful):
            model.load_state_dict(content["state"])
        return Checkpoint(
            model,
            _unpack(content["corpus"], printable(path.name)),
            content["progress"],
            content.get("index"),
            {id: Frames.from_arrays(own) for id, own in content.get("recordings", {}).items()},
        )
    except WavefolkError as error:
        raise CheckpointError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        raise CheckpointError(f"{path}: the checkpoint is damaged: {cause}") from None


def is_checkpoint(path: Path) -> bool:
    """Tell a checkpoint by its name, or by what torch leaves in it. A zip of tunes is none."""
    if path.suffix.lower() in (".pt", ".pth", ".resume") and not path.is_dir():
        return True
    if not path.is_file() or not _is_zip(path):
        return False
    with path.open("rb") as file:
        return b"/data.pkl" in file.read(512)


def check_destination(path: Path) -> None:
    """Raise if a checkpoint written here would replace a folder, or a file of another kind."""
    if path.is_dir():
        raise CheckpointError(f"{path}: this is a folder; give the name of a file")
    if path.is_file() and path.stat().st_size and not (_is_zip(path) and is_checkpoint(path)):
        raise CheckpointError(f"{path}: this file is not a checkpoint, and it would be overwritten")


def _is_zip(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError as error:
        raise CheckpointError(f"{path}: cannot be read: {first_line(error)}") from None


def _read(path: Path) -> dict[str, Any]:
    """Load the file's content, having checked that it is whole and one of ours."""
    foreign = CheckpointError(f"{path}: not a wavefolk checkpoint")
    if not _is_zip(path):
        raise foreign
    try:  # torch.load checks no checksums, so a flipped bit would silently change a note
        with zipfile.ZipFile(path) as zipped:
            expanded = sum(entry.file_size for entry in zipped.infolist())
            is_whole = expanded <= MAX_EXPANSION * path.stat().st_size and not zipped.testzip()
    except Exception:  # a damaged zip file fails in many ways
        is_whole = False
    if not is_whole:
        raise CheckpointError(f"{path}: the checkpoint is damaged or cut short")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # and so does a foreign pickle
        raise foreign from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise foreign
    return content


def _pack(corpus: Corpus) -> dict[str, Any]:
    return {"name": corpus.name, "skipped": list(corpus.skipped), **_tensors(pack(corpus))}


def _tensors(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        for name, value in values.items()
    }


def _unpack(stored: dict[str, Any], file: str) -> Corpus:
    packed = {
        name: value.numpy() if isinstance(value, torch.Tensor) else value
        for name, value in stored.items()
    }
    melodies = unpack(packed)
    origins = {melody.id: "file" for melody in melodies if melody.family}
    return Corpus(
        melodies, stored["name"], skipped=stored["skipped"], labelled_by=file, label_origins=origins
    )
