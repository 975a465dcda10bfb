"""A staff, read as a musician would read it, is the melody."""

import re
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
import pytest

from benchmarks.remembered import FORMS
from tests.helpers import FIXTURES, random_corpus, tune
from tests.io.test_writing import AWKWARD
from wavefolk_torch import parse_notes, read_melodies
from wavefolk_torch.io.score import FIFTHS, SEMITONES
from wavefolk_torch.report import engraving
from wavefolk_torch.report.engraving import MAX_DRAWN_NOTES, staff_notice, to_mei

ACCIDENTALS = {"ff": -2, "f": -1, "n": 0, "s": 1, "x": 2}


def sight_read(mei):
    """Onset, duration and pitch, from the signatures, accidentals, values, tuplets and ties."""
    notes, held, signature, time = [], {}, {}, Fraction(0)

    def read(element, stretch):
        nonlocal time, signature
        tag, get = element.tag.partition("}")[2], element.get
        if get("keysig"):
            sharps = int(get("keysig")[0]) * (-1 if "f" in get("keysig") else 1)
            signature = dict.fromkeys(
                FIFTHS[:sharps] if sharps >= 0 else FIFTHS[sharps:], np.sign(sharps)
            )
        if get("keysig") or get("left"):
            held.clear()
        if tag in ("note", "rest"):
            length = (
                stretch * Fraction(4, int(get("dur"))) * (2 - Fraction(1, 2 ** int(get("dots", 0))))
            )
            if get("tie") in ("m", "t"):
                notes[-1][1] += length
            elif tag == "note":
                letter, octave = place = get("pname").upper(), int(get("oct"))
                held.update({place: ACCIDENTALS[get("accid")]} if get("accid") else {})
                sign = held.get(place, signature.get(letter, 0))
                notes.append([time, length, SEMITONES[letter] + 12 * octave + 12 + sign])
            time += length
        for child in element:
            read(child, stretch * Fraction(int(get("numbase", 1)), int(get("num", 1))))
        if tag == "measure" and get("right") != "invis":
            held.clear()

    read(ElementTree.fromstring(mei), Fraction(1))
    return np.array(notes, float).T


def is_drawn_right(melody):
    onset, duration, pitch = sight_read(to_mei(melody, {}))
    own = slice(MAX_DRAWN_NOTES)
    return (
        pitch.tolist() == melody.pitch[own].tolist()
        and np.allclose(np.diff(onset), np.diff(melody.onset[own]))
        and np.allclose(duration, melody.duration[own])
    )


def test_real_tunes_are_drawn_note_for_note(data):
    melodies = read_melodies(data("abc"))[::6]
    assert [melody.id for melody in melodies if not is_drawn_right(melody)] == []


def test_beams_spelling_double_bars_and_final_rests():
    melody = parse_notes("X:1\nM:6/8\nK:G\nD|B^AB dcB||G3 z3|]")
    mei = to_mei(melody, {})
    beams = ElementTree.fromstring(mei).iterfind(".//{*}beam")
    assert ["".join(note.get("pname") for note in beam) for beam in beams] == ["bab", "dcb"]
    assert re.findall(r'right="(\w+)"', mei) == ["single", "dbl", "end"]
    assert re.findall(r'accid="(\w+)"', mei) == ["s"]
    assert re.findall(r"<rest [^>]*>", mei) == ['<rest dur="4" dots="1"/>']


def test_each_head_has_the_id_of_its_note():
    svg = engraving.engrave(parse_notes("X:1\nM:2/4\nK:C\nL:1/4\nCD-|DE|"), [], 600)
    assert re.findall(r'id="note-([-0-9]+)"', svg) == ["0", "1", "1-2", "2"]


def test_a_long_melody_is_cut_and_says_so():
    melody = tune([60, 62, 64] * 300, duration=1 / 3)
    assert is_drawn_right(melody)
    assert staff_notice(melody) == "The staff shows the first 600 notes."


def test_changes_repeats_and_tuplets_are_drawn():
    melody = parse_notes(AWKWARD)
    assert is_drawn_right(melody)
    svg = engraving.engrave(melody, [], 3000)
    counts = [svg.count(f'class="{name}') for name in ("meterSig", 'tuplet"', "voltaBracket")]
    assert counts == [2, 3, 2]
    for sign in ('left="rptstart"', 'right="rptend"', 'num="7" numbase="4"', 'keysig="6s"'):
        assert sign in to_mei(melody, {})


def test_every_kind_of_melody_gets_a_staff_with_its_own_pitches(demo):
    random, written = np.random.default_rng(0), read_melodies(FIXTURES / "cases/notation")
    barred = [m.replace(metre="3/4", bar_lines=np.arange(1, 50, 3)) for m in random_corpus(0)]
    for melody in [*written, *barred, *(form(demo[48], random) for form in FORMS.values())]:
        assert sight_read(mei := to_mei(melody, {}))[2].tolist() == melody.pitch.tolist()
        svg = engraving.engrave(melody, [[1, 2]], 600)
        assert (svg.count('class="note"'), "#b3400f" in svg) == (mei.count("<note"), True)


def test_missing_fonts_are_reported(monkeypatch, tmp_path):
    monkeypatch.setattr(engraving, "files", lambda _: tmp_path)
    with pytest.raises(engraving.EngravingError, match="cannot load its fonts"):
        engraving._toolkit.__wrapped__()
