"""The files under some paths, the way to their bytes, and the ids that their names make.

``as_paths`` takes paths as people give them, on any system. ``scan`` lists the files under them as
sources. It opens none, so it can be repeated often. An ``InputFile`` then gives the bytes and the
format of one file, be it on disk, uploaded, or in a zip.
"""

import glob
import io
import os
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

from wavefolk_torch.errors import DataError, first_line
from wavefolk_torch.io.files import (
    GZIP_MARK,
    MAX_FILE_BYTES,
    decode,
    open_file,
    read_bytes,
    read_head,
    stream_lines,
    too_large,
)
from wavefolk_torch.io.formats import (
    CORPUS_SUFFIXES,
    HEAD_BYTES,
    SOUND,
    SUFFIXES,
    TABLE,
    XML,
    ZIP,
    Format,
    Tunebook,
    format_of,
    not_a_tune,
    suffix_of,
    without_suffix,
)
from wavefolk_torch.io.saving import LOCK_SUFFIX
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.io.zips import ZIP_MARK, is_one_score, is_workbook, open_zip, read_member
from wavefolk_torch.melody import Melody

PathLike = str | os.PathLike[str]


Kind = Literal["tunes", "sound", "unknown"]

_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx", ".ds_store")
# Most XML files and tables hold no tunes, so their suffixes promise nothing.
_TUNE_SUFFIXES = tuple(one for one in SUFFIXES if one not in (".xml", *TABLE.suffixes))


def as_paths(path: PathLike | Iterable[PathLike]) -> list[Path]:
    """One path or several, with ``~``, ``*`` and ``?`` expanded, as Windows' shells do not."""
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return [Path(found) for one in paths for found in _expand(os.path.expanduser(one))]


def _expand(path: str) -> list[str]:
    if os.path.lexists(path) or not {"*", "?"} & set(path):
        return [path]
    return sorted(glob.glob(path.replace("[", "[[]"), recursive=True)) or [path]


def printable(name: object) -> str:
    """A file name in composed Unicode, with any bytes that are not text escaped."""
    return unicodedata.normalize("NFC", str(name).encode(errors="backslashreplace").decode())


class Source(NamedTuple):
    """A file at the moment of a scan. One that cannot be looked at has a size of -1."""

    path: str  # beginning as the user wrote it
    absolute: str
    kind: Kind  # by its name alone
    is_named: bool  # asked for by its own name, and not as a part of a folder
    size: int = -1
    time: int = 0  # of the last write, in nanoseconds. Copying may set it to any value
    status_time: int = 0  # of the last change of any sort; on Windows, of the file's creation
    inode: int = 0
    data: bytes | None = None  # of a file that is not on disk

    @classmethod
    def of_file(cls, path: Path) -> "Source":
        return _source(str(path), os.path.abspath(path), is_named=True)

    @classmethod
    def of_upload(cls, name: str, data: bytes) -> "Source":
        return cls(name, name, kind_by_name(name), True, len(data), data=data)

    @property
    def must_be_read(self) -> bool:
        """Whether it is read whatever it holds. Any other is read only if its head shows tunes."""
        return self.is_named or self.kind == "tunes"

    def open(self) -> AbstractContextManager[BinaryIO]:
        return open_file(self.path) if self.data is None else io.BytesIO(self.data)


@dataclass
class Listing:
    """The files under one of the paths that were given, in order of their names."""

    root: Path
    is_folder: bool = False
    sources: list[Source] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    unlisted: list[str] = field(default_factory=list)  # folders that could not be looked into


def scan(paths: Iterable[Path]) -> list[Listing]:
    """List the files under each path, with those of its subfolders."""
    return [_listing(path) for path in paths]


def kind_by_name(name: str) -> Kind:
    """What the suffix of a file promises."""
    name = name.lower()
    if name.endswith(_TUNE_SUFFIXES):
        return "tunes"
    return "sound" if name.endswith(SOUND.suffixes) else "unknown"


def is_system_file(name: str) -> bool:
    """Whether a system or a program put the file or folder there for its own use."""
    return (
        name.startswith(("._", "~$")) or name.lower() in _SYSTEM_FILES or name.endswith(LOCK_SUFFIX)
    )


def _listing(root: Path) -> Listing:
    if not os.path.exists(root):
        return Listing(root, problems=[f"{printable(root)}: no such file or folder"])
    if not os.path.isdir(root):
        return Listing(root, sources=[Source.of_file(root)])
    listing = Listing(root, is_folder=True)
    _walk(str(root), os.path.abspath(root), os.path.realpath(root), listing, set())
    return listing


def _walk(folder: str, absolute: str, real: str, listing: Listing, visited: set[str]) -> None:
    """Add the files under a folder, whose path is given as written, absolute, and without links.

    A hidden folder is listed as one file, and not entered. The paths are text, since making a
    ``Path`` is slower than ``stat``.
    """
    if real in visited:  # a link to a folder that is listed already
        return
    visited.add(real)
    try:
        with os.scandir(folder) as found:
            entries = sorted(found, key=lambda entry: os.path.normcase(entry.name))
    except OSError as error:
        listing.problems.append(f"{printable(folder)}: cannot be listed: {first_line(error)}")
        listing.unlisted.append(folder)
        return
    prefix, absolute = prefix_of(folder), prefix_of(absolute)
    for entry in entries:
        name, path = entry.name, prefix + entry.name
        if is_system_file(name):
            continue
        if _is_folder(entry) and not name.startswith("."):
            target = _real_path(real, entry)
            # A link to another folder of the collection must not give that one's tunes its name.
            if target == os.path.join(real, name) or not _is_walked(target, listing.root):
                _walk(path, absolute + name, target, listing, visited)
        else:  # not ``entry.stat()``, which on Windows has no inode, and may be out of date
            listing.sources.append(_source(path, absolute + name, is_named=False))


def _is_walked(real_folder: str, root: Path) -> bool:
    """Whether the scan of ``root`` reaches a folder without following any link."""
    top = prefix_of(os.path.realpath(root))
    steps = real_folder.removeprefix(top).split(os.sep)
    return real_folder.startswith(top) and not any(step.startswith(".") for step in steps)


def prefix_of(folder: str | Path) -> str:
    """What the paths of a folder's files begin with."""
    return "" if str(folder) == os.curdir else os.path.join(folder, "")


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # such as a link to itself
        return False


def _real_path(real_folder: str, entry: os.DirEntry[str]) -> str:
    path = os.path.join(real_folder, entry.name)
    may_lead_away = os.name == "nt" or entry.is_symlink()  # a junction is no link to Python
    return os.path.realpath(path) if may_lead_away else path


def _source(path: str, absolute: str, is_named: bool) -> Source:
    try:
        status = os.stat(path)
    except OSError:  # reading the file will name the cause
        return Source(path, absolute, kind_by_name(path), is_named)
    stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    return Source(path, absolute, kind_by_name(path), is_named, *stamp)


@dataclass
class InputFile:
    """A file that is being read. Its head, its bytes and its format are each found once, if needed.

    Any of them may raise a ``DataError``.
    """

    path: Path  # of a zip's member, as if the zip were a folder
    read_start: Callable[[int], bytes]
    read_whole: Callable[[], bytes]
    is_on_disk: bool = False

    @classmethod
    def of_source(cls, source: Source) -> "InputFile":
        path = Path(source.path)
        return cls.on_disk(path) if source.data is None else cls.in_memory(path, source.data)

    @classmethod
    def on_disk(cls, path: Path) -> "InputFile":
        return cls(path, partial(read_head, path), partial(read_bytes, path), is_on_disk=True)

    @classmethod
    def in_memory(cls, path: Path, data: bytes) -> "InputFile":
        return cls(path, lambda size: data[:size], lambda: data)

    @classmethod
    def in_zip(cls, path: Path, zipped: zipfile.ZipFile, entry: zipfile.ZipInfo) -> "InputFile":
        read = partial(read_member, zipped, entry)
        return cls(path, read, read)

    @cached_property
    def stem(self) -> str:
        return printable(without_suffix(self.path.name))

    @cached_property
    def head(self) -> bytes:
        return self.read_start(HEAD_BYTES)

    @cached_property
    def data(self) -> bytes:
        is_all_in_head = 0 < len(self.head) < HEAD_BYTES
        data = self.head if is_all_in_head else self.read_whole()
        if len(data) > MAX_FILE_BYTES:
            raise too_large("the file")
        return data

    @cached_property
    def format(self) -> Format | None:
        found = format_of(self.path.name, self.head)
        if found is ZIP:  # so is a workbook or a packed score, under another suffix
            with self.open_zip() as zipped:
                return TABLE if is_workbook(zipped) else XML if is_one_score(zipped) else ZIP
        return found

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.is_on_disk else len(self.data)

    def expanded_size(self) -> int:
        """Its bytes, together with those of its members if it is packed."""
        members = self.open_zip().infolist() if self.head.startswith(ZIP_MARK) else []
        return self.size + sum(member.file_size for member in members)

    def tunebook(self, choice: Choice) -> Tunebook:
        """Its tunes, from the reader of its format."""
        data = self.data  # first, since "the file is empty" says more than "not a known kind"
        # The reader of XML can say what such a file holds in place of a score.
        format = self.format or (XML if suffix_of(self.path.name) == ".xml" else None)
        if not (format and format.read):
            raise not_a_tune(self.head)
        return format.read(data, self.stem, choice)

    def open_zip(self) -> zipfile.ZipFile:
        """Open it as a zip, which on disk may be too large to hold."""
        return open_zip(self.path if self.is_on_disk else self.data)

    def lines(self) -> Iterable[str]:
        """The lines of its text, which on disk may be gzipped and too large to hold."""
        if self.is_on_disk:
            return stream_lines(self.path)
        if self.data.startswith(GZIP_MARK):
            raise DataError("a compressed corpus is read only as a file of its own")
        return decode(self.data).split("\n")


def with_distinct_ids(melodies: list[Melody]) -> list[Melody]:
    """Tell melodies of one id apart by their folders, and if need be by their suffixes too."""
    for keep_suffix in (False, True):
        counts = Counter(melody.id for melody in melodies)
        clashing = [
            i
            for i, melody in enumerate(melodies)
            if counts[melody.id] > 1 and suffix_of(melody.source) not in CORPUS_SUFFIXES
        ]
        if not clashing:
            break
        # By steps, since os.path.commonpath refuses paths on two drives.
        steps = [os.path.abspath(m.source).replace(":", "").split(os.path.sep) for m in melodies]
        levels = zip(*(place[:-1] for place in steps), strict=False)
        shared = sum(1 for _ in takewhile(lambda names: len(set(names)) == 1, levels))
        for i in clashing:
            name = "/".join(filter(None, steps[i][shared:]))
            name = name if keep_suffix else without_suffix(name)
            melodies[i] = melodies[i].replace(id=name + tune_number(melodies[i]))
    return melodies


def tune_number(melody: Melody) -> str:
    """The ending of the id, such as ``#4``, of a tune from a file of several, and else nothing."""
    if melody.source.lower().endswith(TABLE.suffixes):
        return "#" + melody.id.rpartition("#")[2]
    if "#" not in melody.id:
        return ""
    name = os.path.basename(melody.source)
    is_whole_file = melody.id.endswith((name, without_suffix(name)))
    is_in_book = suffix_of(name) not in CORPUS_SUFFIXES and not is_whole_file
    return "#" + melody.id.rpartition("#")[2] if is_in_book else ""
