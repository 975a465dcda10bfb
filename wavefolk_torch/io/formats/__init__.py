"""The table of formats: for each its suffixes, the sign that shows it, and its reader.

A file's content decides its format, and its suffix counts only where the content shows none or
several. To add a format, write a module in ``formats/`` and give it a row in ``FORMATS``.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from wavefolk_torch.errors import DataError
from wavefolk_torch.io.files import decode_text
from wavefolk_torch.io.formats import gabc, marc, plaine_easie, table
from wavefolk_torch.io.formats.abc import read_abc
from wavefolk_torch.io.formats.esac import read_esac
from wavefolk_torch.io.formats.kern import read_pieces
from wavefolk_torch.io.formats.mei import read_mei
from wavefolk_torch.io.formats.midi import read_midi
from wavefolk_torch.io.formats.musescore import read_musescore
from wavefolk_torch.io.formats.musicxml import read_musicxml
from wavefolk_torch.io.formats.sound import SOUND_MAGIC, SOUND_SUFFIXES
from wavefolk_torch.io.formats.volpiano import read_volpiano
from wavefolk_torch.io.score import Entry, Score
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.io.zips import ZIP_MARK, score_xml

HEAD_BYTES = 1 << 16  # at the start of a file, which are enough to tell its format by

# What people take for a tune's file, by the bytes with which it begins.
_NO_TUNES = {
    "a PDF": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0{4}",
    "an office document": rb"\xd0\xcf\x11\xe0|\{\\rtf",
}


class Tunebook(NamedTuple):
    """The tunes of one file. Each is still to be read, so that a bad one costs no other."""

    entries: list[Entry]
    blank_rows: int = 0  # of a table, which hold no melody

    def numbered(self) -> Iterator[tuple[str, Entry]]:
        """Each entry under a number that is its alone: a second ``X:4`` is ``4-2``."""
        seen: Counter[str] = Counter()
        for entry in self.entries:
            seen[entry.number] += 1
            count = seen[entry.number]
            yield entry.number if count == 1 else f"{entry.number}-{count}", entry


# From a file's bytes, its name without the suffix, and what the user asked for.
Reader = Callable[[bytes, str, Choice], Tunebook]


@dataclass(frozen=True, eq=False)
class Format:
    """One row of the table of formats."""

    name: str
    suffixes: tuple[str, ...]
    read: Reader | None = None  # none for a recording, a zip, and what is read line by line
    sign: str | None = None  # a pattern that is somewhere in the head of such a text
    magic: bytes | None = None  # a pattern with which such a binary file begins

    def is_shown_by(self, head: str) -> bool:
        return bool(self.sign and re.search(self.sign, head, re.MULTILINE))


def _several(read: Callable[[bytes], Iterable[Entry]]) -> Reader:
    """The reader for a format in which a file may hold several tunes."""
    return lambda data, stem, choice: Tunebook(list(read(data)))


def _single(read: Callable[[bytes], Score]) -> Reader:
    """The reader for a format in which a file is one score."""
    return lambda data, stem, choice: Tunebook([Entry("", lambda: read(data))])


def _read_midi(data: bytes, stem: str, choice: Choice) -> Tunebook:
    return Tunebook([Entry("", lambda: read_midi(data, join_channels=choice.channel is None))])


def _read_xml(data: bytes) -> Score:
    root = score_xml(data)
    if root.tag == "museScore":
        return read_musescore(root)
    if root.tag not in ("score-partwise", "score-timewise"):
        raise DataError(f"not a MusicXML score: its root element is <{root.tag[:40]}>")
    return read_musicxml(root)


def _read_table(data: bytes, stem: str, choice: Choice) -> Tunebook:
    found = table.find_table(data, choice.encoding)
    if not found or not (entries := found.entries(stem, choice.family)):
        raise DataError(
            "no column holds melodies in Volpiano or ABC; give a table of labels as --labels"
        )
    return Tunebook(entries, found.blank_rows)


# Of several formats whose signs a file shows, the one that its suffix names wins, or the first.
FORMATS = (
    MIDI := Format(
        "MIDI",
        (".mid", ".midi", ".smf", ".kar", ".rmi"),
        _read_midi,
        magic=rb"MThd|.{1,4089}MThd\0\0\0",  # RIFF and MacBinary put a header before it
    ),
    XML := Format(
        "MusicXML or MuseScore",
        (".musicxml", ".xml", ".mxl", ".mscz", ".mscx"),
        _single(_read_xml),
        sign=r"<(?:\w{1,20}:)?(?:score-partwise|score-timewise|museScore)[\s>]",
    ),
    MEI := Format("MEI", (".mei",), _several(read_mei), sign=r"<(?:\w{1,20}:)?mei[\s>]"),
    MARC := Format("MARCXML", (".marcxml",), sign=marc.SIGN),
    Format("GABC", (".gabc",), _several(gabc.read_chants), sign=gabc.SIGN),
    Format(
        "Plaine & Easie", (".pae",), _several(plaine_easie.read_incipits), sign=plaine_easie.SIGN
    ),
    MTCFEATURES := Format("MTCFeatures", (".jsonl", ".jsonl.gz"), sign=r'\A\s*\{[^\n]*"midipitch"'),
    Format(
        "**kern",
        (".krn", ".kern"),
        _several(read_pieces),
        sign=r"^(?:\*\*\w{1,20}\t{1,4}){0,64}\*\*kern\s",
    ),
    Format("EsAC", (".esac", ".sm", ".esa"), _several(read_esac), sign=r"^ {0,8}MEL ?\["),
    Format(
        "ABC",
        (".abc",),
        _several(read_abc),
        sign=r"^[> \t]{0,16}(?:K: ?(?:[A-H]|none)|X: ?[0-9]{1,9}\s{1,9}T:)",
    ),
    Format(
        "Volpiano",
        (".volpiano",),
        _several(read_volpiano),
        sign=r"\A\s*-*[12]-{1,9}[89a-zA-Z()][-1-9a-zA-Z(){}\[\]]{4,}[ \t]*$",
    ),
    TABLE := Format("a table of tunes", (".csv", ".tsv", ".xlsx"), _read_table),
    ZIP := Format("zip", (".zip",)),
    SOUND := Format("a recording", SOUND_SUFFIXES, magic=SOUND_MAGIC),
)

_BY_SUFFIX = {suffix: one for one in FORMATS if one is not SOUND for suffix in one.suffixes}
SUFFIXES = tuple(_BY_SUFFIX)  # of the files that hold notes
CORPUS_SUFFIXES = MTCFEATURES.suffixes


def format_of(name: str, head: bytes) -> Format | None:
    """The format of a file, from its name and its first ``HEAD_BYTES``, or ``None`` if it has none.

    A workbook or a packed score under a wrong suffix counts as a zip: only opening it can tell.
    """
    suffix = suffix_of(name)
    named = _BY_SUFFIX.get(suffix)
    if re.match(b"|".join(_NO_TUNES.values()), head, re.DOTALL) and named is not TABLE:
        return None
    if head.startswith(ZIP_MARK):
        return named if named in (TABLE, XML) and suffix != ".xml" else ZIP
    for one in FORMATS:
        if one.magic and re.match(one.magic, head, re.DOTALL):
            return one

    text = decode_text(head, hint="latin-1")[0]  # the signs are ASCII, so nothing need be guessed
    if named and named.is_shown_by(text):
        return named
    shown = [one for one in FORMATS if one.is_shown_by(text)]
    # A table's cells show the signs of other formats, so it is looked for before they count.
    is_certain = named is not TABLE and any(one in shown for one in (XML, MEI, MARC))
    if not is_certain and table.begins_table(text):
        return TABLE
    if shown:
        return shown[0]

    if name.lower().endswith(SOUND.suffixes):
        return SOUND  # the decoder says what is wrong with it
    is_other_xml = suffix == ".xml" and re.search("<[A-Za-z]", text)
    return None if is_other_xml else named


def not_a_tune(head: bytes) -> DataError:
    """The error for a file that has no format, which says what it is if its first bytes tell."""
    for kind, magic in _NO_TUNES.items():
        if re.match(magic, head, re.DOTALL):
            return DataError(f"it is {kind}, which holds no notes that wavefolk can read")
    return DataError("it is neither a tune nor a recording, in any format that wavefolk reads")


def suffix_of(name: str) -> str:
    """The suffix, in lower case, if it is that of a file of notes or ``.txt``, and else nothing."""
    return next(filter(name.lower().endswith, (*SUFFIXES, ".txt")), "")


def without_suffix(name: str) -> str:
    return name[: len(name) - len(suffix_of(name))]
