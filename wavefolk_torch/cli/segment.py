"""``wavefolk segment``."""

from argparse import Namespace

from wavefolk_torch.cli.console import say
from wavefolk_torch.cli.corpora import named_or_read
from wavefolk_torch.errors import DataError
from wavefolk_torch.evaluation.boundaries import boundary_scores
from wavefolk_torch.io.text import format_csv, format_table
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.paper.segmenter import Cut, Sampling, find_boundaries
from wavefolk_torch.report.jobs import write_text

_COLUMNS = ("id", "segmentation", "scale", "threshold", "time")


def segment(args: Namespace) -> int:
    scales, thresholds = args.scale or [], args.threshold or []
    if not scales and not thresholds:
        scales, thresholds = list(range(8)), [tenths / 10 for tenths in range(1, 9)]
    cuts = [Cut.of("vr", "ws", scale, 0) for scale in scales]
    cuts += [Cut.of("vr", "lbdm", 0, threshold) for threshold in thresholds]
    sampling, device = Sampling(tuple(scales or [1])), resolve_device(args.device)
    corpus = named_or_read(args.paths, args)

    scores, exported = [], []
    for how, found in zip(cuts, find_boundaries(corpus, cuts, sampling, device), strict=True):
        setting = {"segmentation": how.segmentation, "scale": how.scale, "threshold": how.threshold}
        shown = setting | {"threshold": how.threshold and f"{how.threshold:g}"}
        scores.append(
            shown
            | {"boundaries": sum(map(len, found))}
            | boundary_scores(corpus, found, args.tolerance)
        )
        if args.output:
            for melody, times in zip(corpus, found, strict=True):
                exported += [{"id": melody.id, **setting, "time": time} for time in times.tolist()]
    if not scores[0]["melodies"] and not args.output:
        raise DataError(f"{corpus.name} has no phrase marks to score against; export with --output")
    say(f"{corpus.name}: boundaries against phrase ends, within {args.tolerance:g} quarter notes")
    print(format_table(scores))
    if args.output:
        write_text(args.output, format_csv(exported, _COLUMNS))
    return 0
