"""One job of ``wavefolk train``: a model, trained if it can be, is saved with a collection."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.cli.settings import Settings
from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.saving import check_output
from wavefolk_torch.io.text import visible
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.report.jobs import write_metrics
from wavefolk_torch.training.checkpoint import check_destination, check_weights_are_kept
from wavefolk_torch.training.loop import is_trainable, train_model
from wavefolk_torch.training.registry import model_name, recipe_of


def run(settings: Settings) -> float | None:
    """Do one job, and return its validation MAP if a network was trained."""
    path = _destination(settings)
    model = settings.model("weights")
    recipe_of(model)  # a model that cannot be saved fails before the work
    check_weights_are_kept(model)
    opened = settings.collection()
    corpus, is_new = opened.collection, settings["weights"] is None
    if is_new and not corpus.families and not settings.model_overrides():
        model = PassagesModel()  # without labels there is only searching, and this is its default
    recipe = recipe_of(model)

    progress_file = path.with_name(path.name + ".resume")
    is_training = is_new and is_trainable(model)
    measured = {}
    if is_training:
        measured = train_with_board(settings, model, corpus, settings.folder, progress_file)

    before = _parameters_of(model)
    archive = Archive(opened, model, device=settings.device)
    after = _parameters_of(archive.fit())  # a model that cannot work must not be saved
    is_unchanged = before is not None and after is not None and torch.equal(before, after)
    is_untrained = is_new and not is_training and is_unchanged
    if is_untrained:
        settings.warn(
            f"model {model_name(model)} has a network that was not trained: its weights are those "
            "that it started with. To have it trained, use model=embedding "
            "model.encoder._target_=..., or give the model a method train_on(corpus, device)"
        )
    archive.save(path)
    if is_training:
        progress_file.unlink(missing_ok=True)

    n_unlabelled = int((corpus.labels < 0).sum())
    measured |= {
        "checkpoint": str(path),
        "n_melodies": len(corpus),
        "n_families": len(corpus.families),
        "n_unlabelled": n_unlabelled,
    }
    write_metrics(settings.folder, measured | settings.record(corpus, model_name(model), recipe))
    saved = (
        f"saved {path}: model={model_name(model)} over {corpus.name}, {len(corpus):,} melodies "
        f"({n_unlabelled:,} unlabelled) in {len(corpus.families):,} families"
    )
    print(visible(f"{saved}, with its network untrained" if is_untrained else saved))
    return measured.get("validation_map")


def train_with_board(
    settings: Settings, model: Model, corpus: Corpus, folder: Path, progress_file: Path
) -> dict[str, Any]:
    """Train as a job does: resumably, with a progress bar and TensorBoard logs in ``folder``."""
    from wavefolk_torch.report.board import open_board

    with open_board(folder) as board:
        return train_model(
            model,
            corpus,
            device=settings.device,
            progress_file=progress_file,
            resume=settings["resume"],
            board=board,
            progress=True,
        )


def _parameters_of(model: Model) -> torch.Tensor | None:
    """Copy the trainable parameters of the networks that a model is or holds, end to end."""
    members = [model, *getattr(model, "__dict__", {}).values()]
    parameters = [
        parameter.detach().flatten().cpu().float()
        for network in members
        if isinstance(network, nn.Module)
        for parameter in network.parameters()
        if parameter.requires_grad and not nn.parameter.is_lazy(parameter)
    ]
    return torch.cat(parameters) if parameters else None


def _destination(settings: Settings) -> Path:
    """Return the checkpoint's path, having checked that the job may write there."""
    path = settings.path("checkpoint") or settings.folder / "model.pt"
    given = settings.overrides.get("checkpoint", "").replace("\\", "")  # a sweep escapes braces
    if settings.number is not None and settings["checkpoint"] and "${" not in given:
        raise SettingError(
            f"checkpoint={path}: every job of the sweep would write this file; "
            "leave it out, or put a swept key such as ${seed} in its name"
        )
    check_destination(path)
    check_output(path, overwrite=settings["overwrite"], inputs=settings.inputs())
    return path
