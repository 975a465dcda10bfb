"""``wavefolk report`` and ``wavefolk compare``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from wavefolk_torch.cli import options


def add_commands(commands: options.Commands) -> None:
    report_command = options.add_command(
        commands, report, "build the table and the page from finished jobs"
    )
    report_command.add_argument("folder", type=Path, help="of a job or a sweep")

    compare_command = options.add_command(
        commands, compare, "test whether jobs differ in accuracy and MAP"
    )
    compare_command.add_argument(
        "folders", type=Path, nargs="+", metavar="FOLDER", help="jobs or sweeps"
    )
    compare_command.add_argument(
        "--against", metavar="MODEL", help="compare only this row, or job, with each of the others"
    )
    output = compare_command.add_mutually_exclusive_group()
    for name in ("JSON", "CSV", "LaTeX", "Markdown"):
        output.add_argument(f"--{name.lower()}", action="store_true", help=f"print {name}")


def report(args: Namespace) -> int:
    from wavefolk_torch.cli.summary import report

    return report(args)


def compare(args: Namespace) -> int:
    from wavefolk_torch.cli.comparing import compare

    return compare(args)
