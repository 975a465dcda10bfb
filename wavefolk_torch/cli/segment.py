"""``wavefolk segment`` and ``wavefolk check``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import say
from wavefolk_torch.cli.outputs import check_outputs, write_output
from wavefolk_torch.errors import (
    DataError,
)
from wavefolk_torch.io.text import format_csv, format_table

_COLUMNS = ("id", "segmentation", "scale", "threshold", "time")


def add_commands(commands: options.Commands) -> None:
    segment_command = options.add_command(
        commands, segment, "export boundaries, and score them against phrase marks"
    )
    segment_command.add_argument(
        "paths", nargs="+", metavar="PATH", help="files, folders, or a corpus's name"
    )
    segment_command.add_argument("--scale", type=int, nargs="+", help="for ws (0 to 7)")
    segment_command.add_argument("--threshold", type=float, nargs="+", help="for LBDM (0.1 to 0.8)")
    segment_command.add_argument(
        "--tolerance", type=float, default=0.0, help="in quarter notes (0)"
    )
    segment_command.add_argument("-o", "--output", type=Path, help="a CSV file for the boundaries")
    options.add_overwrite(segment_command)
    options.add_reading(segment_command)

    check_command = options.add_command(
        commands, check, "test every model on your GPU, and time it against the CPU"
    )
    check_command.add_argument(
        "paths", nargs="*", metavar="PATH", help="a corpus or its name (demo)"
    )
    check_command.add_argument(
        "--size",
        type=int,
        help="melodies in the larger corpus, 60 to 15000 (6000, or 600 without a GPU)",
    )
    options.add_opening(check_command, auto="a GPU if there is one")


def segment(args: Namespace) -> int:
    from wavefolk_torch.evaluation.boundaries import boundary_scores
    from wavefolk_torch.ops.devices import resolve_device
    from wavefolk_torch.paper.segmenter import Cut, Sampling, find_boundaries

    outputs = [args.output] if args.output else []
    check_outputs(outputs, args)
    scales, thresholds = args.scale or [], args.threshold or []
    if not scales and not thresholds:
        scales, thresholds = list(range(8)), [tenths / 10 for tenths in range(1, 9)]
    # Only the boundaries count here, so the representation and the unused setting are dummies.
    cuts = [Cut.of("vr", "ws", scale, 0) for scale in scales]
    cuts += [Cut.of("vr", "lbdm", 0, threshold) for threshold in thresholds]
    sampling, device = Sampling(tuple(scales or [1])), resolve_device(args.device)
    archive = inputs.open_paths(args.paths, args)
    check_outputs(outputs, args, archive)
    corpus = archive.collection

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
        write_output(args.output, format_csv(exported, _COLUMNS).encode(errors="backslashreplace"))
    return 0


def check(args: Namespace) -> int:
    from wavefolk_torch.cli.check import check

    return check(args)
