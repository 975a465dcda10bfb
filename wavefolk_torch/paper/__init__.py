"""The paper, in its order: segments, exact neighbours, votes. ``paper`` and ``multiscale``."""
