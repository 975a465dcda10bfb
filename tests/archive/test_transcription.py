"""From the notes that were heard to a tune that can be read."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.audio.sounds import RATE, wav_of
from wavefolk_torch import Archive, Melody, parse_notes, read_melodies
from wavefolk_torch.archive.transcription import transcribe
from wavefolk_torch.audio.decoding import decode
from wavefolk_torch.datasets.sounds import hummed
from wavefolk_torch.io.writing.abc import to_abc
from wavefolk_torch.io.writing.barring import has_rhythm, in_bars_of
from wavefolk_torch.io.writing.spelling import Key

JIG = """X:1
T:The Test Jig
M:6/8
L:1/8
K:D
|: A | dcd fed | g2e cBA | Bcd efg | a3 f2 :|
|: g | afd B2d | gec A2F | GBd cec | d3 D2 :|
"""


@pytest.fixture
def jig(tmp_path):
    (tmp_path / "jig.abc").write_text(JIG)
    return read_melodies(tmp_path / "jig.abc")[0]


def performed(tune, notes, slowness=1.0, shift=0):
    """These notes of the tune, in loose time that slows down."""
    notes = np.array(notes)
    lengths = tune.duration[notes] * slowness * np.linspace(0.9, 1.1, len(notes))
    lengths *= np.random.default_rng(0).normal(1, 0.08, len(notes))
    return Melody("played", lengths.cumsum() - lengths, lengths, tune.pitch[notes] + shift)


def barred(heard, tune, shift=0, tempo=1.0):
    return in_bars_of(heard, tune, shift=shift, tempo=tempo, quarter=0.5, near=0)


def music_of(melody):
    return "".join(to_abc([melody.replace(key="D major")]).split("K:D")[1].split())


@pytest.mark.parametrize("estimate", [0.6, 1, 1.7])
def test_repeats_and_upbeats_fall_into_the_tunes_bars(jig, estimate):
    first_part, second_part = range(20), range(20, len(jig))
    heard = performed(jig, [*first_part[4:], *first_part, *second_part], slowness=0.8)
    melody, quarter_seconds = barred(heard, jig, tempo=estimate / 0.8)
    assert music_of(melody) == (
        "fed|g2ecBA|Bcdefg|a3f2A|dcdfed|g2ecBA|Bcdefg|a3f2g|afdB2d|gecA2F|GBdcec|d3D2|]"
    )
    assert (melody.metre, melody.upbeat) == ("6/8", 1.5)
    assert quarter_seconds == pytest.approx(0.4, abs=0.03)


def test_a_variation_stays_and_a_slip_of_an_octave_goes(jig):
    heard = performed(jig, range(1, 18))
    pitch = heard.pitch.copy()
    pitch[3] += 3
    pitch[8] -= 12
    assert music_of(barred(heard.replace(pitch=pitch), jig)[0]) == "dcdaed|g2ecBA|Bcdefg|]"


def test_a_change_of_metre_is_followed(tmp_path):
    (path := tmp_path / "a.abc").write_text(
        "X:1\nM:2/4\nL:1/8\nK:D\nDF AB|d2 cA|[M:3/4]GB e2 dB|AF E2 D2|]\n"
    )
    (tune,) = read_melodies(path)
    melody, _ = barred(performed(tune, range(len(tune))), tune)
    assert music_of(melody) == "DFAB|d2cA|[M:3/4]GBe2dB|AFE2D2|]"


def test_a_tune_without_a_metre_gives_only_its_note_values(jig):
    plain = Melody("plain", jig.onset, jig.duration, jig.pitch)
    melody, _ = barred(performed(jig, range(20)), plain)
    assert (melody.metre, melody.onset.tolist()) == (None, jig.onset[:20].tolist())
    assert not has_rhythm(parse_notes("GABcdcBA"))


@pytest.mark.parametrize("shift", range(12))
def test_the_key_is_plain_whatever_the_singers_pitch(shift):
    chant = parse_notes("CDEFGAGF EDEF _BAGA BcBA GFEDC")
    written = transcribe(chant.replace(pitch=chant.pitch + shift))
    assert abs(Key.of(written.melody).sharps) <= 3
    assert abs(written.transposition) <= 1
    assert (written.melody.pitch == chant.pitch + shift + written.transposition).all()
    assert bool(written.transposition) == ("semitone" in written.melody.remark)
    assert not any(double in to_abc([written.melody]) for double in ("^^", "__"))


def test_the_command_takes_a_span_and_the_tunes_bars_and_octave(wavefolk, jig, demo, monkeypatch):
    Path("tunes").mkdir()
    Path("tunes/jig.abc").write_text(JIG)
    Path("tunes/others.abc").write_text(to_abc(demo[::3]))
    Path("hum.wav").write_bytes(hummed(performed(jig, range(20), shift=-24 + 5)))
    with open("hum.wav", "rb") as file:
        hum = np.concatenate(list(decode(file)))
    noise = np.random.default_rng(0).normal(0, 0.1, 61 * RATE)
    Path("tape.wav").write_bytes(wav_of([np.concatenate([noise, hum, noise])]))
    span = ("--start", "1:01", "--end", 61 + len(hum) / RATE)

    for name in ("a.abc", "a.mid"):
        run = wavefolk("transcribe", "tape.wav", *span, "--collection", "tunes", "-o", name)
        assert (run.code, "The Test Jig" in run.err) == (0, True), run.err
        (melody,) = read_melodies(name)
        assert melody.pitch.tolist() == (jig.pitch[:20] + 5).tolist()
        assert (melody.onset - melody.onset[0]).tolist() == jig.onset[:20].tolist()
    assert "M:6/8" in Path("a.abc").read_text()
    assert read_melodies("a.abc")[0].key == "G major"

    assert wavefolk("transcribe", "tape.wav", *span, "-o", "b.mid").code == 0
    (as_sung,) = read_melodies("b.mid")
    assert as_sung.pitch.tolist() == (jig.pitch[:20] - 19).tolist()
    assert as_sung.onset[0] < 2

    monkeypatch.setattr(Archive, "search", lambda *_, **__: [SimpleNamespace(weak=True)])
    run = wavefolk("transcribe", "hum.wav", "--collection", "tunes", "-o", "c.abc")
    assert (run.code, "not found" in run.err) == (0, True)
    assert wavefolk("transcribe", "hum.wav", "--tune", "x").code == 1
    run = wavefolk(
        "transcribe", "hum.wav", "--collection", "tunes", "--tune", jig.id, "-o", "d.abc"
    )
    assert "M:6/8" in Path("d.abc").read_text()
    assert "ends before" in wavefolk("transcribe", "hum.wav", "--start", "5:00").err
