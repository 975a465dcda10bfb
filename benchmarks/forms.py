"""How often the first match is a relative, for each form that a query may take.

One melody of each dev family that has several is put into the form, and the rest are searched.
"""

import argparse

import numpy as np
import torch

from benchmarks.common import parser, print_table, split
from benchmarks.remembered import FORMS
from wavefolk_torch import AlignmentModel, Corpus, Melody, PassagesModel
from wavefolk_torch.model import Model


def first_matches(
    model: Model, queries: list[Melody], own: np.ndarray, corpus: Corpus, from_start: bool
) -> np.ndarray:
    if isinstance(model, PassagesModel):
        groups = torch.from_numpy(own), torch.arange(len(corpus))
        columns, scores = model.nearest(queries, groups=groups, from_start=from_start)
        return columns.gather(1, scores.argmax(1, keepdim=True))[:, 0].numpy()
    similarity = model.score(queries).similarity.cpu()
    return similarity.scatter(1, torch.from_numpy(own)[:, None], -torch.inf).argmax(1).numpy()


def main(args: argparse.Namespace) -> None:
    corpus, random = split("dev"), np.random.default_rng(args.seed)
    labels = corpus.labels
    own = np.array(
        [
            random.choice(np.flatnonzero(labels == f))
            for f in np.flatnonzero(np.bincount(labels) > 1)
        ]
    )
    models: dict[str, Model] = {"passages": PassagesModel().quick()}
    if args.all:
        models |= {"without a shortlist": PassagesModel(shortlist=0), "alignment": AlignmentModel()}
    for model in models.values():
        model.fit(corpus, args.device)
    rows = []
    for name, form in FORMS.items():
        queries = [form(corpus[i], random) for i in own.tolist()]
        for from_start in (False, True) if "first" in name else (False,):
            rows.append({"query": name + ", --from-start" * from_start})
            for label, model in models.items():
                found = first_matches(model, queries, own, corpus, from_start)
                rows[-1][label] = f"{np.mean(labels[found] == labels[own]):.3f}"
    print(f"{len(own)} queries")
    print_table(rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=0, help="for the draw of the queries")
    options.add_argument("--all", action="store_true", help="also alignment, and no shortlist")
    main(options.parse_args())
