"""``wavefolk timeline``."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import fail, say, warn
from wavefolk_torch.cli.outputs import check_outputs, write_output
from wavefolk_torch.errors import (
    DataError,
    SettingError,
    UnreadableError,
    check_choice,
)
from wavefolk_torch.io.text import format_table, format_time, visible

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive
    from wavefolk_torch.archive.timeline import Stretch, Timeline

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f} of {total:.0f} s, {remaining} left"


def add_commands(commands: options.Commands) -> None:
    command = options.add_command(
        commands, timeline, "list which tunes are played when on a long recording"
    )
    command.add_argument("collection", help=options.COLLECTION)
    command.add_argument("paths", nargs="+", metavar="TAPE", help="recordings, or folders of them")
    options.add_span(command)
    options.add_output(command)
    command.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="also write it as a .csv or .json file"
    )
    command.add_argument(
        "--audacity",
        type=Path,
        metavar="PATH",
        help="also write Audacity's labels: to this .txt file, or into this folder",
    )
    options.add_overwrite(command)
    options.add_where(command)
    options.add_catalogue(command)
    options.add_opening(command)


def timeline(args: Namespace) -> int:
    from wavefolk_torch.archive.timeline import timeline_csv, timeline_labels
    from wavefolk_torch.audio.decoding import check_span
    from wavefolk_torch.io.sources import printable

    # A tape takes minutes, so whatever can be refused is refused first.
    check_span(args.start, args.end)
    if args.output:
        check_choice("--output", args.output.suffix.lower(), (".csv", ".json"))
    tapes, problems = _tapes(args.paths)
    if not tapes:
        raise UnreadableError(problems)
    label_files = dict(zip(tapes, _label_files(args.audacity, tapes), strict=False))
    outputs = [*filter(None, [args.output]), *label_files.values()]
    check_outputs(outputs, args)
    archive = inputs.open_archive(args.collection, args)
    check_outputs(outputs, args, archive)
    archive = archive.narrowed(args.where)

    timelines: list[Timeline] = []
    for tape in tapes:
        try:
            found = _with_progress(archive, tape, args)
        except DataError as error:
            problems.append(f"{printable(tape)}: {error}")
            continue
        warn([f"{printable(tape)}: {notice}" for notice in found.notices])
        if not (args.json or args.csv):
            print("\n" * bool(timelines) + _describe(found), flush=True)
        timelines.append(found)
        # After each tape, so that an interrupted run keeps what it has found.
        if tape in label_files:
            write_output(label_files[tape], timeline_labels(found).encode())
        if args.output:
            write_output(args.output, _file_content(timelines, args.output.suffix.lower()))
    if args.json or args.csv:
        print(_as_json(timelines) if args.json else timeline_csv(timelines), end="")
    if timelines:
        for path in filter(None, (args.output, args.audacity)):
            say(f"wrote {path}")
    if problems and not (args.skip_unreadable and timelines):
        fail(UnreadableError(problems))
        return 1
    warn([f"skipped {problem}" for problem in problems])
    return 0


def _tapes(paths: list[str]) -> tuple[list[Path], list[str]]:
    """The recordings, and what is wrong with the paths."""
    from wavefolk_torch.io.formats.sound import SOUND_FORMATS
    from wavefolk_torch.io.sources import as_paths, printable, scan

    tapes, problems = [], []
    for listing in scan(as_paths(paths)):
        found = [one for one in listing.sources if one.is_named or one.kind == "sound"]
        tapes += [Path(source.path) for source in found]
        problems += listing.problems
        if not found and not listing.problems:
            problems.append(f"{printable(listing.root)}: it holds no recordings ({SOUND_FORMATS})")
    return list(dict.fromkeys(tapes)), problems


def _label_files(place: Path | None, tapes: list[Path]) -> Iterator[Path]:
    """Yield a file for each tape's labels, since Audacity's do not say which tape they are of."""
    from wavefolk_torch.io.writing.files import file_name

    if place is None:
        return
    if place.suffix and not place.is_dir():
        if place.suffix.lower() != ".txt" or len(tapes) > 1:
            raise SettingError(
                f"--audacity {place}: expected a folder, or a .txt file for one tape"
            )
        yield place
        return
    taken = set()
    for tape in tapes:
        name = file_name(tape.stem)
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        yield place / f"{name} labels.txt"


def _with_progress(archive: Archive, tape: Path, args: Namespace) -> Timeline:
    from wavefolk_torch.archive.timeline import timeline as find_timeline
    from wavefolk_torch.io.files import open_file, progress_bar

    with open_file(tape) as file, progress_bar(None, "s", desc=visible(tape.name)) as bar:

        def show(done: float, total: float | None) -> None:
            if total:
                bar.total, bar.bar_format = max(total, done), _BAR
            bar.update(done - bar.n)

        return find_timeline(archive, tape, file, start=args.start, end=args.end, progress=show)


def _describe(found: Timeline) -> str:
    if not found.stretches:
        return visible(f"{found.file}: it has no stretch of music that is long enough to name")
    table = format_table([_line(stretch) for stretch in found.stretches])
    return visible(found.file) + "\n  " + table.replace("\n", "\n  ")


def _line(stretch: Stretch) -> dict[str, Any]:
    from wavefolk_torch.archive.timeline import without_a_tune

    line = {"start": format_time(stretch.start), "end": format_time(stretch.end)}
    line |= dict.fromkeys(("match", "title", "family", "score", "evidence"), "")
    if stretch.id is None:
        return line | {"match": f"({without_a_tune(stretch)})"}
    return line | {
        "match": stretch.id,
        "title": stretch.title,
        "family": stretch.family,
        "score": f"{stretch.score:.2f}",
        "evidence": "weak" * stretch.weak,
    }


def _as_json(timelines: list[Timeline]) -> str:
    return json.dumps([asdict(found) for found in timelines], indent=2) + "\n"


def _file_content(timelines: list[Timeline], suffix: str) -> bytes:
    from wavefolk_torch.archive.timeline import timeline_csv

    if suffix == ".json":
        return _as_json(timelines).encode()
    return timeline_csv(timelines).encode("utf-8-sig")  # or else Excel misreads accents
