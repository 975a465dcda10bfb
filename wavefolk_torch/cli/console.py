"""Messages for people. They go to standard error, so that standard output holds only results."""

import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from wavefolk_torch.errors import SkippedWarning, UnreadableError, WavefolkWarning
from wavefolk_torch.io.text import visible

if TYPE_CHECKING:
    from wavefolk_torch.io.reading import Reading

_MAX_NOTICES = 12


def say(text: str) -> None:
    print(visible(text), file=sys.stderr)


def warn(notices: Sequence[str], rest_in: str | None = None) -> None:
    """Print the notices: all of them, or the first few if the file ``rest_in`` keeps them."""
    shown = notices[:_MAX_NOTICES] if rest_in else notices
    for notice in shown:
        say(f"warning: {notice}")
    if len(shown) < len(notices):
        say(f"warning: and {len(notices) - len(shown):,} more, listed in {rest_in}")


def fail(error: Exception | str) -> None:
    for problem in error.problems if isinstance(error, UnreadableError) else [error]:
        say(f"error: {problem}")
    if isinstance(error, UnreadableError) and error.can_be_skipped:
        say(
            "--skip-unreadable (in Hydra, data.skip_unreadable=true) leaves out what cannot be read"
        )


def prepare_streams() -> None:
    """Make standard output UTF-8 for files and pipes, and safe for any title on a terminal."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


@contextmanager
def warnings_in_one_line() -> Iterator[None]:
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, WavefolkWarning):
                warn([str(message)])
            else:
                usual(message, category, *where, **more)

        warnings.simplefilter("always", WavefolkWarning)
        warnings.simplefilter("ignore", SkippedWarning)
        warnings.showwarning = show
        yield


def report_reading(reading: "Reading", skip: bool) -> int:
    """Say what could not be read among the queries. Returns the exit status."""
    warn(reading.notices)
    if skip and reading.melodies:
        warn([f"skipped {problem}" for problem in reading.problems])
    elif reading.problems:
        fail(UnreadableError(reading.problems))
        return 1
    return 0
