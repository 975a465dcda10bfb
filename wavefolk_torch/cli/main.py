"""The ``wavefolk`` command: its arguments, and one line for any error that the user can mend."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from wavefolk_torch.cli import arguments, startup
from wavefolk_torch.cli.arguments.experiments import HYDRA_COMMANDS
from wavefolk_torch.cli.console import fail, prepare_streams, say, warnings_in_one_line
from wavefolk_torch.errors import WavefolkError


@warnings_in_one_line()
def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    prepare_streams()
    startup.collect_garbage_seldom()
    if "" not in sys.path:
        sys.path.append("")  # a user's own model may lie in the current folder
    try:
        if words and words[0] in HYDRA_COMMANDS:
            startup.let_idle_threads_spin_briefly()
            startup.reuse_freed_memory()
            with startup.making_lasting_objects():
                import_module("torch")
            return import_module("wavefolk_torch.cli.launch").launch(words[0], words[1:])
        startup.let_idle_threads_sleep()
        args = _parse(words)
        module, function = args.handler.split(".")
        with startup.making_lasting_objects():
            handler = getattr(import_module(f"wavefolk_torch.cli.{module}"), function)
        return handler(args)
    except WavefolkError as error:
        fail(error)
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parse(words: list[str]) -> argparse.Namespace:
    parser = arguments.parser()
    args, rest = parser.parse_known_args(words)
    # argparse stops taking a list of paths at the first option.
    if rest and ("paths" not in args or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        args.paths = [*args.paths, *rest]
    return args
