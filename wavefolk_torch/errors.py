"""The exceptions that wavefolk raises for bad input. Each message names its subject and cause."""

import math
from collections.abc import Collection, Sequence

__all__ = [
    "CatalogueError",
    "CheckpointError",
    "ConflictError",
    "DataError",
    "NameTakenError",
    "SettingError",
    "UnreadableError",
    "WavefolkError",
]


class WavefolkError(Exception):
    """The root of every error that the user can mend."""


class SettingError(WavefolkError, ValueError):
    """A setting has a value that cannot be used."""


class DataError(WavefolkError, ValueError):
    """A melody, a file or a label table cannot be used."""


class UnreadableError(DataError):
    """Files or tunes could not be read. ``problems`` holds one message for each."""

    def __init__(self, problems: Sequence[str], can_be_skipped: bool = False) -> None:
        self.problems, self.can_be_skipped = tuple(problems), can_be_skipped
        super().__init__(self.problems)

    def __str__(self) -> str:
        heading = [f"{len(self.problems)} inputs cannot be read:"] * (len(self.problems) > 1)
        hint = ["skip_unreadable=True leaves out what cannot be read"] * self.can_be_skipped
        return "\n  ".join([*heading, *self.problems, *hint])


class TooLongError(DataError):
    """Two melodies are too long to be traced note against note."""


class CheckpointError(WavefolkError):
    """A checkpoint is damaged, foreign or too new."""


class CatalogueError(WavefolkError):
    """A catalogue of decisions is damaged, foreign, too new, or cannot be written."""


class ConflictError(WavefolkError):
    """A decision rests on facts that another has changed since. Nothing was stored."""


class NameTakenError(ConflictError):
    """Another family is called ``taken``. Repeat the decision with ``merge=True`` to join it."""

    def __init__(self, message: str, taken: str = "") -> None:
        super().__init__(message)
        self.taken = taken


class WavefolkWarning(UserWarning):
    """A result may mislead. The commands print these as one line."""


class SkippedWarning(WavefolkWarning):
    """Inputs that cannot be read were left out. The commands list these themselves, one a line."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SettingError(f"{name}={value}: expected one of {', '.join(choices)}")


def check_integer(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise SettingError(f"{name}={value}: expected a whole number from {low} to {high}")
    check_number(name, value.__index__(), low, high)


def check_number(name: str, value: object, low: float, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise SettingError(f"{name}={value}: expected a number {span}")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise SettingError(f"{name}={value}: expected true or false")


def first_line(error: BaseException) -> str:
    """The gist of another library's exception, short enough for one line of ours."""
    text = getattr(error, "strerror", None) or str(error).strip()
    return text.splitlines()[0][:200] if text else type(error).__name__


def missing_extra(purpose: str, extra: str) -> DataError:
    return DataError(
        f'{purpose} needs an extra: run pip install ".[{extra}]" in the wavefolk source folder'
    )


def counted(count: int, noun: str) -> str:
    """Such as ``1 decision`` or ``1,200 decisions``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(names: Sequence[str], shown: int = 5) -> str:
    """A few of many names, for a message."""
    rest = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + rest
