"""What the downloads share: their file names, zips of several, and a record as lines of text."""

import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Mapping

from wavefolk_torch.io.records import SEPARATOR, field_name

_PUNCTUATION = "_#,()' -\u2019\u200c\u200d"  # the last two shape letters in Persian and in India
_LONGEST_NAME = 160  # bytes; most systems allow 255 for a whole name
_DEVICE = re.compile(r"(?i)con|prn|aux|nul|(?:com|lpt)\d")  # Windows keeps these names for itself

_LONG_VALUE = 200  # characters


def file_name(text: str, suffix: str = "") -> str:
    """A file name that every system accepts. Letters of any script keep their marks."""
    kept = "".join(
        c if unicodedata.category(c)[0] in "LMN" or c in _PUNCTUATION else "_"
        for c in unicodedata.normalize("NFC", text[:_LONGEST_NAME])
    )
    name = kept.encode()[:_LONGEST_NAME].decode(errors="ignore").strip() or "melody"
    if _DEVICE.fullmatch(name):
        name += "_"
    return name + _safe_suffix(suffix)


def _safe_suffix(suffix: str) -> str:
    return re.sub(r"[^\w.]", "_", suffix[:20])


def to_zip(files: Iterable[tuple[str, str, bytes]]) -> bytes:
    """A zip of files, each given as name, suffix and content. Names that clash get a number."""
    output, taken = io.BytesIO(), set()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as zipped:
        for text, suffix, content in files:
            name, count = file_name(text, suffix), 1
            while name.casefold() in taken:
                count += 1
                name = f"{file_name(text)} ({count}){_safe_suffix(suffix)}"
            taken.add(name.casefold())
            zipped.writestr(name, content)
    return output.getvalue()


def record_lines(record: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """A record as names and values, which ``io.records.record_of`` joins to the same record.

    Each title has a line of its own, as has each value of a long field.
    """
    for given, text in record.items():
        name, values = field_name(given), text.split(SEPARATOR)
        is_list = name == "other_titles" or len(text) > _LONG_VALUE
        # Reading drops empty and repeated values, so a text that has those stays whole.
        reads_back = len(set(values)) == len(values) and all(v and v == v.strip() for v in values)
        yield from ((name, value) for value in (values if is_list and reads_back else [text]))
