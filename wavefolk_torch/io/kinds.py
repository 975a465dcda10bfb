"""Which format a file is in: by its content if that shows it, and else by its extension."""

import re
from collections.abc import Callable, Iterable

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.encodings import decode_text
from wavefolk_torch.io.formats import gabc, incipits, table
from wavefolk_torch.io.formats.abc import read_abc
from wavefolk_torch.io.formats.esac import read_esac
from wavefolk_torch.io.formats.kern import read_kern
from wavefolk_torch.io.formats.mei import read_mei
from wavefolk_torch.io.formats.midi import read_midi
from wavefolk_torch.io.formats.musescore import read_musescore
from wavefolk_torch.io.formats.musicxml import read_musicxml
from wavefolk_torch.io.formats.volpiano import read_volpiano
from wavefolk_torch.io.score import Entry, Score
from wavefolk_torch.io.sounds import SOUND_SUFFIXES, container_of
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.io.zips import ZIP_MARK, score_xml

HEAD_BYTES = 1 << 16  # enough to tell a format by

CORPUS_SUFFIXES = (".jsonl", ".jsonl.gz")
_KINDS = {
    **dict.fromkeys((".mid", ".midi", ".smf", ".kar", ".rmi"), "midi"),
    **dict.fromkeys((".krn", ".kern"), "kern"),
    **dict.fromkeys((".musicxml", ".xml", ".mxl", ".mscz", ".mscx"), "xml"),
    ".abc": "abc",
    **dict.fromkeys((".esac", ".sm", ".esa"), "esac"),
    ".volpiano": "volpiano",
    ".mei": "mei",
    ".gabc": "gabc",
    ".pae": "pae",
    **dict.fromkeys(table.SUFFIXES, "table"),
    **dict.fromkeys(CORPUS_SUFFIXES, "mtcfeatures"),
    ".zip": "zip",
}
SUFFIXES = tuple(_KINDS)
_SIGNS = {
    "xml": r"<(?:\w{1,20}:)?(?:score-partwise|score-timewise|museScore)[\s>]",
    "mei": r"<(?:\w{1,20}:)?mei[\s>]",
    "gabc": gabc.SIGN,
    "pae": incipits.SIGN,
    "mtcfeatures": r'\A\s*\{[^\n]*"midipitch"',
    "kern": r"^(?:\*\*\w{1,20}\t{1,4}){0,64}\*\*kern\s",
    "esac": r"^ {0,8}MEL ?\[",
    "abc": r"^[> \t]{0,16}(?:K: ?(?:[A-H]|none)|X: ?[0-9]{1,9}\s{1,9}T:)",
    "volpiano": r"\A\s*-*[12]-{1,9}[89a-zA-Z()][-1-9a-zA-Z(){}\[\]]{4,}[ \t]*$",
}
_BOOKS: dict[str, Callable[[bytes], Iterable[Entry]]] = {
    "abc": read_abc,
    "esac": read_esac,
    "volpiano": read_volpiano,
    "pae": incipits.read_incipits,
    "gabc": gabc.read_chants,
    "mei": read_mei,
}


def suffix_of(name: str) -> str:
    return next((suffix for suffix in (*SUFFIXES, ".txt") if name.lower().endswith(suffix)), "")


def without_suffix(name: str) -> str:
    return name[: len(name) - len(suffix_of(name))]


def kind_of(name: str, head: bytes) -> str | None:
    """``None`` for a file that is not a tune. A packed score counts as a zip until it is opened."""
    named = _KINDS.get(suffix_of(name))
    if head.startswith(ZIP_MARK):
        if named == "table":
            return "table"
        return "xml" if named == "xml" and not name.lower().endswith(".xml") else "zip"
    if head.startswith(b"MThd") or (head.find(b"MThd\0\0\0", 0, 4096) > 0):
        return "midi"
    if container_of(head):
        return "sound"
    text = decode_text(head[:HEAD_BYTES], hint="latin-1")[0]
    shown = [kind for kind, sign in _SIGNS.items() if re.search(sign, text, re.MULTILINE)]
    if (named == "table" or not (named in shown or {"xml", "mei"} & {*shown})) and _holds_tunes(
        text
    ):
        return "table"
    if shown:
        return named if named in shown else shown[0]
    if name.lower().endswith(SOUND_SUFFIXES):
        return "sound"  # the decoder says what is wrong with it
    is_other_xml = suffix_of(name) == ".xml" and re.search("<[A-Za-z]", text)
    return None if is_other_xml else named


def _holds_tunes(text: str) -> bool:
    """Whether the head of a text is that of a table of tunes."""
    if not re.search(
        r'(?i)[,;\t]"?(?:[12]--|[XTMLK]:|volpiano|abc)|^"?(?:volpiano|abc)"?[,;\t]', text
    ):
        return False
    try:
        return table.find_table(text.encode(errors="replace")) is not None
    except DataError:
        return False


def entries_of(kind: str, data: bytes, choice: Choice) -> list[Entry]:
    """The tunes of a file, each still to be read, so that a bad one costs no other."""
    if kind in _BOOKS:
        return list(_BOOKS[kind](data))
    if kind == "midi":
        return [Entry("", lambda: read_midi(data, join_channels=choice.channel is None))]
    return [Entry("", lambda: read_kern(data) if kind == "kern" else _read_xml(data))]


def _read_xml(data: bytes) -> Score:
    root = score_xml(data)
    if root.tag == "museScore":
        return read_musescore(root)
    if root.tag not in ("score-partwise", "score-timewise"):
        raise DataError(f"not a MusicXML score: its root element is <{root.tag[:40]}>")
    return read_musicxml(root)
