"""Tune-family classification of folk melodies with Haar wavelets, in PyTorch.

The names in ``__all__`` are the public interface. Each is imported on first use, so that reading
files does not wait for torch, nor evaluating for matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wavefolk_torch.errors import CheckpointError, DataError, SettingError, WavefolkError

if TYPE_CHECKING:
    from wavefolk_torch.datasets import demo_corpus, load_meertens
    from wavefolk_torch.evaluation.grid import evaluate_grid
    from wavefolk_torch.evaluation.run import evaluate
    from wavefolk_torch.inspection import inspect_melody
    from wavefolk_torch.io.corpus import read_corpus
    from wavefolk_torch.io.reader import read_melodies
    from wavefolk_torch.melody import Corpus, Melody
    from wavefolk_torch.models.alignment import AlignmentModel
    from wavefolk_torch.models.classifier import Classifier, Prediction
    from wavefolk_torch.models.learned import LearnedModel
    from wavefolk_torch.models.multiscale import MultiscaleModel
    from wavefolk_torch.models.paper import PaperModel
    from wavefolk_torch.models.protocol import Model, Scores
    from wavefolk_torch.ops.haar import HaarTransform
    from wavefolk_torch.training.loop import train_model

__version__ = "0.1.0"

__all__ = [
    "AlignmentModel",
    "CheckpointError",
    "Classifier",
    "Corpus",
    "DataError",
    "HaarTransform",
    "LearnedModel",
    "Melody",
    "Model",
    "MultiscaleModel",
    "PaperModel",
    "Prediction",
    "Scores",
    "SettingError",
    "WavefolkError",
    "demo_corpus",
    "evaluate",
    "evaluate_grid",
    "inspect_melody",
    "load_meertens",
    "read_corpus",
    "read_melodies",
    "train_model",
]

_MODULES = {
    "datasets": ("demo_corpus", "load_meertens"),
    "evaluation.grid": ("evaluate_grid",),
    "evaluation.run": ("evaluate",),
    "inspection": ("inspect_melody",),
    "io.corpus": ("read_corpus",),
    "io.reader": ("read_melodies",),
    "melody": ("Corpus", "Melody"),
    "models.alignment": ("AlignmentModel",),
    "models.classifier": ("Classifier", "Prediction"),
    "models.learned": ("LearnedModel",),
    "models.multiscale": ("MultiscaleModel",),
    "models.paper": ("PaperModel",),
    "models.protocol": ("Model", "Scores"),
    "ops.haar": ("HaarTransform",),
    "training.loop": ("train_model",),
}

if not TYPE_CHECKING:  # type checkers would accept any name from a module with __getattr__

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
