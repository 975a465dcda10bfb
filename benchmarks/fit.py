"""Fit a model's constants on a labelled corpus, and print them."""

import argparse
from itertools import product

import numpy as np
import torch
from tqdm import trange

from benchmarks.common import parser, split_paths
from wavefolk_torch import Corpus, PaperModel, read_corpus
from wavefolk_torch.evaluation.protocols import score_held_out, split_corpus
from wavefolk_torch.matching.alignment.chains import align_all, normalise
from wavefolk_torch.matching.alignment.fixed import weigh
from wavefolk_torch.matching.alignment.vectors import feature_rows
from wavefolk_torch.matching.features import FEATURES
from wavefolk_torch.model import family_scores
from wavefolk_torch.training.losses import alignment_loss
from wavefolk_torch.training.sampling import PairSampler

# Alignment time grows with the features, and these add little on the dev split.
_LEFT_OUT = ("class_", "beat_sin_", "above_final", "position")
_SCALES = (-1, 0, 1, 2, 3, 4)
_STEPS, _PAIRS, _NEGATIVES = 300, 48, 4


def fit_alignment(corpus: Corpus, device: torch.device) -> None:
    """Gradient descent on a contrastive loss, through the best alignments."""
    names = [name for name in FEATURES if not name.startswith(_LEFT_OUT)]
    log_factors = torch.full((len(names),), -1.2, device=device, requires_grad=True)
    constants = torch.tensor([-1.0, 0.5, 0.0, 3.5], device=device, requires_grad=True)
    optimiser = torch.optim.Adam([log_factors, constants], lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    sampler, random = PairSampler(corpus, with_loners=False), np.random.default_rng(0)
    for _ in trange(_STEPS, leave=False, disable=None):
        log_gap, overlap, emphasis, log_sharpness = constants
        batch = sampler.notes(sampler.draw(_PAIRS, random))
        notes = weigh(feature_rows(batch, [*names, "ioi"], device), log_factors.exp(), emphasis)
        scores = align_all(notes, notes, log_gap.exp().item())
        guide = normalise(scores, notes.mass[:, None], notes.mass, overlap)
        loss = alignment_loss(notes, guide, log_gap.exp(), overlap, log_sharpness.exp(), _NEGATIVES)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    log_gap, overlap, emphasis, _ = constants.tolist()
    print(
        "weights:", {n: round(w, 2) for n, w in zip(names, log_factors.exp().tolist(), strict=True)}
    )
    print(f"gap: {np.exp(log_gap):.2f}\noverlap: {overlap:.2f}\nemphasis: {emphasis:.2f}")


def fit_multiscale(corpus: Corpus, device: torch.device) -> None:
    """The whole weights from 0 to 3 that give the best leave-one-out accuracy."""
    held_out = split_corpus(corpus)
    corpus, shares = held_out.corpus, []
    for scale in _SCALES:
        model = PaperModel(scale=scale)
        model.fit(corpus, device)
        batches = score_held_out(model, corpus, held_out.groups)
        votes = torch.cat([family_scores(scores, corpus).float() for _, scores in batches])
        shares.append(votes[held_out.is_query])
    truth = torch.from_numpy(corpus.labels[held_out.is_query])
    # Only a query's own family and its strongest rivals can win, so the search is small.
    own = torch.stack([share.gather(1, truth[:, None]) for share in shares], dim=2)
    rivals = (
        sum(shares).scatter(1, truth[:, None], -1).topk(min(32, len(corpus.families) - 1)).indices
    )
    others = torch.stack([share.gather(1, rivals) for share in shares], dim=2)

    def accuracy(weights: tuple[int, ...]) -> float:
        lead = ((own - others) @ torch.tensor(weights, dtype=torch.float32)).amin(1)
        return (lead > 1e-6).float().mean().item()

    ranked = sorted(product(range(4), repeat=len(_SCALES)), key=accuracy, reverse=True)
    for weights in ranked[:5]:
        used = {scale: weight for scale, weight in zip(_SCALES, weights, strict=True) if weight}
        print(f"scales: {[*used]}, weights: {[*used.values()]}, accuracy {accuracy(weights):.4f}")


def main(args: argparse.Namespace) -> None:
    corpus = read_corpus(args.paths or split_paths("train"), exclude_ann=True).labelled()
    {"alignment": fit_alignment, "multiscale": fit_multiscale}[args.model](corpus, args.device)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("model", choices=("alignment", "multiscale"))
    options.add_argument("paths", nargs="*", help="the corpus (MTC-FS-INST's training split)")
    main(options.parse_args())
