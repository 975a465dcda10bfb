"""Tune-family classification of folk melodies with Haar wavelets, in PyTorch.

``__init__.pyi`` lists the public names, which ``__all__`` holds. Each is imported on first use, so
that reading files does not wait for torch, nor evaluating for matplotlib.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
