"""Data by name: the synthetic ``demo`` corpus and ``sounds``, and the ``meertens`` collections."""

from wavefolk_torch.datasets.demo import demo_corpus
from wavefolk_torch.datasets.meertens import load_meertens

__all__ = ["demo_corpus", "load_meertens"]
