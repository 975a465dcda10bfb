"""Zip files, and the XML that scores and workbooks keep in them.

Both can expand far beyond their size on disk, so both are read within limits.
"""

import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import dropwhile
from pathlib import Path
from xml.etree import ElementTree

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.files import MAX_FILE_BYTES, decode_names, decode_text, read_bytes, too_large

ZIP_MARK = b"PK\x03\x04"
_UTF8_FLAG = 0x800
_CONTAINER = "META-INF/container.xml"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    KeyError,
    EOFError,
    RuntimeError,
    ValueError,
    OSError,
)


@contextmanager
def _as_data_error() -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"not a valid zip file: {first_line(error)}") from None


def open_zip(source: bytes | Path) -> zipfile.ZipFile:
    with _as_data_error():
        return zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source)


def read_member(
    zipped: zipfile.ZipFile, member: str | zipfile.ZipInfo, size: int | None = None
) -> bytes:
    """The bytes of a member, or the first ``size`` of them."""
    with _as_data_error():
        entry = zipped.getinfo(member) if isinstance(member, str) else member
        if size is None and entry.file_size > MAX_FILE_BYTES:
            raise too_large("what it expands to")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise DataError("the zip file is not compressed with deflate")  # others expand at once
        with zipped.open(entry) as file:
            return file.read(size or MAX_FILE_BYTES)


def members_of(zipped: zipfile.ZipFile) -> list[tuple[list[str], zipfile.ZipInfo]]:
    """Each file's folders and name, in order. Old programs do not say how these are encoded."""
    entries = zipped.infolist()
    names = {entry: _stated_name(entry) for entry in entries}
    unstated = [entry for entry in entries if names[entry] is None]
    raw = [entry.orig_filename.encode("cp437", "replace") for entry in unstated]
    names |= zip(unstated, decode_names(raw), strict=True)
    paths = ((str(name).replace("\\", "/"), entry) for entry, name in names.items())
    return [
        (steps, entry)
        for path, entry in sorted(paths, key=lambda pair: pair[0])
        if not path.endswith("/")
        and (steps := [step for step in path.split("/") if step.strip(".")])
    ]


def _stated_name(entry: zipfile.ZipInfo) -> str | None:
    """The member's name, if the zip gives it in Unicode or it is plain ASCII."""
    if entry.flag_bits & _UTF8_FLAG or entry.orig_filename.isascii():
        return entry.filename
    extra = entry.extra
    while len(extra) >= 4:
        end = 4 + int.from_bytes(extra[2:4], "little")
        if extra.startswith(b"up") and end > 9:  # Info-ZIP's field, after a version and a checksum
            return extra[9:end].decode(errors="replace")
        extra = extra[end:]
    return None


def read_maybe_packed(path: Path) -> bytes:
    """The bytes of a file on disk, or of one in a zip, as in ``tunes.zip/folder/labels.csv``."""
    if not (outer := next((parent for parent in path.parents if parent.is_file()), None)):
        return read_bytes(path)
    wanted = unicodedata.normalize("NFC", path.relative_to(outer).as_posix())
    with open_zip(outer) as zipped:
        for steps, entry in members_of(zipped):
            if unicodedata.normalize("NFC", "/".join(steps)) == wanted:
                return read_member(zipped, entry)
    raise DataError(f"{outer.name} holds no such file")


def is_workbook(zipped: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in zipped.namelist()


def is_one_score(zipped: zipfile.ZipFile) -> bool:
    """Whether the zip is an ``.mxl`` or ``.mscz`` file, and not a folder of tunes."""
    return _CONTAINER in zipped.namelist()


def score_xml(data: bytes) -> ElementTree.Element:
    """The root element of a score, which may be packed in a zip."""
    if not data.startswith(b"PK"):
        return parse_xml(data)
    zipped = open_zip(data)
    names = [name for name in zipped.namelist() if "META-INF" not in name]
    listed = (
        parse_xml(read_member(zipped, _CONTAINER)).iter("rootfile") if is_one_score(zipped) else ()
    )
    names = [*(entry.get("full-path", "") for entry in listed), *names]
    scores = [name for name in names if name.endswith(".mscx")] or [
        n for n in names if n.lower().endswith("xml")
    ]
    if not scores:
        raise DataError("the zip file holds no score")
    # MuseScore keeps each player's part in a folder beside the whole score.
    return parse_xml(read_member(zipped, min(scores, key=lambda name: "Excerpts/" in name)))


def refuse_entities(xml: str) -> None:
    if "<!ENTITY" in xml:
        raise DataError("it defines XML entities, which can expand without limit")


def _xml_text(data: bytes) -> str:
    declared = re.search(rb"""encoding=["']([\w-]{1,20})""", data[:200])
    text = decode_text(data, hint=declared[1].decode() if declared else None)[0].lstrip()
    refuse_entities(text)
    return re.sub(r"\A<\?xml[^>]*>", "", text)  # its encoding no longer holds


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root element of an XML file, with the namespaces taken off all tags."""
    text = _xml_text(data)
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise DataError(f"not valid XML: {error}") from None
    if "xmlns" in text:
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
    return root


def stream_elements(lines: Iterable[str], tag: str) -> Iterator[ElementTree.Element]:
    """Each element of this name in XML of any length, without namespaces. None is kept after."""
    parser: ElementTree.XMLPullParser[ElementTree.Element] = ElementTree.XMLPullParser()
    try:
        for line in dropwhile(lambda line: not line.strip(), lines):
            refuse_entities(line)
            parser.feed(line.lstrip("\ufeff").strip() + "\n")
            for *_, element in parser.read_events():
                if isinstance(element, ElementTree.Element):
                    element.tag = element.tag.rpartition("}")[2]
                    if element.tag == tag:
                        yield element
                        element.clear()
        parser.close()
    except ElementTree.ParseError as error:
        raise DataError(f"not valid XML: {error}") from None


def number_in(element: ElementTree.Element, path: str, default: float = 0) -> float:
    """The number, or the fraction, that a child holds."""
    text = element.findtext(path)
    return as_number(text, f"<{path}>") if text and text.strip() else default


def as_number(text: str, what: str) -> float:
    """The value of a number or a fraction. ``what`` names it in the error."""
    top, _, bottom = text.partition("/")
    try:
        if abs(number := float(top) / float(bottom or 1)) < 1e15:
            return number
    except (ValueError, ZeroDivisionError):
        pass
    raise DataError(f"not a valid score: {what} is not a number")
