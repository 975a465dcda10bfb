"""The ``wavefolk`` command: it picks a handler, and gives one line for an error that can be mended.

Each group of commands has a file with its arguments. Those files import NumPy and torch only
inside their functions, so that ``--help`` is quick, and a command loads no more than it needs.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from wavefolk_torch import __version__
from wavefolk_torch.cli import (
    align,
    identify,
    results,
    search,
    segment,
    serve,
    sorting,
    sound,
    startup,
    timeline,
    variation,
)
from wavefolk_torch.cli.console import fail, prepare_streams, say, warnings_in_one_line
from wavefolk_torch.cli.signals import Ended
from wavefolk_torch.errors import WavefolkError

_GROUPS = (search, sorting, align, variation, serve, timeline, sound, identify, results, segment)
_HYDRA_COMMANDS = {  # whose arguments Hydra reads
    "evaluate": "test a model on a labelled corpus, or sweep its settings",
    "train": "save a collection and its model as a checkpoint",
}
_WITHOUT_TORCH = {"report", "compare", "synthesise"}
_WITHOUT_REPORT = {"report=false", "report=False", "-h", "--help", "--cfg"}


@warnings_in_one_line()
def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    prepare_streams()
    startup.collect_garbage_seldom()
    if words[:1] != ["serve"]:
        startup.expect_no_later_jobs()
    if "" not in sys.path:
        sys.path.append("")  # a user's own model may lie in the current folder
    try:
        startup.end_in_order_on_signals()
        if words and words[0] in _HYDRA_COMMANDS:
            return _launch(words[0], words[1:])
        if words[:1] == ["check"]:  # it times the CPU as an experiment would use it
            startup.let_idle_threads_spin_briefly()
        else:
            startup.let_idle_threads_sleep()
        args = _parse(words)
        if words[0] not in _WITHOUT_TORCH:
            startup.load_torch()
        return args.handler(args)
    except WavefolkError as error:
        fail(error)
        return 1
    except KeyboardInterrupt as interruption:
        with suppress(OSError):  # the terminal may have been closed
            say("interrupted")
        return interruption.status if isinstance(interruption, Ended) else 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _launch(command: str, words: list[str]) -> int:
    """Run a command under Hydra. Meanwhile two painters get ready to draw its report.

    They start in turn, since with two cores, two at once would slow the loading of torch.
    """
    startup.let_idle_threads_spin_briefly()
    has_report = command == "evaluate" and _WITHOUT_REPORT.isdisjoint(words)
    if has_report:
        startup.start_painters(1)  # the first, while torch loads
    startup.load_torch()
    if has_report:
        startup.start_painters(1)  # the second, while the rest loads and the job runs
    return import_module("wavefolk_torch.cli.launch").launch(command, words)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("wavefolk", description="Find the tune families of melodies.")
    parser.add_argument("--version", action="version", version=f"wavefolk {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in _HYDRA_COMMANDS.items():
        commands.add_parser(name, help=purpose)
    for group in _GROUPS:
        group.add_commands(commands)
    args, rest = parser.parse_known_args(words)
    # argparse stops taking a list of paths at the first option.
    if rest and ("paths" not in args or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        args.paths = [*args.paths, *rest]
    return args
