"""One job of ``wavefolk evaluate``, from its settings to its files.

``python evaluate.py -m scale=0,1,2`` is three such jobs. For each, Hydra composes the files of
``conf/`` with the command line, and ``launch.py`` calls ``run``, which takes these steps:

1. Build the model that the settings describe. A mistake in them shows before any file is read.
2. Open the corpus.
3. Train the model, if ``train_on=`` or ``folds=`` asks for that.
4. Evaluate it: classify and rank each melody against the others (``evaluation/run.py``).
5. Write the job's folder (``report/jobs.py``).

Lists of the paper's settings, such as ``scale=[0,1,2]``, make a grid, which is one job. After the
last job of a sweep, ``results.summarise`` reads the jobs' folders and prints one table.
"""

import json
from contextlib import suppress
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wavefolk_torch.cli.results import print_jobs, print_location
from wavefolk_torch.cli.settings import SEARCH_KEYS, Settings
from wavefolk_torch.cli.train import train_with_board
from wavefolk_torch.errors import SettingError
from wavefolk_torch.evaluation.grid import AXES, evaluate_grid
from wavefolk_torch.evaluation.protocols import as_query, split_corpus
from wavefolk_torch.evaluation.run import Evaluation, evaluate
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model, Stateful
from wavefolk_torch.ops.sharing import shared
from wavefolk_torch.paper.models import PaperModel
from wavefolk_torch.report.board import log_job
from wavefolk_torch.report.jobs import Job, Row, write_job
from wavefolk_torch.training.checkpoint import Checkpoint, save_checkpoint
from wavefolk_torch.training.folds import family_folds, pooled, untrained_copy
from wavefolk_torch.training.loop import is_trainable, train_model
from wavefolk_torch.training.registry import (
    BUILT_IN,
    build_model,
    default_settings,
    model_name,
    recipe_of,
)

_MTC_ANN_SHAPE = (360, 26)  # melodies and families
_SEEDLESS = ("alignment", "passages")  # a sweep over seeds needs to run these only once
_CHECKPOINT_FILE, _PROGRESS_FILE = "model.pt", "model.pt.resume"


def run(settings: Settings) -> float:
    """Do one job, and return its accuracy."""
    job = _evaluate_grid(settings) if _is_grid(settings) else _evaluate_model(settings)
    _write(settings, job)
    return job.metrics["accuracy"]


def _evaluate_model(settings: Settings) -> Job:
    given = [key for key in ("checkpoint", "train_on", "folds") if settings[key] is not None]
    if len(given) > 1:
        raise SettingError(f"{given[0]} and {given[1]} each say where weights come from; give one")
    model = settings.model("checkpoint", expands=True)
    corpus = settings.collection().collection
    split_corpus(corpus, settings["protocol"])  # raises, before any training, if it has no queries
    if settings["export_embeddings"] and not _has_embeddings(model):
        settings.warn_of_no_effect("export_embeddings", model)

    with settings.noting_warnings():
        if settings["folds"] is None:
            result, training_metrics = _train_and_test(settings, model, corpus)
        else:
            result, training_metrics = _train_and_test_in_folds(settings, model, corpus)

    if result.similarity is not None:
        path = settings.folder / "similarity.npz"
        _write_arrays(path, similarity=result.similarity, ids=np.array(result.ids))
    options = settings.settings_of(model)
    job = _job_of(settings, corpus, model_name(model), options, result, [_cell(options, result)])
    job.metrics.update(training_metrics)
    return job


def _is_grid(settings: Settings) -> bool:
    recipe = settings["model"]
    return (
        settings["checkpoint"] is None
        and isinstance(recipe, dict)
        and BUILT_IN.get(recipe.get("_target_", "")) is PaperModel
        and any(isinstance(recipe.get(axis), list) for axis in AXES)
    )


def _evaluate_grid(settings: Settings) -> Job:
    for key in ("export_similarity", "export_embeddings", "folds"):
        if settings[key]:
            raise SettingError(f"{key}={str(settings[key]).lower()} needs one setting, not a grid")
    if settings["train_on"] is not None:
        settings.warn_of_no_effect("train_on", PaperModel())
    recipe = settings["model"]
    build_model({key: value for key, value in recipe.items() if key not in AXES})  # fail early
    options = {key: value for key, value in recipe.items() if key != "_target_"}
    corpus = settings.collection().collection
    with settings.noting_warnings():
        result = evaluate_grid(
            corpus, protocol=settings["protocol"], device=settings.device, progress=True, **options
        )
    return _job_of(settings, corpus, "paper", options, result, result.cells)


# Training and testing


def _train_and_test(settings: Settings, model: Model, corpus: Corpus) -> tuple[Evaluation, Row]:
    """Return the evaluation, and what ``metrics.json`` says of where the weights came from."""
    training_metrics: Row = {}
    training = None
    if settings["train_on"] is not None and is_trainable(model):
        training = settings.training_corpus()
        training_metrics["training"] = _train(settings, model, training, settings.folder)
    elif settings["train_on"] is not None:
        settings.warn_of_no_effect("train_on", model)
    if isinstance(model, TrainableModel):
        training_metrics["training_fingerprint"] = model.training_fingerprint()
    result = _test(settings, model, corpus, training, settings.folder)
    (settings.folder / _PROGRESS_FILE).unlink(missing_ok=True)
    return result, training_metrics


def _train_and_test_in_folds(
    settings: Settings, model: Model, corpus: Corpus
) -> tuple[Evaluation, Row]:
    """Test within each fold of families, after training a copy of the model on the other folds."""
    results, trainings, folders = [], [], []
    for number, (training, test) in enumerate(family_folds(corpus, settings["folds"])):
        twin, folder = untrained_copy(model), settings.folder / f"fold-{number}"
        if is_trainable(twin):
            trainings.append(_train(settings, twin, training, folder))
        results.append(_test(settings, twin, test, training if trainings else None, folder))
        folders.append(folder)
    for folder in folders:  # only now, so that a job that is interrupted repeats none of its folds
        (folder / _PROGRESS_FILE).unlink(missing_ok=True)
    return pooled(results, corpus, settings["protocol"]), {"fold_training": trainings}


def _train(settings: Settings, model: Model, corpus: Corpus, folder: Path) -> Row:
    """Train the model, save it in ``folder``, and return what ``metrics.json`` says of that."""
    if isinstance(model, TrainableModel):  # the jobs of a sweep that train alike do so once
        recipe = {key: value for key, value in recipe_of(model).items() if key not in SEARCH_KEYS}
        key = ("training", json.dumps(recipe), tuple(corpus), settings.device)
        state, summary = shared(key, partial(_train_network, settings, model, corpus, folder))
        model.load_state_dict(state)
    else:
        summary = train_model(model, corpus, device=settings.device)
    if isinstance(model, Stateful):
        with suppress(SettingError):  # a user's model need not be one that can be saved
            save_checkpoint(folder / _CHECKPOINT_FILE, Checkpoint(model, corpus))
    return {
        "name": corpus.name,
        "fingerprint": corpus.fingerprint,
        "n_melodies": len(corpus),
        "n_families": len(corpus.families),
        **summary,
    }


def _train_network(
    settings: Settings, model: TrainableModel, corpus: Corpus, folder: Path
) -> tuple[dict[str, Any], Row]:
    """Return the trained model's state, and the summary of its training."""
    summary = train_with_board(settings, model, corpus, folder, folder / _PROGRESS_FILE)
    return model.state_dict(), summary


def _test(
    settings: Settings, model: Model, corpus: Corpus, training: Corpus | None, folder: Path
) -> Evaluation:
    options = {
        "protocol": settings["protocol"],
        "device": settings.device,
        "expansion": settings["expansion"],
        "keep_similarity": settings["export_similarity"],
        "leak_check": settings["leak_check"],
    }
    test = partial(evaluate, model, corpus, trained_on=training, **options)
    if model_name(model) in _SEEDLESS and type(model) in BUILT_IN.values():
        key = ("evaluation", json.dumps(recipe_of(model)), tuple(corpus), *options.values())
        return shared(key, test)
    result = test()
    if settings["export_embeddings"] and _has_embeddings(model):
        _write_embeddings(folder, copy(model), corpus, settings.device)
    return result


# Writing


def _cell(options: dict[str, Any], result: Evaluation) -> Row:
    """Make the job's row of ``results.csv``, which leaves the settings without effect empty."""
    is_ours = options["_target_"] in BUILT_IN
    cell = {axis: options.get(axis) if is_ours else None for axis in AXES}
    if cell["segmentation"] == "ws":
        cell["threshold"] = None
    elif cell["representation"] == "vr":
        cell["scale"] = None
    measured = result.metrics
    return cell | {"segments": measured.get("n_segments"), "accuracy": measured["accuracy"]}


def _job_of(
    settings: Settings,
    corpus: Corpus,
    name: str,
    options: dict[str, Any],
    result: Evaluation,
    cells: list[Row],
) -> Job:
    """Gather all that the job's files hold. ``name`` and ``options`` are the model's."""
    measured = result.metrics
    if unlabelled := measured["n_unlabelled"]:
        settings.warn(f"left out {unlabelled:,} melodies without a family")
    is_paper_setup = (
        (measured["n_melodies"], measured["n_families"]) == _MTC_ANN_SHAPE
        and all("NLB" in id.upper() for id in result.ids)
        and settings["protocol"] == "leave_one_out"
        and settings["folds"] is None
    )
    metrics = measured | {"protocol": settings["protocol"], "is_paper_setup": is_paper_setup}
    metrics |= settings.record(corpus, name, options)
    predictions = [answer._asdict() for answer in result.predictions]
    return Job(settings.folder, metrics, predictions, cells, result.average_precision)


def _write(settings: Settings, job: Job) -> None:
    write_job(job)
    if settings.number is not None:  # a sweep ends with one table and one page for all its jobs
        log_job(job, {}, default_settings())
        return
    print_jobs([job])
    images = {}
    if settings["report"]:
        from wavefolk_torch.report.page import write_report

        images = write_report(job.folder, [job])
    log_job(job, images, default_settings())
    print_location(job.folder, settings["report"])


def _has_embeddings(model: Model) -> bool:
    return callable(getattr(model, "embed", None))


def _write_embeddings(folder: Path, model: Any, corpus: Corpus, device: torch.device) -> None:
    melodies = [as_query(melody) for melody in corpus]
    with torch.no_grad():
        if isinstance(model, TrainableModel):
            embeddings = model.embed(melodies, device)
        else:
            model.fit(corpus.labelled(), device)  # as it was for the evaluation
            embeddings = torch.as_tensor(model.embed(melodies), device="cpu")
    if embeddings.ndim != 2 or len(embeddings) != len(corpus):
        raise SettingError(
            f"model {model_name(model)}: embed must return [melodies, width], "
            f"and returned {list(embeddings.shape)}"
        )
    _write_arrays(
        folder / "embeddings.npz",
        embeddings=embeddings.detach().float().cpu().numpy(),
        ids=np.array([melody.id for melody in corpus]),
        families=np.array([melody.family or "" for melody in corpus]),
    )


def _write_arrays(path: Path, **arrays: Any) -> None:
    with write_atomically(path) as file:
        np.savez(file, **arrays)
