"""``wavefolk variation``: what changes in the families of a collection."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.cli.outputs import check_outputs
from wavefolk_torch.errors import SettingError, counted
from wavefolk_torch.io.text import format_csv, format_table

_USUAL_FOLDER = Path("variation")


def add_commands(commands: options.Commands) -> None:
    command = options.add_command(
        commands, variation, "count which notes the variants of all families keep, replace or drop"
    )
    command.add_argument("collection", help=options.COLLECTION)
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="for the report, its tables and its figures (variation, or none with --json or --csv)",
    )
    options.add_overwrite(command)
    options.add_where(command)
    options.add_output(command)
    options.add_catalogue(command)
    options.add_opening(command)


def variation(args: Namespace) -> int:
    from wavefolk_torch.report.variation import paths_of_changes, readable_rates, write_changes
    from wavefolk_torch.variation.changes import count_changes

    is_for_a_program = args.json or args.csv
    folder = args.output or (None if is_for_a_program else _USUAL_FOLDER)
    if folder and folder.expanduser().is_file():
        raise SettingError(f"{folder}: this is a file; give the name of a folder")
    outputs = paths_of_changes(folder) if folder else []
    check_outputs(outputs, args)
    archive, catalogue = inputs.open_for_sorting(args.collection, args)
    check_outputs(outputs, args, archive)
    if catalogue:
        archive = archive.with_melodies(catalogue.corpus())
    archive = archive.narrowed(args.where)

    corpus = archive.collection
    written = [melody for melody in corpus if melody.id not in archive.recordings]
    if heard := len(corpus) - len(written):
        warn([f"left out {counted(heard, 'recording')}, as a misheard note would count as changed"])
    changes = count_changes(corpus.part(written), progress=True)
    warn(changes.notices)
    page = write_changes(changes, folder) if folder else None
    if args.json:
        print(json.dumps(asdict(changes), indent=2))
    elif args.csv:
        print(format_csv(changes.rates), end="")
    else:
        print(format_table(readable_rates(changes)))
    if page:
        say(f"wrote {page}, with its tables and figures beside it")
    return 0
