"""Contrastive losses on a batch where melodies 2i and 2i + 1 are relatives, and no others are."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, softplus

from wavefolk_torch.matching.alignment.chains import NoteVectors, differentiable_scores, normalise
from wavefolk_torch.ops.ragged import count_up

_NEVER = -1e4  # the logit of a pair that is not compared


class ContrastiveLoss(nn.Module):
    """The default loss of ``model=embedding``: InfoNCE, with a temperature that is learned."""

    def __init__(self) -> None:
        super().__init__()
        self.log_sharpness = nn.Parameter(torch.tensor(2.5))

    def forward(self, embeddings: Tensor, labels: Tensor) -> Tensor:
        """``embeddings`` ``[melodies, width]`` come in pairs, so ``labels`` adds nothing."""
        return embedding_loss(embeddings @ embeddings.T, self.log_sharpness.exp())


def embedding_loss(cosine: Tensor, sharpness: Tensor) -> Tensor:
    """InfoNCE: each melody must pick its relative out of the batch."""
    own = count_up(cosine)
    return cross_entropy((cosine * sharpness).masked_fill(own[:, None] == own, _NEVER), own ^ 1)


def alignment_loss(
    notes: NoteVectors,
    guide: Tensor,
    gap: Tensor,
    overlap: Tensor,
    sharpness: Tensor,
    negatives: int,
) -> Tensor:
    """The same by alignment, against the ``negatives`` that ``guide`` ``[n, n]`` rates highest.

    A second term sets each pair of relatives against all negatives of the batch, so that a score
    means the same for every query. The rule for weak evidence relies on that.
    """
    own, size = count_up(guide), len(guide)
    strangers = guide.detach().masked_fill(own[:, None] // 2 == own // 2, -torch.inf)
    others = torch.cat([own[:, None] ^ 1, strangers.topk(min(negatives, size - 2)).indices], dim=1)
    pairs = (others.minimum(own[:, None]) * size + others.maximum(own[:, None])).unique()
    rows, columns = pairs // size, pairs % size
    scores = differentiable_scores(notes, rows, columns, gap)
    logits = sharpness * normalise(scores, notes.mass[rows], notes.mass[columns], overlap)

    both_ways = torch.cat([rows, columns]), torch.cat([columns, rows])
    table = logits.new_full((size, size), _NEVER).index_put(both_ways, logits.repeat(2))
    is_related = rows ^ 1 == columns
    crowd = logits[~is_related].logsumexp(0) - math.log(size / 2)
    return cross_entropy(table, own ^ 1) + softplus(crowd - logits[is_related]).mean()
