"""The training loop: seeded, validated after each epoch, and resumable.

Some families are set aside. Each step draws pairs of relatives from the rest, and descends the
model's loss. After each epoch a running average of the weights is tested on the families that were
set aside, and the model keeps the best of these.

With few labels or none, variants of one melody stand in for relatives, both in the pairs and in the
families that are set aside.
"""

import math
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from wavefolk_torch.errors import CheckpointError, DataError, SettingError
from wavefolk_torch.evaluation.run import Answer, evaluate
from wavefolk_torch.io.files import progress_bar
from wavefolk_torch.io.text import visible
from wavefolk_torch.matching.embedding.model import targets_in
from wavefolk_torch.matching.trainable import TrainableModel, seeded
from wavefolk_torch.melody import Corpus, Melody, as_corpus
from wavefolk_torch.model import Model, score_in_batches
from wavefolk_torch.ops.devices import CPU, full_precision, resolve_device
from wavefolk_torch.training.checkpoint import (
    ChangedCodeWarning,
    Checkpoint,
    load_checkpoint,
    save_checkpoint,
)
from wavefolk_torch.training.losses import objective_for
from wavefolk_torch.training.pretrained import Pretrained, load_pretrained
from wavefolk_torch.training.registry import model_name, recipe_of
from wavefolk_torch.training.sampling import (
    PairSampler,
    families_of_variants,
    has_enough_labels,
    split_families,
    split_melodies,
)

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_WARM_UP = 0.1  # the share of all steps in which the learning rate rises
_STRANGERS = 2000  # the size of collection that the limit for weak evidence is set for, at most


def is_trainable(model: object) -> bool:
    """Tell whether a model has a network for us to train, or its own method ``train_on``."""
    return isinstance(model, TrainableModel) or callable(getattr(model, "train_on", None))


def train_model(
    model: Model,
    melodies: Iterable[Melody],
    *,
    device: str | torch.device = "auto",
    init_from: str | os.PathLike[str] | None = None,
    trust: Collection[str] = (),
    progress_file: str | os.PathLike[str] | None = None,
    resume: bool = True,
    board: "SummaryWriter | None" = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Train ``model`` on the melodies, and leave it with the weights of its best epoch.

    Args:
        model: An ``EmbeddingModel`` or a ``LearnedModel``, whose settings decide the training. A
            model of your own trains itself, if it has a method ``train_on(corpus, device)``.
        melodies: If at least half have a family, only those are used, and some families are set
            aside to validate on. Otherwise an ``EmbeddingModel`` learns from variants of them all.
        device: Where the network runs.
        init_from: A checkpoint of the same network, whose weights the training starts from.
        trust: The classes that ``init_from`` may import, beside those of ``model`` itself.
        progress_file: Written after each epoch. It is a checkpoint of the best epoch so far.
        resume: Go on from ``progress_file`` if it exists. On a CPU, the result is that of an
            unbroken run.
        board: Gets the loss, the validation metrics and the validation embeddings.
        progress: Show a bar, and a line for each epoch.

    Returns:
        ``best_epoch``, its ``validation_map``, and the ``history`` of all epochs. ``validated_on``
        is ``families`` or ``variants``, and ``initial_weights`` is a digest of ``init_from``'s.
    """
    _check_trainable(model)
    corpus = as_corpus(melodies)
    device = resolve_device(device, notes_in_training(model, corpus))
    if not isinstance(model, TrainableModel):
        _let_it_train_itself(model, corpus, device, init_from)
        return {}
    path = None if progress_file is None else Path(progress_file)
    if path:
        recipe_of(model)  # a model that cannot be saved fails before the work
    pretrained = None if init_from is None else load_pretrained(Path(init_from), model, trust)
    run = _Training(model, corpus, device, pretrained)
    if path and resume and path.exists():
        run.restore(path)
        if progress:
            print(visible(f"resuming from {path} after epoch {len(run.history)}"), file=sys.stderr)
    total, done = model.epochs * run.steps, len(run.history) * run.steps
    with progress_bar(total, "batch", progress, initial=done, mininterval=1) as bar:
        while len(run.history) < model.epochs:
            losses = []
            for step, loss in run.epoch():
                losses.append(loss)
                bar.update()
                if board:
                    board.add_scalar("train/loss", loss, step)
            measured = run.validate(float(np.mean(losses)))
            if path:
                save_checkpoint(path, Checkpoint(model, corpus, run.progress()))
            if board:
                for name in ("map", "accuracy"):
                    board.add_scalar(f"validation/{name}", measured[name], measured["epoch"])
            if progress:
                bar.write(
                    "epoch {epoch}: loss {loss:.3f}, validation MAP {map:.4f}".format(**measured),
                    sys.stderr,
                )
    if board:
        run.log_embeddings(board)
    return {
        "best_epoch": run.best["epoch"],
        "validation_map": run.best["map"],
        "validated_on": "variants" if run.on_variants else "families",
        "initial_weights": run.initial_weights,
        "history": run.history,
    }


def notes_in_training(model: Model, corpus: Corpus) -> float:
    """Give the size by which ``auto`` chooses a device: about the notes in all batches."""
    if not isinstance(model, TrainableModel):
        return math.inf  # a model that trains itself may cost anything
    steps = model.epochs * _steps_in_epoch(model, len(corpus))
    return steps * 2 * model.batch * sum(map(len, corpus)) / max(len(corpus), 1)


def _steps_in_epoch(model: TrainableModel, melodies: int) -> int:
    return model.steps or min(max(3 * melodies // (2 * model.batch), 20), 200)


def _check_trainable(model: object) -> None:
    if isinstance(model, type):
        raise SettingError(f"{model.__name__} is a class; train_model needs a model made from one")
    if is_trainable(model):
        return
    if isinstance(model, Model):
        raise SettingError(
            f"model={model_name(model)} has nothing that train_model can train: it takes an "
            "EmbeddingModel, a LearnedModel, or a model with a method train_on(corpus, device)"
        )
    raise SettingError(
        f"a {type(model).__name__} is not a model; train a network as "
        "EmbeddingModel(encoder=network), or as model=embedding model.encoder._target_=..."
    )


def _let_it_train_itself(
    model: Any, corpus: Corpus, device: torch.device, init_from: object
) -> None:
    """Call a user's ``train_on``, with the unlabelled melodies too if the model asks for them."""
    if init_from is not None:
        raise SettingError(
            f"init_from={init_from} is for model=embedding and model=learned; "
            f"{model_name(model)} trains itself, so let its train_on load the weights"
        )
    needs_labels = getattr(model, "needs_labels", True)
    if needs_labels and not corpus.families:
        raise DataError(
            f"{corpus.name}: no melody has a family; if the train_on of {model_name(model)} can do "
            "without, give its class the attribute needs_labels = False"
        )
    model.train_on(corpus.labelled() if needs_labels else corpus, device)


class _Training:
    """The state of one training: the network, its optimiser and the epochs so far."""

    def __init__(
        self,
        model: TrainableModel,
        corpus: Corpus,
        device: torch.device,
        pretrained: Pretrained | None,
    ) -> None:
        self._model, self._corpus, self._device = model, corpus, device
        self.on_variants = not (model.needs_labels or has_enough_labels(corpus))
        if self.on_variants:
            self._training, aside = split_melodies(corpus, model.validation, model.seed)
            self._validation = families_of_variants(aside, model.seed)
        else:
            self._training, aside = split_families(corpus, model.validation, model.seed)
            self._validation = aside
        self._objective = objective_for(model, device, self.on_variants)
        self._sampler = PairSampler(self._training, with_loners=self._objective.varies)
        self.steps = _steps_in_epoch(model, len(self._training))
        self.history: list[dict[str, Any]] = []
        # What the weights have seen, by which a test on the same data is found out.
        self._melodies_seen = [melody.fingerprint for melody in (*self._training, *aside)]
        self._families_seen = set(corpus.families)
        self._network = model.new_network()
        self.initial_weights = pretrained.digest if pretrained else None
        if pretrained:
            self._network.load_state_dict(pretrained.weights)
            self._melodies_seen += pretrained.melodies
            self._families_seen.update(pretrained.families)
        self._network.to(device)
        with seeded(model.seed, device):  # finds a faulty network, and gives lazy layers a size
            model.embed_with(self._network, self._validation[:3], device)
        # What is validated and kept. It is less noisy than the raw weights.
        self._average = AveragedModel(
            self._network,
            device,
            multi_avg_fn=self._objective.averaging(1 - 1 / self.steps),
            use_buffers=True,
        )
        self._parameters = [*self._network.parameters(), *self._objective.parameters()]
        self._optimiser = self._new_optimiser()

    def _new_optimiser(self) -> torch.optim.Optimizer:
        """Make an AdamW that decays only the network's weight matrices."""
        named = list(self._network.named_parameters())
        if not any(parameter.requires_grad for _, parameter in named):
            raise SettingError(
                f"encoder {type(self._network).__name__} has no parameters to train; a fixed "
                "embedding can be evaluated as model=custom"
            )
        matrices = [p for name, p in named if "weight" in name and p.ndim > 1]
        others = [p for p in self._parameters if all(p is not matrix for matrix in matrices)]
        groups = [
            {"params": matrices, "weight_decay": self._objective.weight_decay},
            {"params": others, "weight_decay": 0},
        ]
        return torch.optim.AdamW(groups, fused=True)

    @property
    def best(self) -> dict[str, Any]:
        """The record of the epoch with the highest validation MAP, the latest if several tie."""
        return max(reversed(self.history), key=lambda measured: measured["map"])

    def epoch(self) -> Iterable[tuple[int, float]]:
        """Train an epoch, yielding each step and its loss. A resumed run draws the same."""
        model, epoch = self._model, len(self.history)
        random = np.random.default_rng([model.seed, epoch])
        seed = int(random.integers(2**62))
        generator = torch.Generator(CPU).manual_seed(seed)
        with seeded(seed, self._device):  # for dropout, and for a user's augmentation
            if epoch and not self.on_variants:  # an unlabelled rival may well be a relative
                embeddings = model.embed_with(self._network, self._training, self._device)
                self._sampler.find_rivals(embeddings)
            self._network.train()
            for step in range(epoch * self.steps, (epoch + 1) * self.steps):
                loss = self._loss(self._sampler.draw(model.batch, random), generator)
                self._descend(loss, step)
                yield step, loss.item()

    def _loss(self, batch: list[int], generator: torch.Generator) -> Tensor:
        # Places 2i and 2i + 1 are a pair, and a melody without a relative is paired with itself.
        is_loner = torch.tensor([one == batch[i ^ 1] for i, one in enumerate(batch)], device=CPU)
        pairs = self._sampler.notes(batch, self._objective.max_notes)
        return self._objective(self._network, pairs, is_loner, generator)

    def _descend(self, loss: Tensor, step: int) -> None:
        """Take one step, at a rate that rises linearly and then falls along a cosine."""
        peak = self._model.learning_rate
        if not loss.isfinite():
            raise SettingError(f"learning_rate={peak}: the training diverged at step {step + 1}")
        done = (step + 0.5) / (self._model.epochs * self.steps)
        cooling = max(done - _WARM_UP, 0) / (1 - _WARM_UP)
        for group in self._optimiser.param_groups:
            group["lr"] = peak * min(done / _WARM_UP, math.cos(cooling * math.pi / 2) ** 2)
        self._optimiser.zero_grad()
        with full_precision():
            loss.backward()
        nn.utils.clip_grad_norm_(self._parameters, 2.0)
        self._optimiser.step()
        self._average.update_parameters(self._network)

    def validate(self, loss: float) -> dict[str, Any]:
        """Record the epoch, and give the model these weights if they are the best so far."""
        candidate = self._objective.candidate()
        averaged = self._average.module.state_dict()
        weights = {name: value.to(CPU, copy=True) for name, value in averaged.items()}
        state = {"weights": weights, "weak_below": 0.0, "melodies": [], "families": []}
        candidate.load_state_dict(state)
        result = evaluate(candidate, self._validation, device=self._device)
        measured = {
            "epoch": len(self.history) + 1,
            "loss": loss,
            "map": result.metrics["map"],
            "accuracy": result.metrics["accuracy"],
        }
        self.history.append(measured)
        if self.best is measured:
            state["weak_below"] = self._weak_limit(candidate, result.predictions)
            state["melodies"] = self._melodies_seen
            self._model.load_state_dict(state | {"families": sorted(self._families_seen)})
        return measured

    def _weak_limit(self, model: Model, answers: list[Answer]) -> float:
        """Set the limit of weak evidence between strangers' high scores and relatives' low ones.

        No fixed limit would do, since each run's similarities have their own scale.
        """
        strangers = Corpus(self._training[:: math.ceil(len(self._training) / _STRANGERS)])
        model.fit(strangers, self._device)
        batches = score_in_batches(model, self._validation, strangers)
        best = torch.cat([scores.similarity.amax(1) for scores in batches])
        of_strangers = np.quantile(best.numpy(), 0.95)
        if self.on_variants:  # how low these score says nothing of real relatives
            return float(of_strangers)
        of_relatives = np.quantile([answer.score for answer in answers], 0.1)
        return float(of_strangers + of_relatives) / 2

    def progress(self) -> dict[str, Any]:
        """Gather what ``restore`` needs to go on after the last epoch."""
        return {
            "history": self.history,
            "initial_weights": self.initial_weights,
            "network": self._network.state_dict(),
            "average": self._average.state_dict(),
            **self._objective.state_dict(),
            "optimiser": self._optimiser.state_dict(),
        }

    def restore(self, path: Path) -> None:
        """Go on from a progress file, which must be of the same settings, data, code and start."""
        recipe = recipe_of(self._model)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ChangedCodeWarning)  # that is an error here
                saved = load_checkpoint(path, list(targets_in(recipe)))
        except CheckpointError as error:
            raise CheckpointError(f"{error}; or start over with resume=false") from None
        is_same = (
            recipe_of(saved.model) == recipe
            and saved.corpus.fingerprint == self._corpus.fingerprint
        )
        if not (is_same and saved.progress and isinstance(saved.model, TrainableModel)):
            raise CheckpointError(
                f"{path}: it holds an interrupted run with other settings or data; "
                "repeat those to resume it, or start over with resume=false"
            )
        if saved.code_has_changed:
            raise CheckpointError(
                f"{path}: the code of your classes has changed since this run was interrupted; "
                "undo the change to resume it, or start over with resume=false"
            )
        if saved.progress.get("initial_weights") != self.initial_weights:
            raise CheckpointError(
                f"{path}: it holds an interrupted run that started from other weights; "
                "repeat its init_from to resume it, or start over with resume=false"
            )
        self._model.load_state_dict(saved.model.state_dict())
        self.history = saved.progress["history"]
        self._network.load_state_dict(saved.progress["network"])
        self._average.load_state_dict(saved.progress["average"])
        self._objective.load_state_dict(
            {name: saved.progress[name] for name in self._objective.state_dict()}
        )
        self._optimiser.load_state_dict(saved.progress["optimiser"])

    def log_embeddings(self, board: "SummaryWriter") -> None:
        """Log the validation melodies' embeddings, by the best epoch's weights."""
        self._network.load_state_dict(self._model.state_dict()["weights"])
        embedding = self._model.embed_with(self._network, self._validation, self._device)
        names = [[visible(melody.id), visible(melody.family)] for melody in self._validation]
        board.add_embedding(
            embedding,
            names,
            global_step=self.best["epoch"],
            tag="validation",
            metadata_header=["id", "family"],
        )
