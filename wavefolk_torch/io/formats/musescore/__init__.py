"""MuseScore's own files: sounding pitch, repeats as written, a part for each staff.

``legacy`` rewrites a score of version 1 or 2 in the layout of 3 and 4, and ``staves`` reads the
music in that. The title and the record come from the frame above the first staff, and from the
score's properties.
"""

from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.musescore.legacy import upgraded
from wavefolk_torch.io.formats.musescore.staves import StaffReader, transposition_of
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import (
    MAX_PARTS,
    MAX_SCORE_NOTES,
    Part,
    Score,
    too_many_notes,
    too_many_parts,
)
from wavefolk_torch.io.zips import number_in

_RECORD_NAMES = {
    **dict.fromkeys(("title", "subtitle", "worktitle", "movementtitle"), "other_titles"),
    **dict.fromkeys(("lyricist", "poet"), "author"),
}
_FRAME_STYLES = ("title", "subtitle", "composer", "lyricist", "poet")
# These are about the file, and not about the tune.
_NOT_IN_RECORD = ("creationdate", "platform", "mscversion", "originalformat", "sourcerevisionid")
# What a new score says until someone types over it.
_PLACEHOLDERS = ("Composer / arranger", "Subtitle", "Untitled score")


def read_musescore(root: Element) -> Score:
    """The score in the XML of a MuseScore file of any version."""
    score = Score()
    if root.get("version", "3").startswith(("0.", "1.", "2.")):
        root = upgraded(root, score.remarks)
    score.title, score.record = _title_and_record(root)

    # Pitches are stored as they sound, but key signatures as they are shown.
    is_concert_pitch = number_in(root, "Score/Style/concertPitch") != 0
    # Each staff is defined under its player's <Part>, and has its music further down.
    definitions = [
        (player, staff)
        for player in root.iterfind("Score/Part")
        for staff in player.iterfind("Staff")
    ]
    staves = root.findall("Score/Staff")
    if max(len(definitions), len(staves)) > MAX_PARTS:
        raise too_many_parts()
    if sum(1 for staff in staves for _ in staff.iter("Note")) > MAX_SCORE_NOTES:
        raise too_many_notes()
    for number, staff in enumerate(staves, 1):
        part, transposition = Part(number), 0
        if score.parts:  # only the top staff has the repeats and endings
            part.signs = [s for s in score.parts[0].signs if s.kind in ("repeat", "ending")]
        if number <= len(definitions):
            player, definition = definitions[number - 1]
            transposition = 0 if is_concert_pitch else transposition_of(player)
            part.name, part.is_drums = _name_of(player), _is_drums(player, definition)
        score.parts.append(part)
        StaffReader(score, part, transposition).read(staff)
    return score


def _name_of(player: Element) -> str:
    names = map(player.findtext, ("Instrument/longName", "trackName", "Instrument/trackName"))
    return next((name for name in names if name and name.strip()), "")


def _is_drums(player: Element, staff_definition: Element) -> bool:
    is_percussion = staff_definition.find("StaffType[@group='percussion']") is not None
    return is_percussion or player.findtext("Instrument/useDrumset") == "1"


def _title_and_record(root: Element) -> tuple[str, dict[str, str]]:
    framed = [
        (style, "".join(words.itertext()).strip())
        for text in root.iterfind("Score/Staff/VBox/Text")
        if (style := (text.findtext("style") or "").lower()) in _FRAME_STYLES
        for words in text.iterfind("text")
    ]
    properties = [
        (tag.get("name", ""), (tag.text or "").strip()) for tag in root.iterfind("Score/metaTag")
    ]
    titles = (
        value
        for wanted in ("title", "workTitle", "movementTitle")
        for name, value in (*framed, *properties)
        if name == wanted and value
    )
    title = next(titles, "")
    # A frame words a name freely ("Music by ..."), so it only stands in for a missing property.
    stated = {_record_name(name) for name, value in properties if value} - {"other_titles"}
    fields = properties + [
        (name, text) for name, text in framed if _record_name(name) not in stated
    ]
    return title, record_of(
        (_record_name(name), value)
        for name, value in fields
        if name.lower() not in _NOT_IN_RECORD and value not in (title, *_PLACEHOLDERS)
    )


def _record_name(name: str) -> str:
    return _RECORD_NAMES.get(name.lower(), name)
