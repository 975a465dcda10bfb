"""What MuseScore 1 stores in its own way."""

import pytest

from tests.helpers import notes_of
from wavefolk_torch.io.reading import read_upload

CLARINET = "<transposeDiatonic>-1</transposeDiatonic><transposeChromatic>-2</transposeChromatic>"
CONCERT_PITCH = "<Style><concertPitch>1</concertPitch></Style>"


def chord(pitch, value="quarter", more="", in_note=""):
    note = f"<Note><pitch>{pitch}</pitch><tpc>{(7 * pitch + 1) % 12 + 13}</tpc>{in_note}</Note>"
    return f"<Chord>{more}<durationType>{value}</durationType>{note}</Chord>"


def read(bars, before="", after="", instrument="", sharps=0):
    measures = "".join(f"<Measure>{bar}</Measure>" for bar in bars)
    text = f"""<museScore version="1.14"><Division>480</Division>{before}
    <siglist><sig tick="0"><nom>2</nom><denom>4</denom></sig></siglist>
    <Part><Staff><keylist><key tick="0" idx="{sharps}"/></keylist></Staff>
    <Instrument>{instrument}</Instrument></Part>
    <Staff id="1">{measures}</Staff>{after}</museScore>"""
    (melody,) = read_upload("a.mscx", text.encode()).melodies
    return melody


@pytest.mark.parametrize(
    ("style", "expected"),
    [("", ([60, 64], "C E", "C major")), (CONCERT_PITCH, ([62, 66], "D F#", "D major"))],
)
def test_a_clarinet_is_at_sounding_pitch(style, expected):
    melody = read([chord(62) + chord(66)], before=style, instrument=CLARINET, sharps=2)
    assert (melody.pitch.tolist(), melody.spelling, melody.key) == expected


@pytest.mark.parametrize(("subtype", "shift"), [(0, 12), (1, 24), (2, -12), (3, -24)])
def test_octave_lines(subtype, shift):
    line = f"<Ottava><subtype>{subtype}</subtype><tick>480</tick><tick2>1440</tick2></Ottava>"
    melody = read([chord(60) * 2] * 2, after=line)
    assert melody.pitch.tolist() == [60, 60 + shift, 60 + shift, 60]


def test_a_tremolo_of_two_notes_shares_their_length():
    sign = "<tick>480</tick><Tremolo><subtype>3</subtype></Tremolo>"
    melody = read([chord(60, "half") + chord(64, "half", sign), chord(67, "half")])
    assert notes_of(melody) == [(0, 1, 60), (1, 1, 64), (2, 2, 67)]


def test_signs_and_properties_outside_the_measures():
    melody = read(
        [chord(60, "half") + "<BarLine><subtype>1</subtype></BarLine>", *[chord(62, "half")] * 2],
        before="<work-title>Air</work-title><source>A fiddler's book</source>",
        after="<Volta><tick>1920</tick><tick2>2880</tick2><endings>1, 2</endings></Volta>",
        sharps=-1,
    )
    assert (melody.title, melody.metre, melody.key) == ("Air", "2/4", "F major")
    assert melody.record == {"source": "A fiddler's book"}
    assert melody.signs == ((2, "bar", "double"), (4, "ending", "1,2"))


@pytest.mark.parametrize(
    ("in_note", "pitch", "warning"),
    [
        ("<tuning>-50</tuning>", 60, "rounded 1 microtone"),
        ("<Accidental><subtype>19</subtype></Accidental>", 60, "rounded 1 microtone"),
        ("<Accidental><subtype>32781</subtype></Accidental>", 62, "rounded 1 microtone"),
        ("<userAccidental>6</userAccidental>", 59, "rounded 1 microtone"),
        ("<Accidental><subtype>sharp-slash4</subtype></Accidental>", 61, "rounded 1 microtone"),
        ("<userAccidental>18</userAccidental>", 60, "no certain pitch"),
    ],
)
def test_microtones_are_rounded_with_a_warning(in_note, pitch, warning):
    melody = read([chord(60, in_note=in_note)])
    assert melody.pitch.tolist() == [pitch]
    assert warning in melody.remark
