"""The methods written plainly, with loops and full matrices, for the fast paths to be held to."""

import numpy as np
import torch

from tests.helpers import CPU


def pitch_signal(melody, rate=8):
    starts = [int(time * rate + 0.5 + 1e-9) for time in melody.onset]
    end = int((melody.onset[-1] + melody.duration[-1]) * rate + 0.5 + 1e-9)
    signal = np.full(max(end, 1), melody.pitch[0])
    for start, pitch in zip(starts, melody.pitch, strict=True):
        signal[start:] = pitch
    return signal


def haar_sums(signal, support, padding="reflect"):
    half = support // 2
    mirrored = half if padding == "reflect" else min(half, len(signal) - 1)
    padded = np.pad(np.pad(signal, mirrored, mode="reflect"), half - mirrored)
    return np.array(
        [
            padded[u : u + half].sum() - padded[u + half : u + support].sum()
            for u in range(len(signal))
        ]
    )


def maxima(values):
    found = []
    for u in range(1, len(values)):
        later = [value for value in values[u:] if value != values[u]]
        if values[u] > values[u - 1] and later and later[0] < values[u]:
            found.append(u)
    return found


def padded_distances(queries, references, metric):
    """Plain ``cdist`` on rows padded to the longest. Euclidean ones are squared."""
    width = max(queries.shape[1], references.shape[1])
    a, b = (torch.nn.functional.pad(x, (0, width - x.shape[1])) for x in (queries, references))
    power = 1 if metric == "cityblock" else 2
    distances = torch.cdist(a, b, p=power, compute_mode="donot_use_mm_for_euclid_dist") ** power
    return distances.numpy().round(6)


def shared_vote(segments, corpus, groups, metric, k):
    """Each melody's winning family and its share of the vote, with its group left out."""
    padded, owner = segments.vectors.padded().to(CPU), segments.melody.numpy()
    distances, family = padded_distances(padded, padded, metric), corpus.labels[owner]
    votes = np.zeros((len(corpus), len(corpus.families)))
    closest = np.full_like(votes, np.inf)
    for melody, row in zip(owner, distances, strict=True):
        allowed = groups[owner] != groups[melody]
        near, labels = row[allowed], family[allowed]
        depth = min(k, len(near))
        last = np.sort(near)[depth - 1]
        weights = (near < last) + (near == last) * (depth - (near < last).sum()) / (
            near == last
        ).sum()
        np.add.at(votes[melody], labels, weights)
        np.minimum.at(closest[melody], labels, near)
    tied = votes >= votes.max(axis=1, keepdims=True) - 1e-6
    return np.where(tied, closest, np.inf).argmin(axis=1), votes.max(axis=1) / votes.sum(axis=1)


def alignment_score(x, x_weight, y, y_weight, gap):
    """The best chain of matches, straight from its definition."""
    score = np.outer(x_weight, y_weight) / (1 + ((x[:, None] - y) ** 2).sum(axis=2))
    chain = np.zeros_like(score)  # the best one that ends by matching i with j
    for i, j in np.ndindex(score.shape):
        before = max(chain[i - 1, j - 1], chain[:i, :j].max() - gap) if i and j else 0
        chain[i, j] = score[i, j] + before
    return chain.max()
