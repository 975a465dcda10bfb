"""One job of ``wavefolk train``."""

from pathlib import Path

import torch
from torch import nn

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.cli.job import Settings
from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.text import visible
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.model import Model
from wavefolk_torch.report.jobs import write_metrics
from wavefolk_torch.training.checkpoint import check_destination
from wavefolk_torch.training.loop import is_trainable, train_model
from wavefolk_torch.training.registry import model_name, recipe_of


def run(settings: Settings) -> float | None:
    path = _destination(settings)
    model = settings.model("weights")
    recipe_of(model)  # a model that cannot be saved fails before the work
    corpus = settings.corpus()
    if not corpus.families and not settings.sets_model() and settings["weights"] is None:
        model = PassagesModel()  # without labels there is only searching, and this is its default
    recipe = recipe_of(model)
    progress = path.with_name(path.name + ".resume")
    measured = {}
    is_training = is_trainable(model) and settings["weights"] is None
    if is_training:
        from wavefolk_torch.report.board import open_board

        with open_board(settings.folder) as board:
            measured = train_model(
                model,
                corpus,
                device=settings.device,
                progress_file=progress,
                resume=settings["resume"],
                board=board,
                progress=True,
            )
    before = _parameters_of(model)
    archive = Archive(corpus, model, device=settings.device)
    after = _parameters_of(archive.fit())  # a model that cannot work must not be saved
    is_untrained = (
        not is_training
        and settings["weights"] is None
        and before is not None
        and after is not None
        and torch.equal(before, after)
    )
    if is_untrained:
        settings.warn(
            f"model {model_name(model)} has a network that was not trained: its weights are those "
            "that it started with. To have it trained, use model=embedding "
            "model.encoder._target_=..., or give the model a method train_on(corpus, device)"
        )
    archive.save(path)
    if is_training:
        progress.unlink(missing_ok=True)
    measured |= {
        "checkpoint": str(path),
        "n_melodies": len(corpus),
        "n_families": len(corpus.families),
    }
    measured["n_unlabelled"] = int((corpus.labels < 0).sum())
    write_metrics(settings.folder, measured | settings.record(corpus, model_name(model), recipe))
    print(
        visible(
            f"saved {path}: model={model_name(model)} over {corpus.name}, {len(corpus):,} melodies "
            f"({measured['n_unlabelled']:,} unlabelled) in {len(corpus.families):,} families"
            + ", with its network untrained"
            * is_untrained
        )
    )
    return measured.get("validation_map")


def _parameters_of(model: Model) -> torch.Tensor | None:
    """A copy of the trainable parameters of the networks that a model is or holds, end to end."""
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
    path = settings.path("checkpoint") or settings.folder / "model.pt"
    given = settings.overrides.get("checkpoint", "").replace("\\", "")  # a sweep escapes braces
    if settings.number is not None and settings["checkpoint"] and "${" not in given:
        raise SettingError(
            f"checkpoint={path}: every job of the sweep would write this file; "
            "leave it out, or put a swept key such as ${seed} in its name"
        )
    check_destination(path)
    return path
