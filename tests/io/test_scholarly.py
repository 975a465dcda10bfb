"""GABC, Plaine & Easie and MEI: each sign that bears on pitch or time is read, or warned of.

Expected notes are written as ``C4 D4:0.5 r:2``: a name, and a length in qn unless it is 1.
"""

import json
from fractions import Fraction
from random import Random

import pytest

from tests.helpers import FIXTURES
from wavefolk_torch.io.reading import read_upload


def read(name, text):
    reading = read_upload(name, text.encode())
    assert not reading.problems
    return reading.melodies


def written(melody):
    """A melody in the form of the expected notes, in its own spelling."""
    words, time = [], 0
    notes = melody.spelling.split(), melody.onset, melody.duration, melody.pitch
    for name, onset, duration, pitch in zip(*notes, strict=True):
        octave = (pitch - name.count("#") + name.count("b")) // 12 - 1
        for word, length in [("r", onset - time), (f"{name}{octave}", duration)]:
            if length := Fraction(length).limit_denominator(1000):
                shown = length if length.denominator not in (2, 4, 8) else float(length)
                words.append(word if length == 1 else f"{word}:{shown}")
        time = onset + duration
    return " ".join(words)


def check(name, text, notes, warning=""):
    (melody,) = read(name, text)
    assert written(melody) == notes
    doubts = [said for said in melody.remark.split("; ") if not said.startswith(("kept", "took"))]
    assert warning in "; ".join(doubts) if warning else not any(doubts)


GABC = "name: A;\n%%\n"


@pytest.mark.parametrize(
    "case",
    [
        ("(f1) a(dfh)", "F3 A3 C4"),
        ("(c4) a(j) (z0::c2) a(f) (f3) a(h)", "C4 C4 F3"),
        ("(c5) a(lmnp)", "C4 D4 E4 F4"),
        ("(cb3) a(gn) b(gyg)c(g) d(g)", "Bb3 Bb4 B3 B3 Bb3"),
        ("(c4) a(ixi)b(i)(i) c(i) d(ixi,i)", "Bb3 Bb3 Bb3 B3 Bb3 B3"),
        ("(c4) (ix) a(i) b(ixi)%\nc(i)", "Bb3 Bb3 Bb3"),
        ("(c4) a(iXiiYi) b(f##f) c(f#?f) d(ix?iiy?i)", "Bb3 B3 F#3 F#3 Bb3 B3"),
        ("(c4) a(ixi^i`0i;3i:?i)", "Bb3 B3 B3 B3 B3"),
        ("(c4) a(ir6ifr8) b(ixir7i)", "Bb3 B3 F#3 B3 Bb3"),
        ("(c4) a(gvvhsss>fVV)", "G3 G3 A3 A3 A3 F3 F3"),
        ("(c4) a(-fgo1hwiO0G1F2er0d=c_3.1'0)", "F3 G3 A3 B3 G3 F3 E3 D3 C3"),
        ("(c4) a([[fg]]h@[g[ll:1]f]@e)", "F3 G3 A3 G3 F3 E3"),
        ("(c4) a(f/[-0.5]g!/0h[alt:abc][nm1][nocustos][ob:1{]g[oh:h]z-h+Z)", "F3 G3 A3 G3"),
        ("(c4) a(<nlba>f) b(g</nlba>)", "F3 G3"),
        ("(c4) <v>(a)</v>a(f) <alt>(b)</alt>$(b$)(g) % c(d)", "F3 G3"),
        ("(c4) a(f{h}g)", "F3 G3", "at a(f{h}g): notes in braces were left out"),
        ("(c4@c2) a(f)", "F3", "two clefs"),
        ("(c4) a(fg|pe) b(h|vi)", "F3 G3 A3", "NABC"),
        ("(c4) a(f*g)", "F3 G3", "'*' was not understood"),
        ("(c4) a(f[gh])", "F3", "'[gh]' was not understood"),
        ("(c4) a(fg b(h)", "A3", "parentheses do not match"),
        ("(c4) a(f) b(gh", "F3", "not closed"),
    ],
    ids=lambda case: case[0],
)
def test_gabc(case):
    check("a.gabc", GABC + case[0], *case[1:])


def test_the_header_of_a_chant_and_several_chants_in_a_file():
    header = """%%%%
name: Lux nova; % its incipit
office-part: Antiphona;
mode: 8;
annotation: Ant.;
user-notes: From a leaf (c. 1200),
  much worn;;
nabc-lines: 1;
%%
"""
    first, second = read("a.gabc", header + "(c4) a(f|vi|g|ta) (::) b(h)\n" + GABC + "(c3) a(h)")
    assert (first.id, first.title, written(first)) == ("a#1", "Lux nova", "F3 G3 A3")
    assert first.record == {
        "genre": "Antiphona",
        "mode": "8",
        "notes": "From a leaf (c. 1200), much worn",
    }
    assert (first.remark, first.signs) == ("", ((2, "bar", "double"),))
    assert (second.title, written(second)) == ("A", "C4")


@pytest.mark.parametrize(
    "case",
    [
        ("%G-2$xC 'CFG", "C#4 F4 G4"),
        ("%G-2$bB[E] 'BE/$xF BF/$n F", "Bb4 Eb4 B4 F#4 F4"),
        ("%G-2$bBxF 'BF", "Bb4 F#4"),
        ("%G-2 'xFF''F'nFxxFbbB/F", "F#4 F#4 F5 F4 F##4 Bbb4 F4"),
        ("%G-2 'xF+/FF", "F#4:2 F4"),
        ("%F-4 ,,0C9D1,E2.F4..G", "C2:16 D2:8 E3:4 F3:3 G3:1.75"),
        ("%G-2 '8.68{AB''C}{DE}4F", "A4:0.75 B4:0.25 C5:0.5 D5:0.75 E5:0.25 F5"),
        ("%G-2 '(8ABA)8(ABA)4(8ABA;3)", " ".join(["A4:1/3 B4:1/3 A4:1/3"] * 3)),
        ("%G-2 '4({6ABABAB};6)", " ".join(["A4:1/6 B4:1/6"] * 3)),
        ("%G-2 '2(8AAAAAAA;7)B", "A4:2/7 " * 7 + "B4:0.5"),
        ("%G-2 '4.(8ABAB;4)", "A4:0.375 B4:0.375 A4:0.375 B4:0.375"),
        ("%G-2 '4(4A8B)2(C)(8-AgC(B))", "A4:2/3 B4:1/3 C4:2 r:1/3 A4:1/3 B4:1/3"),
        ("%G-2@3/4 '2.A/=2/4B/@2/4 =/C", "A4:3 r:6 B4 r:2 C4"),
        ("%G-2 '!4A''C!ff/i/D", "A4 C5 " * 6 + "D5"),
        ("%G-2 '4AgxFFq8B4Cqq6DEr4Gt", "A4 F#4 C4 G4"),
        ("%G-2 ''2D^'A^xF4F", "D5:2 F#4"),
        ("%C-3 '7.ABA", "A4 B4 A4"),
        ("%C+3@c/ '0A9B1.A+G", "A4:16 B4:8 A4:6 G4:6"),
        (";pe2%G-2@c '2xF/4_Fp2^CEG>_y8ABr4C", "F#4:3 F4 G4:4 C4"),
        (";pe2%C:3 CDuE", "C4 D4 E4"),
        ("031 $gG-2$nbB$o3/4$p'4B/$xF BF$2pe", "Bb4 B4 F#4"),
        ("%G-2 'AB~t", "A4 B4"),
        ("%G-2 'AB~?", "A4 B4", "mistake"),
        ("%C*3@o '9A1B", "A4:8 B4:4", "under the mensuration o"),
        ("%G-2 '(6AAAAA;5)", " ".join(["A4:1/5"] * 5), "in the time of 4"),
        ("%G-2 '(8AB)", "A4:1/3 B4:1/3", "not in three"),
        ("%G-2 '8(8ABA)", "A4:1/3 B4:1/3 A4:1/3", "does not fit"),
        ("%G-2 '(8AB", "A4:0.5 B4:0.5", "not closed"),
        ("%G-2 'A/=/B", "A4 r:4 B4", "taken as 4/4"),
        ("%G-2 'A+B", "A4 B4", "different pitches"),
        ("%G-2 'AHB", "A4 B4", "character 8: 'H' was not understood"),
        ("%G-2 'AfB", "A4 B4", "no figure"),
        ("@clef:G-2\n@keysig:F#\n@data:'F", "F4", "key signature 'F#'"),
    ],
    ids=lambda case: case[0],
)
def test_plaine_and_easie(case):
    check("a.pae", *case)


INCIPITS = [
    {"clef": "G-2", "data": "'4B_", "version": "pe2", "composer": "Anon.", "end": "One"},
    {"keysig": "bB", "clef": "G-2", "data": "'4B://A//G2-", "end": "Two"},
]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(INCIPITS, indent=1),
        "\n".join(map(json.dumps, INCIPITS)),
        "\n".join(f"@{name}:{value}" for fields in INCIPITS for name, value in fields.items()),
    ],
)
def test_several_incipits_keep_their_own_fields(text):
    one, two = read("a.pae", text)
    assert (one.title, written(one), one.record) == ("One", "B4:2", {"composer": "Anon."})
    assert (two.title, written(two), two.key, two.final_rest) == ("Two", "Bb4 A4 G4", "F major", 2)
    assert two.signs == ((1, "repeat", "end"), (2, "bar", "double"))


def notes(text, value=4):
    """Such as ``c4 d4#x``, where ``x`` is an id."""
    pairs = (word.partition("#")[::2] for word in text.split())
    return "".join(
        f'<note pname="{name[0]}" oct="{name[1]}" dur="{value}"'
        + (f' xml:id="{id}"/>' if id else "/>")
        for name, id in pairs
    )


def note(name, attributes="", inside="", value=4):
    return notes(name, value).replace("/>", f" {attributes}>{inside}</note>")


def bar(*layers, beside="", attributes=""):
    voices = "".join(f'<layer n="{n}">{layer}</layer>' for n, layer in enumerate(layers, 1))
    return f'<measure n="1" {attributes}><staff n="1">{voices}</staff>{beside}</measure>'


def unbarred(layer):
    return f'<staff n="1"><layer>{layer}</layer></staff>'


def define(attributes="", inside=""):
    return f'<staffDef n="1" {attributes}>{inside}</staffDef>'


def mei(section, head=""):
    start = define('clef.shape="G" clef.line="2"')
    return (
        f'<mei xmlns="http://www.music-encoding.org/ns/mei"><meiHead>{head}</meiHead><music><body>'
        f'<mdiv><score><scoreDef meter.count="2" meter.unit="4"><staffGrp>{start}</staffGrp>'
        f"</scoreDef><section>{section}</section></score></mdiv></body></music></mei>"
    )


CD, EF, G = notes("c4 d4"), notes("e4 f4"), notes("g4", 2)
TRIPLET = "C4:1/3 D4:1/3 E4:1/3 F4"
SPAN = '<tupletSpan num="3" numbase="2" {}/>'
OCTAVE = '<octave staff="1" dis="{}" dis.place="{}" {}/>'
FLAT = '<accid accid="f" ploc="b" oloc="3"/>'


def syllable(position, content):
    return f'<syllable><syl wordpos="{position}">la</syl>{content}</syllable>'


B = '<neume><nc pname="b" oct="3"/></neume>'
MEI = {
    "two bars repeated": (
        bar(CD) + bar(EF) + bar("<mRpt2/>") + bar(G),
        "C4 D4 E4 F4 " * 2 + "G4:2",
    ),
    "two bars repeated, with a blank one": (
        bar(CD) + bar(EF) + bar("<mRpt2/>") + bar("<mSpace/>") + bar(G),
        "C4 D4 E4 F4 " * 2 + "G4:2",
    ),
    "three bars repeated": (
        bar(CD) + bar("<mRpt/>") + bar(G) + bar('<multiRpt num="3"/>') + bar(EF),
        "C4 D4 C4 D4 G4:2 " * 2 + "E4 F4",
    ),
    "a beat and half a bar repeated": (
        bar(notes("c4 d4", 8) + "<beatRpt/>") + bar(note("f4", 'accid="s"') + "<halfmRpt/>"),
        "C4:0.5 D4:0.5 C4:0.5 D4:0.5 F#4 F#4",
    ),
    "a repeat in the upper of two voices": (
        bar(EF, CD) + bar("<mRpt/>", notes("c4")) + bar(G),
        "E4 F4 E4 F4 G4:2",
    ),
    "copies of a note, a beam and a bar": (
        bar(notes("c4#a") + '<note copyof="#a" oct="5"/>', attributes='xml:id="m"')
        + bar(f'<beam xml:id="b">{notes("e4 f4", 8)}</beam><beam copyof="#b"/>')
        + '<measure copyof="#m"/>',
        "C4 C5 E4:0.5 F4:0.5 E4:0.5 F4:0.5 C4 C5",
    ),
    "a copy takes its tuplet along": (
        bar(
            f'<beam xml:id="t">{notes("c4#a d4 e4#b", 8)}</beam><beam copyof="#t"/>',
            beside=SPAN.format('startid="#a" endid="#b"'),
        ),
        "C4:1/3 D4:1/3 E4:1/3 C4:1/3 D4:1/3 E4:1/3",
    ),
    "a tuplet by beats": (
        bar(notes("c4 d4 e4", 8) + notes("f4"), beside=SPAN.format('tstamp="1" tstamp2="0m+1.67"')),
        TRIPLET,
    ),
    "a tuplet that is given twice": (
        bar(
            f'<tuplet num="3">{notes("c4#a d4 e4#b", 8)}</tuplet>{notes("f4")}',
            beside=SPAN.format('plist="#a #b"'),
        ),
        TRIPLET,
    ),
    "a tremolo": (bar(f"<fTrem>{notes('c4 e4', 2)}</fTrem>") + bar(G), "C4 E4 G4:2"),
    "rests of bars": (
        bar(CD) + bar('<multiRest num="2"/>') + bar("<mRest/>") + bar('<rest dur="1"/>') + bar(G),
        "C4 D4 r:8 G4:2",
    ),
    "a metre as a sum, inside a layer": (
        bar(G) + bar('<meterSig count="2+3" unit="8"/><mRest/>') + bar(G),
        "G4:2 r:2.5 G4:2",
    ),
    "a space without a length": (bar("<space/>" + notes("c4", 8)) + bar(G), "r:1.5 C4:0.5 G4:2"),
    "a chord whose notes have the length": (bar(f"<chord>{notes('c4 g4', 2)}</chord>"), "G4:2"),
    "a grace note's accidental holds": (
        bar(note("f4", 'grace="acc" accid="s"') + f"<graceGrp>{G}</graceGrp>" + notes("f4 f5")),
        "F#4 F5",
    ),
    "but not beyond its bar": (
        bar(G + note("f4", 'grace="unacc" accid="s"')) + bar(EF),
        "G4:2 E4 F4",
    ),
    "an accidental in another voice": (
        bar(notes("a4 f4"), note("f4", 'accid="s"')) + bar(EF),
        "A4 F#4 E4 F4",
    ),
    "an editor's accidental": (
        bar(note("f4", inside='<accid accid="s" func="edit"/>') + notes("f4")),
        "F#4 F4",
    ),
    "a tie carries its accidental": (
        bar(notes("c4") + note("f4#a", 'accid="s"'), beside='<tie startid="#a" endid="#b"/>')
        + bar(notes("f4#b f4")),
        "C4 F#4:2 F4",
    ),
    "a tie by beats": (
        bar(CD, beside='<tie staff="1" tstamp="2" tstamp2="1m+1"/>') + bar(notes("d4 e4")),
        "C4 D4:2 E4",
    ),
    "an octave line by beats": (
        bar(CD, beside=OCTAVE.format(15, "below", 'tstamp="2" tstamp2="1m+1"')) + bar(EF),
        "C4 D2 E2 F4",
    ),
    "an octave line and oct.ges": (
        bar(
            note("c4#a", 'oct.ges="5"') + notes("d4#b"),
            beside=OCTAVE.format(8, "above", 'startid="#a" endid="#b"'),
        ),
        "C5 D5",
    ),
    "keys of MEI 3": (
        '<scoreDef key.sig="2f"/>' + bar(EF) + define('key.sig.mixed="f5s"') + bar(EF),
        "Eb4 F4 E4 F#4",
    ),
    "a clarinet": (define('trans.semi="-2" trans.diat="-1" keysig="1s"') + bar(EF), "D4 E4"),
    "places on the staff": (
        bar('<note loc="0" dur="4"/><clef shape="F" line="4"/><note loc="6" dur="4"/>'),
        "E4 F3",
    ),
    "the defaults of a voice": (
        define(inside='<layerDef n="1" oct.default="3" dur.default="2"/>')
        + bar('<note pname="a"/>'),
        "A3:2",
    ),
    "variants and corrections": (
        bar(f"<app><rdg>{G}</rdg><lem>{CD}</lem></app>")
        + bar(f"<choice><sic>{G}</sic><corr>{EF}</corr></choice>")
        + bar(f"<subst><del>{CD}</del><add><supplied>{G}</supplied></add></subst>"),
        "C4 D4 E4 F4 G4:2",
    ),
    "a flat in chant holds for its word, or to a division": (
        unbarred(
            FLAT
            + syllable("i", B)
            + syllable("t", B)
            + syllable("s", B)
            + syllable("s", f'{FLAT}{B}<divLine/><custos pname="c" oct="4"/>{B}')
        ),
        "Bb3 Bb3 B3 Bb3 B3",
    ),
    "neumes of MEI 3": (
        unbarred('<syllable><uneume><note pname="d" oct="3"/></uneume></syllable>') * 2,
        "D3 D3",
    ),
    "imperfect time": (
        unbarred(
            notes("c4", "brevis")
            + f'<ligature>{notes("d4", "semibrevis")}</ligature><dot form="aug"/>'
            + note("f4", 'accid="s"', value="minima")
            + notes("f4", "fusa")
        ),
        "C4:8 D4:6 F#4:2 F4:0.5",
    ),
    "perfect time, with its values marked": (
        unbarred(
            '<mensur sign="O"/>'
            + notes("c4", "brevis")
            + note("d4", 'dur.quality="imperfecta"', value="brevis")
            + note("e4", 'dur.quality="altera"', value="semibrevis")
            + note("f4", 'num="3" numbase="2"', value="brevis")
            + '<proport num="2" numbase="1"/>'
            + notes("g4", "minima")
        ),
        "C4:12 D4:8 E4:8 F4:8 G4",
    ),
    "perfect time, unmarked": (
        define('tempus="3"') + unbarred(notes("c4", "brevis")),
        "C4:12",
        "imperfection",
    ),
    "a quarter tone": (bar(note("b4", 'accid="1qf"')), "B4", "microtone to the nearest semitone"),
    "tablature": (bar(notes("c4") + '<note dur="4" tab.fret="2"/>'), "C4", "in tablature"),
    "no length": (bar(notes("c4", 8) + '<note pname="d" oct="4"/>'), "C4:0.5 D4:1.5", "no length"),
    "no octave": (bar(notes("c5") + '<note pname="d" dur="4"/>'), "C5 D5", "without an octave"),
    "too many notes": (bar(CD + G), "C4 D4 G4:2", "longer than the metre"),
    "a lost original": (bar(CD) + bar('<beam copyof="#x"/>'), "C4 D4", "not in the file"),
    "a lost tuplet": (bar(CD, beside=SPAN.format('startid="#x"')), "C4 D4", "<tupletSpan>"),
    "an endless line": (
        bar(CD, beside=OCTAVE.format(8, "above", 'tstamp="1"')),
        "C4 D4",
        "<octave>",
    ),
    "colla parte": (bar(CD, beside="<cpMark/>"), "C4 D4", "<cpMark>"),
    "a gap": (bar(CD + "<gap/>"), "C4 D4", "gap"),
    "nothing to repeat": (bar("<mRpt/>") + bar(G), "r:2 G4:2", "no notes before it"),
    "an unknown element": (bar(CD + "<novelty/>"), "C4 D4", "<novelty> was not understood"),
}


@pytest.mark.parametrize("name", MEI)
def test_mei(name):
    section, *expected = MEI[name]
    check("a.mei", mei(section), *expected)


def test_mei_in_parts_and_in_a_corpus():
    parts = "".join(
        f"<part>{define(f'label={name!r}')}<section>{bar(layer)}</section></part>"
        for name, layer in [("Bass", CD), ("Melody", EF)]
    )
    in_parts = f"<mei><music><body><mdiv><parts>{parts}</parts></mdiv></body></music></mei>"
    melodies = read("a.mei", f"<meiCorpus>{in_parts}{mei(bar(G))}</meiCorpus>")
    assert {m.id: written(m) for m in melodies} == {"a#1": "E4 F4", "a#2": "G4:2"}


def test_the_header_and_the_bar_lines_of_mei():
    head = """
    <fileDesc><titleStmt><title>The Lark</title><title type="alternative">An Fhuiseog</title>
      <respStmt><persName role="collector">Anon.</persName></respStmt></titleStmt>
      <pubStmt><date>2020</date></pubStmt></fileDesc>
    <workList><work><title>The Lark</title><composer>Trad.</composer>
      <creation><date isodate="1903"/><geogName>Clare</geogName></creation></work></workList>"""
    section = (
        bar(CD, attributes='right="dbl"')
        + bar(EF, beside="<harm>C</harm>")
        + bar(CD, attributes='left="rptstart"')
        + '<ending n="1">'
        + bar(notes("g4") + '<rest dur="4"/>', attributes='right="rptend"')
        + "</ending>"
    )
    (melody,) = read("a.mei", mei(section, head))
    assert (melody.title, melody.metre, melody.final_rest) == ("The Lark", "2/4", 1)
    assert list(melody.left_out) == ["chord symbols"]
    assert melody.record == {
        "collector": "Anon.",
        "composer": "Trad.",
        "other_titles": "An Fhuiseog",
        "date": "1903",
        "place": "Clare",
    }
    assert melody.signs == (
        (2, "bar", "double"),
        (4, "repeat", "start"),
        (6, "ending", "1"),
        (8, "repeat", "end"),
    )


def doubling_copies(times):
    first = f'<beam xml:id="b0">{CD}</beam>'
    copies = (f'<beam copyof="#b{n}"/>' * 2 for n in range(times))
    return first + "".join(f'<beam xml:id="b{n}">{two}</beam>' for n, two in enumerate(copies, 1))


@pytest.mark.parametrize(
    ("name", "text", "problem"),
    [
        ("a.mei", mei(bar(doubling_copies(40))), "over 200,000 notes"),
        ("a.mei", mei(bar(CD) + bar('<multiRest num="999999"/>')), "over 200,000 notes"),
        ("a.mei", mei(bar("<beam>" * 5000 + CD + "</beam>" * 5000)), "nested too deeply"),
        ("a.pae", "%G-2 !AB!f" + "/ii" * 40, "over 200,000 notes"),
        ("a.gabc", GABC + "a(fg)", "does not begin with a clef"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_gets_an_error(name, text, problem):
    (said,) = read_upload(name, text.encode()).problems
    assert problem in said


@pytest.mark.parametrize("seed", range(4))
def test_slips_give_a_melody_or_an_error(seed):
    random = Random(seed)
    files = [path for path in (FIXTURES / "cases/scholarly").iterdir() if path.suffix != ".json"]
    texts = [(path.name, path.read_text()) for path in sorted(files)]
    texts += [("a.mei", mei(case[0])) for case in MEI.values()]
    for name, text in texts * 3:
        if text.startswith("<"):  # keep it XML, and change the values of attributes
            pieces = text.split('"')
            for place in random.choices(range(7, len(pieces), 2), k=3):
                pieces[place] = random.choice(["", "0", "-1", "1.5", "99999", *pieces[1::2]])
            text = '"'.join(pieces)
        else:
            place = random.randrange(len(text))
            text = text[:place] + "".join(random.choices(text, k=8)) + text[place:]
        reading = read_upload(name, text.encode())
        assert reading.melodies or reading.problems
