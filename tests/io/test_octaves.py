import pytest

from wavefolk_torch import Archive, parse_notes
from wavefolk_torch.archive.search import search_readings
from wavefolk_torch.io.typed import likely_readings


@pytest.mark.parametrize(
    ("text", "family"),
    [
        ("C C G G A A G", "Twinkle, Twinkle"),
        ("do do sol sol la la sol", "Twinkle, Twinkle"),
        ("G G G D E E D", "Old MacDonald"),
    ],
)
def test_a_leap_is_read_the_way_that_matches(demo, text, family):
    (_, result), *_ = search_readings(Archive(demo), likely_readings(text))
    assert result.matches[0].family == family


def test_the_first_reading_is_the_plain_one_and_each_says_its_notes():
    first, second, *_ = likely_readings("C C G G A A G")
    assert first.pitch.tolist() == parse_notes("C C G G A A G").pitch.tolist()
    assert first.pitch.tolist() == [60, 60, 55, 55, 57, 57, 55]
    assert second.remark == "read as note names: C4 C4 G4 G4 A4 A4 G4"


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("G E D C D C A G E", [0, 9, 7, 5, 7, 5, 2, 0, -3]),  # a sixth up
        ("C:2 C:2 B G A B C r", [0, 12, 11, 7, 9, 11, 12]),  # an octave up
    ],
)
def test_wide_leaps_are_among_the_readings(text, meant):
    assert meant in [(melody.pitch - melody.pitch[0]).tolist() for melody in likely_readings(text)]


@pytest.mark.parametrize("text", ["C4 C4 G3 G3 A3", "CCGG AAG2", "1---g--c--g---c--h---4"])
def test_given_octaves_leave_one_reading(text):
    assert len(likely_readings(text)) == 1


def test_a_given_octave_holds_among_open_ones():
    assert {melody.pitch[2] for melody in likely_readings("C:1 C G3 D A E")} == {55}
