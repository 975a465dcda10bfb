"""Choosing tunes by their records, with conditions such as ``place=Clare``. It needs no torch."""

import math
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, partial

from wavefolk_torch.errors import SettingError, WavefolkWarning, counted
from wavefolk_torch.io.records import (
    SEPARATOR,
    field_name,
    has_decimal_comma,
    plain_number,
    years_of,
)
from wavefolk_torch.io.score import MODES
from wavefolk_torch.io.text import folded
from wavefolk_torch.melody import Melody

Where = str | Iterable[str] | Mapping[str, object]
_Test = Callable[[str], bool]  # of one value
_Range = tuple[float, float]

# The fields that every melody has beside its record, and the attribute that holds each.
_ATTRIBUTES = {name: name for name in ("metre", "key", "family", "title", "id")} | {
    "file": "source"
}
_OTHER_NAMES = {"meter": "metre", "year": "date", "date": "year"}  # if there is no such field
_DATE_FIELD = re.compile(r"(?:^|_)(?:date|dated|dating|datum|year|century|jaar|jahr)(?:_|$)")
_CONDITION = re.compile(r"([^=!<>]+)(==|!=|<=|>=|=|<|>)(.*)", re.DOTALL)
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_KEY = re.compile(r"(?:([a-g])\s*(#|b|sharp|flat)?)?\s*([a-z]*)")
_METRE_SIGNS = {"c": "4/4", "c|": "2/2"}
_EXAMPLES = "such as place=Clare or date=1900..1950"


@dataclass(frozen=True)
class Field:
    """Something that tunes can be chosen by.

    Attributes:
        count: The melodies that have a value for it.
        values: The commonest values, each with its number of melodies.
        years: The first and the last, if the field holds dates.
    """

    name: str
    count: int
    values: list[tuple[str, int]]
    years: tuple[int, int] | None = None


def fields_of(melodies: Iterable[Melody], top: int = 20) -> list[Field]:
    """The fields of their records, the most used first, and then metre, key and family."""
    melodies = list(melodies)
    fields = []
    for name in dict.fromkeys([*_record_fields(melodies), "metre", "key", "family"]):
        texts = Counter(text for melody in melodies if (text := _field_text(melody, name)))
        values: Counter[str] = Counter()
        for text, count in texts.items():
            values.update(dict.fromkeys(_values_in(text, name), count))
        periods = [years_of(value) for value in values] if _DATE_FIELD.search(name) else []
        years = [year for period in periods if period for year in period]
        if texts:
            first_and_last = (min(years), max(years)) if years else None
            fields.append(Field(name, texts.total(), values.most_common(top), first_and_last))
    return fields


def narrow(melodies: Iterable[Melody], where: Where) -> list[Melody]:
    """The melodies that meet the conditions, in their order.

    Args:
        where: Conditions such as ``place=Clare``, ``date=1900..1950``, ``metre!=6/8`` or
            ``key=D``, or a mapping from fields to values. Several ``=`` on one field are
            alternatives, and all other conditions must hold together.

    Raises:
        SettingError: If a condition is malformed, or names a field that no melody has.

    Examples:
        >>> from wavefolk_torch import parse_notes
        >>> reel = parse_notes("GABc dedB", id="reel").replace(record={"place": "Co. Clare"})
        >>> [len(narrow([reel], where)) for where in ("place=clare", {"place": "Kerry"})]
        [1, 0]
    """
    kept = list(melodies)
    conditions = conditions_of(where)
    fields = [*_record_fields(kept), *_ATTRIBUTES] if conditions else []
    alternatives: dict[str, list[_Test]] = defaultdict(list)
    required: list[tuple[str, list[_Test]]] = []
    for condition in conditions:
        try:
            name, operator, wanted = _parse(condition, fields)
            is_numeric = operator != "==" and _is_about_numbers(name, operator, wanted)
            make_test = partial(_numeric_test, kept) if is_numeric else _test_of
            test = make_test(name, operator, wanted)
        except SettingError as error:
            raise SettingError(f"where {condition}: {error}") from None
        if operator in ("=", "=="):
            alternatives[name].append(test)
        else:
            required.append((name, [test]))
    for name, tests in [*alternatives.items(), *required]:
        kept = [melody for melody in kept if any(test(_field_text(melody, name)) for test in tests)]
    return kept


def conditions_of(where: Where | None) -> tuple[str, ...]:
    """Return each condition as text, in whichever way they were given."""
    if isinstance(where, Mapping):
        return tuple(
            f"{name}={'' if value is None else value}"
            for name, values in where.items()
            for value in (values if isinstance(values, list | tuple | set) else [values])
        )
    return (where,) if isinstance(where, str) else tuple(map(str, where or ()))


def field_in(condition: str) -> str:
    """The name of the field that a condition is about."""
    return field_name(re.split("[=!<>]", condition)[0])


def with_family_renamed(condition: str, rename: Callable[[str], str]) -> str:
    """Give a condition on the family another name in place of its own. Any other stays as it is."""
    if field_in(condition) != "family" or not (found := _CONDITION.fullmatch(condition)):
        return condition
    name, operator, wanted = found.groups()
    return f"{name}{operator}{rename(wanted.strip())}"


def _record_fields(melodies: Sequence[Melody]) -> list[str]:
    counts = Counter(name for melody in melodies for name in melody.record)
    return [name for name, _ in counts.most_common()]


def _field_text(melody: Melody, name: str) -> str:
    """Return what a melody holds in a field, or "".

    If a table has a column such as ``key`` too, the melody has both values.
    """
    recorded = melody.record.get(name, "")
    own = getattr(melody, _ATTRIBUTES[name]) if name in _ATTRIBUTES else None
    if own and recorded and own != recorded:
        return f"{own}{SEPARATOR}{recorded}"
    return own or recorded


def _values_in(text: str, name: str) -> list[str]:
    """Split the text of a field that may hold several values."""
    return [text] if name in ("family", "id", "file") else text.split(SEPARATOR)


def _parse(condition: str, fields: list[str]) -> tuple[str, str, str]:
    """Split a condition into one of the ``fields``, its operator, and the value that is wanted."""
    if not (found := _CONDITION.fullmatch(condition)):
        raise SettingError(f"expected a field and a value, {_EXAMPLES}")
    given_name, operator, wanted = found.groups()
    by_spelling = {field_name(name): name for name in reversed(fields)}
    asked = field_name(given_name)
    if name := by_spelling.get(asked) or by_spelling.get(_OTHER_NAMES.get(asked, "")):
        return name, operator, wanted.strip()
    guess = "".join(f" Did you mean {one}?" for one in get_close_matches(asked, by_spelling, 1))
    listed = ", ".join(sorted(set(fields)))
    raise SettingError(f"no tune has a field {given_name.strip()}.{guess} The fields are {listed}")


def _test_of(name: str, operator: str, wanted: str) -> _Test:
    """Make a test of a field's whole text, which is empty for a melody that lacks the field."""
    if operator in ("<", "<=", ">", ">="):
        fits = _overlaps(name, _open_range(name, operator, wanted))
    elif operator == "==":
        fits = _equals(wanted)
    else:
        fits = _agrees_with(name, wanted)

    is_negated = operator == "!="

    @cache  # many melodies share a value
    def test(text: str) -> bool:
        if not (wanted and text):  # ``place=`` asks for the melodies that have no place
            return (wanted == text) != is_negated
        values = [*_values_in(text, name), text] if operator == "==" else _values_in(text, name)
        return any(map(fits, values)) != is_negated

    return test


def _agrees_with(name: str, wanted: str) -> _Test:
    """Make the test for ``=``, whose meaning depends on the kind of field."""
    if bounds := _closed_range(name, wanted):
        return _overlaps(name, bounds)
    if name == "key" and (key := _key_of(wanted)):
        return lambda value: _is_in_key(value, key)
    if name == "metre" and "*" not in wanted:
        return lambda value: _metre_of(value) == _metre_of(wanted)
    if name in ("family", "id"):  # "Reel 1" is another family than "Reel"
        whole = re.compile(".*".join(map(re.escape, folded(wanted).split("*"))))
        return lambda value: bool(whole.fullmatch(folded(value)))
    holds_words = _holds_words(wanted)
    if not _NUMBER.fullmatch(wanted):
        return holds_words
    # 96 is one of the words of 96.5, and yet another number.
    return lambda value: (
        float(value) == float(wanted) if _NUMBER.fullmatch(value) else holds_words(value)
    )


def _equals(wanted: str) -> _Test:
    def plain(text: str) -> str:
        return " ".join(unicodedata.normalize("NFC", text).split())

    return lambda value: plain(value) == plain(wanted)


def _holds_words(wanted: str) -> _Test:
    """Make a test for whole words: Clare is in "Co. Clare, Ireland", but not in "Clarecastle"."""
    pieces = [_words(piece) for piece in wanted.split("*")]
    if pieces == [""]:  # nothing but punctuation
        return _equals(wanted)
    inside = re.sub(r"(\.\*)+", ".*", ".*".join(map(re.escape, pieces)))
    # Chinese, Japanese and Thai put no spaces between words.
    is_spaced = not re.search("[\u0e00-\u0eff\u3040-\u9fff]", inside)
    pattern = re.compile(rf"(?<!\w){inside}(?!\w)" if is_spaced else inside)
    return lambda value: bool(pattern.search(_words(value)))


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", folded(text)))


# Years and other numbers.


def _is_about_numbers(name: str, operator: str, wanted: str) -> bool:
    ends = [plain_number(end) for end in wanted.split("..") if end.strip()]
    are_numbers = bool(ends) and all(map(_NUMBER.fullmatch, ends))
    return operator[0] in "<>" or (are_numbers and name not in ("family", "id", "file"))


def _numeric_test(melodies: Sequence[Melody], name: str, operator: str, wanted: str) -> _Test:
    """Make a test that reads numbers as people write them, and drops or misreads none silently."""
    texts = Counter(text for melody in melodies if (text := _field_text(melody, name)))

    def plain_values(text: str, prefer_comma: bool = False) -> list[str]:
        return [plain_number(value, prefer_comma) for value in _values_in(text, name)]

    def fitting(prefer_comma: bool) -> set[str]:
        plain_wanted = "..".join(plain_number(end, prefer_comma) for end in wanted.split(".."))
        test = _test_of(name, operator, plain_wanted)
        return {t for t in ["", *texts] if test(SEPARATOR.join(plain_values(t, prefer_comma)))}

    # 1,250 and 1.250 are read as in English, unless another value shows that they may not be.
    fit = fitting(prefer_comma=False)
    written = [*(value for text in texts for value in _values_in(text, name)), *wanted.split("..")]
    example = next(filter(has_decimal_comma, written), None)
    if example and (unclear := sorted(fit ^ fitting(prefer_comma=True))):
        raise SettingError(
            f"it is unclear whether {unclear[0]} fits: beside {example}, a comma or a point may "
            "mark decimals or thousands. Write thousands without a mark, as in 1250"
        )
    if operator[0] in "<>" or (".." in wanted and operator != "!="):  # != keeps such tunes
        unread = [t for t in texts if not any(_range_of(name, one) for one in plain_values(t))]
        if unread:
            count = counted(sum(texts[text] for text in unread), "tune")
            message = f"left out {count} whose {name} is no year or number, such as {unread[0]}"
            warnings.warn(message, WavefolkWarning, stacklevel=3)
    return fit.__contains__


def _range_of(name: str, text: str) -> _Range | None:
    """Read a date as its first and last year, or a number as both ends of a range."""
    is_number = _NUMBER.fullmatch(text)
    if name == "century" and is_number and float(text) < 100:
        return years_of(f"{text}th century")
    years = years_of(text) if _DATE_FIELD.search(name) or not is_number else None
    return years or ((float(text), float(text)) if is_number else None)


def _required_range(name: str, text: str) -> _Range:
    if not (bounds := _range_of(name, text)):
        raise SettingError(f"expected a year or a number, and got {text or 'nothing'}")
    return bounds


def _closed_range(name: str, wanted: str) -> _Range | None:
    """Read the value of ``=`` as a range, unless it is better compared as text, as a day is."""
    low, dots, high = (part.strip() for part in wanted.partition(".."))
    is_date = bool(_DATE_FIELD.search(name))
    if dots and (is_date or all(_NUMBER.fullmatch(end) for end in (low, high) if end)):
        first = _required_range(name, low)[0] if low else -math.inf
        last = _required_range(name, high)[1] if high else math.inf
    elif ends := re.fullmatch(r"([0-9]{4})\s*[-\u2013]\s*([0-9]{4})", wanted if is_date else ""):
        first, last = map(int, ends.groups())
    else:
        bounds = _range_of(name, wanted) if is_date else None
        return bounds if bounds and (bounds[0] < bounds[1] or wanted.isdecimal()) else None
    if first > last:
        raise SettingError("the range ends before it begins")
    return first, last


def _open_range(name: str, operator: str, wanted: str) -> _Range:
    first, last = _required_range(name, wanted)
    return {
        "<": (-math.inf, math.nextafter(first, -math.inf)),
        "<=": (-math.inf, last),
        ">": (math.nextafter(last, math.inf), math.inf),
        ">=": (first, math.inf),
    }[operator]


def _overlaps(name: str, wanted: _Range) -> _Test:
    """Make a test for a range. A vague date passes if any of its years lies in it."""

    def fits(value: str) -> bool:
        bounds = _range_of(name, value)
        return bounds is not None and bounds[0] <= wanted[1] and wanted[0] <= bounds[1]

    return fits


# Metres and keys.


def _metre_of(text: str) -> str:
    text = text.replace(" ", "").lower()
    return _METRE_SIGNS.get(text, text)


def _key_of(text: str) -> tuple[str, str] | None:
    """The tonic and the mode of ``F#m``, ``Bb major``, ``D`` or ``dorian``. One may be empty."""
    text = text.lower().replace("♯", "#").replace("♭", "b").replace("-", " ").strip()
    if mode := _mode_of(text):
        return "", mode
    if not (found := _KEY.fullmatch(text)) or not found[1]:
        return None
    letter, sign, rest = found.groups("")
    accidental = {"sharp": "#", "flat": "b"}.get(sign, sign)
    mode = "minor" if rest == "m" else _mode_of(rest)
    return (letter + accidental, mode) if mode or not rest else None


def _mode_of(text: str) -> str:
    mode = next((mode for mode in MODES if len(text) >= 3 and mode.startswith(text)), "")
    return {"ionian": "major", "aeolian": "minor"}.get(mode, mode)


def _is_in_key(value: str, wanted: tuple[str, str]) -> bool:
    if not (key := _key_of(value)):
        return False
    (tonic, mode), (wanted_tonic, wanted_mode) = key, wanted
    return wanted_tonic in ("", tonic) and wanted_mode in ("", mode or "major")
