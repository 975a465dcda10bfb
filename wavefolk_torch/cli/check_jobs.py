"""The jobs of ``wavefolk check``. Each runs on a device, and gives numbers to compare."""

import io
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from omegaconf import OmegaConf

from wavefolk_torch.cli.launch import CONFIG_DIR, launch
from wavefolk_torch.datasets import demo_corpus
from wavefolk_torch.errors import WavefolkError
from wavefolk_torch.evaluation.grid import evaluate_grid, work_in_grid
from wavefolk_torch.evaluation.leaks import TrainingOverlapWarning
from wavefolk_torch.evaluation.run import evaluate, notes_in_evaluation
from wavefolk_torch.matching.alignment.fixed import AlignmentModel
from wavefolk_torch.matching.alignment.learned import LearnedModel
from wavefolk_torch.matching.embedding.model import EmbeddingModel
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.paper import method
from wavefolk_torch.paper.models import PaperModel, SegmentModel
from wavefolk_torch.report.jobs import find_jobs
from wavefolk_torch.training.checkpoint import Checkpoint, save_checkpoint
from wavefolk_torch.training.loop import notes_in_training, train_model
from wavefolk_torch.training.registry import BUILT_IN, model_name

SMALL_CORPUS = 500  # melodies at most; a CPU can follow a GPU's plan, and hold all similarities

# Each representation with each segmentation, under both metrics and several values of k.
_HELD_TO_THE_METHOD = (
    PaperModel(),
    PaperModel(segmentation="lbdm", metric="euclidean", k=2, scale=2),
    PaperModel(representation="vr", metric="euclidean", k=3, scale=0),
    PaperModel(representation="vr", segmentation="lbdm", k=5),
)
_EXACT = 1e-6  # for what is computed from whole numbers
# For sums in float32. Adding them in another order, as a GPU does, moves a similarity by up to
# 2e-6. Products in TF32 move an alignment's by 2e-3.
_ROUNDED = 1e-4
_MELODIES_PER_STEP = 50  # so that a training grows with its corpus
_SAMPLED_VARIANTS = 10  # of a family, at most


@dataclass(frozen=True)
class CheckJob:
    """One row of the table."""

    name: str
    melodies: int
    notes: float  # the size by which ``auto`` chooses
    run: Callable[[torch.device], ArrayLike]
    tolerance: float  # by which a number may differ
    strays: float = 0  # the share of the numbers that may differ by more
    definition: Callable[[], ArrayLike] | None = None  # the right numbers, if not the CPU's
    is_larger: bool = False  # whether it repeats the job before it on the larger corpus


def check_jobs(corpus: Corpus, larger: Corpus, folder: Path) -> list[CheckJob]:
    """List the plain method, each model, and then the timed jobs on both corpora."""
    demo, sample = demo_corpus(), _sample_of(corpus)
    jobs = [plain_method(), *(_model(model, sample) for model in _models())]
    for timed in (partial(_sweep, folder=folder), _grid, _all_pairs):
        jobs += [timed(corpus), replace(timed(larger), is_larger=True)]
    for kind in (LearnedModel, EmbeddingModel):  # a user's corpus may have too few families
        jobs += [_training(kind, demo), replace(_training(kind, larger), is_larger=True)]
    return jobs


# Every model


def plain_method() -> CheckJob:
    """Compare each melody's family and share of the vote with those that ``method`` gives.

    The corpus is half of the demo, since the plain method would take hours on a large one.
    """
    corpus = Corpus(demo_corpus()[::2])
    families = [melody.family or "" for melody in corpus]

    def plain() -> ArrayLike:
        answers = []
        for model in _HELD_TO_THE_METHOD:
            cut = model.representation, model.segmentation, model.scale, model.threshold
            segments = [method.segment(melody, *cut) for melody in corpus]
            answers += method.leave_one_out(segments, families, model.metric, model.k)
        return [(corpus.families.index(family), share) for family, share in answers]

    def engine(device: torch.device) -> ArrayLike:
        results = [evaluate(model, corpus, device=device) for model in _HELD_TO_THE_METHOD]
        answers = (answer for result in results for answer in result.predictions)
        return [(corpus.families.index(answer.predicted), answer.score) for answer in answers]

    notes = notes_in_evaluation(PaperModel(), corpus)
    return CheckJob("plain method", len(corpus), notes, engine, 1e-9, definition=plain)


def _sample_of(corpus: Corpus) -> Corpus:
    """Cut a large corpus down to some variants each of its largest families."""
    if len(corpus) <= SMALL_CORPUS:
        return corpus
    families = defaultdict(list)
    for melody in corpus:
        families[melody.family].append(melody)
    largest_first = sorted(families.values(), key=len, reverse=True)
    variants = [melody for family in largest_first for melody in family[:_SAMPLED_VARIANTS]]
    return corpus.part(variants[:SMALL_CORPUS])


def _models() -> Iterator[Model]:
    """Make each built-in model, and the encoder that runs on cuDNN's RNN."""
    briefly: dict[str, Any] = {"epochs": 1, "steps": 2, "batch": 8}
    for kind in BUILT_IN.values():
        yield cast(Model, kind(**briefly) if issubclass(kind, TrainableModel) else kind())
    yield EmbeddingModel(encoder={"_target_": "wavefolk_torch.GRUEncoder"}, **briefly)


def _model(model: Model, corpus: Corpus) -> CheckJob:
    """Compare all similarities. A network is trained first, once, so that both have its weights."""

    @cache
    def ready() -> Model:
        if isinstance(model, TrainableModel):
            train_model(model, demo_corpus(4), device=CPU)
        return model

    def similarity(device: torch.device) -> ArrayLike:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TrainingOverlapWarning)  # accuracy is not at issue
            result = evaluate(ready(), corpus, device=device, keep_similarity=True)
        return np.nan_to_num(np.asarray(result.similarity))

    tolerance = _EXACT if isinstance(model, SegmentModel) else _ROUNDED
    # Rounding decides which of two all but equal embeddings is the last on a shortlist.
    strays = 0.001 if isinstance(model, LearnedModel) else 0
    notes = notes_in_evaluation(model, corpus)
    return CheckJob(model_name(model), len(corpus), notes, similarity, tolerance, strays)


# The timed jobs


def _sweep(corpus: Corpus, folder: Path) -> CheckJob:
    """Run ``evaluate.py -m scale=0,1,2`` through Hydra, with its files but without its page."""
    data = Path(mkdtemp(dir=folder), "corpus.pt")
    save_checkpoint(data, Checkpoint(PaperModel(), corpus))

    def figures(device: torch.device) -> ArrayLike:
        results, said = mkdtemp(dir=folder), io.StringIO()
        words = ["-m", "scale=0,1,2", "report=false", f"device={device}", "--data", str(data)]
        with redirect_stdout(io.StringIO()), redirect_stderr(said):
            failed = launch("evaluate", [*words, f"hydra.sweep.dir={results}"])
        if failed:
            raise WavefolkError(said.getvalue().partition("error: ")[2])
        jobs, _ = find_jobs(Path(results))
        return [(job.metrics["accuracy"], job.metrics["map"]) for job in jobs]

    notes = notes_in_evaluation(PaperModel(), corpus)
    return CheckJob("sweep of 3 scales", len(corpus), notes, figures, 1e-4)


def _grid(corpus: Corpus) -> CheckJob:
    """Run the cells of ``experiment=paper``."""
    experiment = OmegaConf.load(CONFIG_DIR / "experiment" / "paper.yaml")
    settings = cast(dict[str, Any], OmegaConf.to_container(experiment))

    def accuracies(device: torch.device) -> ArrayLike:
        return [cell["accuracy"] for cell in evaluate_grid(corpus, device=device, **settings).cells]

    return CheckJob("the paper's grid", len(corpus), work_in_grid(corpus, settings), accuracies, 0)


def _all_pairs(corpus: Corpus) -> CheckJob:
    """Align every melody with every other, and keep the best few similarities of each."""

    def best(device: torch.device) -> ArrayLike:
        rankings = evaluate(AlignmentModel(), corpus, device=device).rankings
        return [score for ranking in rankings for score in ranking.scores]

    notes = notes_in_evaluation(AlignmentModel(), corpus)
    return CheckJob("all-pairs alignment", len(corpus), notes, best, _ROUNDED)


def _training(kind: type[TrainableModel], corpus: Corpus) -> CheckJob:
    """Train for an epoch. Rounding adds up from step to step, so the mean loss may differ by 5%."""
    model: Any = kind(epochs=1, steps=max(len(corpus) // _MELODIES_PER_STEP, 2))

    def log_loss(device: torch.device) -> ArrayLike:
        return np.log([train_model(replace(model), corpus, device=device)["history"][0]["loss"]])

    name = f"training {kind.name}, {model.steps} steps"
    return CheckJob(name, len(corpus), notes_in_training(model, corpus), log_loss, 0.05)
