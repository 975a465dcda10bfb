"""How well discover and audit do against the given families."""

import argparse
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.common import labelled_corpora, parser, print_table
from wavefolk_torch import Archive, Corpus, Melody
from wavefolk_torch.evaluation.metrics import b_cubed
from wavefolk_torch.families.auditing import audit_graph
from wavefolk_torch.families.discovery import memberships
from wavefolk_torch.families.folders import are_folders_families
from wavefolk_torch.families.graph import Graph, neighbour_graph


def discovered(corpus: Corpus, graph: Graph, strictness: float) -> float:
    found = memberships(Corpus(melody.replace(family=None) for melody in corpus), graph, strictness)
    groups = np.unique([member.family or member.id for member in found], return_inverse=True)[1]
    return b_cubed(corpus.labels, groups)[2]


def caught(corpus: Corpus, graph: Graph, seed: int) -> float:
    """Of 2% moved among the families of three or more, the share in 1.5 rows for each."""
    random, large = np.random.default_rng(seed), np.flatnonzero(np.bincount(corpus.labels) > 2)
    moved = random.choice(
        np.flatnonzero(np.isin(corpus.labels, large)), round(len(corpus) / 50), replace=False
    )
    wrong = {
        i: corpus.families[random.choice(large[large != corpus.labels[i]])] for i in moved.tolist()
    }
    spoilt = Corpus(m.replace(family=wrong.get(i, m.family)) for i, m in enumerate(corpus))
    listed = {doubt.id for doubt in audit_graph(spoilt, graph).doubts[: len(wrong) * 3 // 2]}
    return float(np.mean([corpus[i].id in listed for i in wrong]))


def in_folders(melodies: Sequence[Melody], folders: Iterable[object]) -> Corpus:
    moved = [m.replace(family=str(folder)) for m, folder in zip(melodies, folders, strict=True)]
    return Corpus(moved, label_origins={melody.id: "folder" for melody in moved})


def folder_tests(corpus: Corpus, device: str, draws: int = 8) -> dict[str, str]:
    """How often folders are taken for families, if they are some, and if filled by chance."""
    random, several = np.random.default_rng(0), np.flatnonzero(np.bincount(corpus.labels) > 1)
    passed: Counter[str] = Counter()
    for count in (3, 20):
        for _ in range(draws):
            chosen = np.isin(corpus.labels, random.choice(several, count, replace=False))
            melodies = [corpus[i] for i in np.flatnonzero(chosen).tolist()]
            families = corpus.labels[chosen]
            for kind, folders in (
                ("families", families),
                ("by chance", random.permutation(families)),
            ):
                archive = Archive(in_folders(melodies, folders), device=device)
                passed[f"{count} {kind}"] += are_folders_families(archive)
    return {kind: f"{count} of {draws}" for kind, count in passed.items()}


def main(args: argparse.Namespace) -> None:
    if args.folders:
        corpora = labelled_corpora().items()
        print_table([{"corpus": name, **folder_tests(one, args.device)} for name, one in corpora])
        return
    rows = []
    for name, corpus in labelled_corpora().items():
        graph = neighbour_graph(Archive(corpus, device=args.device), progress=True)
        found = np.mean([caught(corpus, graph, seed) for seed in range(10)])
        rows.append(
            {
                "corpus": name,
                **{f"F1 at {s}": f"{discovered(corpus, graph, s):.3f}" for s in (0.7, 1, 1.4)},
                "moved labels found": f"{found:.1%}",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument(
        "--folders", action="store_true", help="test folders against chance instead"
    )
    main(options.parse_args())
