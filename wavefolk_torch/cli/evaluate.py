"""One job of ``wavefolk evaluate``, from its settings to its files.

Without settings, it tests the paper's method (``model=paper``) on the synthetic demo corpus
(``data=demo``). ``python evaluate.py -m scale=0,1,2`` is three jobs. For each, Hydra composes the
files of ``conf/`` with the command line, and ``running.py`` calls ``run``, which takes five steps:

1. Check the settings, and build the model from them, so that a slip shows before a corpus is read.
2. Open the corpus.
3. Train the model, if ``train_on=`` or ``folds=`` asks for that.
4. Evaluate it: classify and rank each melody against the others (``evaluation/run.py``).
5. Write its results (``report/jobs.py``), as a draft that then takes its place in the job's folder.

Lists of the paper's settings, such as ``scale=[0,1,2]``, make a grid, which is one job. After the
last job of a sweep, ``results.summarise`` reads the jobs' folders and prints one table.
"""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wavefolk_torch.cli.results import print_jobs, print_location
from wavefolk_torch.cli.settings import SEARCH_KEYS, Outcome, Settings
from wavefolk_torch.cli.train import check_init_from, train_in_job
from wavefolk_torch.errors import SettingError
from wavefolk_torch.evaluation.grid import AXES, evaluate_grid, work_in_grid
from wavefolk_torch.evaluation.leaks import fit_for_test, is_ours
from wavefolk_torch.evaluation.protocols import as_query, split_corpus
from wavefolk_torch.evaluation.run import Evaluation, evaluate, notes_in_evaluation
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.ops.sharing import shared
from wavefolk_torch.paper.models import PaperModel
from wavefolk_torch.report.board import log_job
from wavefolk_torch.report.draft import CHECKPOINT_FILE
from wavefolk_torch.report.jobs import Job, Row, write_job
from wavefolk_torch.report.mistakes import write_mistakes
from wavefolk_torch.training.checkpoint import Checkpoint, save_checkpoint
from wavefolk_torch.training.folds import (
    family_folds,
    pooled,
    untrained_copy,
    warn_if_nothing_to_train,
)
from wavefolk_torch.training.loop import is_trainable, notes_in_training
from wavefolk_torch.training.registry import (
    BUILT_IN,
    build_model,
    default_settings,
    model_name,
    recipe_of,
)

_MTC_ANN_SHAPE = (360, 26)  # melodies and families
_SEEDLESS = ("alignment", "passages")  # a sweep over seeds needs to run these only once
_PROGRESS_FILE = f"{CHECKPOINT_FILE}.resume"


def run(settings: Settings) -> Outcome:
    """Do one job, whose objective is its accuracy."""
    # 1. The settings
    _check_source_of_weights(settings)
    if _is_grid(settings):
        return _run_grid(settings)
    model = settings.model("checkpoint", expands=True)
    check_init_from(settings, model)
    if settings["export_embeddings"] and not _has_embeddings(model):
        settings.warn_of_no_effect("export_embeddings", model)

    # 2. The corpus
    corpus = settings.collection().collection
    split_corpus(corpus, settings["protocol"])  # raises, before any training, if it has no queries
    settings.choose_device(notes_in_evaluation(model, corpus))

    # 3. The model's training, and 4. its evaluation
    with settings.noting_warnings():
        if settings["folds"] is None:
            trained_on, training_metrics = _train_if_asked(settings, model)
            result = _test(settings, model, corpus, trained_on)
        else:
            result, training_metrics = _train_and_test_in_folds(settings, model, corpus)

    # 5. The files
    options = settings.settings_of(model)
    job = _job_of(settings, corpus, model_name(model), options, result, [_cell(options, result)])
    job.metrics.update(training_metrics)
    write_mistakes(job.folder, corpus, job.predictions, result.rankings)
    if result.similarity is not None:
        path = job.folder / "similarity.npz"
        _write_arrays(path, similarity=result.similarity, ids=np.array(result.ids))
    return _write(settings, job)


def _check_source_of_weights(settings: Settings) -> None:
    """Refuse settings that disagree on where the model's weights come from."""
    given = [key for key in ("checkpoint", "train_on", "folds") if settings[key] is not None]
    if settings["init_from"] is not None and given in ([], ["checkpoint"]):
        raise SettingError(
            "init_from starts a training, so it needs train_on= or folds=; "
            "checkpoint= tests weights as they are"
        )
    if len(given) > 1:
        raise SettingError(f"{given[0]} and {given[1]} each say where weights come from; give one")


# Training and testing


def _train_if_asked(settings: Settings, model: Model) -> tuple[Corpus | None, Row]:
    """Train the model on ``train_on``, or look up how a checkpoint's model was trained.

    Returns:
        The training data, if that is at hand, and what ``metrics.json`` says of the training.
    """
    trained_on = None
    metrics: Row = {}
    if settings["train_on"] is not None and is_trainable(model):
        trained_on = settings.training_corpus(model)
        metrics["training"] = _train(settings, model, trained_on)
    elif settings["train_on"] is not None and is_ours(model):
        settings.warn_of_no_effect("train_on", model)
    elif settings["train_on"] is not None:
        warn_if_nothing_to_train(model, f"train_on={settings['train_on']}")
    elif (stored := settings.checkpoint) and stored.training:
        metrics["training"] = stored.training
        if stored.training["fingerprint"] == stored.corpus.fingerprint:
            trained_on = stored.corpus
    if isinstance(model, TrainableModel):
        metrics["training_fingerprint"] = model.training_fingerprint()
    return trained_on, metrics


def _train_and_test_in_folds(
    settings: Settings, model: Model, corpus: Corpus
) -> tuple[Evaluation, Row]:
    """Test within each fold of families, after training a copy of the model on the other folds."""
    warn_if_nothing_to_train(model, "the other folds")
    results, trainings = [], []
    for number, (training, test) in enumerate(family_folds(corpus, settings["folds"])):
        twin, subfolder = untrained_copy(model), f"fold-{number}"
        if is_trainable(twin):
            trainings.append(_train(settings, twin, training, subfolder))
        results.append(_test(settings, twin, test, training if trainings else None, subfolder))
    return pooled(results, corpus, settings["protocol"]), {"fold_training": trainings}


def _train(settings: Settings, model: Model, corpus: Corpus, subfolder: str = "") -> Row:
    """Train the model, save it, and return what ``metrics.json`` says of that."""
    settings.choose_device(notes_in_training(model, corpus))
    folder = settings.draft.folder / subfolder
    train = partial(train_in_job, settings, model, corpus, folder / _PROGRESS_FILE, subfolder)
    if isinstance(model, TrainableModel):  # the jobs of a sweep that train alike do so once
        recipe = {key: value for key, value in recipe_of(model).items() if key not in SEARCH_KEYS}
        start = settings.path("init_from"), settings.trusted()
        key = ("training", json.dumps(recipe), tuple(corpus), start, settings.device)
        record, state = shared(key, lambda: (train(), model.state_dict()))
        model.load_state_dict(state)
    else:
        record = train()
    file = settings.draft.results / subfolder / CHECKPOINT_FILE
    try:
        save_checkpoint(file, Checkpoint(model, corpus, training=record), folder / CHECKPOINT_FILE)
    except SettingError as error:  # its figures hold all the same
        settings.warn(f"there is no {CHECKPOINT_FILE}: {error}")
    return record


def _test(
    settings: Settings, model: Model, corpus: Corpus, training: Corpus | None, subfolder: str = ""
) -> Evaluation:
    """Evaluate the model, and export its embeddings if asked. ``training`` is what it has seen."""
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
        _write_embeddings(settings, model, corpus, subfolder)
    return result


# Grids


def _is_grid(settings: Settings) -> bool:
    """Tell whether the model is the paper's, with a list for one of its settings."""
    recipe = settings["model"]
    return (
        settings["checkpoint"] is None
        and isinstance(recipe, dict)
        and BUILT_IN.get(recipe.get("_target_", "")) is PaperModel
        and any(isinstance(recipe.get(axis), list) for axis in AXES)
    )


def _run_grid(settings: Settings) -> Outcome:
    """Evaluate every combination of the listed settings, as one job."""
    for key in ("export_similarity", "export_embeddings", "folds"):
        if settings[key]:
            raise SettingError(f"{key}={str(settings[key]).lower()} needs one setting, not a grid")
    if settings["train_on"] is not None:
        settings.warn_of_no_effect("train_on", PaperModel())
    check_init_from(settings, PaperModel())
    recipe = settings["model"]
    build_model({key: value for key, value in recipe.items() if key not in AXES})  # fail early
    options = {key: value for key, value in recipe.items() if key != "_target_"}
    corpus = settings.collection().collection
    settings.choose_device(work_in_grid(corpus, options))
    with settings.noting_warnings():
        result = evaluate_grid(
            corpus, protocol=settings["protocol"], device=settings.device, progress=True, **options
        )
    return _write(settings, _job_of(settings, corpus, "paper", options, result, result.cells))


# Writing


def _cell(options: dict[str, Any], result: Evaluation) -> Row:
    """Make the job's row of ``results.csv``, which leaves the settings without effect empty."""
    is_built_in = options["_target_"] in BUILT_IN
    cell = {axis: options.get(axis) if is_built_in else None for axis in AXES}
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
    metrics = measured | {"is_paper_setup": is_paper_setup}
    metrics |= settings.record(corpus, name, options)
    predictions = [answer._asdict() for answer in result.predictions]
    precision = result.average_precision, result.precision_without_expansion
    return Job(settings.draft.results, metrics, predictions, cells, *precision)


def _write(settings: Settings, job: Job) -> Outcome:
    """Write the job's tables, its page and its TensorBoard log into the draft."""
    write_job(job)
    images = {}
    if settings["report"] and settings.number is None:  # a sweep has one page for all its jobs
        from wavefolk_torch.report.page import write_report

        images = write_report(job.folder, [job])
    log_job(job, images, default_settings())
    return Outcome(job.metrics["accuracy"], partial(_announce, settings, job))


def _announce(settings: Settings, job: Job) -> None:
    if settings.number is None:  # a sweep ends with one table
        print_jobs([job])
        print_location(settings.draft.folder, settings["report"])


def _has_embeddings(model: Model) -> bool:
    return callable(getattr(model, "embed", None))


def _write_embeddings(settings: Settings, model: Any, corpus: Corpus, subfolder: str) -> None:
    melodies, device = [as_query(melody) for melody in corpus], settings.device
    with torch.no_grad():
        if isinstance(model, TrainableModel):
            embeddings = model.embed(melodies, device)
        else:
            split = split_corpus(corpus, settings["protocol"])
            model, _ = fit_for_test(model, split, device, leak_check=False)  # as it was tested
            embeddings = torch.as_tensor(model.embed(melodies), device="cpu")
    if embeddings.ndim != 2 or len(embeddings) != len(corpus):
        raise SettingError(
            f"model {model_name(model)}: embed must return [melodies, width], "
            f"and returned {list(embeddings.shape)}"
        )
    _write_arrays(
        settings.draft.results / subfolder / "embeddings.npz",
        embeddings=embeddings.detach().float().cpu().numpy(),
        ids=np.array([melody.id for melody in corpus]),
        families=np.array([melody.family or "" for melody in corpus]),
    )


def _write_arrays(path: Path, **arrays: Any) -> None:
    with write_atomically(path) as file:
        np.savez(file, **arrays)
