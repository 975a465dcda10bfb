"""MARCXML, in which RISM and libraries export their catalogues.

Each field 031 with music is an incipit in Plaine & Easie. The other fields of its record say what
work and what manuscript it is from.
"""

import json
from collections.abc import Iterable, Iterator
from functools import partial
from xml.etree.ElementTree import Element

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.formats.plaine_easie import SUBFIELD_NAMES, read_incipit
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import Entry, Score
from wavefolk_torch.io.zips import stream_elements

# A field for an incipit, or RISM's own code as a library.
SIGN = r"""<(?:\w{1,20}:)?datafield [^>]{0,80}tag=["']031["']|>DE-633</"""

_Fields = dict[str, str]

# By tag and subfield. Of the two titles, the standardised one comes first.
_RECORD_NAMES = {
    ("240", "a"): "title",
    ("245", "a"): "title",
    ("100", "a"): "composer",
    ("260", "c"): "date",
    ("650", "a"): "genre",
    ("852", "a"): "library",
    ("852", "c"): "shelfmark",
}


def read_marc(lines: Iterable[str]) -> Iterator[Entry]:
    """One entry for each incipit, numbered by its record's id and its own, as ``1001-1.2.1``.

    A library's whole catalogue may be too large to hold, so only the incipits are kept.
    """
    count = 0
    for record in stream_elements(lines, "record"):
        id = (record.findtext("controlfield[@tag='001']") or "").strip()[:40]
        fields = [(field.get("tag"), _subfields(field)) for field in record.findall("datafield")]
        described = [
            (name, subfields[code])
            for (wanted, code), name in _RECORD_NAMES.items()
            for tag, subfields in fields
            if tag == wanted and subfields.get(code)
        ]
        for tag, incipit in fields:
            if tag == "031" and incipit.get("p"):
                count += 1
                place = ".".join(incipit[code][:8] for code in "abc" if incipit.get(code))
                number = "-".join(filter(None, [id or str(count), place]))
                yield Entry(number, partial(_read_incipit, incipit, [*described, ("record", id)]))
    if not count:
        raise DataError("it holds no incipit: no record has a field 031 with music")


def _subfields(field: Element) -> _Fields:
    """The subfields by their codes. Of those that come again, the first counts."""
    return {inner.get("code", ""): (inner.text or "").strip() for inner in reversed(field)}


def _read_incipit(subfields: _Fields, described: list[tuple[str, str]]) -> Score:
    if subfields.get("2") == "da":
        raise DataError("the incipit is in DARMS, and only Plaine & Easie is read")
    fields = {name: subfields[code] for code, name in SUBFIELD_NAMES.items() if subfields.get(code)}
    # The incipit's own heading is that of a movement, such as Allegro.
    heading = fields.pop("title", "")
    title, *others = [value for name, value in described if name == "title"] or [heading]
    record = record_of(
        [
            *(("other_titles", other) for other in others if other != title),
            *((name, value) for name, value in described if name != "title"),
            ("movement", heading),
        ]
    )
    return read_incipit(json.dumps(fields | record | {"title": title}, ensure_ascii=False))
