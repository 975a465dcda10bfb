"""How a batch becomes a loss. In a batch, melodies 2i and 2i + 1 are relatives, and no others are.

An ``Objective`` is all that differs between the models in training. After the two objectives come
the contrastive losses that they use.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import cross_entropy, softplus
from torch.optim.swa_utils import get_ema_multi_avg_fn

from wavefolk_torch.errors import CheckpointError, SettingError
from wavefolk_torch.matching.alignment.backtrace import differentiable_scores
from wavefolk_torch.matching.alignment.chains import NoteVectors, normalise
from wavefolk_torch.matching.alignment.learned import LearnedModel
from wavefolk_torch.matching.alignment.vectors import feature_rows
from wavefolk_torch.matching.embedding.batch import MelodyBatch, batch_of, notes_of
from wavefolk_torch.matching.embedding.model import EmbeddingModel, build_part, encode
from wavefolk_torch.matching.trainable import TrainableModel, seeded
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import count_up
from wavefolk_torch.training.augment import make_variants, vary_pairs

_NEGATIVES = 5  # aligned with each melody of a batch
_MAX_ALIGNED_NOTES = 160  # of a melody in a batch, since alignment costs their square
_VALIDATION_SHORTLIST = 25
# Variants of one melody are so alike that a learned temperature stays too mild: it attends to all
# the other melodies of a batch, and not to the nearest. Chosen on the dev split.
_SHARPNESS_FOR_VARIANTS = 30
_NEVER = -1e4  # the logit of a pair that is not compared


class Objective(nn.Module, ABC):
    """What a model is trained to minimise, and how its weights are averaged and validated.

    Its own parameters, such as a loss's temperature, are trained along with the network.
    """

    max_notes: int  # of a melody in a batch
    weight_decay: float
    varies: bool  # if so, a melody without a relative can be paired with a variant of itself

    @abstractmethod
    def forward(self, network: Any, pairs: Notes, is_loner: Tensor, generator: Generator) -> Tensor:
        """Give the loss, where melodies 2i and 2i + 1 of ``pairs`` are relatives.

        ``is_loner`` ``[melodies]`` marks those that stand in for their own relative.
        """

    @abstractmethod
    def averaging(self, decay: float) -> Callable[..., None]:
        """Return the update of the weights' running average, as ``AveragedModel`` takes it."""

    @abstractmethod
    def candidate(self) -> TrainableModel:
        """Copy the model, with the settings under which it is validated."""


def objective_for(model: TrainableModel, device: torch.device, on_variants: bool) -> Objective:
    """Make the model's objective. With ``on_variants``, most pairs are one melody twice."""
    if isinstance(model, LearnedModel):
        return _AlignmentObjective(model, device)
    assert isinstance(model, EmbeddingModel)
    with seeded(model.seed), CPU:
        return _EmbeddingObjective(model, device, on_variants).to(device)


class _AlignmentObjective(Objective):
    """For ``model=learned``: a loss on the embeddings plus one on the alignment scores."""

    max_notes, weight_decay, varies = _MAX_ALIGNED_NOTES, 0.3, True

    def __init__(self, model: LearnedModel, device: torch.device) -> None:
        super().__init__()
        self._model, self._device = model, device
        # The factors that turn cosines and alignment scores into logits.
        self.log_sharpness = nn.Parameter(torch.tensor([2.5, 3.3], device=device))

    def forward(self, network: Any, pairs: Notes, is_loner: Tensor, generator: Generator) -> Tensor:
        notes, sharpness = vary_pairs(pairs, is_loner, generator), self.log_sharpness.exp()
        vectors, embedding = network(feature_rows(notes, self._model.features, self._device))
        cosine = embedding @ embedding.T
        return embedding_loss(cosine, sharpness[0]) + alignment_loss(
            vectors, cosine, network.log_gap.exp(), network.overlap, sharpness[1], _NEGATIVES
        )

    def averaging(self, decay: float) -> Callable[..., None]:
        return get_ema_multi_avg_fn(decay)

    def candidate(self) -> LearnedModel:
        # The usual shortlist would hold most of so small a set, and hide a poor embedding.
        return self._model.searching(shortlist=_VALIDATION_SHORTLIST, expansion=0)


class _EmbeddingObjective(Objective):
    """For ``model=embedding``: the loss and the augmentation that the model names."""

    def __init__(self, model: EmbeddingModel, device: torch.device, on_variants: bool) -> None:
        super().__init__()
        if model.untrusted:
            raise CheckpointError(
                f"to be trained again, this checkpoint's model needs the code of "
                f"{model.untrusted[0]}; if you trust that, load it with trust={model.untrusted}"
            )
        self._model, self._device = model, device
        self.max_notes, self.weight_decay = model.max_notes, model.weight_decay
        self._variant_strength = model.variant_strength if on_variants else 0
        self.varies = model.augmentation is not None or self._variant_strength > 0
        if on_variants and not self.varies:
            raise SettingError(
                "variant_strength=0 without an augmentation leaves nothing to learn from melodies "
                "with few labels or none"
            )
        self.loss = build_part("loss", model.loss)
        self.augmentation = build_part("augmentation", model.augmentation)
        if on_variants and isinstance(self.loss, ContrastiveLoss):
            self.loss.fix_sharpness(_SHARPNESS_FOR_VARIANTS)

    def forward(self, network: Any, pairs: Notes, is_loner: Tensor, generator: Generator) -> Tensor:
        if self._variant_strength:
            pairs = make_variants(pairs, self._variant_strength * is_loner, generator)
        if self.augmentation is not None:
            pairs = self._augment(pairs)
        embeddings = encode(network, batch_of(pairs.openings(self.max_notes), self._device))
        if not embeddings.requires_grad:
            raise SettingError(
                f"encoder {type(network).__name__} cannot be trained: its output does not depend "
                "on its parameters, or was detached from them"
            )
        labels = torch.arange(len(embeddings), device=self._device) // 2
        loss = self.loss(embeddings, labels)
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise SettingError(
                "loss: it must return one number, as a tensor that is computed from the embeddings"
            )
        return loss

    def averaging(self, decay: float) -> Callable[..., None]:
        @torch.no_grad()
        def update(averages: list[Tensor], values: list[Tensor], count: Tensor) -> None:
            # The first steps are soon forgotten. Even a trace of a batch norm's initial variance
            # can outweigh the true one, and spoil a short training.
            kept = min(decay, (1 + int(count)) / (10 + int(count)))
            for average, value in zip(averages, values, strict=True):
                if average.is_floating_point():
                    average.lerp_(value, 1 - kept)
                else:
                    average.copy_(value)

        return update

    def candidate(self) -> EmbeddingModel:
        return copy(self._model)

    def _augment(self, pairs: Notes) -> Notes:
        """Apply the model's augmentation, which may be a user's, and check what it returns."""
        # The copy makes the notes be read from the tensors, which may be changed in place.
        varied = self.augmentation(batch_of(pairs, CPU).replace())
        if not isinstance(varied, MelodyBatch) or len(varied) != len(pairs.counts):
            raise SettingError("augmentation: it must return a MelodyBatch of as many melodies")
        notes = notes_of(varied.replace())
        if not ((notes.counts > 0).all() and (notes.ioi > 0).all() and (notes.duration > 0).all()):
            raise SettingError(
                "augmentation: each melody must keep a note, rising onsets and positive durations"
            )
        return notes


class ContrastiveLoss(nn.Module):
    """The default loss of ``model=embedding``: InfoNCE, with a temperature that is learned.

    In a training with few labels or none, the temperature is fixed.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_sharpness = nn.Parameter(torch.tensor(2.5))

    def fix_sharpness(self, sharpness: float) -> None:
        """Set the factor from cosines to logits, which is 1 / temperature, and stop learning it."""
        self.log_sharpness.requires_grad_(False).fill_(math.log(sharpness))

    def forward(self, embeddings: Tensor, labels: Tensor) -> Tensor:
        """Give the loss of ``embeddings`` ``[melodies, width]``. Pairs need no ``labels``."""
        return embedding_loss(embeddings @ embeddings.T, self.log_sharpness.exp())


def embedding_loss(cosine: Tensor, sharpness: Tensor) -> Tensor:
    """Give the InfoNCE loss, by which each melody must pick its relative out of the batch."""
    own = count_up(cosine)
    return cross_entropy((cosine * sharpness).masked_fill(own[:, None] == own, _NEVER), own ^ 1)


def alignment_loss(
    notes: NoteVectors,
    guide: Tensor,
    gap: Tensor,
    overlap: Tensor,
    sharpness: Tensor,
    negatives: int,
) -> Tensor:
    """Give InfoNCE on alignment scores, against the ``negatives`` that ``guide`` rates highest.

    ``guide`` is ``[n, n]``, for a batch of n melodies.

    A second term sets each pair of relatives against all negatives of the batch, so that a score
    means the same for every query. The rule for weak evidence relies on that.
    """
    own, size = count_up(guide), len(guide)
    strangers = guide.detach().masked_fill(own[:, None] // 2 == own // 2, -torch.inf)
    hardest = strangers.topk(min(negatives, size - 2)).indices
    others = torch.cat([own[:, None] ^ 1, hardest], dim=1)  # [n, 1 + negatives], the relative first
    lower, higher = others.minimum(own[:, None]), others.maximum(own[:, None])
    pairs = (lower * size + higher).unique()  # so that each pair is aligned once
    rows, columns = pairs // size, pairs % size
    scores = differentiable_scores(notes, rows, columns, gap)
    logits = sharpness * normalise(scores, notes.mass[rows], notes.mass[columns], overlap)

    both_ways = torch.cat([rows, columns]), torch.cat([columns, rows])
    table = logits.new_full((size, size), _NEVER).index_put(both_ways, logits.repeat(2))
    is_related = rows ^ 1 == columns
    crowd = logits[~is_related].logsumexp(0) - math.log(size / 2)
    return cross_entropy(table, own ^ 1) + softplus(crowd - logits[is_related]).mean()
