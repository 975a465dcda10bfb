"""MuseScore's own files. ``staves`` reads versions 3 and 4, and ``legacy`` upgrades 1 and 2."""

from xml.etree.ElementTree import Element

from wavefolk_torch.io.formats.musescore.legacy import upgraded
from wavefolk_torch.io.formats.musescore.staves import _Staff, transposition_of
from wavefolk_torch.io.records import record_of
from wavefolk_torch.io.score import MAX_PARTS, MAX_SCORE_NOTES, Part, Score, too_many_parts
from wavefolk_torch.io.zips import as_number, number_in

_QUARTER_TONE = 40  # in cents, or near enough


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
    score = Score()
    if root.get("version", "3").startswith(("0.", "1.", "2.")):
        root = upgraded(root, score.remarks)
    score.title, score.record = heading_of(root)
    tunings = (as_number(t.text or "0", "a tuning") for t in root.iterfind("Score/Staff//tuning"))
    if any(abs(cents) >= _QUARTER_TONE for cents in tunings):
        score.remarks.append("notes that are tuned by a quarter tone or more were taken as written")
    # Pitches are stored as they sound, but key signatures as they are shown.
    is_concert_pitch = number_in(root, "Score/Style/concertPitch") != 0
    players = [
        (part, staff) for part in root.iterfind("Score/Part") for staff in part.iterfind("Staff")
    ]
    if max(len(players), len(staves := root.findall("Score/Staff"))) > MAX_PARTS:
        raise too_many_parts()
    room = MAX_SCORE_NOTES
    for number, staff in enumerate(staves, 1):
        # Only the top staff has the repeats and endings.
        top = score.parts[0].signs if score.parts else []
        score.parts.append(
            part := Part(number, signs=[s for s in top if s.kind in ("repeat", "ending")])
        )
        transposition = 0
        if number <= len(players):
            player, style = players[number - 1]
            transposition = 0 if is_concert_pitch else transposition_of(player)
            names = map(
                player.findtext, ("Instrument/longName", "trackName", "Instrument/trackName")
            )
            part.name = next((name for name in names if name and name.strip()), "")
            is_percussion = style.find("StaffType[@group='percussion']") is not None
            part.is_drums = is_percussion or player.findtext("Instrument/useDrumset") == "1"
        room -= _Staff(score, part, transposition).play(staff, room)
    return score


def heading_of(root: Element) -> tuple[str, dict[str, str]]:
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
    fields = [*properties, *(field for field in framed if _record_name(field[0]) not in stated)]
    return title, record_of(
        (_record_name(name), value)
        for name, value in fields
        if name.lower() not in _NOT_IN_RECORD and value not in (title, *_PLACEHOLDERS)
    )


def _record_name(name: str) -> str:
    return _RECORD_NAMES.get(name.lower(), name)
