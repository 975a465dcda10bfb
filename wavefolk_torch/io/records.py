"""A tune's record: what its file or table says of it beside the notes, such as place and singer.

Values stay text. A date or a number is read as one only when someone narrows by it.
"""

import re
import unicodedata
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

SEPARATOR = "; "  # between several values of one field

_LONGEST = 2000  # characters of one value

# A spreadsheet's date that has lost its format is a count of days. A lower number is a year.
_DAY_ZERO, _SERIAL_DAYS = datetime(1899, 12, 30), range(2200, 73_000)

# Dates as people write them in a catalogue, in several languages.
_ROMAN = ("v", "vi", "vii", "viii", "ix", "x", "xi", "xii", "xiii", "xiv", "xv", "xvi", "xvii")
_CENTURY_OF = {numeral: n for n, numeral in enumerate((*_ROMAN, "xviii", "xix", "xx", "xxi"), 5)}
_ORDINAL = r"(?:st|nd|rd|th|[eè]me|ste|de|e|\.|º)?"
_NUMBER = rf"\b([0-9]{{1,2}}|[xvi]{{1,5}}){_ORDINAL}"
_TO = r"\s*(?:[-\u2013\u2014/]|\.\.|to|or|and|tot|bis)\s*"
_CENTURIES = (
    re.compile(
        rf"{_NUMBER}(?:{_TO}(?:early |mid |late )?{_NUMBER})?[\s-]*"
        r"(?:centur|cent\b|c\b|eeuw|jahrh|jh|si[eè]cle|secolo|siglo)"
    ),
    re.compile(rf"\b(?:s|saec|sec|siglo)\b\.?\s*{_NUMBER}(?:{_TO}{_NUMBER})?(?![0-9a-z])"),
)
_COMPACT_DAY = re.compile(r"\b([12][0-9]{3})(?:0[0-9]|1[0-2])[0-3][0-9](?![0-9])")  # 19670312
_DECADE = re.compile(r"(?<![0-9])([12][0-9]{2})(?:0['\u2019]?s\b|0er|[-?xu_](?![0-9a-z]))")
_HUNDRED = re.compile(r"(?<![0-9./-])([12][0-9])(?:[-?xu_]{2}|00['\u2019]?s\b)")
_SHORT_RANGE = re.compile(
    rf"(?<![0-9])([12][0-9]{{3}}){_TO}([0-9]{{1,2}})(?![0-9]|[-/.][0-9/]|[a-z])"
)
_YEAR = re.compile(r"(?<![0-9])(?:1[0-9]{3}|20[0-9]{2})(?![0-9])")
_EARLY_YEAR = re.compile(r"(?<![0-9])[5-9][0-9]{2}(?![0-9])")
_BEFORE = re.compile(r"(?:before|pre|ante|voor|vor|avant)\b|<")
_AFTER = re.compile(r"(?:after|post|na|nach|apr[eè]s)\b|>")


class Years(NamedTuple):
    """A span of years, with both ends included."""

    first: int
    last: int


@lru_cache(maxsize=1024)  # a table asks for every cell
def field_name(text: str) -> str:
    """The key in a record, such as ``date_of_recording`` for ``Date of Recording``."""
    lowered = unicodedata.normalize("NFC", text).lower()
    return re.sub(r"[\s_\-./\\:;,=<>!?()\[\]{}\"'*#]+", "_", lowered).strip("_")


def record_of(fields: Iterable[tuple[str, str]]) -> dict[str, str]:
    """A record from names and values. Empty values go, and those of one name are joined."""
    values: dict[str, list[str]] = {}
    for name, text in fields:
        name, value = field_name(name), " ".join(text.split())[:_LONGEST]
        if name and value and value not in values.setdefault(name, []):
            values[name].append(value)
    return {name: SEPARATOR.join(several) for name, several in values.items()}


@lru_cache(maxsize=1 << 16)
def years_of(date: str) -> Years | None:
    """The earliest and the latest year that a date names, or ``None`` if it names none.

    Examples:
        >>> [tuple(years_of(date)) for date in ("12 March 1967", "c. 1920-25", "18th century")]
        [(1967, 1967), (1920, 1925), (1700, 1799)]
    """
    if re.fullmatch(r"[0-9]{4,5}(\.[0-9]+)?", date) and int(float(date)) in _SERIAL_DAYS:
        year = (_DAY_ZERO + timedelta(float(date))).year
        return Years(year, year)
    text = _COMPACT_DAY.sub(r"\1", date.casefold().strip())
    years = [int(year) for year in _YEAR.findall(text)]
    for decade in _DECADE.findall(text):
        years += [10 * int(decade), 10 * int(decade) + 9]
    for hundred in _HUNDRED.findall(text):
        if hundred != "20" or "2000" not in text:  # the 2000s are a decade
            years += [100 * int(hundred), 100 * int(hundred) + 99]
    for first, ending in _SHORT_RANGE.findall(text):
        is_month = len(ending) == 2 and int(ending) <= 12
        if not is_month:
            years.append(max(int(first), int(first[: -len(ending)] + ending)))
    years = years or _years_of_centuries(text) or [int(one) for one in _EARLY_YEAR.findall(text)]
    if not years:
        return None
    shift = -1 if _BEFORE.match(text) else 1 if _AFTER.match(text) else 0
    return Years(min(years) + shift, max(years) + shift)


def _years_of_centuries(text: str) -> list[int]:
    """The first and last year of each century in a text. In catalogues the 18th is 1700 to 1799."""
    numerals = [one for sign in _CENTURIES for pair in sign.findall(text) for one in pair]
    centuries = [int(one) if one.isdecimal() else _CENTURY_OF.get(one) for one in numerals]
    return [year for n in centuries if n and n <= 21 for year in (100 * n - 100, 100 * n - 1)]


def plain_number(text: str, prefer_comma: bool = False) -> str:
    """Rewrite a number such as ``1 250`` or ``96,5`` as ``1250`` or ``96.5``. Other text stays.

    ``1,250`` and ``1.250`` have two readings. ``prefer_comma`` takes that with a decimal comma.
    """
    first, second = ",." if prefer_comma else ".,"
    return _with_decimal_mark(text, first) or _with_decimal_mark(text, second) or text


def has_decimal_comma(text: str) -> bool:
    """Whether it is a number like ``96,5``, which has no reading with a decimal point."""
    return not _with_decimal_mark(text, ".") and bool(_with_decimal_mark(text, ","))


def _with_decimal_mark(text: str, mark: str) -> str | None:
    """The plain form, if it is a number with this mark. The other one may part the thousands."""
    between_thousands = r"[\s'\u2019" + (",]" if mark == "." else ".]")
    whole = rf"[1-9][0-9]{{0,2}}(?:{between_thousands}[0-9]{{3}})+|[0-9]+"
    if not (found := re.fullmatch(rf"(-?(?:{whole}))(?:[{mark}]([0-9]+))?", text.strip())):
        return None
    return re.sub(between_thousands, "", found[1]) + (f".{found[2]}" if found[2] else "")
