"""**kern, ABC and MusicXML against notes worked out by hand, as (onset, duration, pitch)."""

import sys
import zipfile

import numpy as np
import pytest

from tests.helpers import notes_of, tune, write_midi
from wavefolk_torch import DataError, read_melodies
from wavefolk_torch.io.formats import abc
from wavefolk_torch.io.parts import Choice
from wavefolk_torch.io.reader import read_paths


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
        (["4c"], r"line 1: expected \*\*kern"),
        (["**text", "la"], r"no \*\*kern spine"),
        (["**kern", "4c 4d"], "line 2: 2 tab-separated fields"),
        (["**kern", "c"], "line 2: 'c' has no duration"),
        (["**kern", "4cd"], "not a note or a rest"),
        (["**kern", "4c", "*-", "**kern", "4d"], "line 4: more follows"),
        (["**kern", "1%9999c"], "limit of 10,000"),
    ],
)
def test_kern_errors_name_the_line(read, lines, message):
    with pytest.raises(DataError, match=message):
        read("a.krn", kern(*lines))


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
    "no accompaniment": (
        'K:C\n%%MIDI gchord fz\n%%MIDI drone 70 45 33 80 80\n"C"c d\n\nA bad face.',
        in_a_row([72, 74]),
    ),
}


@pytest.mark.parametrize(("body", "expected"), ABC.values(), ids=ABC)
def test_abc(read, body, expected):
    assert notes_of(read("a.abc", f"X:1\nT:A\nM:4/4\nL:1/4\n{body}\n")[0]) == expected


def test_a_bad_tune_in_a_book_is_named_and_costs_no_other(tmp_path):
    book = (
        "L:1/2\n\nX:1\nT:One\nK:C\nAB|\n\nX:2\nT:No key\nAB|\n\nX:1\nK:C\ncd|\n\nX:4\nK:C\nA?@B|\n"
    )
    (tmp_path / "book.abc").write_text(book)
    reading = read_paths([tmp_path], Choice())
    assert [(m.id, m.title, m.duration[0]) for m in reading.melodies] == [
        ("book#1", "One", 2),
        ("book#1-2", "", 2),
    ]
    assert "book#2: it has no K: line" in reading.problems[0]
    assert "book#4: not valid ABC" in reading.problems[1]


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


def test_a_missing_extra_names_its_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "music21.musicxml.xmlToM21", None)
    monkeypatch.setattr(abc, "find_spec", lambda name: None)
    abc._find_abc2midi.cache_clear()
    with pytest.raises(DataError, match=r'pip install "\.\[musicxml\]"'):
        read("a.musicxml", SCORE)
    with pytest.raises(DataError, match=r'pip install "\.\[abc\]"'):
        read("a.abc", "X:1\nK:C\nA")
