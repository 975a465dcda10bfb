"""What the models that have a network share: the settings of its training, and its weights."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from wavefolk_torch.errors import SettingError, check_integer, check_number
from wavefolk_torch.melody import Corpus, Melody
from wavefolk_torch.model import Scores
from wavefolk_torch.ops.devices import CPU


@dataclass(kw_only=True)
class TrainableModel(ABC):
    """A model that ``train_model`` gives its weights.

    Args:
        epochs: After each, the model is validated and the run can be resumed.
        steps: Batches in an epoch. ``None`` is three passes over the data, from 20 to 200 batches.
        batch: Pairs of relatives in a batch.
        learning_rate: At the peak of its one cycle.
        validation: The share of the families with relatives that is set aside, up to 100 of them.
            With few labels or none, it is the share of the melodies.
        seed: For the initial weights, the split and the batches.
    """

    epochs: int = 10
    steps: int | None = None
    batch: int = 48
    learning_rate: float = 0.006
    validation: float = 0.1
    seed: int = 0

    name: ClassVar[str]  # as in model=NAME
    needs_labels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_integer("epochs", self.epochs, 1, 10**6)
        check_integer("steps", 1 if self.steps is None else self.steps, 1, 10**9)
        check_integer("batch", self.batch, 2, 4096)
        check_number("learning_rate", self.learning_rate, 0, 1)
        check_number("validation", self.validation, 0, 0.5)
        check_integer("seed", self.seed, 0, 2**32 - 1)
        self._state: dict[str, Any] | None = None

    @abstractmethod
    def new_network(self) -> nn.Module:
        """Make a network with seeded initial weights, on the CPU."""

    @abstractmethod
    def embed_with(self, network: Any, melodies: Sequence[Melody], device: torch.device) -> Tensor:
        """Embed as ``[melodies, width]`` of unit length, by a network that is on ``device``."""

    @abstractmethod
    def fit(self, references: Corpus, device: torch.device) -> None: ...

    @abstractmethod
    def score(self, queries: Sequence[Melody]) -> Scores: ...

    def embed(self, melodies: Sequence[Melody], device: str | torch.device = "cpu") -> Tensor:
        """Give the trained network's embeddings, ``[melodies, width]`` of unit length."""
        device = torch.device(device)
        return self.embed_with(self._build(device), melodies, device)

    @property
    def weak_below(self) -> float:
        return float(self.state_dict()["weak_below"])

    def state_dict(self) -> dict[str, Any]:
        """Give ``weights``, ``weak_below``, and the ``melodies`` and ``families`` trained on."""
        if self._state is None:
            raise SettingError(
                f"model={self.name} has no weights yet: give train_on= or folds= to train it in "
                "this job, or checkpoint= with a file from wavefolk train (in Python: train_model)"
            )
        return self._state

    def load_state_dict(self, state: dict[str, Any], /) -> None:
        self._state = {
            name: state[name] for name in ("weights", "weak_below", "melodies", "families")
        }
        self._build(CPU)  # weights of the wrong shape fail now, not at the first query

    def training_data(self) -> tuple[Sequence[str], Sequence[str]]:
        """Give the fingerprints of the melodies that training saw, and their families' names."""
        return self.state_dict()["melodies"], self.state_dict()["families"]

    def training_fingerprint(self) -> str:
        """Give a digest of the training data, which is the same for every seed."""
        fingerprints, _ = self.training_data()
        return hashlib.sha256(" ".join(sorted(fingerprints)).encode()).hexdigest()[:16]

    def _build(self, device: torch.device) -> Any:
        """Make the network with its trained weights, on ``device``."""
        network = self.new_network()
        try:
            network.load_state_dict(self.state_dict()["weights"])
        except RuntimeError as error:
            faults = " ".join(str(error).split())[:300]
            raise SettingError(
                f"the weights do not fit the network, whose code may have changed: {faults}"
            ) from None
        return network.requires_grad_(False).to(device)


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Make torch's random numbers follow from ``seed`` inside, and go on as before afterwards."""
    gpus = [] if device.type == "cpu" else [device.index or 0]
    with torch.random.fork_rng(gpus, device_type=device.type if gpus else "cuda"):
        if gpus:
            torch.manual_seed(seed)
        else:  # ``torch.manual_seed`` would also seed the GPUs, whose state is not restored
            torch.default_generator.manual_seed(seed)
        yield
