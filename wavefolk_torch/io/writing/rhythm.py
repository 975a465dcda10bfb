"""The names that ``web/notation.py`` still imports from here. They live in ``layout``."""

from wavefolk_torch.io.writing.layout import VALUES, Group, Symbol

__all__ = ["VALUES", "Group", "Symbol"]
