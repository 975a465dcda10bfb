"""Bytes to text, in whichever encoding they were saved."""

import codecs
import re
from itertools import pairwise

from wavefolk_torch.errors import DataError, SettingError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", errors="replace") for n in range(128, 256)}

# A few names are too little for statistics to tell Latin code pages apart. In the right one,
# the accented letters of a line all belong to one language.
_WESTERN = (
    "àâæçéèêëîïôœùûü",
    "äöüßé",
    "áéíóúñü¿¡",
    "áàâãçéêíóôõú",
    "àèéìíòóùúïüç",
    "áéèëíïóöúü",
    "åäöé",
    "åæøé",
    "áðéíóúýþæöø",
)
_CENTRAL = ("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ")
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": _CENTRAL,
    "iso8859-2": _CENTRAL,
    "cp1254": ("âçğıîöşûü",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äõöüšž"),
    "mac-roman": _WESTERN,
    "cp850": _WESTERN,
}
_PUNCTUATION = set("\u00a0\u2018\u2019\u201c\u201d\u201e\u2013\u2014…«»°©\u00b4½ºª€£")
_OTHER_SCRIPTS = [
    "cp1251",
    "koi8_r",
    "cp866",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "gb18030",
    "big5",
    "cp932",
    "euc_jp",
    "cp949",
]
_SAMPLE = 500  # lines


def marked_encoding(data: bytes) -> str | None:
    """The wide encoding that the first bytes show, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:512]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 8 * abs(even - odd) > len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def check_encoding(encoding: object) -> None:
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
    """``decode``, and the encoding if it had to be assumed.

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
        text = data.decode("utf-8", errors="surrogateescape")
        if not text.isascii() and (strays := len(re.findall("[\udc80-\udcff]", text))):
            # Byte by byte, so that a stray byte does not garble a file that is otherwise UTF-8.
            is_mostly_utf8 = len(re.findall("[^\0-\x7f]", text)) >= 2 * strays
            assumed = "cp1252" if is_mostly_utf8 else _usable(hint) or _guess(data)
            text = (
                text.translate(_STRAY_BYTES)
                if assumed == "cp1252"
                else data.decode(assumed, "replace")
            )
    text = re.sub("\r{1,3}\n|\r", "\n", text) if "\r" in text else text
    return text.replace("\ufeff", "").rstrip("\x1a\0"), assumed


def _usable(encoding: str | None) -> str | None:
    try:
        is_legacy = (
            encoding and "a".encode(encoding) == b"a" and not re.match("(?i)utf|us|asc", encoding)
        )
        return encoding if is_legacy and b"\xe9".decode(encoding or "", "replace") else None
    except (LookupError, ValueError):
        return None


def _guess(data: bytes) -> str:
    lines = [line[:400] for line in data.splitlines() if not line.isascii()][:_SAMPLE]
    fits = {page: sum(_fits(line, page) for line in lines) for page in _ALPHABETS}
    best = max(fits, key=fits.__getitem__)
    if fits[best] >= 0.6 * len(lines):
        return best
    from charset_normalizer import from_bytes

    # Almost any bytes can pass for half-width katakana, which nobody writes names in.
    likely = from_bytes(b"\n".join(lines), cp_isolation=_OTHER_SCRIPTS)
    found = next((one for one in likely if not re.search("[\uff61-\uff9f]{3}", str(one))), None)
    # Other scripts come in whole words, and accents one at a time.
    in_words = sum(
        bool(re.search(rb"[\x80-\xff].?[\x80-\xff].?[\x80-\xff]", line)) for line in lines
    )
    return found.encoding if found and 2 * in_words >= len(lines) else best


def _fits(line: bytes, page: str) -> bool:
    text = line.decode(page, "replace")
    accented = {c for c in text.replace("İ", "i").lower() if not c.isascii()} - _PUNCTUATION
    is_odd = re.search(
        r"[^\x00-\x7f]{4}|[a-z][\u2018\u201c\u201d\u201e\u2013\u2014…«»°©½ºª€£][a-z]",
        text,
    )
    has_inner_capital = any(
        a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(text)
    )
    return not (is_odd or has_inner_capital) and any(
        accented <= set(letters) for letters in _ALPHABETS[page]
    )
