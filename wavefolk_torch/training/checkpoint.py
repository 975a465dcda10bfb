"""The checkpoint file: a model's settings and weights, and the notes of its collection.

It holds only tensors and plain values, so it loads with ``weights_only=True``. A model's index is
kept beside the notes, to save time: it can always be computed from them again. Of a member
that is a recording it keeps the frames, and not the sound.
``portable.py`` says what it keeps of paths.
"""

import io
import os
import re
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
from wavefolk_torch.errors import (
    CheckpointError,
    SettingError,
    WavefolkError,
    WavefolkWarning,
    first_line,
)
from wavefolk_torch.io.files import MAX_EXPANSION
from wavefolk_torch.io.packing import pack, unpack
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.sources import printable
from wavefolk_torch.matching.embedding.model import targets_in
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model, Stateful
from wavefolk_torch.training.portable import found_paths, stored_paths
from wavefolk_torch.training.provenance import source_hashes
from wavefolk_torch.training.registry import BUILT_IN, model_name, recipe_of, stored_model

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
    training: dict[str, Any] | None = None  # the data that the weights come from, and each epoch
    code_has_changed: bool = False  # that of the user's own classes, since the file was written


class ChangedCodeWarning(WavefolkWarning):
    """A checkpoint's weights are used with other code than they were saved with."""


def save_checkpoint(path: Path, checkpoint: Checkpoint, destination: Path | None = None) -> None:
    """Write the file, which appears whole or not at all.

    ``destination`` is where it is to be moved, if anywhere, and its paths must lead from there.
    """
    model = checkpoint.model
    recipe, untrusted = recipe_of(model), getattr(model, "untrusted", ())
    check_weights_are_kept(model)
    content = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": recipe,
        "code": source_hashes(target for target in targets_in(recipe) if target not in untrusted),
        "state": _state_of(model),
        "training": checkpoint.training,
        "corpus": _pack(checkpoint.corpus, destination or path),
        "progress": checkpoint.progress,
        "index": checkpoint.index,
        "recordings": {id: _tensors(own.arrays()) for id, own in checkpoint.recordings.items()},
    }
    with write_atomically(path, CheckpointError) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:
            # After a failed write, torch fails to close its zip, and that error hides the first.
            raise (error.__context__ if isinstance(error.__context__, OSError) else error) from None


def check_weights_are_kept(model: Model) -> None:
    """Raise if the model learns something that a checkpoint would not hold."""
    if _loses_weights(model):
        raise SettingError(
            f"model {model_name(model)} cannot be saved: what its train_on learns would be lost. "
            "Give it the methods state_dict() and load_state_dict(state)"
        )


def _loses_weights(model: Model) -> bool:
    return callable(getattr(model, "train_on", None)) and not isinstance(model, Stateful)


def _state_of(model: Model) -> dict[str, Any] | None:
    """Return the model's weights, having checked that those of a user's model can be read back."""
    if not isinstance(model, Stateful):
        return None
    state = model.state_dict()
    if type(model) not in BUILT_IN.values():
        try:
            torch.save(state, trial := io.BytesIO())
            torch.load(io.BytesIO(trial.getvalue()), map_location="cpu", weights_only=True)
        except Exception:  # pickling fails in many ways
            raise SettingError(
                f"model {model_name(model)} cannot be saved: its state_dict() may hold only "
                "tensors, numbers, text, and lists or dicts of them. For an array of NumPy's, "
                "give torch.from_numpy(array)"
            ) from None
    return state


def load_checkpoint(path: Path, trust: Collection[str] = ()) -> Checkpoint:
    """Read a checkpoint. A model that is not built in is imported only if ``trust`` names it."""
    content, trusted = _read(path), [trust] if isinstance(trust, str) else trust
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path}: its format {version} is newer than this wavefolk reads ({FORMAT_VERSION}); "
            "upgrade wavefolk"
        )
    try:
        if version not in (1, FORMAT_VERSION):
            raise ValueError(f"its format version is {version!r}")
        model = stored_model(content["model"], trusted)
        if isinstance(model, Stateful):
            if content["state"] is None:
                raise CheckpointError("it holds no weights, since its model had no state_dict()")
            model.load_state_dict(content["state"])
        changed = _changed_targets(content.get("code", {}), trusted)
        checkpoint = Checkpoint(
            model,
            _unpack(content["corpus"], path),
            content["progress"],
            content.get("index"),
            {id: Frames.from_arrays(own) for id, own in content.get("recordings", {}).items()},
            content.get("training"),
            code_has_changed=bool(changed),
        )
    except WavefolkError as error:
        raise CheckpointError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        raise CheckpointError(f"{path}: the checkpoint is damaged: {cause}") from None
    if changed:
        notice = (
            f"{path}: the code of {' and '.join(changed)} has changed since this checkpoint was "
            "written, so its answers may differ from those that it gave then"
        )
        warnings.warn(notice, ChangedCodeWarning, stacklevel=2)
    if _loses_weights(model):  # an earlier release wrote it
        notice = f"{path}: it holds no weights, so model {model_name(model)} is untrained"
        warnings.warn(notice, WavefolkWarning, stacklevel=2)
    return checkpoint


def _changed_targets(stored_hashes: Mapping[str, str], trusted: Collection[str]) -> list[str]:
    """List the user's classes whose source is no longer what it was. No other is imported."""
    now = source_hashes(target for target in stored_hashes if target in trusted)
    return [target for target, digest in now.items() if digest != stored_hashes[target]]


def is_checkpoint(path: Path) -> bool:
    """Tell a checkpoint by its name, or by what torch leaves in it. A zip of tunes is none."""
    if path.suffix.lower() in (".pt", ".pth", ".resume") and not path.is_dir():
        return True
    if not path.is_file() or not _is_zip(path):
        return False
    with path.open("rb") as file:
        return b"/data.pkl" in file.read(512)


def check_destination(path: Path) -> None:
    """Raise if a checkpoint written here would replace a file of another kind."""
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


def _pack(corpus: Corpus, file: Path) -> dict[str, Any]:
    name = os.path.basename(corpus.name) if os.path.isabs(corpus.name) else corpus.name
    problems = [problem.partition(": ") for problem in corpus.skipped]  # a path, and a cause
    sources = [melody.source for melody in corpus]
    roots = {name, *re.split(", |/", name)}  # a corpus is called after what it was read from
    stored = stored_paths([*sources, *(path for path, _, _ in problems)], file, roots)
    packed = pack([m.replace(source=stored[m.source]) if m.source else m for m in corpus])
    skipped = [stored[path] + colon + cause for path, colon, cause in problems]
    return {"name": name, "skipped": skipped, **_tensors(packed)}


def _tensors(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        for name, value in values.items()
    }


def _unpack(stored: dict[str, Any], file: Path) -> Corpus:
    packed = {
        name: value.numpy() if isinstance(value, torch.Tensor) else value
        for name, value in stored.items()
    }
    melodies = unpack(packed)
    found = found_paths((melody.source for melody in melodies), file)
    melodies = [
        m if found[m.source] == m.source else m.replace(source=found[m.source]) for m in melodies
    ]
    origins = {melody.id: "file" for melody in melodies if melody.family}
    return Corpus(
        melodies,
        stored["name"],
        skipped=stored["skipped"],
        labelled_by=printable(file.name),
        label_origins=origins,
    )
