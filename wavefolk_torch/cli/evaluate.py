"""One job of ``wavefolk evaluate``."""

import json
from copy import copy
from functools import cache, partial
from pathlib import Path
from typing import Any

from wavefolk_torch.cli.exports import export_embeddings, export_similarity, has_embeddings
from wavefolk_torch.cli.job import Settings
from wavefolk_torch.cli.learning import forget_progress, train_in_job
from wavefolk_torch.cli.summary import print_jobs, print_location
from wavefolk_torch.errors import SettingError
from wavefolk_torch.evaluation.grid import AXES, evaluate_grid
from wavefolk_torch.evaluation.protocols import split_corpus
from wavefolk_torch.evaluation.run import Evaluation, evaluate
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.ops.sharing import shared
from wavefolk_torch.paper.paper import PaperModel
from wavefolk_torch.report.board import log_job
from wavefolk_torch.report.jobs import Job, Row, write_job
from wavefolk_torch.training.folds import family_folds, pooled, untrained_copy
from wavefolk_torch.training.loop import is_trainable
from wavefolk_torch.training.registry import BUILT_IN, build_model, model_name, recipe_of

_MTC_ANN_SHAPE = (360, 26)  # melodies and families
_SEEDLESS = ("alignment", "passages")  # a sweep over seeds needs to run these only once


def run(settings: Settings) -> float:
    recipe = settings["model"]
    is_grid = (
        settings["checkpoint"] is None
        and isinstance(recipe, dict)
        and BUILT_IN.get(recipe.get("_target_", "")) is PaperModel
        and any(isinstance(recipe.get(axis), list) for axis in AXES)
    )
    job = _run_grid(settings) if is_grid else _run_model(settings)
    write_job(job)
    images = {}
    is_alone = settings.number is None  # a sweep ends with one table and one page for all its jobs
    if is_alone:
        print_jobs([job])
    if is_alone and settings["report"]:
        from wavefolk_torch.report.page import write_report

        images = write_report(job.folder, [job])
    log_job(job, images, _hparam_columns())
    if is_alone:
        print_location(job.folder, settings["report"])
    return job.metrics["accuracy"]


@cache
def _hparam_columns() -> dict[str, Any]:
    defaults = (recipe_of(kind()) for kind in BUILT_IN.values())
    return {key: value for one in defaults for key, value in one.items() if key != "_target_"}


def _run_grid(settings: Settings) -> Job:
    for key in ("export_similarity", "export_embeddings", "folds"):
        if settings[key]:
            raise SettingError(f"{key}={str(settings[key]).lower()} needs one setting, not a grid")
    if settings["train_on"] is not None:
        settings.warn_of_no_effect("train_on", PaperModel())
    recipe = settings["model"]
    build_model({key: value for key, value in recipe.items() if key not in AXES})  # fail early
    options = {key: value for key, value in recipe.items() if key != "_target_"}
    corpus = settings.corpus()
    with settings.noting_warnings():
        result = evaluate_grid(
            corpus, protocol=settings["protocol"], device=settings.device, progress=True, **options
        )
    return _job(settings, corpus, "paper", options, result, result.cells)


def _run_model(settings: Settings) -> Job:
    given = [key for key in ("checkpoint", "train_on", "folds") if settings[key] is not None]
    if len(given) > 1:
        raise SettingError(f"{given[0]} and {given[1]} each say where weights come from; give one")
    model = settings.model("checkpoint", expands=True)
    corpus = settings.corpus()
    # A corpus that cannot be tested fails here, before any training.
    split_corpus(corpus, settings["protocol"])
    if settings["export_embeddings"] and not has_embeddings(model):
        settings.warn_of_no_effect("export_embeddings", model)
    with settings.noting_warnings():
        test = _test_once if settings["folds"] is None else _test_in_folds
        result, origin = test(settings, model, corpus)
    if result.similarity is not None:
        export_similarity(settings.folder, result)
    options = settings.settings_of(model)
    cell = _applicable(options) if options["_target_"] in BUILT_IN else dict.fromkeys(AXES)
    cell |= {"segments": result.metrics.get("n_segments"), "accuracy": result.metrics["accuracy"]}
    job = _job(settings, corpus, model_name(model), options, result, [cell])
    job.metrics.update(origin)
    return job


def _test_once(settings: Settings, model: Model, corpus: Corpus) -> tuple[Evaluation, Row]:
    """The evaluation, and what ``metrics.json`` says of the origin of the weights."""
    origin: Row = {}
    training = None
    if settings["train_on"] is not None and is_trainable(model):
        training = settings.training_corpus()
        origin["training"] = train_in_job(settings, model, training, settings.folder)
    elif settings["train_on"] is not None:
        settings.warn_of_no_effect("train_on", model)
    if isinstance(model, TrainableModel):
        origin["training_fingerprint"] = model.training_fingerprint()
    result = _test(settings, model, corpus, training, settings.folder)
    forget_progress([settings.folder])
    return result, origin


def _test_in_folds(settings: Settings, model: Model, corpus: Corpus) -> tuple[Evaluation, Row]:
    results, trainings, folders = [], [], []
    for number, (training, test) in enumerate(family_folds(corpus, settings["folds"])):
        twin, folder = untrained_copy(model), settings.folder / f"fold-{number}"
        if is_trainable(twin):
            trainings.append(train_in_job(settings, twin, training, folder))
        results.append(_test(settings, twin, test, training if trainings else None, folder))
        folders.append(folder)
    forget_progress(folders)
    return pooled(results, corpus, settings["protocol"]), {"fold_training": trainings}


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
    if settings["export_embeddings"] and has_embeddings(model):
        export_embeddings(folder, copy(model), corpus, settings.device)
    return result


def _applicable(options: dict[str, Any]) -> Row:
    cell = {axis: options.get(axis) for axis in AXES}
    if cell["segmentation"] == "ws":
        cell["threshold"] = None
    elif cell["representation"] == "vr":
        cell["scale"] = None
    return cell


def _job(
    settings: Settings,
    corpus: Corpus,
    name: str,
    options: dict[str, Any],
    result: Evaluation,
    cells: list[Row],
) -> Job:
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
