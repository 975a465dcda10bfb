"""What the readers hand over beside the notes: records, spelling, rests and double bars."""

import json
import pickle

import pytest

from tests.helpers import tune
from wavefolk_torch.io.packing import pack, unpack
from wavefolk_torch.io.reading import read_upload

BOOK = """%abc-2.1
O:Ireland
Z:The Archive

X:1
T:The Mill
T:An Muileann
C:Trad. % a comment
A:Clare
S:a tape of
+:1951
N:singer: Nora
N:Slow: very
F:https://example.org/?id=2045
K:D
"D"B^AB {g}~B2 || z3 |]

R:reel

X:2
T:Second
O:Scotland
K:C transpose=2
C_E z2

N:from memory
"""
KERN = """!!!COM: Anon.
!!!OTL@@DE: Die Mühle
!!!OTL@EN: The Mill
!!!ARE: Europa, Deutschland
!!!own: a value
!!!RDF**kern: i=editorial
**kern
*>[A,A1,A,A2]
*>A
4b
8qcc
4a#
=||
4b-
=
*>A1
4c
=:|!
*>A2
4d
4r
==
*-
!!!ENC: The Archive
"""
MUSICXML = """<score-partwise><work><work-title>The Mill</work-title></work>
<movement-title>Air</movement-title>
<identification><creator type="composer">Composer / arranger</creator>
<creator type="lyricist">A poet</creator><source>A manuscript</source>
<miscellaneous><miscellaneous-field name="Place">Clare</miscellaneous-field></miscellaneous>
</identification>
<credit><credit-type>composer</credit-type><credit-words>Trad.</credit-words></credit>
<part id="P1"><measure><attributes><divisions>1</divisions>
<transpose><chromatic>-2</chromatic></transpose></attributes><harmony/>
<note><pitch><step>B</step><alter>1</alter><octave>4</octave></pitch><duration>1</duration></note>
<barline><bar-style>light-light</bar-style></barline></measure>
<measure><note><pitch><step>C</step><octave>5</octave></pitch><duration>1</duration></note>
<note><chord/><pitch><step>C</step><octave>4</octave></pitch><duration>1</duration></note>
<note><rest/><duration>2</duration></note></measure></part></score-partwise>
"""
ESAC = """FIRST
CUT[One]
REG[Europa, Polen]
KEY[A1 08 D 2/4]
MEL[1_4#_  3b_0_ //]
FKT[Wiegenlied]

SECOND
REG[Asien]
CUT[Two]
KEY[A2 08 G 2/4]
MEL[1_2_ //]
BEM[learnt in
    1920] SIG[12]
"""


def read(name, text):
    return read_upload(name, text.encode()).all_melodies()


def marks(melody, kind):
    return [(sign.time, sign.value) for sign in melody.signs if sign.kind == kind]


def test_abc_fields_with_the_defaults_of_the_book():
    first, second = read("a.abc", BOOK)
    assert first.record == {
        "other_titles": "An Muileann",
        "composer": "Trad.",
        "place": "Ireland; Clare",
        "source": "a tape of 1951",
        "singer": "Nora",
        "notes": "Slow: very",
        "url": "https://example.org/?id=2045",
        "transcriber": "The Archive",
    }
    assert second.record == {
        "place": "Scotland",
        "transcriber": "The Archive",
        "notes": "from memory",
    }


def test_abc_notation():
    first, second = read("a.abc", BOOK)
    assert (first.spelling, first.final_rest, first.remark) == ("B A# B B", 1.5, "")
    assert marks(first, "bar") == [(2.5, "double")]
    assert first.left_out == ("chord symbols", "grace notes", "ornaments")
    assert (second.spelling, second.final_rest, second.left_out) == ("D F", 1, ())


def test_kern():
    (melody,) = read("a.krn", KERN)
    assert melody.record == {
        "composer": "Anon.",
        "other_titles": "The Mill",
        "place": "Europa, Deutschland",
        "own": "a value",
        "transcriber": "The Archive",
    }
    assert (melody.spelling, melody.final_rest) == ("B A# Bb C D", 1)
    assert marks(melody, "bar") == [(2, "double")]
    assert marks(melody, "ending") == [(3, "1"), (4, "2")]
    assert melody.left_out == ("grace notes",)


def test_musicxml():
    (melody,) = read("a.musicxml", MUSICXML)
    assert melody.record == {
        "other_titles": "Air",
        "composer": "Trad.",
        "author": "A poet",
        "source": "A manuscript",
        "place": "Clare",
    }
    assert (melody.spelling, melody.final_rest) == ("A# Bb", 2)
    assert marks(melody, "bar") == [(1, "double")]
    assert melody.left_out == ("1 lower note of chords or other voices", "chord symbols")


def test_esac_fields_before_and_after_the_melody():
    first, second = read("a.sm", ESAC)
    assert first.record == {"book": "FIRST", "place": "Europa, Polen", "genre": "Wiegenlied"}
    assert second.record == {
        "book": "SECOND",
        "place": "Asien",
        "notes": "learnt in 1920",
        "sig": "12",
    }
    assert (first.spelling, first.final_rest) == ("D G# F", 1)


def test_mtcfeatures():
    features = {
        "midipitch": [70, 66, 67],
        "pitch": ["B-4", "F#4", "G4"],
        "duration_frac": ["1/2", "6", "1"],
        "IOI_frac": ["1/2", "6", "2"],
        "timesignature": ["6/8", "6/8", "2/4"],
        "beat": [8 / 3, 1, 1],
        "beatfraction": ["1/3", "4", "1"],
    }
    line = {"id": "a", "year": 1903, "origin": "Drenthe", "freemeter": False, "type": "vocal"}
    unknown = {"id": "b", "year": -1, "origin": ""}
    text = "\n".join(json.dumps(one | {"features": features}) for one in (line, unknown))
    first, second = read("a.jsonl", text)
    assert first.record == {"date": "1903", "place": "Drenthe", "type": "vocal"}
    assert (second.record, first.spelling, first.final_rest) == ({}, "Bb F# G", 1)
    assert (first.bar_lines.tolist(), marks(first, "metre")) == ([0.5, 3.5, 6.5], [(6.5, "2/4")])


def test_volpiano():
    (chant,) = read("a.volpiano", "1---h-ij---4---k---4")
    assert (chant.spelling, marks(chant, "bar")) == ("A Bb C", [(2, "double")])


@pytest.mark.parametrize("is_old", [False, True])
def test_they_are_stored_and_older_stores_get_the_defaults(is_old):
    added = {"spelling": "C C#", "final_rest": 1.5, "left_out": ("grace notes",)}
    melody = tune([60, 61], **added)
    packed = pack([melody])
    if is_old:
        columns = json.loads(packed["columns"])
        packed["columns"] = json.dumps({k: v for k, v in columns.items() if k not in added})
        for name in added:
            del vars(melody)[name]
    for copy in (*unpack(packed), pickle.loads(pickle.dumps(melody))):
        found = [getattr(copy.replace(pitch=[60, 61]), name) for name in added]
        assert found == (["", 0, ()] if is_old else list(added.values()))
