"""One sign means the same in every format. ``SIGNS`` has each in all formats that can write it.

All tunes are in 2/4. Notes are given by name, with their lengths in quarter notes after a colon.
"""

import io
import json
import re
import zipfile

import pytest

from tests.helpers import FIXTURES, notes_of
from wavefolk_torch import parse_notes, read_melodies
from wavefolk_torch.io.originals import originals_of
from wavefolk_torch.io.packing import pack, unpack
from wavefolk_torch.io.reading import read_upload
from wavefolk_torch.io.writing.abc import to_abc
from wavefolk_torch.io.writing.midi import to_midi
from wavefolk_torch.io.writing.repeats import performance_of, played_fingerprint
from wavefolk_torch.report.engraving import engrave

PUBLISHED = FIXTURES / "cases/published"
PITCHES = dict(zip("CDEFGAB", (60, 62, 64, 65, 67, 69, 71), strict=True))


def expand(text, note):
    """XML in which ``{C}`` or ``{C more}`` stands for a quarter note, and ``|`` parts the bars."""
    return re.sub(r"\{(\w) ?([^}]*)\}", lambda found: note(*found.groups()), text).split("|")


def musicxml(text):
    def note(letter, more):
        alter, more = re.fullmatch(r"([-.0-9]*)(.*)", more).groups()
        pitch = f"<pitch><step>{letter}</step><alter>{alter}</alter><octave>4</octave></pitch>"
        duration = "" if "<duration>" in more else "<duration>8</duration>"
        return f"<note>{'<rest/>' if letter == 'r' else pitch}{duration}{more}</note>"

    time = "<time><beats>2</beats><beat-type>4</beat-type></time>"
    bars = expand(f"<attributes><divisions>8</divisions>{time}</attributes>{text}", note)
    measures = "".join(f"<measure>{bar}</measure>" for bar in bars)
    return "a.musicxml", f'<score-partwise><part id="P">{measures}</part></score-partwise>'


def musescore(text):
    """``&`` starts the next voice of a bar, and after ``@`` come its markers and jumps."""

    def note(letter, more):
        value = "<durationType>quarter</durationType>"
        if letter == "r":
            return f"<Rest>{value}{more}</Rest>"
        pitch = f"<pitch>{PITCHES[letter]}</pitch><tpc>{13 + 'FCGDAEB'.index(letter)}</tpc>"
        return f"<Chord>{value}<Note>{pitch}{more}</Note></Chord>"

    measures = ""
    for bar in expand(f"<TimeSig><sigN>2</sigN><sigD>4</sigD></TimeSig>{text}", note):
        voices, _, signs = bar.replace("&", "</voice><voice>").partition("@")
        measures += f"<Measure>{signs}<voice>{voices}</voice></Measure>"
    return "a.mscx", f'<museScore version="4"><Score><Staff>{measures}</Staff></Score></museScore>'


def mei(text):
    """``&`` starts the next layer of a bar, and after ``@`` come its control events."""

    def note(letter, more):
        return f'<note pname="{letter.lower()}" oct="4" dur="4" {more}/>'

    measures = ""
    for bar in expand(text, note):
        layers, _, signs = bar.replace("&", "</layer><layer>").partition("@")
        measures += f'<measure><staff n="1"><layer>{layers}</layer></staff>{signs}</measure>'
    score = f'<scoreDef meter.count="2" meter.unit="4"/><section>{measures}</section>'
    return "a.mei", f"<mei><music><body><mdiv><score>{score}</score></mdiv></body></music></mei>"


def mei_sections(order, **sections):
    """MEI with a ``section`` for each keyword, and an ``expansion`` that lists them."""
    name, text = mei("")
    body = f'<expansion plist="{order}"/>'
    for id, music in sections.items():
        measures = re.search("<measure>.*</measure>", mei(music)[1])[0]
        body += f'<section xml:id="{id}">{measures}</section>'
    return name, re.sub("<measure>.*</measure>", body, text)


def abc(music, header="", key="C"):
    return "a.abc", f"X:1\nM:2/4\nL:1/4\n{header}K:{key}\n{music}\n"


def kern(text):
    """A space ends a line, and ``&`` parts the spines."""
    lines = f"**kern *M2/4 {text} *-".replace(" ", "\n").replace("&", "\t")
    return "a.krn", lines.replace("~", " ")


def pae(code):
    return "a.pae", f"%G-2@2/4 '4{code}"


def read(file):
    name, text = file
    (melody,) = read_upload(name, text.encode()).all_melodies()
    return melody


def style(tag, kind, content=""):
    sign = f'<{tag} type="{kind}">{content}</{tag}>'
    return f"<attributes><measure-style>{sign}</measure-style></attributes>"


def words(text):
    return f"<direction><direction-type><words>{text}</words></direction-type></direction>"


def symbol(tag, sound=""):
    return f"<direction><direction-type><{tag}/></direction-type><sound {sound}/></direction>"


def marker(label):
    return f"<Marker><label>{label}</label></Marker>"


def jump(to, until):
    return f"<Jump><jumpTo>{to}</jumpTo><playUntil>{until}</playUntil></Jump>"


def accidental(name):
    return f"<Accidental><subtype>accidental{name}</subtype></Accidental>"


def triplet(letter, duration):
    ratio = "<actual-notes>3</actual-notes><normal-notes>2</normal-notes>"
    value = f"<type>eighth</type><time-modification>{ratio}</time-modification>"
    return f"{{{letter} <duration>{duration}</duration>{value}}}"


XML_TIE, MUSESCORE_TIE = '<tie type="start"/>', '<Spanner type="Tie"><next/></Spanner>'
BACKUP = "<backup><duration>16</duration></backup>"
XML_GAP, MUSESCORE_GAP = "<forward><duration>8</duration></forward>", "{r <visible>0</visible>}"
SLASH_FLAT, NATURAL = "<accidental>slash-flat</accidental>", "<accidental>natural</accidental>"
BAKIYE, HIDDEN = "<sym>accidentalBakiyeFlat</sym>", "<visible>0</visible>"


def turkish_key(alter):
    alter = "" if alter is None else f"<key-alter>{alter}</key-alter>"
    sign = f"<key-step>B</key-step>{alter}<key-accidental>slash-flat</key-accidental>"
    return f"<attributes><key>{sign}</key></attributes>"


def hiding(letter, file):
    """A MusicXML file in which the notes of one letter are not printed."""
    name, text = file
    pitch = f"<pitch><step>{letter}"
    return name, text.replace(f"<note>{pitch}", f'<note print-object="no">{pitch}')


# For each sign the notes as they are searched, the pitches as they are played, and its files.
SIGNS = {
    "a quarter tone goes to its plain letter": (
        "B4 E4 F4 C4",
        None,
        abc("_/B _1/2E|^/F ^/C|"),
        abc("B E|F C|", key="C _/B _/E ^/F ^/C"),
        musicxml("{B -0.5}{E -0.5}|{F 0.5}{C <accidental>quarter-sharp</accidental>}"),
        mei('{B accid="1qf"}{E accid="fu"}|{F accid="1qs"}{C accid="sori"}'),
        musescore(
            "{B <tuning>-50</tuning>}{E <tuning>-50</tuning>}|{F <tuning>50</tuning>}"
            f"{{C {accidental('QuarterToneSharpStein')}}}"
        ),
    ),
    "three quarters of a tone are a semitone": (
        "Bb4 Eb4 F#4 C#4",
        None,
        abc("_3/2B _3/2E|^3/2F ^3/2C|"),
        musicxml("{B -1.5}{E -1.5}|{F 1.5}{C <accidental>three-quarters-sharp</accidental>}"),
        mei('{B accid="3qf"}{E accid="fd"}|{F accid="3qs"}{C accid="su"}'),
        musescore(
            "{B <tuning>-150</tuning>}{E <tuning>-150</tuning>}|{F <tuning>150</tuning>}"
            f"{{C {accidental('ThreeQuarterTonesSharpStein')}}}"
        ),
    ),
    "a microtone of Turkish music, tied over the bar line": (
        "G4 Bb4:2 A4",
        None,
        abc("^16/9F _8/9B-|B A|"),
        musicxml(
            "{F <accidental>slash-sharp</accidental>}"
            f"{{B <accidental>slash-flat</accidental>{XML_TIE}}}|{{B}}{{A}}"
        ),
        mei('{F accid="bms"}{B accid="bf" tie="i"}|{B}{A}'),
        musescore(
            f"{{F {accidental('BuyukMucennebSharp')}}}"
            f"{{B {accidental('BakiyeFlat')}{MUSESCORE_TIE}}}|{{B}}{{A}}"
        ),
    ),
    "a microtone in the key signature, until a natural sign and its tie": (
        "Bb4 B4:2 Bb4",
        None,
        abc("B =B-|B B|", key="C _8/9B"),
        mei('<keySig><keyAccid pname="b" accid="bf"/></keySig>{B}{B accid="n" tie="i"}|{B}{B}'),
        *(
            musicxml(f"{turkish_key(alter)}{{B}}{{B {NATURAL}{XML_TIE}}}|{{B}}{{B}}")
            for alter in (None, 0, -0.89, -1, -4)
        ),
        *(
            musescore(
                f"<KeySig>{key}</KeySig>"
                f"{{B}}{{B {accidental('Natural')}{MUSESCORE_TIE}}}|{{B}}{{B}}"
            )
            for key in (
                f'<KeySym>{BAKIYE}<pos x="0" y="2"/></KeySym>',
                f'<concertKey>0</concertKey><CustDef>{BAKIYE}<def degree="6"/></CustDef>',
                f'<concertKey>1</concertKey><CustDef>{BAKIYE}<def degree="2"/></CustDef>',
            )
        ),
    ),
    "a microtone holds for its bar": (
        "Bb4 Bb4 B4 A4",
        None,
        abc("_8/9B B|B A|"),
        mei('{B accid="bf"}{B}|{B}{A}'),
        musicxml(f"{{B {SLASH_FLAT}}}{{B}}|{{B}}{{A}}"),
        musescore(f"{{B {accidental('BakiyeFlat')}}}{{B}}|{{B}}{{A}}"),
    ),
    "where every microtone is marked, a note without a mark is natural": (
        "B4 Bb4 Bb4 B4",
        None,
        musicxml(f"{turkish_key(-1)}{{B}}{{B {SLASH_FLAT}}}|{{B {SLASH_FLAT}}}{{B}}"),
        musicxml(f"{turkish_key(-0.89)}{{B}}{{B -0.89}}|{{B -0.89}}{{B}}"),
    ),
    "two cents are in tune": (
        "C4 D4",
        None,
        abc("_1/50C ^1/50D|"),
        musicxml("{C -0.02}{D 0.02}"),
        musescore("{C <tuning>-2</tuning>}{D <tuning>2</tuning>}"),
    ),
    "hidden notes count only where nothing is printed": (
        "C4 D4 E4 B4",
        None,
        kern("*^ 4c&4byy 4d&4byy *v&*v = 4e 4byy"),
        kern("4c~4byy 4d = 4e 4byy"),
        mei('{C}{D}&{B visible="false"}{B visible="false"}|{E}{B visible="false"}'),
        musescore(f"{{B {HIDDEN}}}{{B {HIDDEN}}}&{{C}}{{D <play>0</play>}}|{{E}}{{B {HIDDEN}}}"),
        hiding("B", musicxml(f"{{C}}{{D}}{BACKUP}{{B}}{{B}}|{{E}}{{B}}")),
        hiding("B", musicxml("{C}{B <chord/>}{D}|{E}{B}")),
    ),
    "a tie takes its accidental into a second ending": (
        "C4 F#4:2 D4 F#4 F4",
        None,
        abc("|:C^F-|1 FD:|2 FF|]"),
        abc("|:C^F-|[1 FD:|\n[2 FF|]"),
        mei('{C}{F accid="s" tie="i"}|{F tie="t"}{D}|{F tie="t"}{F}'),
    ),
    "a bar again, twice": (
        "C4 D4 C4 D4 C4 D4 E4 F4",
        None,
        abc("W|W|W|EF|", "m: W = CD\n"),
        pae("CD/i/i/EF/"),
        mei("{C}{D}|<mRpt/>|<mRpt/>|{E}{F}"),
        musescore("{C}{D}|<RepeatMeasure/>|<MeasureRepeat/>|{E}{F}"),
        *(
            musicxml(
                f"{{C}}{{D}}|{style('measure-repeat', 'start', 1)}{bar}|{bar}|"
                f"{style('measure-repeat', 'stop')}{{E}}{{F}}"
            )
            for bar in ("{r}{r}", "", "{C}{D}")
        ),
    ),
    "two bars again": (
        "C4 D4 E4 F4 C4 D4 E4 F4",
        None,
        mei("{C}{D}|{E}{F}|<mRpt2/>"),
        mei("{C}{D}|{E}{F}|<mRpt2/>|<mSpace/>"),
        mei("{C}{D}|{E}{F}|<mRpt2/>|<mRpt2/>"),
        musescore("{C}{D}|{E}{F}|<MeasureRepeat><subtype>2</subtype></MeasureRepeat>|{r}{r}"),
        musicxml(f"{{C}}{{D}}|{{E}}{{F}}|{style('measure-repeat', 'start', 2)}{{r}}{{r}}|"),
    ),
    "a bar again, which a tie leads into": (
        "C4 D4:2 E4 D4 E4",
        None,
        pae("CD+/DE/i/"),
        mei('{C}{D tie="i"}|{D}{E}|<mRpt/>'),
        musescore(f"{{C}}{{D {MUSESCORE_TIE}}}|{{D}}{{E}}|<RepeatMeasure/>"),
        musicxml(f"{{C}}{{D {XML_TIE}}}|{{D}}{{E}}|{style('measure-repeat', 'start')}{{r}}{{r}}"),
    ),
    "a beat again": (
        "C4 C4 D4 E4",
        None,
        pae("!C!f/DE/"),
        mei("{C}<beatRpt/>|{D}{E}"),
        musicxml(
            f"{{C}}{style('beat-repeat', 'start')}{{r}}|{style('beat-repeat', 'stop')}{{D}}{{E}}"
        ),
    ),
    "slashes": (
        "C4 r r D4",
        None,
        mei('{C}{B head.shape="slash"}|{B head.shape="slash"}{D}'),
        musescore("{C}{B <head>slash</head>}|{B <head>slash</head><play>0</play>}{D}"),
        musicxml("{C}{B <notehead>slash</notehead>}|{B <notehead>slash</notehead>}{D}"),
        musicxml(f"{{C}}{style('slash', 'start')}{{B}}|{{B}}{style('slash', 'stop')}{{D}}"),
    ),
    "a hidden rest leaves room for the second voice": (
        "G4 A4 E4 B4",
        None,
        abc("GA|xB & EC|"),
        kern("4g 4a = *^ 4ryy&4e 4b&4c *v&*v"),
        mei('{G}{A}|<space dur="4"/>{B}&{E}{C}'),
        musescore(f"{{G}}{{A}}|{MUSESCORE_GAP}{{B}}&{{E}}{{C}}"),
        musicxml(f"{{G}}{{A}}|{XML_GAP}{{B}}{BACKUP}{{E}}{{C}}"),
    ),
    "a printed rest does not": (
        "G4 A4 r B4",
        None,
        abc("GA|zB & EC|"),
        kern("4g 4a = *^ 4r&4e 4b&4c *v&*v"),
        mei('{G}{A}|<rest dur="4"/>{B}&{E}{C}'),
        musescore("{G}{A}|{r}{B}&{E}{C}"),
        musicxml(f"{{G}}{{A}}|{{r}}{{B}}{BACKUP}{{E}}{{C}}"),
    ),
    "a tie from the second voice into the first": (
        "G4 E4:2 A4",
        None,
        abc("Gx & CE-|EA|"),
        kern("*^ 4g&4c 4ryy&[4e *v&*v = 4e] 4a"),
        mei('{G}<space dur="4"/>&{C}{E tie="i"}|{E}{A}'),
        musescore(f"{{G}}{MUSESCORE_GAP}&{{C}}{{E {MUSESCORE_TIE}}}|{{E}}{{A}}"),
        musicxml(f"{{G}}{XML_GAP}{BACKUP}{{C}}{{E {XML_TIE}}}|{{E}}{{A}}"),
    ),
    "a tie from the first voice into the second": (
        "G4 E4:2 A4",
        None,
        abc("GE-|xA & EC|"),
        kern("4g [4e = *^ 4ryy&4e] 4a&4c *v&*v"),
        mei('{G}{E tie="i"}|<space dur="4"/>{A}&{E}{C}'),
        musescore(f"{{G}}{{E {MUSESCORE_TIE}}}|{MUSESCORE_GAP}{{A}}&{{E}}{{C}}"),
        musicxml(f"{{G}}{{E {XML_TIE}}}|{XML_GAP}{{A}}{BACKUP}{{E}}{{C}}"),
    ),
    "a triplet": (
        "C4:1/3 D4:1/3 E4:1/3 F4 G4 A4",
        None,
        abc("(3C/D/E/F|GA|"),
        kern("12c 12d 12e 4f = 4g 4a"),
        pae("(8CDE)4F/GA/"),
        mei(
            '<tuplet num="3" numbase="2">'
            + "".join(f'<note pname="{name}" oct="4" dur="8" dur.ppq="3"/>' for name in "cde")
            + "</tuplet>{F}|{G}{A}"
        ),
        musescore(
            "<Tuplet><normalNotes>1</normalNotes><actualNotes>3</actualNotes></Tuplet>"
            "{C}{D}{E}<endTuplet/>{F}|{G}{A}"
        ),
        *(
            musicxml("".join(map(triplet, "CDE", rounded)) + "{F}|{G}{A}")
            for rounded in ("333", "222", "332", "224")
        ),
        musicxml(  # the second voice goes back by rounded durations too
            "".join(map(triplet, "CDE", "222"))
            + f"{XML_GAP}<backup><duration>8</duration></backup>{{F}}|{{G}}{{A}}"
        ),
    ),
    "an instrument in B flat": (
        "C4 D4 E4 G4",
        None,
        *(
            abc("DE|FA|", key=f"D {shift}")
            for shift in ("transpose=-2", "sound=c_B", "shift=DC", "instrument=_B")
        ),
        abc("DE|FA|", key="D % as written\n+:transpose=-2"),
        abc("V:1 sound=c_B\nDE|FA|", key="D"),
        abc("DE|FA|", "I:sound c_B\n", key="D score=cG"),
        musicxml(
            "<attributes><transpose><chromatic>-2</chromatic></transpose></attributes>"
            "{D}{E}|{F 1}{A}"
        ),
    ),
    "a key with an accidental of its own": (
        "D4 Eb4 F#4 Bb4",
        None,
        *(
            abc("DE|FB|", key=key)
            for key in ("Dphr^F", "D Phr ^f", "Dexp_e_b^f", "D =c_e_b", "Dphr \\\n^F clef=treble")
        ),
        abc("DE|FB|", key="D\n+:phr\n+:^f"),
        pae("$bBExF DE/FB/"),
        ("a.pae", "%G-2$bBExF@2/4 '4DE/FB/"),
    ),
    "da capo al fine": (
        "C4 D4 E4 F4",
        "CDEFCD",
        abc("CD!fine!|EF!D.C.!|]"),
        abc('"Fine"CD|E"^D.C. al Fine"F|]'),
        abc('C+fine+D|EF|]"Da Capo"'),
        abc("P:A\nCD|\nP:B\nEF|]", "P:ABA\n"),
        kern("4c !LO:TX:a:t=Fine 4d = 4e !LO:TX:a:t=D.C.~al~Fine 4f =="),
        kern("*>[Air,Trio,Air] *>Air 4c 4d = *>Trio 4e 4f =="),
        mei_sections("#air #trio #air", air="{C}{D}", trio="{E}{F}"),
        mei('{C}{D}@<dir tstamp="3">Fine</dir>|{E}{F}@<repeatMark func="daCapo" tstamp="3"/>'),
        musescore(f"{{C}}{{D}}@{marker('fine')}|{{E}}{{F}}@{jump('start', 'fine')}"),
        musicxml(f"{words('Fine')}{{C}}{{D}}|{{E}}{{F}}{words('D.C. al Fine')}"),
        musicxml('{C}{D}<sound fine="yes"/>|{E}{F}<sound dacapo="yes"/>'),
    ),
    "a section that is listed twice": (
        "C4 D4 E4 F4",
        "CDCDEF",
        abc("P:A\nCD|\nP:B\nEF|]", "P:A2B\n"),
        kern("*>[A,A,B] *>A 4c 4d = *>B 4e 4f =="),
        kern("*>[A,A,B] *>A 4c 4d =:|! *>B 4e 4f =="),
        mei_sections("#a #a #b", a="{C}{D}", b="{E}{F}"),
        mei_sections("#a #a #b", a="{C}{D}<barLine form='rptend'/>", b="{E}{F}"),
    ),
    "a list of sections spells out the repeats": (
        "C4 D4 E4 F4",
        "CDCDEFCD",
        abc("P:A\nCD|\nP:B\nEF|]", "P:Play AABA\n"),
        kern("*>[A,A,B,A] *>A 4c 4d =:|! *>B 4e 4f =="),
        mei_sections("#a #a #b #a", a="{C}{D}<barLine form='rptend'/>", b="{E}{F}"),
    ),
    "and so it does with endings": (
        "C4:2 D4:2 E4:2 F4:2",
        "CDCEFCE",
        kern("*>[A,A1,A,A2,B,A,A2] *>A 2c = *>A1 2d =:|! *>A2 2e = *>B 2f =="),
    ),
    "dal segno al coda": (
        "C4 C4 D4 D4 E4 E4 F4 F4",
        "CCDDEEDDFF",
        abc("CC|!segno!DD!dacoda!|EE!D.S.alcoda!|!coda!FF|]"),
        abc('CC|SDDO|EE"D.S."||OFF|]'),
        abc('CC|WDOD|EE"D.S."||OFF|]', "U:W=!segno!\n"),
        mei(
            '{C}{C}|{D}{D}@<repeatMark func="segno"/><repeatMark func="coda">To Coda</repeatMark>|'
            '{E}{E}@<repeatMark func="dalSegno"/>|{F}{F}@<repeatMark func="coda"/>'
        ),
        musescore(
            f"{{C}}{{C}}|{{D}}{{D}}@{marker('segno')}{marker('coda')}|"
            f"{{E}}{{E}}@{jump('segno', 'coda')}|{{F}}{{F}}@{marker('codab')}"
        ),
        musicxml(
            "{C}{C}|" + symbol("segno") + "{D}{D}" + symbol("coda", 'tocoda="c"') + "|"
            "{E}{E}" + words("D.S. al Coda") + "|" + symbol("coda", 'coda="c"') + "{F}{F}"
        ),
    ),
}
CASES = [
    pytest.param(written, played, file, id=f"{sign}, {number} ({file[0]})")
    for sign, (written, played, *files) in SIGNS.items()
    for number, file in enumerate(files, 1)
]


def letters_played(melody):
    letters = {pitch: letter for letter, pitch in PITCHES.items()}
    return "".join(map(letters.get, melody.pitch[performance_of(melody).note].tolist()))


@pytest.mark.parametrize(("written", "played", "file"), CASES)
def test_a_sign_gives_one_melody_in_every_format(written, played, file, request):
    melody = read(file)
    assert notes_of(melody) == notes_of(parse_notes(written))
    is_microtonal = "tone" in request.node.name
    remarks = [one for one in melody.remark.split("; ") if one and "lower notes" not in one]
    assert ["microtone" in remark for remark in remarks] == [True] * is_microtonal
    assert "chord symbols" not in melody.left_out
    if played:
        assert letters_played(melody) == played


ORDERS = {
    "C|D!D.C.!|]": "CDCD",
    "|:C!fine!:|D!D.C.!:|": "CCDDC",
    "|:C|[1D:|[2E!fine!||F!D.C.!|]": "CDCEFCE",
    "|:C|[1D!fine!:|[2E||F!D.C.!|]": "CDCEFCD",
    "C!fine!||D!D.C.!||E!D.C.!|]": "CDCEC",
    "C!fine!||D!D.C.!||E|]": "CDCE",
    "C|D!segno!E|F!fine!||G!D.S.!|]": "CDEFGEF",
    "C|SD|E!D.S.!S|]": "CDEDE",
    "C|D!D.S.!|]": "CDCD",
    "C!fine!|SD|OE|]": "CDE",
    "C!dacoda!|D!D.C.alcoda!||E|]": "CDCE",
    "P:(AB)2.A2\nG|[P:A]C:|[P:B]D|]": "GCCDCCDCCCC",
    "P:BA\n[P:A]C|[P:B]D:|": "DDC",
    "P:ABA\nC|[P:B]|:D|[1E:|[2F!D.C.!|]": "CDEDFC",
    "P:AAB\n[P:A]C-|[P:B]CD|]": "CCD",
    "P:A\nC|[P:B]D|]": "CD",
    "P:AQ\n[P:A]C|[P:B]D|]": "CD",
    "P:((A99)99)99\n[P:A]C|]": "C",
    "P:Verse\nC|]": "C",
}


@pytest.mark.parametrize(("music", "played"), ORDERS.items())
def test_the_order_of_play_survives_downloads_and_checkpoints(music, played):
    melody = read(abc(music))
    (stored,) = unpack(pack([melody]))
    copy = read(("a.abc", to_abc([melody])))
    assert [letters_played(one) for one in (melody, stored, copy)] == [played] * 3
    assert notes_of(copy) == notes_of(melody)
    (midi,) = read_upload("a.mid", to_midi(melody)).melodies
    assert played_fingerprint(midi) == played_fingerprint(melody)


def test_the_staff_shows_the_order_of_play_and_no_other_text():
    melody = read(abc("[P:A]SCD!fine!|[P:B]EF!D.S.alfine!|OGA|]", "P:ABA\n"))
    odd = [(2, kind, "<b>") for kind in ("mark", "jump", "section", "order")]
    svg = engrave(melody.replace(signs=[*melody.signs, *odd]), [], 900)
    assert {*re.findall(r">([^<>\s][^<>]*)</tspan>", svg)} == {
        *("A", "B", "Play ABA", "Fine", "D.S. al Fine")
    }
    assert {"E047", "E048"} <= {*re.findall(r'href="#(E...)', svg)}


@pytest.mark.parametrize(
    ("macro", "music", "notes"),
    [
        ("~G2 = G/{A}G/F/G/", "~G2 ~A2 ~G2,", "G4:0.5 G4:0.5 F4:0.5 G4:0.5 A4:2 G4:2"),
        ("~n2 = no/m/", '"~C2"~B2 ~c\'2', "B4 C5:0.5 A4:0.5 C6 D6:0.5 B5:0.5"),
        ("~n2 = on", "~^F2|~_B2", "G4 F#4 C5 Bb4"),
        ("W = C\n+:D", "WE", "C4 D4 E4"),
        ("W = WC", "WD", "C4 D4"),
    ],
)
def test_macros_of_a_tune_or_its_book(macro, music, notes):
    name, plain = abc(music)
    for file in (abc(music, f"m: {macro}\n"), (name, f"m: {macro}\n\n{plain}")):
        assert notes_of(read(file)) == notes_of(parse_notes(notes))


@pytest.mark.parametrize(
    "text",
    [
        "*>[A,A1,A,A2,B,B] *>A 2c = *>A1 2d =:|! *>A2 2e =!|: *>B 2f =:|!",
        "*>[A,B,A,B] *>A 2c = *>B 2d =:|!",
    ],
)
def test_a_list_that_says_no_more_than_the_repeat_signs_leaves_them(text):
    kinds = {sign.kind for sign in read(kern(text)).signs}
    assert "repeat" in kinds
    assert "order" not in kinds


def test_a_staff_of_hidden_notes_is_not_the_melody_and_others_are_counted():
    assert read(("a.krn", "**kern\t**kern\n4c\t4ggyy\n*-\t*-")).pitch.tolist() == [60]
    melody = read(kern("4c~4cyy~4gyy~4A 4dyy"))
    assert melody.left_out == ("2 hidden notes", "1 lower note of chords or other voices")


@pytest.mark.parametrize(
    ("file", "remark"),
    [
        (mei("{C}{D}|<multiRpt num='3'/>"), "more bars than there are before it"),
        (musicxml("{C}{D}|" + style("measure-repeat", "start", 2)), "more bars than there are"),
        (abc("CD|", f"m: W = {'C' * 600}\n"), "longer than the limit of 200 characters"),
        (abc("[P:A]C|[P:B]D|", "P:(AB)99\n"), "lists more than 64 sections"),
        (abc("[P:A]C|[P:B]D|", "P:AQ\n"), "names the missing section 'Q'"),
        (abc("[P:A]C|[P:B]D|", "P:A twice, then B\n"), "line 4: P:A twice, then B is no order"),
        (abc("CD|EF!D.S.!|]"), "bar 2: a D.S. has no segno before it"),
    ],
)
def test_a_warning_names_its_cause(file, remark):
    assert remark in read(file).remark


@pytest.mark.parametrize("bars", ["20000", "999999999", "9" * 5000], ids=len)
def test_a_rest_of_too_many_bars_is_refused(bars):
    name, text = abc(f"C2|Z{bars}|D2|")
    (problem,) = read_upload(name, text.encode()).problems
    assert problem.endswith("line 5: a rest lasts over the limit of 10,000 quarter notes")


def test_a_field_goes_on_after_a_backslash():
    header = "T:The long \\\nway home\nN:from a \\\nN:good \\\nfiddler\nS:Nora\\\n"
    melody = read(abc("CD|\\\nK:G\\\nEF|\nT:Trio\\\nGA|\nw:la la \\\nface bad", header))
    assert (melody.title, melody.remark) == ("The long way home", "")
    assert melody.record == {
        "other_titles": "Trio",
        "source": "Nora",
        "notes": "from a good fiddler",
    }
    assert melody.pitch.tolist() == [60, 62, 64, 66, 67, 69]


@pytest.mark.parametrize(
    ("token", "notes", "remark"),
    [
        ("}", "C4 E4", ""),
        ("1.5d", "C4 D4:8/3 E4", ""),
        ("d", "C4 D4 E4", "line 4: a note has no length"),
        ("4cd", "C4 r E4", "line 4: '4cd' was not understood"),
        ("4", "C4 r E4", "line 4: '4' was not understood"),
        ("unknown", "C4 E4", "line 4: 'unknown' was not understood"),
        ("4d&4f", "C4 D4 E4", "line 4: a line has more or fewer fields"),
    ],
)
def test_an_odd_token_of_kern_costs_only_itself(token, notes, remark):
    melody = read(kern(f"4c {token} 4e"))
    assert notes_of(melody) == notes_of(parse_notes(notes))
    assert melody.remark.startswith(remark) if remark else not melody.remark


def test_each_piece_of_a_kern_file_has_its_own_record_and_original(tmp_path):
    pieces = [f"!!!OTL: {name}\n**kern\n4{name}\n*-\n!!!ARE: {name}-land\n" for name in "cd"]
    (tmp_path / "a.krn").write_text("".join(pieces))
    melodies = read_melodies(tmp_path / "a.krn")
    assert [(m.id, m.title, m.record) for m in melodies] == [
        ("a#1", "c", {"place": "c-land"}),
        ("a#2", "d", {"place": "d-land"}),
    ]
    assert [one.content.decode() for one in originals_of(melodies)[0]] == pieces


def test_a_catalogue_in_marcxml_may_be_larger_than_a_file_of_tunes(tmp_path):
    text = (PUBLISHED / "marc.xml").read_text()
    composer = '<datafield tag="100"><subfield code="a">Anon, Ø.</subfield></datafield>'
    long_record = f"<record><leader>{' ' * 2**20}</leader></record>\n"
    text = text.replace("</record>", composer + "</record>" + long_record * 9)
    text = re.sub("<(/?)(?=[a-z])", r"<\1marc:", text).replace("xmlns", "xmlns:marc")
    (tmp_path / "rism.xml").write_text(text, encoding="utf-8")
    first, second = read_melodies(tmp_path)
    assert (first.id, second.id, first.title) == ("rism#1-1.1.1", "rism#2-1.1.1", "Air 1")
    assert first.record == {"composer": "Anon, Ø.", "record": "1"}
    ((_, suffix, content),) = originals_of([second])[0]
    assert (suffix, json.loads(content)["data"]) == (".pae", "'4F8GA/4B''C/2D/")


def zipped(*files):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, (name, text) in enumerate(files):
            archive.writestr(f"{number}{name}", text)
    return output.getvalue()


@pytest.fixture
def _small_budget(monkeypatch):
    monkeypatch.setattr("wavefolk_torch.io.reading.MAX_SCORE_NOTES", 1000)


@pytest.mark.usefixtures("_small_budget")
@pytest.mark.parametrize(
    "file",
    [
        pae("!CDEFGABC!" + "f" * 80),
        pae("C/=600/"),
        abc("W" * 80, "m: W = CDEFGABC\n"),
        mei("{C}{D}" + "|<mRpt/>" * 300),
        musescore("{C}{D}" + "|<RepeatMeasure/>" * 300),
        musicxml("{C}{D}|" + style("measure-repeat", "start") + "|" * 300),
    ],
    ids=lambda file: file[0],
)
def test_all_files_of_a_zip_share_one_budget_for_shorthand(file):
    assert read_upload("a.zip", zipped(file)).all_melodies()
    reading = read_upload("a.zip", zipped(file, file, abc("C")))
    assert not reading.melodies
    (problem,) = reading.problems
    assert problem.startswith("a.zip: its shorthand expands to over 1,000 notes")


@pytest.mark.usefixtures("_small_budget")
@pytest.mark.parametrize("file", [pae("!CD!" + "f" * 600 + "\n"), abc("W" * 600, "m: W = CD\n")])
def test_a_tune_that_is_refused_for_its_shorthand_pays_for_it_too(file, monkeypatch):
    monkeypatch.setattr("wavefolk_torch.io.score.MAX_SCORE_NOTES", 1000)
    name, tune = file
    (problem,) = read_upload(name, tune.encode() * 5).problems
    assert problem.startswith(f"{name}: its shorthand expands to over 1,000 notes")


@pytest.mark.usefixtures("_small_budget")
def test_a_book_of_any_length_may_use_shorthand_as_real_ones_do():
    name, incipit = pae("!8GA!f/i/i/4BC/\n")
    assert len(read_upload(name, incipit.encode() * 300).all_melodies()) == 300
    name, tune = abc("TC D|TE F|\n", "U: T = !trill!\n")
    assert len(read_upload(name, tune.encode() * 300).all_melodies()) == 300
