"""ABC's macros (m:) and redefined symbols (U:), which stand for other text among the notes.

A static macro, such as ``m: ~G3 = G{A}G{F}G``, is replaced as it is. In a transposing one, such as
``m: ~n2 = o/n/m/n/``, the ``n`` is any note, and the other letters lie so many steps from it.
"""

import re
from collections.abc import Callable
from functools import lru_cache

from wavefolk_torch.io.formats.abc.fields import ACCIDENTAL
from wavefolk_torch.io.formats.notation import letter_of, step_of

_MAX_MACROS = 100
_LONGEST_MACRO = 200  # characters

_DEFINITION = re.compile(r"(\S{1,31}?)\s*=\s*(.*)")
# Text, decorations and fields are no music.
_TEXT = r'"[^"]*"|![^!|\s][^!|]{0,40}!|\[[A-Za-z]:[^\[\]]*\]|%.*'
_NOTE = re.compile(f"({ACCIDENTAL})?([A-Ga-g])([,']*)")
_RELATIVE_NOTE = re.compile(rf"{_TEXT}|(?P<sign>{ACCIDENTAL})?(?P<letter>[h-w])(?P<octaves>[,']*)")


class Macros:
    """The macros of one tune. ``count`` is told how many notes each expands to."""

    def __init__(self, count: Callable[[int], None]) -> None:
        self._count = count
        self._texts: dict[str, str] = {}  # by target
        self._targets: list[str] = []  # in the order of the pattern's groups
        self._pattern: re.Pattern[str] | None = None

    def define(self, value: str) -> str | None:
        """Take an m: or a U: field. Returns what is wrong with it, if it cannot be taken."""
        found = _DEFINITION.fullmatch(value)
        if not found:
            return "is not understood"
        if len(found[2]) > _LONGEST_MACRO:
            return f"is longer than the limit of {_LONGEST_MACRO} characters, and was ignored"
        if len(self._texts) >= _MAX_MACROS:
            return f"is beyond the limit of {_MAX_MACROS} macros, and was ignored"
        self._texts[found[1]], self._pattern = found[2], None
        return None

    def expand(self, line: str) -> str:
        """A line of music with each target replaced, once."""
        if not self._texts:
            return line
        if self._pattern is None:
            # The longest fits first, and of two that are as long, the static one.
            self._targets = sorted(self._texts, key=lambda one: (-len(one), _is_transposing(one)))
            groups = (f"({_pattern_of(target)})" for target in self._targets)
            self._pattern = re.compile("|".join([_TEXT, *groups]))
        return self._pattern.sub(self._expansion, line)

    def _expansion(self, found: re.Match[str]) -> str:
        if found.lastindex is None:
            return found[0]
        target = self._targets[found.lastindex - 1]
        text = self._texts[target]
        self._count(_weight_of(text))
        if not _is_transposing(target):
            return text
        accidental, letter, octaves = _NOTE.findall(found[0], target.index("n"))[0]
        step = step_of(letter.upper(), 4 + letter.islower()) + _steps_in(octaves)
        return _RELATIVE_NOTE.sub(lambda note: _note_near(step, accidental, note), text)


@lru_cache(maxsize=_MAX_MACROS)
def _weight_of(text: str) -> int:
    """The notes in a macro's text. Other text takes time to read too, so ten signs count as one."""
    return max(len(re.findall("[A-Ga-z]", re.sub(_TEXT, "", text))), len(text) // 10)


def _is_transposing(target: str) -> bool:
    return "n" in target and len(target) > 1


def _pattern_of(target: str) -> str:
    """The pattern for a target. One that ends with a note fits no longer or higher note."""
    pattern = re.escape(target)
    if _is_transposing(target):
        pattern = pattern.replace("n", f"(?:{ACCIDENTAL})?[A-Ga-g][,']*", 1)
    return pattern + ("(?![0-9/,'])" if re.search("[A-Ga-gn][,'0-9/]*$", target[1:]) else "")


def _steps_in(octaves: str) -> int:
    return 7 * (octaves.count("'") - octaves.count(","))


def _note_near(step: int, accidental: str, found: re.Match[str]) -> str:
    """The note that a letter of a transposing macro stands for.

    ``n`` is at ``step``, and keeps its ``accidental`` unless the macro gives it another.
    """
    if not found["letter"]:
        return found[0]
    step += ord(found["letter"]) - ord("n") + _steps_in(found["octaves"])
    sign = found["sign"] or (accidental if found["letter"] == "n" else "")
    return sign + letter_of(step) + "," * (4 - step // 7) + "'" * (step // 7 - 4)
