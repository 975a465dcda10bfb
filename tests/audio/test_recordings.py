"""From a sound file to an answer."""

import io
import json
import pickle
import sys
from itertools import groupby
from pathlib import Path

import av
import numpy as np
import pytest
import torch

from benchmarks.humming import encoded, samples
from wavefolk_torch import (
    Archive,
    DataError,
    Melody,
    parse_notes,
    read_corpus,
    read_melodies,
)
from wavefolk_torch.audio import frames
from wavefolk_torch.audio.recording import listen
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.io.text import parse_csv

TUNE = parse_notes(DEMO_NOTES)
SOUND = samples(hummed(TUNE))
FORMS = {
    "wav": ("wav", "pcm_s24le", 96_000),
    "flac": ("flac", "flac", 8_000),
    "mp3": ("mp3", "libmp3lame", 44_100),
    "opus": ("ogg", "libopus", 48_000),
    "m4a": ("ipod", "aac", 44_100),
    "webm": ("webm", "libopus", 48_000),
}


def heard(content, name="a.wav"):
    return listen(Path(name), io.BytesIO(content))


def wav(sound):
    return encoded(sound, "wav", "pcm_f32le")


def assert_is_the_tune(melody):
    assert np.diff(melody.pitch).tolist() == np.diff(TUNE.pitch).tolist()


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_notes(name):
    content = encoded(SOUND, *FORMS[name])
    assert_is_the_tune(heard(content, "wrong extension.wav"))


@pytest.mark.parametrize(
    "change", [lambda x: x / 300, lambda x: (4 * x).clip(-0.5, 0.5), lambda x: x + 0.3]
)
def test_quiet_clipped_and_offset_sound_is_no_bad_input(change):
    ours, theirs = (np.diff(melody.pitch) for melody in (heard(wav(change(SOUND))), TUNE))
    assert ours[ours != 0].tolist() == theirs[theirs != 0].tolist()  # clipping joins repeated notes


def test_a_long_recording_is_tracked_in_blocks_without_seams(monkeypatch):
    whole = frames.joined(list(frames.analyse([SOUND])))
    monkeypatch.setattr(frames, "_BLOCK", 100)
    parts = frames.joined(list(frames.analyse(np.array_split(SOUND, 37))))
    assert (parts.end, parts.salience.shape) == (whole.end, whole.salience.shape)
    assert np.mean(np.abs(parts.pitch - whole.pitch) < 0.1) > 0.99


def test_the_frames_are_the_same_on_any_number_of_threads():
    def on_threads(count):
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            return frames.joined(list(frames.analyse([SOUND])))
        finally:
            torch.set_num_threads(before)

    whole, in_parts = on_threads(1), on_threads(3)
    for name in ("pitch", "loudness", "confidence"):
        np.testing.assert_allclose(getattr(in_parts, name), getattr(whole, name), atol=1e-4)
    np.testing.assert_allclose(in_parts.salience.astype(int), whole.salience, atol=1)


def gliding_syllables():
    time = np.arange(6 * 16_000) / 16_000
    phase = 2 * np.pi * np.cumsum(130 * 2 ** (-(time * 5 % 1) / 4)) / 16_000
    return 0.2 * sum(np.sin(n * phase) / n for n in range(1, 9)) * (time * 5 % 1 < 0.75)


def silent_film():
    with av.open(output := io.BytesIO(), "w", "mp4") as file:
        stream = file.add_stream("mpeg4", 10, width=16, height=16)
        file.mux([*stream.encode(av.VideoFrame(16, 16, "yuv420p")), *stream.encode(None)])
    return output.getvalue()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: wav(0 * SOUND), "silent"),
        (lambda: wav(np.random.default_rng(0).normal(0, 0.1, 90_000)), "only noise"),
        (lambda: wav(gliding_syllables()), "speech"),
        (lambda: wav(SOUND[:12_000]), "too short"),
        (lambda: wav(np.sin(np.arange(90_000) / 10)), "a steady tone"),
        (lambda: wav(np.sin(np.arange(50_000) / 10)), "too little"),
        (silent_film, "no sound track"),
        (lambda: b"#EXTM3U\n#EXTINF:8,\nother.wav\n", "not a recording"),
        (lambda: b"ffconcat version 1.0\nfile other.wav\n", "not a recording"),
        (lambda: b"", "not a recording"),
    ],
)
def test_bad_input_is_named_with_its_cause(wavefolk, make, cause):
    Path("other.wav").write_bytes(wav(SOUND))
    Path("bad.mp3").write_bytes(make())
    run = wavefolk("search", "demo", "bad.mp3")
    assert (run.code, "bad.mp3: " in run.err, cause in run.err) == (1, True, True), run.err


@pytest.mark.parametrize(("hertz", "level"), [(50, 0.02), (100, 0.01), (1000, 0.2)])
def test_mains_hum_and_a_line_up_tone_are_no_notes(demo, hertz, level):
    tone = level * np.sin(2 * np.pi * hertz * np.arange(12 * 16_000) / 16_000)
    alone, after_tone = heard(wav(SOUND)), heard(wav(np.concatenate([tone, SOUND])))
    assert np.diff(after_tone.pitch).tolist() == np.diff(alone.pitch).tolist()
    (found,) = Archive(demo).search(after_tone)
    assert (found.matches[0].family, found.weak) == ("Twinkle, Twinkle", False)


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    content = wav(SOUND)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(DataError, match=r"\.\[audio\]"):
        heard(content)


def test_the_readmes_way(wavefolk):
    assert wavefolk("synthesise", "hum.wav").code == 0
    assert "exists" in wavefolk("synthesise", "hum.wav").err
    (result,) = json.loads(wavefolk("search", "demo", "hum.wav", "--json").out)
    best = result["matches"][0]
    assert (best["family"], result["weak"]) == ("Twinkle, Twinkle", False)
    assert (
        0.2 < best["passages"][0]["seconds"]["start"] < best["passages"][0]["seconds"]["end"] < 8.5
    )
    assert "start_seconds" in wavefolk("search", "demo", "hum.wav", "--csv").out
    for model in ("paper", "passages"):
        wavefolk("train", f"model={model}", "checkpoint=a.pt", "--overwrite")
        assert wavefolk("predict", "a.pt", "hum.wav").out.startswith("hum: Twinkle, Twinkle\n")
    for more in ([], ["--collection", "demo"], ["--against", "hum.wav"]):
        assert wavefolk("inspect", "hum.wav", *more, "--overwrite").code == 0
    for name in ("hum.mid", "hum.abc"):
        assert wavefolk("transcribe", "hum.wav", "-o", name).code == 0
        assert_is_the_tune(*read_melodies(name))


def test_recordings_in_a_collection_break_nothing(wavefolk, tunes):
    before = len(read_corpus(tunes))
    (tunes / "good.wav").write_bytes(wav(SOUND))
    (tunes / "bad.m4a").write_bytes(b"junk")
    assert len(read_corpus(tunes)) == len(read_melodies(tunes)) == before
    run = wavefolk("search", tunes, tunes, "--json")
    assert (run.code, len(json.loads(run.out)), "bad.m4a" in run.err) == (0, before + 1, True)


def test_a_copy_keeps_its_track_only_with_its_notes():
    recording = heard(wav(SOUND))
    assert recording.replace(id="other", metre="2/4").frames is recording.frames
    assert type(recording.replace(pitch=recording.pitch + 1)) is Melody


def test_a_recording_can_be_sent_to_another_process(demo):
    recording = heard(wav(SOUND))
    copy = pickle.loads(pickle.dumps(recording))
    assert (copy.id, len(copy)) == (recording.transcription.id, len(recording.transcription))
    assert Archive(demo).search(copy) == Archive(demo).search(recording)


def whistled(melody):
    pitch = melody.pitch.repeat(np.rint(melody.duration / melody.duration.min() * 5000).astype(int))
    phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitch - 69) / 12)) / 16_000
    return 0.3 * np.sin(phase) + np.random.default_rng(0).normal(0, 0.01, len(phase))


@pytest.mark.parametrize("first", [93, 100])  # A6 and E7
def test_whistling_above_c7(demo, first):
    high = TUNE.replace(pitch=TUNE.pitch - TUNE.pitch[0] + first)
    recording = heard(wav(whistled(high)))
    assert [p for p, _ in groupby(recording.pitch)] == [p for p, _ in groupby(high.pitch)]
    assert Archive(demo).search(recording)[0].matches[0].family == "Twinkle, Twinkle"


def test_speech_is_set_aside_and_seconds_are_those_of_the_file(demo):
    content = wav(np.concatenate([gliding_syllables()] * 3 + [SOUND]))
    for start in (None, 17.5):
        (found,) = Archive(demo).search(listen(Path("a.wav"), io.BytesIO(content), start=start))
        assert found.matches[0].family == "Twinkle, Twinkle"
        assert 18 < found.matches[0].passages[0].seconds.start < 22


@pytest.mark.parametrize(("name", "step", "least"), [("hums", 14, 0.8), ("played", 10, 0.9)])
def test_real_recordings(data, name, step, least):
    folder = data(f"recordings/{name}")
    queries = parse_csv((folder / "queries.csv").read_text())[::step]
    recordings = read_melodies([folder / "audio" / query["file"] for query in queries])
    found = Archive(read_corpus(folder / "collection")).search(recordings, top=1)
    assert (
        np.mean([r.matches[0].id == q["tune"] for r, q in zip(found, queries, strict=True)])
        >= least
    )
