"""Messages for people. They go to standard error, so that standard output holds only results."""

import sys
from collections.abc import Sequence

from wavefolk_torch.errors import UnreadableError
from wavefolk_torch.io.text import visible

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
