"""Downloads give the source's music, in the form that a musician would write."""

import io
import shutil
import zipfile

import numpy as np
import pytest

from benchmarks.downloads import faults_of, midi_notes
from benchmarks.remembered import FORMS
from tests.helpers import FIXTURES, needs, notes_of, random_corpus, tune
from wavefolk_torch import Archive, Melody, parse_notes, read_melodies
from wavefolk_torch.io.reading import read_upload
from wavefolk_torch.io.writing.abc import to_abc
from wavefolk_torch.io.writing.files import file_name, to_zip
from wavefolk_torch.io.writing.midi import to_midi
from wavefolk_torch.io.writing.repeats import performance_of, played_fingerprint
from wavefolk_torch.io.writing.rounding import timing_of, written_times

AWKWARD = """X:1
T:50% & "more" \\\\ é
M:6/8
K:Ebm
z2 |: (5CDEFG ^c=c'C | [M:2/4] (7:4c/d/e/f/g/a/b/ c2- |1
c/8d/8e3/4 z3 :|2 [K:F#] (3:2:2C2D F2- | F4 |]
"""
REPEATS = {
    "|:C4|1D4:|2E4|]": "CDCE",
    "C4|D4:|E4|F4:|G4|]": "CDCDEFEFG",
    "C4::D4:|": "CCDD",
    "C4|:D4:|E4|]": "CDDE",
    "C4||D4:|E4|]": "CDCDE",
    "C4:|D4||E4:|": "CCDEE",
    "C4|1D4:|2E4||F4|G4:|": "CDCEFGFG",
    "|:C4|1D4:|2E4|F4|G4|A4:|": "CDCEFGAFGA",
    "|:C4|1D4:|2E4|F4|1G4:|2A4|]": "CDCEFGFA",
    "|:C4|1D4|E4:|2F4|G4|A4|B4|c4:|": "CDECFGABCABC",
    "|:C4|[1,3D4:|[2E4:|[4F4||G4|]": "CDCECDCFG",
    "|:C4|[1-2D4:|[3E4|]": "CDCDCE",
    "|:C4|[1D4:|E4|]": "CDCE",
    "|:C4|[1D4:|[2E4:|F4|]": "CDCEF",
    "|:C4|[1D4:|[2E4::F4:|": "CDCEFF",
    "|:C4|[1D4|[2E4|]": "CDCE",
    "|:C4|D4:|[2E4|]": "CDCDE",
    "|:C4|D4|:E4:|": "CDCDEE",
    "|:C4|D4|]": "CD",
    "C4|[1D4|E4|]": "CDE",
    "|:C4-|[1C2D2:|[2C4|]": "CDCC",
    "C4-|:C2D2:|": "CDCD",
}


@pytest.fixture
def _abc2midi():
    needs(shutil.which("abc2midi"), "abc2midi")


def abc(music, metre="4/4", key="C"):
    return parse_notes(f"X:1\nM:{metre}\nL:1/8\nK:{key}\n{music}\n")


def music_of(melody):
    lines = to_abc([melody]).split("\nK:")[1].splitlines()[1:]
    return " ".join(lines)


def read_back(name, content):
    (copy,) = read_upload(name, content).all_melodies()
    assert copy.remark == ""
    return copy


@pytest.mark.parametrize(
    ("metre", "source", "written"),
    [
        ("4/4", "(3cBA-A4 G2|", "(3cBA- A4 G2 |]"),
        ("4/4", "A4-(3ABc G2|", "A4- (3ABc G2 |]"),
        ("4/4", "(3c2B2A2 (3:2:2G2A z2|", "(3c2B2A2 (3:2:2G2A z2 |]"),
        ("4/4", "(5:4c/d/e/f/g/-g6|", "(5:4:5c/2d/2e/2f/2g/2- g6 |]"),
        ("4/4", "CDEFGABc|C2DEF>GAB|", "CDEF GABc | C2 DE F3/2G/2 AB |]"),
        ("4/4", "C D2 E- E F3|", "CD2 E2 F3 |]"),
        ("6/8", "D|GABcde|f3-f2 g|", "D | GAB cde | f3- f2g |]"),
        ("6/8", "CD|EFGAB2:|", "CD | EFG AB2 :|"),
        ("6/8", "C|DEFGA::B|cdefg:|", "C | DEF GA :| |: B | cde fg :|"),
        ("9/8", "CDEFGABcd|e6-e3|", "CDE FGA Bcd | e6- e3 |]"),
        ("7/8", "CDEFGAB|", "CD EF GAB |]"),
        ("3/4", "B^AB_B=B_G|", "B^A B_B =B_G |]"),
        ("2/4", "C4||D2z2|z4|", "C4 || D2 z2 | z4 |]"),
        ("2/4", "C2^F2-|F^F=F2|", "C2 ^F2- | ^F^F =F2 |]"),
    ],
)
def test_notation_is_written_as_a_musician_would(metre, source, written):
    melody = abc(source, metre)
    assert music_of(melody) == written
    assert notes_of(read_back("a.abc", to_abc([melody]).encode())) == notes_of(melody)


def test_a_note_that_is_a_tick_early_is_put_right():
    ticks = np.array([[0, 120, 159, 200, 240], [120, 39, 40, 40, 240]])
    melody = Melody("a", *ticks / 120, [67, 69, 71, 72, 74], key="C major")
    assert music_of(melody) == "G2 (3ABc d4 |]"


@pytest.mark.parametrize(("offset", "error"), [(0, 0), (0.08, 0), (0, 0.025), (0.4, 0.02)])
def test_playing_to_a_click_gets_the_written_rhythm(offset, error):
    source = abc("G2AB c3d|e/f/g fe d2z2|(3cde d2 c>B AG|A4 G4|" * 3)
    onset = 4 + offset + source.onset + np.random.default_rng(0).normal(0, error, len(source))
    times = written_times(Melody("a", onset, 0.8 * source.duration, source.pitch))
    start, end = np.array(times.spans, dtype=float).T
    np.testing.assert_allclose(start - start[0], source.onset)
    np.testing.assert_allclose((end - start)[:-1], source.duration[:-1])


def test_free_playing_gets_plain_values_in_abc_and_keeps_its_times_in_midi():
    source = abc("G2AB c3d|efge d2B2|cded c2A2|GABc d4|" * 2)
    played = FORMS["played freely"](source, np.random.default_rng(0))
    assert timing_of(played) == "free"
    copy = read_back("a.abc", to_abc([played]).encode())
    assert copy.pitch.tolist() == source.pitch.tolist()
    assert np.mean(np.diff(copy.onset) == np.diff(source.onset)) > 0.9
    np.testing.assert_allclose(midi_notes(to_midi(played))[0], played.onset, atol=1e-3)


def test_a_spelling_that_no_longer_fits_is_ignored():
    melody = abc("B^AB_B|")
    assert music_of(melody.replace(pitch=melody.pitch - 2)) == "A^GAG |]"
    shorter = melody.replace(onset=[0], duration=[4], pitch=[70], bar_lines=None)
    assert music_of(shorter) == "_B8 |]"


@pytest.mark.parametrize(("music", "order"), REPEATS.items())
def test_repeats_and_endings_are_played_out(music, order):
    melody = abc(music, "2/4")
    pitches = midi_notes(to_midi(melody))[2].astype(int)
    assert "".join("C.D.EF.G.A.B"[pitch % 12] for pitch in pitches) == order
    copy = read_back("a.abc", to_abc([melody]).encode())
    assert performance_of(copy).note.tolist() == performance_of(melody).note.tolist()


def test_midi_returns_to_the_metre_and_key_of_a_repeat_and_keeps_the_final_rest():
    copy = read_back("a.mid", to_midi(abc("|:C4|[M:3/4][K:D]D4z2:|", "2/4")))
    assert notes_of(copy) == [(0, 2, 60), (2, 2, 62), (5, 2, 60), (7, 2, 62)]
    assert [sign.value for sign in copy.signs if sign.kind == "metre"] == ["3/4", "2/4", "3/4"]
    assert [sign.time for sign in copy.signs if sign.kind == "key"] == [2, 5, 7]
    assert copy.final_rest == 1


@pytest.mark.usefixtures("_abc2midi")
def test_abc2midi_and_mido_hear_the_same_music_in_awkward_tunes():
    random = np.random.default_rng(0)
    melodies = [
        parse_notes(AWKWARD.replace("c2-", "c2")),  # abc2midi follows a tie even into a jump
        *(abc("CDEF GABc|", m).replace(record={"rhythm": "Hornpipe"}) for m in ("4/4", "C|")),
        *(abc(music, "2/4") for music in REPEATS if "-|" not in music),
        *read_melodies(FIXTURES / "cases/notation"),
        *random_corpus(0, 8),
        *(form(abc("G2AB c3d|efge d2B2|" * 2), random) for form in FORMS.values()),
    ]
    assert list(faults_of(melodies)) == []


@pytest.mark.usefixtures("_abc2midi")
@pytest.mark.parametrize(
    ("folder", "pattern", "count"),
    [
        ("MTC-ANN-2.0.1/mid", "*.mid", 6),
        ("mtc-fs-inst/krn-sample", "*.krn", 8),
        (".", "MTC-ANN*.jsonl.gz", 8),
        ("abc", "hpps.abc", 8),
        ("arrangements", "*.mid", 2),
        ("scores/chorales", "*.mscx", 2),
        ("traditions", "cantus-sample.csv", 6),
    ],
)
def test_and_in_a_sample_of_each_real_corpus(data, folder, pattern, count):
    melodies = read_melodies(sorted(data(folder).glob(pattern))[:count])[:count]
    assert len(melodies) == count
    assert list(faults_of(melodies)) == []


def test_extreme_times_and_pitches_can_be_written():
    extreme = Melody("x", [3, 900, 900.01], [800.125, 0.01, 1 / 3], [0, 127, 1])
    for name, content in (("a.abc", to_abc([extreme]).encode()), ("a.mid", to_midi(extreme))):
        copy = read_back(name, content)
        assert copy.pitch.tolist() == [0, 127, 1]
        np.testing.assert_allclose(copy.onset, extreme.onset, atol=0.13)


@pytest.mark.parametrize("title", ["", "The Title"])
def test_a_record_reads_back_the_same(title):
    record = {
        "other_titles": "Eile; The Title",
        "place": "Co. Clare; Ireland",
        "singer": "Síle & family, 100% \\o/ &amp;",
        "url": "https://example.org/a%20b?id=2045&x=",
        "group": "not the family",
        "notes": "see: page 3",
        "history": "; ".join(f"entry {number}" for number in range(300)),
        "book": ":| odd",
        "स्थान": "काशी",
    }
    melody = tune([60, 62], title=title, family="A family", record=record)
    text = to_abc([melody])
    assert {"O:Co. Clare; Ireland", "G:A family", "N:tune", "T:Eile"} <= set(text.splitlines())
    assert read_back("a.abc", text.encode()).record == record
    assert read_back("a.mid", to_midi(melody)).record == record


@pytest.mark.parametrize("form", ["abc", "checkpoint"])
def test_titles_and_signs_are_kept(form, tmp_path):
    melody = parse_notes(AWKWARD + "z4|]")
    Archive([melody]).save(tmp_path / "a.pt")
    copy = Archive.load(tmp_path / "a.pt").collection[0]
    if form == "abc":
        copy = read_back("a.abc", to_abc([melody]).encode())
    assert (copy.title, copy.signs, copy.key) == (melody.title, melody.signs, "Eb minor")
    assert (copy.spelling, copy.final_rest) == (melody.spelling, pytest.approx(2))
    values = ["start", "2/4", "1", "end", "2", "F# major", "double"]
    assert [sign.value for sign in copy.signs] == values


@pytest.mark.parametrize("name", ["हिन्दी गीत", "தமிழ் பாடல்", "เพลงพื้นบ้าน", "Fisher's (2)"])
def test_file_names_keep_their_letters(name):
    assert file_name(name, ".abc") == f"{name}.abc"


def test_file_names_are_safe_and_distinct():
    assert [file_name(name) for name in ("../a:b", "CON", " ")] == ["___a_b", "CON_", "melody"]
    assert len(file_name("เพลง" * 100).encode()) < 200
    zipped = zipfile.ZipFile(io.BytesIO(to_zip((name, ".mid", b"") for name in ("a", "A", "a"))))
    assert zipped.namelist() == ["a.mid", "A (2).mid", "a (3).mid"]


@pytest.mark.parametrize("music", [*REPEATS, "(3CDE (5:4CDEFG:|"])
def test_a_score_and_its_midi_are_played_alike(music):
    melody = abc(music)
    (copy,) = read_upload("a.mid", to_midi(melody)).melodies
    assert played_fingerprint(copy) == played_fingerprint(melody)


def test_what_is_played_alike():
    same = ["C2DE:|", "C2DE|C2DE|", "G4A2B2:|"]
    others = ["C2DE|", "CD2E:|", "C2DF:|", "C"]
    assert len({played_fingerprint(abc(music)) for music in same}) == 1
    assert len({played_fingerprint(abc(music)) for music in same + others}) == 1 + len(others)
