"""**kern, ABC and MusicXML against notes worked out by hand, as (onset, duration, pitch)."""

import zipfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import notes_of, tune, write_midi
from wavefolk_torch import DataError, read_melodies
from wavefolk_torch.io.formats.kern import read_kern
from wavefolk_torch.io.reading import read_paths
from wavefolk_torch.io.voices.parts import Choice


@pytest.fixture
def read(tmp_path):
    def read_text(name, text, encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_melodies(tmp_path / name, **options)

    return read_text


def in_a_row(pitches, durations=1):
    return notes_of(tune(pitches, durations))


def kern(*lines):
    return "\n".join(line.replace(" ", "\t").replace("&", " ") for line in lines)


def test_kern_notes_ties_graces_rests_and_phrases(read):
    text = "**kern *M3/4 4r {8.c# 16BB- 8qd =1 [4dd 4dd_ 8dd] 8r} =:|! {12e 6f 3%2g 0cn} *-"
    (melody,) = read("a.krn", kern(*text.split()))
    assert notes_of(melody) == [
        (1, 0.75, 61),
        (1.75, 0.25, 46),
        (2, 2.5, 74),
        (5, 0.333333, 64),
        (5.333333, 0.666667, 65),
        (6, 2.666667, 67),
        (8.666667, 8, 60),
    ]
    assert np.flatnonzero(melody.phrase_end).tolist() == [2, 6]


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_kern_with_several_spines_that_split_and_join(read, encoding):
    text = "!!!OTL: Één\r\n" + kern(
        "**kern **kern **text",
        "2C 4g é-",
        ". 4a&4f .",
        "* *^ *",
        "2D 4b 2d -én",
        ". 4cc . .",
        "* *v *v *",
        "4E 4dd .",
        "*- *- *-",
    )
    (melody,) = read("a.krn", text, encoding)
    assert (melody.title, notes_of(melody)) == ("Één", in_a_row([67, 69, 71, 72, 74]))
    assert notes_of(read("a.krn", text, track=1)[0]) == in_a_row([48, 50, 52], [2, 2, 1])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["4c"], r"no \*\*kern spine"),
        (["**text", "la"], r"no \*\*kern spine"),
        (["**kern", "4cd"], "no notes: line 2: '4cd' was not understood"),
        (["**kern", "1%9999c"], "line 2: .* limit of 10,000"),
        (["**kern", *["00c"] * 700], "line 627: .* limit of 10,000"),
        (["**kern", "9973c", "9967c", "9949c", "9941c"], "line 5: .* no common measure"),
    ],
)
def test_kern_errors_name_the_line(read, lines, message):
    with pytest.raises(DataError, match=message):
        read("a.krn", kern(*lines))


def test_kern_time_is_exact_also_between_ticks(read):
    (melody,) = read("a.krn", kern("**kern", *["11c"] * 11, "4d", "4e", "13f", "4g"))
    assert melody.onset[[1, 11, 12, 13]].tolist() == [pytest.approx(4 / 11), 4, 5, 6]
    assert melody.onset[-1] == pytest.approx(6 + 4 / 13)


def assert_same_tunes(melodies, others, count, tolerance=1e-9):
    by_id = {melody.id: melody for melody in others}
    assert len(melodies) == count
    for melody in melodies:
        assert melody.pitch.tolist() == by_id[melody.id].pitch.tolist()
        np.testing.assert_allclose(melody.onset, by_id[melody.id].onset, atol=tolerance)


def test_the_meertens_formats_agree(data, ann, ann_features, dev):
    from_kern = read_melodies(data("MTC-ANN-2.0.1/krn"))
    assert_same_tunes(from_kern, ann, 360, tolerance=1.01 / 120)  # one MIDI onset is a tick off
    assert_same_tunes(from_kern, ann_features, 360)
    assert_same_tunes(read_melodies(data("mtc-fs-inst/krn-sample")), dev, 150)
    phrases = {melody.id: melody.phrase_end.tolist() for melody in ann_features}
    assert {melody.id: melody.phrase_end.tolist() for melody in from_kern} == phrases


ABC = {
    "accidentals last the bar": ("K:G\n^c c =F F | c F", in_a_row([73, 73, 65, 65, 72, 66])),
    "ties": ("K:C\nA2- A ^F- | F G", in_a_row([69, 66, 67], [3, 2, 1])),
    "triplets": (
        "K:C\n(3ABc (3:2:2d2e",
        in_a_row([69, 71, 72, 74, 76], np.array([2, 2, 2, 4, 2]) / 3),
    ),
    "sevens": (
        "K:C\n(7:4:7CDEFGAB c",
        in_a_row([60, 62, 64, 65, 67, 69, 71, 72], [4 / 7] * 7 + [1]),
    ),
    "nines and fives": (
        "L:1/16\nK:C\n(9:8:9CDEFGABcd (5:4:5CDEFG c/4d/4",
        in_a_row(
            [60, 62, 64, 65, 67, 69, 71, 72, 74, 60, 62, 64, 65, 67, 72, 74],
            [2 / 9] * 9 + [1 / 5] * 5 + [1 / 16] * 2,
        ),
    ),
    "broken rhythm": (
        "K:C\nA>B c<d e>>f",
        in_a_row([69, 71, 72, 74, 76, 77], [1.5, 0.5, 0.5, 1.5, 1.75, 0.25]),
    ),
    "chord symbols": ('K:C\n"Am"A "^50%"B "G/B"c', in_a_row([69, 71, 72])),
    "graces and ornaments": (
        "K:C\n{gf}A ~B2 !trill!c .d He Tf +fermata+g",
        in_a_row([69, 71, 72, 74, 76, 77, 79], [1, 2, 1, 1, 1, 1, 1]),
    ),
    "repeats as written": (
        "P:AAB\nK:C\nP:A\n|:C::D|1E:|[2F||\nP:B\n|:G[1,2A:|3B|]",
        in_a_row([60, 62, 64, 65, 67, 69, 71]),
    ),
    "no swing": ("R:hornpipe\nL:1/8\nK:C\nABcd", in_a_row([69, 71, 72, 74], 0.5)),
    "a transposing instrument": ("K:D transpose=-2\nD F", in_a_row([60, 64])),
    "changes of key and length": (
        "K:C\nF [K:D] F [L:1/8] F\nK:F\nB",
        in_a_row([65, 66, 66, 70], [1, 1, 0.5, 0.5]),
    ),
    "chords": ("K:C\n[CEG]2 [FA] B", in_a_row([67, 69, 71], [2, 1, 1])),
    "voices": ("K:C\nV:1\nc d|\nV:2\nC,2|", in_a_row([72, 74])),
    "rests, octaves and lyrics": (
        "K:C\nz C, z/ c'/ % a\nw:a bad face",
        [(1, 1, 48), (2.5, 0.5, 84)],
    ),
    "short values stay exact": (
        "L:1/64\nK:C\n(3CDE F/G/",
        in_a_row([60, 62, 64, 65, 67], [1 / 24] * 3 + [1 / 32] * 2),
    ),
    "fives in compound time": ("M:6/8\nK:C\n(5CDEFG", in_a_row([60, 62, 64, 65, 67], 0.6)),
    "modes": (
        "K:A Dorian\nFc [K:Bbmin] de [K:HP] fg [K:Dmix=c] cF",
        in_a_row([66, 72, 73, 75, 78, 79, 72, 66]),
    ),
    "an explicit key": ("K:D exp _b ^g\nFBG", in_a_row([65, 70, 68])),
    "an accidental in all octaves": ("K:C\nF^fF", in_a_row([65, 78, 66])),
    "or in its own": ("%%propagate-accidentals octave\nK:C\n^fFf", in_a_row([78, 65, 78])),
    "a tied chord": ("K:C\n[C^F]-|[CF] [D-A-][DA]", in_a_row([66, 69], 2)),
    "a chord over two lines": ("K:C\n[C\nE] [D G|", in_a_row([64, 62, 67])),
    "bars of rest": ("K:C\nC4|Z2|D", [(0, 4, 60), (12, 1, 62)]),
    "an overlay": ("K:C\nc d & C D|e", in_a_row([72, 74, 76])),
    "line breaks by !": ("K:C\nCD !EF GA ! B|", in_a_row([60, 62, 64, 65, 67, 69, 71])),
    "mail": ("K:G\nA=3DF=20\nG|B=\n2 c|=20", in_a_row([69, 65, 67, 71, 72], [1, 1, 1, 2, 1])),
    "no key": ("CF|", in_a_row([60, 65])),
    "text among the music": (
        "N::first\nN bars 3 and 4\nK:C\nCD|\nplay it twice\n\nEF|",
        in_a_row([60, 62, 64, 65]),
    ),
    "voices in turn": ("K:C\n[V:a]c|\n[V:b octave=-1]c|\n[V:a]d|\n[V:b]d|", in_a_row([72, 74])),
    "no accompaniment": (
        'K:C\n%%MIDI gchord fz\n%%MIDI drone 70 45 33 80 80\n"C"c d\n\nA bad face.',
        in_a_row([72, 74]),
    ),
}


@pytest.mark.parametrize(("body", "expected"), ABC.values(), ids=ABC)
def test_abc(read, body, expected):
    assert notes_of(read("a.abc", f"X:1\nT:A\nM:4/4\nL:1/4\n{body}\n")[0]) == expected


def test_a_bad_tune_in_a_book_is_named_and_costs_no_other(tmp_path):
    book = "L:1/2\n\nX:1\nT:One\nK:C\nAB|\n\n"
    book += "X:2\nT:No notes\nK:C\nz|\n\nX:1\nK:C\ncd|\n\nX:4\nK:C\nA?@B|\n"
    (tmp_path / "book.abc").write_text(book)
    reading = read_paths([tmp_path], Choice())
    assert [(m.id, m.title, m.duration[0]) for m in reading.melodies] == [
        ("book#1", "One", 2),
        ("book#1-2", "", 2),
        ("book#4", "", 2),
    ]
    assert [problem.partition(", ")[2] for problem in reading.problems] == [
        "tune book#2: it has no notes"
    ]
    assert reading.notices[0].endswith(
        "book.abc#4: line 19: passed over '?'; line 19: passed over '@'"
    )


def test_the_nottingham_books(data):
    assert len(read_melodies(data("abc"))) == 163


def note(pitch, duration, extra="", before=""):
    alter = pitch.count("#") - pitch.count("b")
    sound = (
        f"<pitch><step>{pitch[0]}</step><alter>{alter}</alter><octave>{pitch[-1]}</octave></pitch>"
    )
    length = f"<duration>{duration}</duration>" if duration else ""
    return f"<note>{before}{'<rest/>' if pitch == 'r' else sound}{length}{extra}</note>"


def score(*measures, attributes=""):
    measures = [
        f"<attributes><divisions>6</divisions>{attributes}</attributes>{measures[0]}",
        *measures[1:],
    ]
    body = "".join(f'<measure number="{i}">{m}</measure>' for i, m in enumerate(measures, 1))
    parts = '<part-list><score-part id="P"><part-name>Flute</part-name></score-part></part-list>'
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f'{declaration}<score-partwise>{parts}<part id="P">{body}</part></score-partwise>'


TRIPLET = (
    "<type>eighth</type><time-modification>"
    "<actual-notes>3</actual-notes><normal-notes>2</normal-notes></time-modification>"
)
HARMONY = "<harmony><root><root-step>B</root-step></root><kind>major</kind></harmony>"
REPEAT = '<barline location="right"><repeat direction="backward"/></barline>'
SCORE = score(
    note("r", 6)
    + HARMONY
    + note("F#4", 9)
    + note("B5", 0, "<type>eighth</type>", "<grace/>")
    + note("F#4", 3)
    + note("G4", 6, '<tie type="start"/>'),
    note("G4", 6, '<tie type="stop"/>')
    + note("A4", 2, TRIPLET)
    + note("Bb4", 2, TRIPLET)
    + note("C5", 2, TRIPLET)
    + note("D4", 12)
    + note("D5", 12, before="<chord/>")
    + REPEAT,
)
SCORE_NOTES = notes_of(
    tune([0, 66, 66, 67, 69, 70, 72, 74], [1, 1.5, 0.5, 2, 1 / 3, 1 / 3, 1 / 3, 2])
)[1:]


def write_mxl(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "META-INF/container.xml",
            '<container><rootfiles><rootfile full-path="s.xml"/></rootfiles></container>',
        )
        archive.writestr("other.xml", "<other/>")
        archive.writestr("s.xml", content)
    return path


def test_one_tune_gives_the_same_notes_in_every_format(read, tmp_path):
    spine = "**kern 4r 4.f# 8qbb 8f# [4g = 4g] 12a 12b- 12cc 2d&2dd *-"
    melodies = [
        *read("a.musicxml", SCORE),
        *read("a.xml", SCORE, "utf-16"),
        *read_melodies(write_mxl(tmp_path / "a.mxl", SCORE)),
        *read("a.abc", 'X:1\nM:4/4\nL:1/4\nK:C\nz "B"^F>{b}F G- | G (3A/_B/c/ [Dd]2 :|'),
        *read("a.krn", kern(*spine.split())),
    ]
    melodies += read_melodies(write_midi(tmp_path / "a.mid", melodies[0]))
    assert [notes_of(melody) for melody in melodies] == [SCORE_NOTES] * 6


def test_musicxml_sounds_a_transposing_instrument(read):
    in_b_flat = "<transpose><diatonic>-1</diatonic><chromatic>-2</chromatic></transpose>"
    (melody,) = read("a.musicxml", score(note("D4", 6) + note("F#4", 6), attributes=in_b_flat))
    assert notes_of(melody) == in_a_row([60, 64])


def test_timewise_musicxml(read):
    text = score(note("D4", 6)).replace("partwise", "timewise")
    text = text.replace('<part id="P"><measure number="1">', '<measure number="1"><part id="P">')
    assert notes_of(read("a.xml", text.replace("</measure></part>", "</part></measure>"))[0]) == [
        (0, 1, 62)
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html/>", "not a MusicXML score"),
        (SCORE[:-30], "not valid XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "XML entities"),
        (score(note("r", 6)), "no notes"),
        (score(note("H4", 6)), "not valid MusicXML"),
        (score(note("C4", 10**12)), "longer than 10,000"),
    ],
    ids=range(6),
)
def test_musicxml_refusals(read, text, message):
    with pytest.raises(DataError, match=message):
        read("a.musicxml", text)


def test_an_mxl_that_expands_too_far_is_refused(tmp_path):
    with pytest.raises(DataError, match="expands to is larger than the limit of 16 MB"):
        read_melodies(write_mxl(tmp_path / "a.mxl", " " * 17_000_000))


def test_a_tune_keeps_what_its_file_says_of_it(read):
    abc = "X:1\nT:Caf\\'e &amp; cr\\`eme\nM:3/4\nL:1/4\nK:Em\nB|e2f|g3|]"
    spine = kern("**kern", "*M3/4", "*k[f#]", "*e:", "4b", "=", "2ee", "4ff#", "=", "2.gg", "==")
    signs = "<key><fifths>1</fifths><mode>minor</mode></key>"
    signs += "<time><beats>3</beats><beat-type>4</beat-type></time>"
    xml = score(note("B4", 6), note("E5", 12) + note("F#5", 6), note("G5", 18), attributes=signs)
    melodies = [*read("a.abc", abc), *read("a.krn", spine), *read("a.xml", xml)]
    assert melodies[0].title == "Café & crème"
    for melody in melodies:
        assert (melody.metre, melody.key, melody.upbeat) == ("3/4", "E minor", 1)
        assert melody.bar_lines.tolist() == [1, 4, 7]


def test_tunes_without_numbers_and_in_a_quoted_mail(read):
    book = "> Here are two.\n>\n> T:One\n> K:C\n> CD|\n>\n> T:Two\n> K:G\n> EF|\n> \n> Best wishes"
    assert [(m.title, m.pitch.tolist()) for m in read("a.txt", book)] == [
        ("One", [60, 62]),
        ("Two", [64, 66]),
    ]


def muse(*measures):
    bars = "".join(f"<Measure><voice>{measure}</voice></Measure>" for measure in measures)
    body = f"<Score><Part><Staff/></Part><Staff>{bars}</Staff></Score>"
    return f'<museScore version="3.02">{body}</museScore>'


def chord(pitch, value="half", more=""):
    head = f"<Note><pitch>{pitch}</pitch></Note>"
    return f"<Chord>{more}<durationType>{value}</durationType>{head}</Chord>"


def test_musescore_graces_gaps_octave_lines_and_similes(read):
    ottava = '<Spanner type="Ottava"><Ottava><subtype>8va</subtype></Ottava><next/></Spanner>'
    text = muse(
        chord(70, "eighth", "<acciaccatura/>") + chord(60) + chord(62),
        "<RepeatMeasure><durationType>measure</durationType></RepeatMeasure>",
        "<Rest><durationType>measure</durationType><duration>4/4</duration></Rest>",
        "<location><fractions>1/2</fractions></location>" + ottava + chord(64),
        '<Spanner type="Ottava"><prev/></Spanner>' + chord(65),
    )
    assert notes_of(read("a.mscx", text)[0]) == [
        *in_a_row([60, 62, 60, 62], 2),
        (14, 2, 76),
        (16, 2, 65),
    ]


def test_books_of_esac_and_volpiano(read):
    songs = "CUT[A]\nKEY[S1 04 F 2/4]\nMEL[12  3_\n    +1-7b //]\n\nKEY[S2 08 D FREI]\nMEL[5^ //]"
    first, second = read("a.sm", songs)
    assert (first.id, first.title, notes_of(first)) == (
        "a#S1",
        "A",
        in_a_row([65, 67, 69, 77, 63], [1, 1, 2, 1, 1]),
    )
    assert (np.flatnonzero(first.phrase_end).tolist(), notes_of(second)) == ([2, 4], [(0, 1, 69)])
    chants = read("a.txt", "1---9-xM--m---3\n-k--\n\n1---m--j-")
    assert [chant.pitch.tolist() for chant in chants] == [[55, 75, 75, 72], [76, 71]]


def test_real_books_and_scores_lose_no_tune():
    home = Path(find_spec("music21").origin).parent
    books = read_paths([home / "corpus" / name for name in ("ryansMammoth", "miscFolk")], Choice())
    assert (len(books.melodies), books.problems) == (1244, [])
    suite = sorted((home / "musicxml/lilypondTestSuite").glob("*.xml"))
    pitched = [file for file in suite if b"<pitch" in file.read_bytes()]
    assert len(read_melodies(pitched)) == len(pitched) > 120


def test_the_soprano_is_the_melody_of_a_chorale():
    home = Path(find_spec("music21").origin).parent
    remarks = [
        m.remark for m in read_melodies(sorted((home / "corpus/bach").glob("bwv3??.mxl"))[::4])
    ]
    assert len(remarks) > 15
    assert all(remark.startswith("took track 1 ") for remark in remarks)


def test_plain_kern_notes_are_read_as_any_other(monkeypatch):
    tokens = "4c,8.dd#,{16E-,[2g,2g_,4g],12a,12b},12cc,4r,4c 4e,8qf,4ft,4gyy,11a,4b,0CC"
    lines = [f"{token}\tla" for token in tokens.split(",")]
    text = "\n".join(["**kern\t**text", *lines, "*-\t*-"]).encode()
    quick = read_kern(text)
    monkeypatch.setattr("wavefolk_torch.io.formats.kern._plain_note", lambda token: None)
    assert quick == read_kern(text)
    assert quick.parts[0].note_count == 16
