"""One job of ``wavefolk train``: a model, trained if it can be, is saved with a collection."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from wavefolk_torch.archive.archive import Archive, checkpoint_of
from wavefolk_torch.cli.settings import Outcome, Settings
from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.saving import check_output
from wavefolk_torch.io.sources import printable
from wavefolk_torch.io.text import visible
from wavefolk_torch.matching.embedding.model import targets_in
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.paper.models import SegmentModel, check_corpus
from wavefolk_torch.report.draft import CHECKPOINT_FILE
from wavefolk_torch.report.jobs import Row, write_metrics
from wavefolk_torch.training.checkpoint import (
    check_destination,
    check_weights_are_kept,
    load_checkpoint,
    save_checkpoint,
)
from wavefolk_torch.training.loop import is_trainable, notes_in_training, train_model
from wavefolk_torch.training.registry import BUILT_IN, model_name, recipe_of

# The keys of a training's record that tell how it went. The others tell what it started from.
_OF_A_RUN = ("best_epoch", "validation_map", "validated_on", "history")


def run(settings: Settings) -> Outcome:
    """Do one job, whose objective is the validation MAP if a network was trained."""
    path = _destination(settings)
    if settings["weights"] is not None and settings["init_from"] is not None:
        raise SettingError("weights and init_from each say where weights come from; give one")
    model = settings.model("weights")
    recipe_of(model)  # a model that cannot be saved fails before the work
    check_weights_are_kept(model)
    opened = settings.collection(for_saving=True)
    corpus, is_new = opened.collection, settings["weights"] is None
    if is_new and not corpus.families and not settings.model_overrides():
        model = PassagesModel()  # without labels there is only searching, and this is its default
    check_init_from(settings, model)

    training = settings.checkpoint.training if settings.checkpoint else None
    if is_new and is_trainable(model):
        settings.choose_device(notes_in_training(model, corpus))
        progress_file = path.with_name(path.name + ".resume")
        training = train_in_job(settings, model, corpus, progress_file)

    before = _parameters_of(model)
    archive = Archive(opened, model, device=settings.device)
    _check_that_it_works(archive)
    after = _parameters_of(archive.model)
    is_untrained = False
    if not training and before is not None and after is not None:
        if torch.equal(before, after):
            is_untrained = is_new
        elif type(model) not in BUILT_IN.values():
            training = _description_of(corpus)  # it learned in fit, which a later test must know
    if is_untrained:
        settings.warn(
            f"model {model_name(model)} has a network that was not trained: its weights are those "
            "that it started with. To have it trained, use model=embedding "
            "model.encoder._target_=..., or give the model a method train_on(corpus, device)"
        )
    _save(settings, archive, training, path)

    n_unlabelled = int((corpus.labels < 0).sum())
    measured = {name: value for name, value in (training or {}).items() if name in _OF_A_RUN}
    measured |= {
        "checkpoint": str(path),
        "n_melodies": len(corpus),
        "n_families": len(corpus.families),
        "n_unlabelled": n_unlabelled,
        "training": _data_of(training),
    }
    record = settings.record(corpus, model_name(model), recipe_of(model))
    write_metrics(settings.draft.results, measured | record)
    saved = (
        f"saved {path}: model={model_name(model)} over {corpus.name}, {len(corpus):,} melodies "
        f"({n_unlabelled:,} unlabelled) in {len(corpus.families):,} families"
    )
    saved += ", with its network untrained" * is_untrained
    return Outcome(measured.get("validation_map"), lambda: print(visible(saved)))


def _save(settings: Settings, archive: Archive, training: Row | None, path: Path) -> None:
    """Write the checkpoint. One that is a file of the job's folder appears with the others."""
    checkpoint = replace(checkpoint_of(archive), training=training)
    is_drafted = path.resolve() == (settings.draft.folder / CHECKPOINT_FILE).resolve()
    file = settings.draft.results / CHECKPOINT_FILE if is_drafted else path
    save_checkpoint(file, checkpoint, destination=path)


# Training, which ``evaluate`` does too


def check_init_from(settings: Settings, model: Model) -> None:
    """Refuse ``init_from`` for a model that learns nothing, unless a sweep has others too."""
    if settings["init_from"] is not None and settings.number is None and not is_trainable(model):
        raise SettingError(
            f"init_from is for model=embedding and model=learned, and model={model_name(model)} "
            "has no weights to train"
        )


def train_in_job(
    settings: Settings, model: Model, corpus: Corpus, progress_file: Path, subfolder: str = ""
) -> Row:
    """Train resumably, with a progress bar and curves, and return the record of the training."""
    from wavefolk_torch.report.board import open_board

    init_from, curves = settings.path("init_from"), settings.draft.curves / subfolder
    options: Row = {"device": settings.device, "init_from": init_from, "trust": settings.trusted()}
    record = _description_of(corpus)
    if not isinstance(model, TrainableModel):
        return record | train_model(model, corpus, **options)

    start = _origin_of(init_from, settings, model) if init_from else None
    if not (settings["resume"] and progress_file.exists()):
        shutil.rmtree(curves / "tensorboard", ignore_errors=True)
    settings.progress_files.append(progress_file)
    with open_board(curves) as board, settings.noting_warnings():
        record |= train_model(
            model,
            corpus,
            progress_file=progress_file,
            resume=settings["resume"],
            board=board,
            progress=True,
            **options,
        )
    shutil.copytree(curves / "tensorboard", settings.draft.results / subfolder / "tensorboard")
    digest = record.pop("initial_weights")
    return record | {"init_from": start | {"weights": digest}} if start else record


def _description_of(corpus: Corpus) -> Row:
    """Describe the data of a training, as the start of its record."""
    return {
        "name": corpus.name,
        "fingerprint": corpus.fingerprint,
        "n_melodies": len(corpus),
        "n_families": len(corpus.families),
    }


def _origin_of(path: Path, settings: Settings, model: Model) -> Row:
    """Describe the checkpoint of ``init_from``, by its name and the data that it was trained on."""
    own = targets_in(settings.settings_of(model))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the training opens it again, and warns then
        checkpoint = load_checkpoint(path, [*settings.trusted(), *own])
    source, corpus = checkpoint.model, checkpoint.corpus
    return {
        "file": printable(path.name),
        "settings": recipe_of(source),
        "corpus": {"name": corpus.name, "fingerprint": corpus.fingerprint},
        "training": _data_of(checkpoint.training),
        "training_fingerprint": (
            source.training_fingerprint() if isinstance(source, TrainableModel) else None
        ),
    }


def _data_of(training: Row | None) -> Row | None:
    """Cut the record of a training down to what it started from."""
    return training and {name: value for name, value in training.items() if name not in _OF_A_RUN}


# Checks


def _check_that_it_works(archive: Archive) -> None:
    """Fit the model, since one that cannot work must not be saved.

    No checkpoint keeps the paper's segments, and cutting them cannot fail, so that is left out.
    """
    model = archive.model
    if isinstance(model, SegmentModel) and type(model) in BUILT_IN.values():
        check_corpus(archive.collection, model.song_scale)
    else:
        archive.fit()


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
    path = settings.path("checkpoint") or settings.draft.folder / CHECKPOINT_FILE
    given = settings.overrides.get("checkpoint", "").replace("\\", "")  # a sweep escapes braces
    if settings.number is not None and settings["checkpoint"] and "${" not in given:
        raise SettingError(
            f"checkpoint={path}: every job of the sweep would write this file; "
            "leave it out, or put a swept key such as ${seed} in its name"
        )
    check_destination(path)
    # The model.pt of an earlier job is not replaced, but moved aside with that job.
    overwrite = settings["overwrite"] or settings["checkpoint"] is None
    check_output(path, overwrite=overwrite, inputs=settings.inputs())
    return path
