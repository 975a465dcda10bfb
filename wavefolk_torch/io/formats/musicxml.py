"""MusicXML and MXL through music21: sounding pitch, ties merged, repeats as written."""

import io
import re
import warnings
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

from wavefolk_torch.errors import DataError, first_line, missing_extra
from wavefolk_torch.io.files import MAX_FILE_BYTES, decode, too_large
from wavefolk_torch.io.parts import MAX_SCORE_NOTES, Choice, Note, Part, melody_of, too_many_notes
from wavefolk_torch.melody import MAX_NOTES, MAX_QUARTER_NOTES, Melody

_CONTAINER = "META-INF/container.xml"


def is_other_xml(head: bytes) -> bool:
    """Whether the start of an ``.xml`` file shows a root element that is not a score."""
    text = re.sub("<!--.*?(-->|$)", "", decode(head), flags=re.DOTALL)
    root = re.search(r"<([A-Za-z_][\w:.-]*)[\s/>]", text)
    return root is not None and "score-" not in root[1]


def parse_musicxml(data: bytes, id: str, choice: Choice) -> Melody:
    root = _parse_xml(_unzip(data) if data.startswith(b"PK") else data)
    if root.tag == "score-timewise":
        _make_partwise(root)
    if root.tag != "score-partwise":
        raise DataError(f"not a MusicXML score: its root element is <{root.tag[:40]}>")
    _check_size(root)
    for measure in root.iterfind("part/measure"):
        for chord_symbol in measure.findall("harmony"):
            measure.remove(chord_symbol)
    try:
        from music21.musicxml.xmlToM21 import MusicXMLImporter
    except ImportError:
        raise missing_extra("reading MusicXML", "musicxml") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern layout, which we do not read
            score = MusicXMLImporter().xmlRootToScore(root)
            parts = [
                Part(number, name=staff.partName or "", notes=_notes(staff))
                for number, staff in enumerate(score.parts, 1)
            ]
    except Exception as error:  # music21 lets all kinds through on a bad score
        raise DataError(f"not valid MusicXML: {first_line(error)}") from None
    title = root.findtext("work/work-title") or root.findtext("movement-title") or ""
    return melody_of(id, parts, choice, title.strip())


def _notes(staff: Any) -> list[Note]:
    notes: list[Note] = []
    tied: dict[int, int] = {}  # pitch to the open note's index
    for event in staff.toSoundingPitch(inPlace=False).flatten().notes:
        onset, duration = float(event.offset), float(event.quarterLength)
        for note in event.notes if event.isChord else [event]:
            if duration == 0 or not hasattr(note, "pitch"):  # a grace note, or a drum
                continue
            pitch = round(note.pitch.ps)
            index = tied.pop(pitch, None)
            if index is not None and abs(notes[index].onset + notes[index].duration - onset) < 1e-6:
                notes[index] = notes[index]._replace(duration=notes[index].duration + duration)
            else:
                index = len(notes)
                notes.append(Note(onset, duration, pitch))
            if note.tie and note.tie.type in ("start", "continue"):
                tied[pitch] = index
    return notes


def _parse_xml(data: bytes) -> ElementTree.Element:
    text = decode(data).lstrip()
    if "<!ENTITY" in text:
        raise DataError("it defines XML entities, which can expand without limit")
    try:
        try:
            root = ElementTree.fromstring(data)
        except (ElementTree.ParseError, ValueError, LookupError):
            root = ElementTree.fromstring(text)  # an editor changed the encoding that it declares
    except (ElementTree.ParseError, ValueError) as error:
        raise DataError(f"not valid XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _unzip(data: bytes) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            scores = [n for n in names if n.lower().endswith("xml") and "META-INF" not in n]
            if _CONTAINER in names:
                listed = _parse_xml(_member(archive, _CONTAINER)).iter("rootfile")
                scores = [entry.get("full-path", "") for entry in listed] or scores
            if not scores:
                raise DataError("the archive holds no score")
            return _member(archive, scores[0])
    except DataError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        EOFError,
        RuntimeError,
        ValueError,
        OSError,
    ) as error:
        raise DataError(f"not a valid .mxl archive: {first_line(error)}") from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    entry = archive.getinfo(name)
    if entry.file_size > MAX_FILE_BYTES:
        raise too_large("what it expands to")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DataError("the archive is not compressed with deflate")  # others expand all at once
    with archive.open(entry) as member:
        return member.read(MAX_FILE_BYTES)


def _make_partwise(root: ElementTree.Element) -> None:
    parts: dict[str | None, ElementTree.Element] = {}
    for measure in root.findall("measure"):
        root.remove(measure)
        for part in measure.findall("part"):
            if part.get("id") not in parts:
                parts[part.get("id")] = ElementTree.SubElement(root, "part", part.attrib)
            ElementTree.SubElement(parts[part.get("id")], "measure", measure.attrib).extend(part)
    root.tag = "score-partwise"


def _check_size(root: ElementTree.Element) -> None:
    """Refuse before music21 spends minutes on a score whose melody would be refused anyway."""
    if len(root.findall("part/measure/note")) > MAX_SCORE_NOTES:
        raise too_many_notes()
    for part in root.iterfind("part"):
        struck = [note for note in part.iter("note") if note.find("pitch") is not None]
        if sum(note.find("chord") is None for note in struck) > MAX_NOTES:
            raise DataError(f"a part has more than the limit of {MAX_NOTES:,} notes")
        divisions = 1.0
        for element in part.iter():
            if element.tag == "divisions":
                divisions = _number(element) or 1.0
            elif (
                element.tag == "duration" and not _number(element) <= MAX_QUARTER_NOTES * divisions
            ):
                raise DataError(f"a note is longer than {MAX_QUARTER_NOTES:,} quarter notes")


def _number(element: ElementTree.Element) -> float:
    try:
        return float(element.text or 0)
    except ValueError:
        raise DataError(f"not valid MusicXML: <{element.tag}> is not a number") from None
