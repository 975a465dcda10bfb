"""The ``wavefolk`` command: its arguments, and one line for any error that the user can mend."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from wavefolk_torch import __version__
from wavefolk_torch.cli.console import fail, prepare_streams, say, warnings_in_one_line
from wavefolk_torch.errors import WavefolkError

_HYDRA_COMMANDS = {
    "evaluate": "test a model on a labelled corpus, or sweep its settings",
    "train": "save a classifier for a labelled collection",
}


@warnings_in_one_line()
def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    prepare_streams()
    if "" not in sys.path:
        sys.path.append("")  # a user's own model may lie in the current folder
    try:
        if words and words[0] in _HYDRA_COMMANDS:
            _import_torch_quickly()
            return import_module("wavefolk_torch.cli.launch").launch(words[0], words[1:])
        args = _parser().parse_args(words)
        module, function = args.handler.split(".")
        return getattr(import_module(f"wavefolk_torch.cli.{module}"), function)(args)
    except WavefolkError as error:
        fail(error)
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _import_torch_quickly() -> None:
    """torch makes many lasting objects. Collecting among them is a good part of a short run."""
    if "torch" not in sys.modules:
        gc.disable()
        import_module("torch")
        gc.freeze()
        gc.enable()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="wavefolk", description="Find the tune families of melodies."
    )
    parser.add_argument("--version", action="version", version=f"wavefolk {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in _HYDRA_COMMANDS.items():
        commands.add_parser(name, help=purpose)

    def command(handler: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(handler.split(".")[1], help=purpose, description=purpose)
        added.set_defaults(handler=handler)
        return added

    predict = command("identify.predict", "rank the families that new tunes may belong to")
    predict.add_argument("checkpoint", type=Path, help="from wavefolk train")
    predict.add_argument("paths", type=Path, nargs="+", metavar="PATH", help="files or folders")
    predict.add_argument("--top", type=int, default=5, help="families and melodies to list (5)")
    output = predict.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print JSON")
    output.add_argument("--csv", action="store_true", help="print CSV, one row for each rank")

    inspect = command("identify.inspect", "draw what the method sees in a tune")
    inspect.add_argument("path", type=Path, metavar="FILE")
    inspect.add_argument("--id", help="which tune, if the file holds several")
    inspect.add_argument("--checkpoint", type=Path, help="compare with its nearest melody")
    inspect.add_argument("--against", metavar="FILE_OR_ID", help="compare with this melody instead")
    inspect.add_argument("--scale", type=int, help="for the ws boundaries")
    inspect.add_argument("--threshold", type=float, help="for the LBDM boundaries")
    inspect.add_argument("-o", "--output", type=Path, help="a .png, .pdf or .svg file (ID.png)")

    segment = command("segment.segment", "export boundaries, and score them against phrase marks")
    segment.add_argument(
        "paths", nargs="+", metavar="PATH", help="files, folders, or a corpus's name"
    )
    segment.add_argument("--scale", type=int, nargs="+", help="for ws (0 to 7)")
    segment.add_argument("--threshold", type=float, nargs="+", help="for LBDM (0.1 to 0.8)")
    segment.add_argument("--tolerance", type=float, default=0.0, help="in quarter notes (0)")
    segment.add_argument("-o", "--output", type=Path, help="a CSV file for the boundaries")

    check = command("check.check", "compare a GPU with the CPU, and time both")
    check.add_argument("paths", nargs="*", metavar="PATH", help="a corpus or its name (demo)")

    for reader in (predict, inspect, segment, check):
        reader.add_argument("--track", type=int, help="the melody's track, spine, voice or staff")
        reader.add_argument("--channel", type=int, help="the melody's MIDI channel")
        reader.add_argument(
            "--skip-unreadable", action="store_true", help="warn of bad files, and go on"
        )
        reader.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
    for loader in (predict, inspect):
        loader.add_argument(
            "--trust",
            action="append",
            default=[],
            metavar="CLASS",
            help="let the checkpoint import this model of your own",
        )

    report = command("summary.report", "build the table and the page from finished jobs")
    report.add_argument("folder", type=Path, help="of a job or a sweep")
    compare = command("summary.compare", "test whether two jobs differ in accuracy")
    compare.add_argument("folders", type=Path, nargs=2, metavar="FOLDER")
    return parser
