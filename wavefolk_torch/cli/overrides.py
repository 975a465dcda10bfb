"""Paths on the command line, as they are, turned into overrides that Hydra's grammar accepts."""

import os
from collections.abc import Sequence

from hydra.core.override_parser.types import Quote, QuotedString

from wavefolk_torch.errors import SettingError

_FLAGS = {
    "--data": "data.path",
    "--labels": "data.labels",
    "--checkpoint": "checkpoint",
    "--weights": "weights",
}
_HYDRA_SYNTAX = ("'", '"', "[", "${")


def quote_paths(words: Sequence[str]) -> list[str]:
    """Replace our flags by overrides, and quote overrides whose value is plainly one path."""
    is_sweep = "-m" in words or "--multirun" in words
    paths: dict[str, list[str]] = {}
    rest, remaining = [], iter(words)
    for word in remaining:
        key, has_value, value = word.partition("=")
        if key in _FLAGS:
            if not (value := value if has_value else next(remaining, "")):
                raise SettingError(f"{key} needs a path")
            paths.setdefault(_FLAGS[key], []).append(_quoted(value))
        elif key in _FLAGS.values() and _is_one_path(value, is_sweep):
            rest.append(f"{key}={_quoted(value)}")
        else:
            rest.append(word)
    for key, values in paths.items():
        rest.append(f"{key}={values[0]}" if len(values) == 1 else f"{key}=[{','.join(values)}]")
    # Hydra wants its overrides in one run, so the flags without a value go before them.
    return sorted(rest, key=lambda word: word not in ("-m", "--multirun", "--resolve"))


def _is_one_path(value: str, is_sweep: bool) -> bool:
    if os.path.exists(os.path.expanduser(value)):
        return True
    is_syntax = (
        value.startswith(_HYDRA_SYNTAX) or "${" in value or "\\" in value or value in ("", "null")
    )
    return not is_syntax and not (is_sweep and "," in value)


def _quoted(path: str) -> str:
    return QuotedString(path.replace("${", "\\${"), Quote.single).with_quotes()
