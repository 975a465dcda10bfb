"""Alignment written plainly, with loops and a full matrix, for the fast paths to be held to."""

import numpy as np


def alignment_score(x, x_weight, y, y_weight, gap):
    """The best chain of matches, straight from its definition."""
    score = np.outer(x_weight, y_weight) / (1 + ((x[:, None] - y) ** 2).sum(axis=2))
    chain = np.zeros_like(score)  # the best one that ends by matching i with j
    for i, j in np.ndindex(score.shape):
        before = max(chain[i - 1, j - 1], chain[:i, :j].max() - gap) if i and j else 0
        chain[i, j] = score[i, j] + before
    return chain.max()
