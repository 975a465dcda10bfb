"""Melodic similarity as the cosine of embeddings, from any network.

A user may supply three parts: the encoder, the loss and the augmentation. Each is given as the
thing itself, or as a recipe, which is a mapping of a ``_target_`` and its arguments. Hydra gives
recipes, checkpoints keep them, and ``build_part`` below the model follows them.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pkgutil import resolve_name
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from wavefolk_torch.errors import SettingError, check_integer, check_number, first_line, some_of
from wavefolk_torch.matching.embedding.batch import MelodyBatch, batch_of
from wavefolk_torch.matching.trainable import TrainableModel, seeded
from wavefolk_torch.melody import MAX_NOTES, Corpus, Melody
from wavefolk_torch.model import Scores, batch_size
from wavefolk_torch.ops.devices import CPU, full_precision
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import count_up, where


@dataclass(kw_only=True)
class EmbeddingModel(TrainableModel):
    """Any network that gives a vector for each melody. Train it with ``train_model``.

    The encoder, the loss and the augmentation may each be an instance, a class, or a recipe such as
    ``{"_target_": "my_net.MyNet", "width": 32}``. An instance is copied, with its weights.

    Args:
        encoder: A ``torch.nn.Module`` from a ``MelodyBatch`` to ``[melodies, width]``.
        loss: From embeddings ``[melodies, width]`` of unit length and labels ``[melodies]`` to a
            scalar. Melodies 2i and 2i + 1 have label i.
        augmentation: From a ``MelodyBatch`` on the CPU to another, or ``None``.
        weight_decay: For the encoder's weight matrices, as AdamW applies it.
        max_notes: The encoder is given this many notes of a melody at most, from its start.
        variant_strength: With few labels or none, two variants of a melody stand in for a pair of
            relatives. This is how far they stray from it. With 0, only ``augmentation`` varies it.

    ``epochs``, ``steps``, ``batch``, ``learning_rate``, ``validation`` and ``seed`` are those of
    ``TrainableModel``.
    """

    encoder: Any = field(default_factory=lambda: {"_target_": "wavefolk_torch.ConvEncoder"})
    loss: Any = field(default_factory=lambda: {"_target_": "wavefolk_torch.ContrastiveLoss"})
    augmentation: Any = field(default_factory=lambda: {"_target_": "wavefolk_torch.Variation"})
    epochs: int = 5
    weight_decay: float = 0.3
    max_notes: int = 256
    variant_strength: float = 0.15

    name: ClassVar[str] = "embedding"
    needs_labels: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_part("encoder", self.encoder)
        _check_part("loss", self.loss)
        if self.augmentation is not None:
            _check_part("augmentation", self.augmentation)
        check_number("weight_decay", self.weight_decay, 0, 100)
        check_integer("max_notes", self.max_notes, 1, MAX_NOTES)
        check_number("variant_strength", self.variant_strength, 0, 0.5)
        # The targets of a loaded loss or augmentation that the user has not said to trust.
        self.untrusted: Sequence[str] = ()

    def new_network(self) -> nn.Module:
        with seeded(self.seed), CPU:
            network = build_part("encoder", self.encoder)
            if not isinstance(network, nn.Module):
                kind = type(network).__name__
                raise SettingError(f"encoder: expected a torch.nn.Module, and got a {kind}")
            return network.to(CPU)

    @torch.no_grad()
    def embed_with(
        self, network: nn.Module, melodies: Sequence[Melody], device: torch.device
    ) -> Tensor:
        network.eval()
        lengths = torch.tensor([len(melody) for melody in melodies], device=CPU)
        order = lengths.argsort(stable=True)  # so that little of a batch is padding
        parts = []
        for some in order.split(2 * self.batch):
            notes = Notes.pack([melodies[i] for i in some.tolist()], CPU)
            parts.append(encode(network, batch_of(notes.openings(self.max_notes), device)))
        if len(widths := {part.shape[1] for part in parts}) > 1:
            raise _varying_width(network, widths)
        embeddings = torch.cat(parts)[order.argsort().to(device)]
        is_finite = embeddings.isfinite().all(1)
        if broken := where(~is_finite).tolist():
            names = some_of([melodies[i].id for i in broken])
            raise SettingError(f"encoder {type(network).__name__} gives NaN or inf for {names}")
        return embeddings

    def fit(self, references: Corpus, device: torch.device) -> None:
        self.fit_from(references, device, None)

    def index(self) -> dict[str, Any]:
        return {"embedding": self._references.cpu()}

    def select_index(self, index: dict[str, Any], rows: Tensor) -> dict[str, Any]:
        return {"embedding": index["embedding"][rows]}

    def fit_from(
        self, references: Corpus, device: torch.device, index: dict[str, Any] | None
    ) -> None:
        self._network, self._device = self._build(device), device
        parts = [index["embedding"].to(device)] if index else []
        if (known := sum(map(len, parts))) > len(references):
            raise ValueError("it is of other melodies")
        if new := references[known:]:
            parts.append(self.embed_with(self._network, new, device))
        self._references = torch.cat(parts)

    def score(self, queries: Sequence[Melody]) -> Scores:
        return self._cosines(self.embed_with(self._network, queries, self._device))

    def score_held_out(self, groups: Tensor) -> Iterator[Scores]:
        for rows in count_up(self._references).split(batch_size(len(groups))):
            yield self._cosines(self._references[rows])

    @full_precision()
    def _cosines(self, queries: Tensor) -> Scores:
        if len(widths := {queries.shape[1], self._references.shape[1]}) > 1:
            raise _varying_width(self._network, widths)
        return Scores(queries @ self._references.T)


@full_precision()
def encode(network: nn.Module, batch: MelodyBatch) -> Tensor:
    """Run the network, check that it gives ``[melodies, width]``, and bring that to unit length."""
    output = network(batch)
    if not isinstance(output, Tensor):
        fault = f"a {type(output).__name__}"
    elif output.ndim != 2 or len(output) != len(batch) or not output.is_floating_point():
        fault = f"{output.dtype} of shape {list(output.shape)}"
    else:
        return normalize(output.float(), dim=1)
    raise SettingError(
        f"encoder {type(network).__name__} must return floats of shape [melodies, width], "
        f"here [{len(batch)}, width], and returned {fault}"
    )


def _varying_width(network: nn.Module, widths: set[int]) -> SettingError:
    return SettingError(
        f"encoder {type(network).__name__} gives embeddings of width {min(widths)} for some "
        f"batches and {max(widths)} for others; pool over the notes"
    )


# The parts that a user supplies.


def build_part(name: str, part: Any) -> Any:
    """Make a fresh part, which training may change. This imports and calls what a recipe names."""
    if isinstance(part, nn.Module):
        return deepcopy(part)
    if isinstance(part, type):
        return _call(f"{name} {part.__name__}", part, {})
    if not _is_recipe(part):
        return part
    subject = f"{name} {part['_target_']}"
    try:
        target = resolve_name(str(part["_target_"]))
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingError(f"{subject}: {first_line(error)}") from None
    arguments = {
        key: build_part(name, value) if _is_recipe(value) else value
        for key, value in part.items()
        if key != "_target_"
    }
    if inspect.isfunction(target) and name != "encoder":
        return partial(target, **arguments)  # the function is the loss or the augmentation itself
    return _call(subject, target, arguments)


def targets_in(value: object) -> Iterator[str]:
    """List all that ``build_part`` would import for a recipe."""
    if isinstance(value, Mapping) and _is_recipe(value):
        yield str(value["_target_"])
        for argument in value.values():
            yield from targets_in(argument)


def _is_recipe(value: object) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def _check_part(name: str, part: object) -> None:
    if not (_is_recipe(part) or callable(part)):
        raise SettingError(
            f"{name}={part}: expected a _target_, as in model.{name}._target_=my_module.MyClass, "
            "or in Python the class or an instance"
        )


def _call(subject: str, factory: Any, arguments: dict[str, Any]) -> Any:
    try:
        return factory(**arguments)
    except (TypeError, ValueError, RuntimeError) as error:  # an argument is wrong or missing
        raise SettingError(f"{subject} cannot be made: {first_line(error)}") from error
