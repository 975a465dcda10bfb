"""For two melodies, the probability that each note of one corresponds to each of the other."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wavefolk_torch.matching.alignment.fixed import AlignmentModel
from wavefolk_torch.melody import Melody
from wavefolk_torch.ops.devices import CPU

_GAP = 0.15  # the odds of a break in the alignment
_EXTENSION = 0.7  # and of each further note in it


def compare(family: Sequence[Melody], guides: NDArray[np.int64]) -> NDArray[np.float32]:
    """Give ``[notes, guide notes]``, with the melodies end to end along both axes."""
    values = AlignmentModel().encode(family, CPU).vectors.values.double().numpy()
    values /= np.linalg.norm(values, axis=1, keepdims=True) + 1e-9
    vectors = np.split(values, np.cumsum([len(melody) for melody in family])[:-1])
    blocks = [
        [np.eye(len(own)) if i == g else _posterior(own @ vectors[g].T) for g in guides]
        for i, own in enumerate(vectors)
    ]
    return np.block(blocks).astype(np.float32)


def _posterior(cosine: NDArray[np.float64]) -> NDArray[np.float64]:
    score = 3 * cosine - 1
    forward, backward = _forward(score), _forward(score[::-1, ::-1])[::-1, ::-1]
    through = forward + backward - score
    return np.exp(through - np.logaddexp.reduce(through, axis=1).max())


def _forward(score: NDArray[np.float64]) -> NDArray[np.float64]:
    """Sum, in logarithms, over the alignments that end with each pair of notes."""
    decay = np.log(_EXTENSION) * np.arange(score.shape[1])
    sums, earlier = score.copy(), np.full(score.shape[1], -np.inf)
    for i in range(1, len(score)):
        along = np.logaddexp.accumulate(sums[i - 1] - decay) + decay
        earlier = np.logaddexp(earlier + np.log(_EXTENSION), along)
        arriving = np.logaddexp(sums[i - 1], earlier + np.log(_GAP))
        sums[i, 1:] += np.logaddexp(arriving[:-1], 0)
    return sums
