"""``wavefolk predict`` and ``wavefolk inspect``."""

from __future__ import annotations

import json
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import report_reading, say, warn
from wavefolk_torch.cli.outputs import check_outputs, write_output
from wavefolk_torch.errors import (
    DataError,
    SettingError,
    UnreadableError,
    check_choice,
    some_of,
)
from wavefolk_torch.io.text import format_csv, format_table, visible

if TYPE_CHECKING:
    from wavefolk_torch.archive.classifier import Classifier, Prediction
    from wavefolk_torch.audio.recording import Query
    from wavefolk_torch.melody import Melody

_CSV_COLUMNS = (
    "id",
    "file",
    "weak",
    "rank",
    "family",
    "share",
    "neighbour",
    "neighbour_family",
    "similarity",
    "title",
    "neighbour_title",
)


def add_commands(commands: options.Commands) -> None:
    predict_command = options.add_command(
        commands, predict, "rank the families that new tunes may belong to"
    )
    predict_command.add_argument("checkpoint", type=Path, help="from wavefolk train")
    predict_command.add_argument(
        "paths", type=Path, nargs="+", metavar="PATH", help="files or folders"
    )
    predict_command.add_argument(
        "--top", type=int, default=5, help="families and melodies to list (5)"
    )
    options.add_span(predict_command)
    options.add_output(predict_command)
    options.add_reading(predict_command)
    options.add_trust(predict_command)

    inspect_command = options.add_command(commands, inspect, "draw what the method sees in a tune")
    inspect_command.add_argument("path", type=Path, nargs="?", metavar="FILE")
    inspect_command.add_argument("--notes", help=options.NOTES)
    inspect_command.add_argument("--id", help="which tune, if the file holds several")
    inspect_command.add_argument(
        "--checkpoint",
        "--collection",
        help="compare with its nearest melody in this checkpoint or folder",
    )
    inspect_command.add_argument(
        "--against", metavar="FILE_OR_ID", help="compare with this melody instead"
    )
    inspect_command.add_argument("--scale", type=int, help="for the ws boundaries")
    inspect_command.add_argument("--threshold", type=float, help="for the LBDM boundaries")
    inspect_command.add_argument(
        "-o", "--output", type=Path, help="a .png, .pdf or .svg file (ID.png)"
    )
    options.add_overwrite(inspect_command)
    options.add_span(inspect_command)
    options.add_from_start(inspect_command)
    options.add_reading(inspect_command)
    options.add_trust(inspect_command)


def predict(args: Namespace) -> int:
    classifier = _load(args)
    files = inputs.read_queries(args.paths, args)
    reading = files.reading
    answers = list(
        zip(reading.melodies, classifier.predict(files.queries(), top=args.top), strict=True)
    )
    if args.json:
        print(json.dumps([asdict(answer) | {"file": m.source} for m, answer in answers], indent=2))
    elif args.csv:
        rows = [
            {
                "id": answer.id,
                "file": melody.source,
                "weak": str(answer.weak).lower(),
                "title": answer.title,
            }
            | row
            for melody, answer in answers
            for row in _ranks(answer)
        ]
        print(format_csv(rows, _CSV_COLUMNS), end="")
    elif answers:
        print("\n\n".join(_describe(answer) for _, answer in answers))
    return report_reading(reading, args.skip_unreadable)


def _load(args: Namespace) -> Classifier:
    from wavefolk_torch.archive.classifier import Classifier

    classifier = Classifier.load(args.checkpoint, device=args.device, trust=args.trust)
    inputs.say_if_demo(classifier)
    return classifier


def _ranks(answer: Prediction) -> list[dict[str, Any]]:
    """The candidates and the neighbours side by side."""
    rows = []
    for rank, (candidate, near) in enumerate(zip_longest(answer.candidates, answer.neighbours), 1):
        row = {"rank": rank, **(asdict(candidate) if candidate else {})}
        if near:
            row |= {
                "neighbour": near.id,
                "neighbour_title": near.title,
                "neighbour_family": near.family,
                "similarity": near.similarity,
            }
        rows.append(row)
    return rows


def _describe(answer: Prediction) -> str:
    doubt = " (weak evidence: its family may not be in the collection)" if answer.weak else ""
    families = [{"family": c.family, "share": f"{c.share:.1%}"} for c in answer.candidates]
    nearest = [
        {
            "nearest melody": n.id,
            "title": n.title,
            "its family": n.family or "(none)",
            "similarity": n.similarity,
        }
        for n in answer.neighbours
    ]
    body = "\n".join(format_table(rows) for rows in (families, nearest))
    title = f" ({answer.title})" if answer.title else ""
    return (
        visible(f"{answer.id}{title}: {answer.family}{doubt}") + "\n  " + body.replace("\n", "\n  ")
    )


def inspect(args: Namespace) -> int:
    from wavefolk_torch.archive.inspection import inspect_melody
    from wavefolk_torch.audio.recording import as_melody
    from wavefolk_torch.io.typed import parse_notes
    from wavefolk_torch.report.style import render

    if (args.path is None) == (args.notes is None):
        raise SettingError("give one tune to draw: a file, or --notes")
    melody = (
        _read_one(args.path, args, args.id, args.skip_unreadable)
        if args.path
        else parse_notes(args.notes)
    )
    if args.notes:
        inputs.refuse_span(args)
        say(as_melody(melody).remark)
    output = args.output or Path(re.sub(r"[^\w.-]", "_", as_melody(melody).id)[:100] + ".png")
    check_choice("--output", kind := output.suffix.lower(), (".png", ".pdf", ".svg"))
    check_outputs([output], args)
    classifier = inputs.open_archive(args.checkpoint, args) if args.checkpoint else None
    against = None
    if args.against and classifier and not os.path.exists(args.against):
        against = _pick(classifier.collection, args.against, args.checkpoint)
    elif args.against:
        against = as_melody(_read_one(Path(args.against), None, None))
    figure = inspect_melody(
        melody,
        classifier,
        against=against,
        scale=args.scale,
        threshold=args.threshold,
        from_start=args.from_start,
    )
    write_output(output, render(figure, kind[1:]))
    print(visible(output))
    return 0


def _read_one(path: Path, args: Namespace | None, id: str | None, skip: bool = False) -> Query:
    files = inputs.read_queries([path], args)
    reading = files.reading
    is_found = any(melody.id == id or (skip and id is None) for melody in reading.melodies)
    if reading.problems and not is_found:
        raise UnreadableError(reading.problems)
    remedy = "choose one with --id" if args else "give it as --collection, and an id as --against"
    melody = _pick(reading.melodies, id, path, remedy)
    warn([f"{path}: {melody.remark}"] if melody.remark else [])
    return files.queries()[reading.melodies.index(melody)]


def _pick(melodies: Sequence[Melody], id: str | None, source: Path, remedy: str = "") -> Melody:
    found = [melody for melody in melodies if id in (None, melody.id)]
    if len(found) != 1:
        wish = f"has no melody {id}" if id else f"holds several melodies, so {remedy}"
        raise DataError(f"{source} {wish}. It has {some_of([melody.id for melody in melodies])}")
    return found[0]
