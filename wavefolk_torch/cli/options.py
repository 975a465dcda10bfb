"""Options that several commands take, each with one meaning."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.text import parse_time

Commands: TypeAlias = Any  # what ``add_subparsers`` returns, whose type is private

COLLECTION = "a file, a folder, a zip, a checkpoint, or a corpus's name"
NOTES = 'such as "GABc dedB", "G A Bb C D" or "do re mi"'


def add_command(
    commands: Commands, handler: Callable[[Namespace], int], purpose: str
) -> ArgumentParser:
    """Add the command that has the name of its ``handler``, which returns the exit status."""
    command = commands.add_parser(handler.__name__, help=purpose, description=purpose)
    command.set_defaults(handler=handler)
    return command


def add_output(command: ArgumentParser) -> None:
    output = command.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print JSON")
    output.add_argument("--csv", action="store_true", help="print CSV")


def add_overwrite(command: ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace a file that exists")


def add_catalogue(command: ArgumentParser) -> None:
    command.add_argument(
        "--catalogue", action="store_true", help="use what you decided on the page"
    )
    command.add_argument("--decisions", type=Path, metavar="FILE", help="use this catalogue")


def add_from_start(command: ArgumentParser) -> None:
    command.add_argument("--from-start", action="store_true", help="the tune starts like this")


def add_recordings(command: ArgumentParser) -> None:
    command.add_argument("--recordings", action="store_true", help="take recordings as members too")


def add_strictness(command: ArgumentParser) -> None:
    command.add_argument(
        "--strictness", type=float, default=1.0, help="above 1 splits families, below lumps (1)"
    )


def add_where(command: ArgumentParser) -> None:
    command.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="only such tunes: place=Clare, date=1900..1950, metre=6/8, key=D (repeatable)",
    )


def add_opening(command: ArgumentParser, auto: str = "the CPU") -> None:
    """Add the options of a command that opens a collection. ``auto`` is for ``add_reading``."""
    command.add_argument("--labels", metavar="FILE", help="a table of id and family")
    command.add_argument("--family", metavar="COLUMN", help="in that table, or a table of tunes")
    command.add_argument("--encoding", help="of that table, such as cp1250 (detected)")
    folders = command.add_mutually_exclusive_group()
    folders.add_argument(
        "--folder-families", action="store_true", help="take subfolders for families"
    )
    folders.add_argument(
        "--ignore-folders", action="store_true", help="take them for the field folder instead"
    )
    add_reading(command, auto)
    add_trust(command)


def add_reading(command: ArgumentParser, auto: str = "the CPU") -> None:
    """Add the options of a command that reads melodies. ``auto`` says which device that is."""
    command.add_argument("--track", type=int, help="the melody's track, spine, voice or staff")
    command.add_argument("--channel", type=int, help="the melody's MIDI channel")
    command.add_argument(
        "--skip-unreadable", action="store_true", help="warn of bad files, and go on"
    )
    command.add_argument(
        "--device", default="auto", help=f"cpu, cuda, cuda:N, mps, or auto: {auto}"
    )


def add_trust(command: ArgumentParser) -> None:
    command.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="CLASS",
        help="let the checkpoint import this model or network of your own",
    )


def add_span(command: ArgumentParser) -> None:
    """Add ``--start`` and ``--end``, in seconds. The end is ``None`` unless it is given."""
    command.add_argument(
        "--start",
        type=_time,
        default=0.0,
        metavar="TIME",
        help="listen to a recording from here: seconds, or minutes:seconds",
    )
    command.add_argument("--end", type=_time, metavar="TIME", help="and up to here")


def _time(text: str) -> float:
    try:
        return parse_time(text)
    except SettingError as error:
        raise ArgumentTypeError(str(error)) from None
