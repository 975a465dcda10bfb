"""Training inside a job of ``wavefolk evaluate``: ``train_on=`` and each of the ``folds=``."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from wavefolk_torch.cli.job import Settings
from wavefolk_torch.errors import SettingError
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model, Stateful
from wavefolk_torch.ops.sharing import shared
from wavefolk_torch.report.board import open_board
from wavefolk_torch.training.checkpoint import Checkpoint, save_checkpoint
from wavefolk_torch.training.loop import train_model
from wavefolk_torch.training.registry import recipe_of

_CHECKPOINT, _PROGRESS = "model.pt", "model.pt.resume"
_SEARCH_KEYS = ("shortlist", "expansion")  # have no part in training


def train_in_job(settings: Settings, model: Model, corpus: Corpus, folder: Path) -> dict[str, Any]:
    """Train the model, save it in ``folder``, and return what ``metrics.json`` says of that."""
    if isinstance(model, TrainableModel):
        recipe = {k: v for k, v in recipe_of(model).items() if k not in _SEARCH_KEYS}
        key = ("training", json.dumps(recipe), tuple(corpus), settings.device)
        state, summary = shared(key, lambda: _train_network(settings, model, corpus, folder))
        model.load_state_dict(state)
    else:
        summary = train_model(model, corpus, device=settings.device)
    if isinstance(model, Stateful):
        with suppress(SettingError):  # a user's model need not be one that can be saved
            save_checkpoint(folder / _CHECKPOINT, Checkpoint(model, corpus))
    described = {"name": corpus.name, "fingerprint": corpus.fingerprint}
    return described | {"n_melodies": len(corpus), "n_families": len(corpus.families), **summary}


def forget_progress(folders: list[Path]) -> None:
    """Only at the job's end, so that a job that is interrupted repeats none of its folds."""
    for folder in folders:
        (folder / _PROGRESS).unlink(missing_ok=True)


def _train_network(
    settings: Settings, model: TrainableModel, corpus: Corpus, folder: Path
) -> tuple[dict[str, Any], dict[str, Any]]:
    with open_board(folder) as board:
        summary = train_model(
            model,
            corpus,
            device=settings.device,
            progress_file=folder / _PROGRESS,
            resume=settings["resume"],
            board=board,
            progress=True,
        )
    return model.state_dict(), summary
