"""The stretches of a recording over which something holds."""

import numpy as np
from numpy.typing import NDArray


def spans_where(holds: NDArray[np.bool_]) -> NDArray[np.intp]:
    """``[frames]`` to ``[spans, 2]``: the start and the stop of each unbroken run of true."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
