"""The forms in which incipits in Plaine & Easie are stored, as RISM and libraries export them.

An incipit is a few fields: ``clef``, ``keysig``, ``timesig`` and ``data``, and any others that
describe it. ``plaine_easie`` reads the music in them.
"""

import json
import re
from collections.abc import Iterator
from functools import partial

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.encodings import decode
from wavefolk_torch.io.formats.plaine_easie import read_code
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import MAX_SCORE_NOTES, Entry, Excerpt, Score, too_many_notes

SIGN = (
    r'\A\s*(?:@(?:start|clef|version) ?:|(?:\[\s*)?\{\s*"clef"|;pe2%'
    r"|(?:[$@]\S{1,12} ?){0,2}%[CGFg][-+*:][1-5][ $@])"
)

_MUSIC_FIELDS = ("clef", "keysig", "timesig", "data")
_TITLE_FIELDS = ("title", "label", "start", "end", "text")
_FIELD = re.compile(r"^[ \t]*@([A-Za-z]\w*) ?:(.*)", re.MULTILINE)
_DATA = re.compile(r"^[ \t]*@data ?:(.*(?:\n[^@\n]+)*)", re.MULTILINE)  # it may be wrapped
# The subfields of field 031 in MARC 21. In the music, $p, a $ may also change the key.
_SUBFIELD = re.compile(r"\$([a-z2])((?<=p)(?:[^$]|\$(?=[xb]\[?[A-G]|n? ))*|[^$]*)")
_SUBFIELD_NAMES = {
    "g": "clef",
    "n": "keysig",
    "o": "timesig",
    "p": "data",
    "2": "version",
    "d": "title",
    "t": "text",
    "m": "instrument",
    "e": "role",
    "r": "key_or_mode",
    "q": "notes",
}
_APOSTROPHES = str.maketrans("\u2018\u2019", "''")


def read_incipits(data: bytes) -> Iterator[Entry]:
    text = decode(data).strip()
    if _FIELD.search(text):
        incipits = _split_fields(text)
    elif re.match(r'(?:\[\s*)?\{\s*"', text):
        incipits = _split_json(text)
    else:
        incipits = [line for line in text.split("\n") if line.strip()]
    if not incipits:
        raise DataError("it holds no incipit: no line starts with @data:")
    for number, incipit in enumerate(incipits, 1):
        yield Entry(str(number), partial(read_incipit, incipit))


def read_incipit(text: str) -> Score:
    if len(text) > MAX_SCORE_NOTES:
        raise too_many_notes()
    fields = {name: value.strip() for name, value in _fields_in(text.strip()).items()}
    clef, key, metre, code = (fields.pop(name, "") for name in _MUSIC_FIELDS)
    is_version_2 = fields.pop("version", "") == "pe2"
    score = read_code(clef, key, metre, code.translate(_APOSTROPHES), is_version_2)
    score.title = next((fields[name] for name in _TITLE_FIELDS if fields.get(name)), "")
    score.record = record_of(
        ("key_or_mode" if name == "key" else name, value)
        for name, value in fields.items()
        if name not in ("title", "label", "start", "end")
    )
    score.excerpt = Excerpt(text.strip() + "\n", ".pae")
    return score


def _split_fields(text: str) -> list[str]:
    """Fields come in any order, and ``@end`` is optional, so the next incipit has to be told."""
    if len(_DATA.findall(text)) == 1:
        return [text]
    first_name = _FIELD.findall(text)[0][0]
    opening_names = {first_name} if first_name == "data" else {first_name, "start", *_MUSIC_FIELDS}
    incipits: list[list[str]] = [[]]
    names: set[str] = set()
    for line in text.split("\n"):
        if field := _FIELD.match(line):
            name = field[1]
            if "data" in names and (name in names or name in opening_names or "end" in names):
                incipits.append([])
                names = set()
            names.add(name)
        elif line.strip() == "@end":
            names.add("end")
        incipits[-1].append(line)
    return [incipit for incipit in map("\n".join, incipits) if _DATA.search(incipit)]


def _split_json(text: str) -> list[str]:
    """One object, a list of them, or one on each line."""
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        return [line for line in text.split("\n") if line.strip()] if "}\n{" in text else [text]
    return [json.dumps(item) for item in found] if isinstance(found, list) else [text]


def _fields_in(text: str) -> dict[str, str]:
    if re.match(r'\{\s*"', text):
        try:
            return {name: str(value or "") for name, value in json.loads(text).items()}
        except (ValueError, RecursionError) as error:
            raise DataError(f"not valid JSON: {error}") from None
    if fields := dict(_FIELD.findall(text)):
        return fields | {"data": "".join(_DATA.findall(text)[:1])}
    if "$p" in text:
        subfields = dict(_SUBFIELD.findall(text))
        return {name: subfields.get(code, "") for code, name in _SUBFIELD_NAMES.items()}
    # On a single line, the clef and the signatures are written as changes within the music.
    return {"data": text.removeprefix(";pe2"), "version": "pe2" * text.startswith(";pe2")}
