"""The neighbour searches of the paper's grid on MTC-ANN, beside faiss, scikit-learn and cdist.

The peers get the padded float32 segments ready made, and return enough neighbours to leave five
once the query's own melody is dropped. Our time includes merging duplicates and keeping all ties.
"""

import argparse
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import get_args

import faiss
import torch
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

from benchmarks.common import best_times, describe_machine, parser, print_table
from wavefolk_torch import load_meertens
from wavefolk_torch.evaluation.grid import batches_of
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.ops.threads import parallel_map
from wavefolk_torch.paper.method import Metric
from wavefolk_torch.paper.search import nearest
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter, Segments

_K = 5
_SCALES = tuple(range(8))
_METRICS: tuple[Metric, ...] = get_args(Metric)
_Peer = Callable[[Tensor, int, Metric], None]


def grid_segments(device: torch.device, alone: bool) -> list[Segments]:
    """Each set on its own, or in the batches that a grid makes."""
    segmenter = Segmenter(load_meertens("mtc_ann"), Sampling(_SCALES, 8, "reflect_once"), device)
    settings = product(("wr", "vr"), ("ws", "lbdm"), _SCALES, [t / 10 for t in range(1, 9)])
    cuts = list(dict.fromkeys(Cut.of(*s) for s in settings))
    batches = [[how] for how in cuts] if alone else batches_of(cuts, segmenter, device)
    return [segmenter.segments(*batch) for batch in batches]


def with_wavefolk(sets: list[Segments], device: torch.device) -> None:
    def search(cut: Segments) -> None:
        # Made anew, so that merging the duplicates is timed, and no tree is reused.
        own = Segments(cut.vectors, cut.melody, cut.start, cut.melodies, cut.sets, device)
        for metric in _METRICS:
            nearest(own, own, metric, _K, math.inf, torch.arange(own.melodies))

    list(parallel_map(search, sets, device))


def with_faiss(padded: Tensor, depth: int, metric: Metric) -> None:
    kind = faiss.METRIC_L1 if metric == "cityblock" else faiss.METRIC_L2
    index = faiss.IndexFlat(padded.shape[1], kind)
    index.add(padded.numpy())
    index.search(padded.numpy(), depth)


def with_scikit_learn(padded: Tensor, depth: int, metric: Metric) -> None:
    threads = torch.get_num_threads()
    index = NearestNeighbors(n_neighbors=depth, algorithm="brute", metric=metric, n_jobs=threads)
    index.fit(padded.numpy()).kneighbors(padded.numpy())


def with_cdist(padded: Tensor, depth: int, metric: Metric, device: torch.device) -> None:
    padded = padded.to(device)
    for rows in padded.split(1024):
        torch.cdist(rows, padded, p=1 if metric == "cityblock" else 2).topk(depth, largest=False)


def whole_process(device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = ["data=mtc_ann", "experiment=paper", "report=false", f"device={device}"]
        command = [sys.executable, "-m", "wavefolk_torch", "evaluate", *settings]
        subprocess.run([*command, f"hydra.run.dir='{folder}'"], check=True, capture_output=True)


def main(args: argparse.Namespace) -> None:
    describe_machine(args.device)
    faiss.omp_set_num_threads(torch.get_num_threads())
    sets = grid_segments(args.device, alone=True)
    padded = [segments.vectors.to(CPU, torch.float32).padded() for segments in sets]
    depths = [_K + int(segments.melody.bincount().max()) for segments in sets]
    peers: dict[str, _Peer] = {
        "faiss": with_faiss,
        "scikit-learn": with_scikit_learn,
        "cdist": partial(with_cdist, device=args.device),
    }
    peers = {name: peers[name] for name in args.peers}

    def each_set(peer: _Peer, depths: list[int]) -> None:
        for (rows, depth), metric in product(zip(padded, depths, strict=True), _METRICS):
            peer(rows, depth, metric)

    rivals = {
        "ours": partial(with_wavefolk, grid_segments(args.device, alone=False), args.device),
        **{name: partial(each_set, peer, depths) for name, peer in peers.items()},
        "faiss, k=6": partial(each_set, with_faiss, [_K + 1] * len(sets)),
        "our whole process": partial(whole_process, args.device),
    }
    rivals["ours"]()  # loads the compiled loop
    times = best_times(rivals, args.rounds, args.device)
    print_table(
        [
            {"search": name, "time (s)": f"{t:.2f}", "times ours": f"{t / times['ours']:.1f}"}
            for name, t in times.items()
        ]
    )


if __name__ == "__main__":
    options = parser(__doc__)
    names = ["faiss", "scikit-learn", "cdist"]
    options.add_argument("--peers", nargs="*", choices=names, default=names)
    options.add_argument("--rounds", type=int, default=3, help="the best of this many counts (3)")
    main(options.parse_args())
