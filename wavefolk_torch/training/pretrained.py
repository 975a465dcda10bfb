"""The weights of a checkpoint, as the start of another training."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wavefolk_torch.errors import CheckpointError, some_of
from wavefolk_torch.matching.embedding.model import targets_in
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.training.checkpoint import load_checkpoint
from wavefolk_torch.training.registry import model_name


@dataclass(frozen=True)
class Pretrained:
    """A network's weights, and the data that they were trained on."""

    weights: Mapping[str, Any]  # with the buffers, such as a batch norm's running mean
    melodies: Sequence[str]  # fingerprints
    families: Sequence[str]

    @property
    def digest(self) -> str:
        """A hash of the weights, which stays the same when their file is moved or copied."""
        digest = hashlib.sha256()
        for name, value in sorted(self.weights.items()):
            digest.update(name.encode())
            digest.update(value.flatten().contiguous().view(torch.uint8).numpy().tobytes())
        return digest.hexdigest()[:16]


def load_pretrained(path: Path, model: TrainableModel, trust: Collection[str]) -> Pretrained:
    """Read a checkpoint's weights, and check that they fit the network of ``model``.

    Settings that shape no weight, such as a dropout or the learning rate, may differ.
    """
    network = model.new_network()
    given = [trust] if isinstance(trust, str) else trust
    # The code of the model's own network has been imported already.
    own = [f"{type(network).__module__}.{type(network).__qualname__}"]
    own += targets_in(getattr(model, "encoder", None))
    source = load_checkpoint(path, [*given, *own]).model
    if not isinstance(source, type(model)):
        raise CheckpointError(
            f"{path}: it holds model={model_name(source)}, so model={model.name} cannot start "
            "from its weights"
        )
    weights = source.state_dict()["weights"]
    if difference := _difference(source.new_network(), weights, network):
        raise CheckpointError(
            f"{path}: init_from needs the same network, but {difference}; "
            "give the model the settings that this checkpoint was trained with"
        )
    return Pretrained(weights, *source.training_data())


def _difference(source: nn.Module, weights: Mapping[str, Tensor], network: nn.Module) -> str | None:
    """Say why the ``weights`` of ``source`` do not fit ``network``, or ``None`` if they do."""
    if type(source) is not type(network):
        return f"it holds a {type(source).__name__}, and the model has a {type(network).__name__}"
    needed = network.state_dict(keep_vars=True)
    if unshared := sorted(needed.keys() ^ weights.keys()):
        return f"only one of the two has {some_of(unshared)}"
    for name, value in needed.items():
        if not nn.parameter.is_lazy(value) and value.shape != weights[name].shape:
            there, here = list(weights[name].shape), list(value.shape)
            return f"its {name} has the shape {there}, and the model's has {here}"
    return None
