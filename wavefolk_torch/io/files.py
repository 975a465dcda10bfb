"""The bytes and the text of a file, within limits, in whichever encoding it was saved.

An encoding that the user gives is obeyed. Otherwise Unicode is recognised by its bytes. What is not
Unicode is in the code page that the file names, or else in the one that chardet finds likeliest.
A fault of the system becomes one of our errors, which names the cause.
"""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from wavefolk_torch.errors import DataError, SettingError, first_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Decoding with "surrogateescape" turns each byte that is not UTF-8 into one of these characters.
_STRAY = re.compile("[\udc80-\udcff]")
_STRAYS_AS_CP1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}

# The candidates for a guess. A few titles are little evidence, and each rare code page that is
# added takes texts from a usual one.
_CODE_PAGES = (
    *("cp1250", "cp1252", "cp1254", "cp1257", "iso8859-2", "iso8859-9", "mac-roman"),
    *("cp775", "cp850", "cp852", "cp857"),  # DOS, and the names in Windows' zips
    *("gb18030", "big5", "cp932", "euc_jp", "cp949"),  # Chinese, Japanese and Korean
)
# Cyrillic, Greek, Hebrew, Arabic and Thai, which fill whole words with bytes beyond ASCII. Where no
# word is like that they are no candidates, or an Irish title would pass for Hebrew.
_OTHER_ALPHABETS = ("cp1251", "koi8-r", "cp866", "cp1253", "cp737", "cp1255", "cp1256", "cp874")
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{3}")


MAX_FILE_BYTES = 16 * 2**20  # also the most that one tune may expand to
MAX_RECORDING_BYTES = 256 * 2**20  # a quarter of an hour of 24-bit stereo wav
MAX_EXPANSION = 100  # for a compressed corpus; real ones expand 10 to 20 times
MAX_CORPUS_BYTES = 4 * 2**30
GZIP_MARK = b"\x1f\x8b"


def too_large(what: str, limit: int = MAX_FILE_BYTES) -> DataError:
    return DataError(f"{what} is larger than the limit of {limit // 2**20:,} MB")


def expansion_limit(size: int) -> int:
    """What a compressed collection of ``size`` bytes may expand to."""
    return min(MAX_CORPUS_BYTES, max(MAX_FILE_BYTES, MAX_EXPANSION * size))


@contextmanager
def open_file(path: Path | str) -> Iterator[io.BufferedReader]:
    """Open a regular file. A fault in opening or reading it becomes a ``DataError``."""
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):  # a pipe or a device might never end
            raise DataError("not a regular file")
        with open(path, "rb") as file:
            yield file
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise DataError(f"cannot be read: {first_line(error)}") from None


def read_bytes(path: Path) -> bytes:
    """The whole of a file that is neither empty nor larger than ``MAX_FILE_BYTES``."""
    with open_file(path) as file:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large("the file")
        if not (data := file.read()):
            raise DataError("the file is empty")
        return data


def read_head(path: Path, size: int) -> bytes:
    with open_file(path) as file:
        return file.read(size)


def stream_lines(path: Path) -> Iterator[str]:
    """The lines of a text file that may be gzipped and too large to hold."""
    with open_file(path) as file:
        stream, limit = file, MAX_CORPUS_BYTES
        if file.peek(2).startswith(GZIP_MARK):
            stream = io.BufferedReader(gzip.GzipFile(fileobj=file))  # type: ignore[arg-type]
            limit = expansion_limit(path.stat().st_size)
        wide = marked_encoding(stream.peek(512)[:512])
        # Latin-1 passes bytes through, so that each line can be decoded on its own evidence.
        with io.TextIOWrapper(stream, wide or "latin-1") as text:
            total = 0
            while line := text.readline(MAX_FILE_BYTES + 1):
                if len(line) > MAX_FILE_BYTES:
                    raise too_large("a line")
                if (total := total + len(line)) > limit:
                    raise too_large("its content", limit)
                yield line if wide or line.isascii() else decode(line.encode("latin-1"))


def progress_bar(total: int | None, unit: str, wanted: bool = True, **options: Any) -> Any:
    """A bar that only a terminal gets, so that logs and pipes stay clean."""
    # To tqdm, disable=None means "unless standard error is a terminal".
    return tqdm(total=total, unit=unit, leave=False, disable=None if wanted else True, **options)


def marked_encoding(data: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that a byte-order mark or a run of zero bytes shows, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:512]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 8 * abs(even - odd) > len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def check_encoding(encoding: object) -> None:
    """Refuse a setting that names no text encoding."""
    try:
        "a".encode(str(encoding))
    except (LookupError, ValueError):
        raise SettingError(f"encoding={encoding}: expected a name such as cp1250 or gbk") from None


def decode(data: bytes) -> str:
    """Text with ``\\n`` line ends, without byte-order marks or a DOS end-of-file mark."""
    return decode_text(data)[0]


def decode_text(
    data: bytes, encoding: str | None = None, hint: str | None = None
) -> tuple[str, str | None]:
    """The text as ``decode`` gives it, and the code page if one had to be assumed.

    ``encoding`` is obeyed. ``hint`` is what the file says of itself, which an editor may have
    outdated, so it counts only for bytes that are not Unicode.
    """
    assumed = None
    if encoding:
        try:
            text = data.decode(encoding)
        except UnicodeError as error:
            raise DataError(f"it is not in the encoding {encoding}: {error}") from None
    elif wide := marked_encoding(data):
        text = data.decode(wide, errors="replace")
    else:
        text, assumed = _decode_unmarked(data, hint)
    text = re.sub("\r{1,3}\n|\r", "\n", text) if "\r" in text else text
    return text.replace("\ufeff", "").rstrip("\x1a\0"), assumed


def decode_names(names: list[bytes]) -> list[str]:
    """The names in a zip file. Windows writes them in its locale's DOS code page.

    One name is too little to tell that by, so all are judged together.
    """
    legacy = {name for name in names if _STRAY.search(name.decode(errors="surrogateescape"))}
    if not legacy:
        return [name.decode() for name in names]
    if 2 * len(legacy) > len(names):  # the others are then valid UTF-8 only by chance
        legacy = set(names)
    page = _likeliest_code_page(b"\n".join(sorted(legacy)))
    return [name.decode(page if name in legacy else "utf-8", "replace") for name in names]


def _decode_unmarked(data: bytes, hint: str | None) -> tuple[str, str | None]:
    text = data.decode("utf-8", errors="surrogateescape")
    if text.isascii() or not (strays := len(_STRAY.findall(text))):
        return text, None
    is_mostly_utf8 = len(re.findall("[^\0-\x7f]", text)) >= 2 * strays
    if is_mostly_utf8:
        page = "cp1252"
    else:
        page = hint if hint and _is_code_page(hint) else _likeliest_code_page(data)
    if page == "cp1252":  # byte by byte, so that a stray byte garbles none of the UTF-8 around it
        return text.translate(_STRAYS_AS_CP1252), page
    return data.decode(page, "replace"), page


def _is_code_page(name: str) -> bool:
    """Whether it names an encoding that extends ASCII, and is not Unicode."""
    try:
        extends_ascii = b"a\xe9".decode(name, "replace").startswith("a")
    except (LookupError, ValueError):
        return False
    return extends_ascii and not re.match("(?i)utf|us|asc", name)


def _likeliest_code_page(data: bytes) -> str:
    import chardet

    # Lines of plain ASCII, such as notes, would drown the few that tell.
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())
    pages = _CODE_PAGES + _OTHER_ALPHABETS if _FOREIGN_WORD.search(sample) else _CODE_PAGES
    found = chardet.detect(
        sample, include_encodings=pages, prefer_superset=True, compat_names=False
    )
    return found["encoding"] or "cp1252"  # it names none for bytes that look like no text
