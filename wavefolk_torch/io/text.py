"""Text for terminals and CSV files, in which a title or a label can only ever be text.

A terminal must not obey its control characters, and a spreadsheet must not run it as a formula.
"""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from statistics import median_low
from typing import Any

from wavefolk_torch.errors import SettingError

# What a spreadsheet would run, or it or R would read as missing, and what our guard makes of that.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]|'*(NA|<NA>)$|'*#[A-Za-z/0_]+[!?]?$")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?")
_TIME = re.compile(r"(?:[0-9]{1,4}(?::[0-5]?[0-9]){1,2}|[0-9]{1,9})(?:\.[0-9]+)?|\.[0-9]+")
_WIDEST = 48  # characters, beyond which an unusually long cell of a table is wrapped
_INVISIBLE = ("Cc", "Cs", "Zl", "Zp")
_REORDERING = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def visible(text: object) -> str:
    """``text`` with its control characters written out, so that a terminal does not obey them."""
    if str(text).isprintable():  # as nearly all text is
        return str(text)
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _INVISIBLE or c in _REORDERING else c
        for c in str(text)
    )


def folded(text: str) -> str:
    """The text without case and accents, for comparing."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def cell_text(value: object) -> str:
    """A value as a table shows it: a float to four places, and ``None`` as nothing."""
    if isinstance(value, float):
        return f"{value:.4f}"
    return "" if value is None else visible(value)


def interval_text(interval: Sequence[float]) -> str:
    return "{:.3f} to {:.3f}".format(*interval)


def format_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Aligned columns under a header. Columns that are empty throughout are left out."""
    from tabulate import tabulate

    columns = [
        _wrapped([visible(name), *(cell_text(row.get(name)) for row in rows)])
        for name in columns_of(rows)
        if any(row.get(name) not in (None, "") for row in rows)
    ]
    # The header goes in as a row, since tabulate would widen the columns around it.
    return tabulate(zip(*columns, strict=True), tablefmt="plain", disable_numparse=True)


def _wrapped(cells: list[str]) -> list[str]:
    """Break a long cell between its words, so that one long title does not widen every row."""
    widest = max(_WIDEST, 2 * median_low(map(len, cells)))  # paths may all be long
    wrapper = textwrap.TextWrapper(widest, break_long_words=False, break_on_hyphens=False)
    return [wrapper.fill(cell) if len(cell) > widest else cell for cell in cells]


def columns_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """The keys of all rows, in the order in which they first appear."""
    return list(dict.fromkeys(chain.from_iterable(rows)))


def format_csv(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None) -> str:
    """CSV in which text that looks like a formula has an apostrophe before it."""
    columns = columns or columns_of(rows)
    by_column = [[row.get(name) for row in rows] for name in columns]  # faster than row by row
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(map(_guard, columns))
    writer.writerows(zip(*(map(_guard, values) for values in by_column), strict=True))
    return output.getvalue()


def parse_csv(text: str) -> list[dict[str, str]]:
    """The inverse of ``format_csv``, with every value as text."""
    rows = csv.DictReader(io.StringIO(text))
    return [{name: unguard(value or "") for name, value in row.items()} for row in rows]


def _guard(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.10g}")
    return _guard_text(value) if isinstance(value, str) else value


@lru_cache(maxsize=1 << 15)  # every job of a sweep writes the same ids and families
def _guard_text(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return text
    return visible("'" + text if _FORMULA.match(text) else text)


def unguard(text: str) -> str:
    """A cell without the apostrophe that ``format_csv`` puts before a seeming formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def parse_time(text: str) -> float:
    """The seconds in a time such as 75, 1:15 or 1:02:03.5. A decimal comma serves too."""
    plain = text.strip().replace(",", ".").removesuffix("s")
    if not _TIME.fullmatch(plain):
        raise SettingError(f"{text}: expected seconds or minutes:seconds, such as 75 or 1:15")
    seconds = 0.0
    for part in plain.split(":"):
        seconds = 60 * seconds + float(part)
    return seconds


def format_time(seconds: float) -> str:
    """A time to the nearest second, as a player shows it.

    >>> format_time(75.2), format_time(3723)
    ('1:15', '1:02:03')
    """
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"
