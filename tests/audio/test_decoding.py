"""From the bytes of a sound file to samples."""

import io
import re
import struct
import tracemalloc
from contextlib import suppress
from functools import cache

import numpy as np
import pytest

from tests.audio.sounds import FORMS, RATE, encoded, id3_tag, rising, time_of, wav_of
from wavefolk_torch import DataError, SettingError
from wavefolk_torch.audio import decoding
from wavefolk_torch.audio.decoding import CancelledError, decode, duration_of
from wavefolk_torch.errors import WavefolkWarning
from wavefolk_torch.io.formats.sound import container_of
from wavefolk_torch.io.text import format_time, parse_time

SOUND = rising(6)
JUNK = np.random.default_rng(0).bytes(40_000)


@cache
def file_of(form):
    return encoded(SOUND, form)


def decoded(content, **options):
    notices = []
    blocks = list(decode(io.BytesIO(content), notify=notices.append, **options))
    return np.concatenate(blocks), notices


def time_at(samples, seconds):
    return time_of(samples[round((seconds - 0.1) * RATE) : round((seconds + 0.1) * RATE)])


def assert_whole(content, seconds=6):
    samples, notices = decoded(content)
    assert notices == []
    assert len(samples) / RATE == pytest.approx(seconds, abs=0.25)
    assert time_at(samples, seconds - 1) == pytest.approx(5, abs=0.2)


def seconds_lost(notice):
    return float(re.search(r"about ([\d.]+) seconds", notice)[1])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_decoded_whole(form):
    assert_whole(file_of(form))
    assert duration_of(io.BytesIO(file_of(form))) == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize(("mark", "frame"), [(b"#!AMR\n", 13), (b"#!AMR-WB\n", 18)])
def test_amr(mark, frame):
    """PyAV has no encoder for it, but any bits after a frame's first byte are some sound."""
    content = mark + b"".join(b"\4" + JUNK[n : n + frame - 1] for n in range(100))
    samples, notices = decoded(content)
    assert (container_of(content), len(samples), notices) == ("amr", 2 * RATE, [])
    assert samples.any()


@pytest.mark.parametrize("seeks", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_span_is_the_same_by_seeking_and_by_reading_on(form, seeks, monkeypatch):
    monkeypatch.setattr(decoding, "_SEEK_FROM", 0.1 if seeks else 60)
    span, notices = decoded(file_of(form), start=4.2, end=5.2)
    whole, _ = decoded(file_of(form))
    assert (len(span), notices) == (RATE, [])
    assert time_at(span, 0.1) == pytest.approx(
        time_at(whole, 4.3), abs=0.1 if form == "wma" else 0.03
    )


def test_a_span_outside_the_recording():
    assert len(decoded(file_of("wav"), start=5, end=99)[0]) == RATE
    for start in (7, 700):
        with pytest.raises(DataError, match=f"ends before the start, {format_time(start)}"):
            decoded(file_of("wav"), start=start)
    for span in ({"start": -1}, {"start": 3, "end": 3}, {"start": float("nan")}):
        with pytest.raises(SettingError, match="start"):
            decoded(file_of("wav"), **span)


@pytest.mark.parametrize("form", ["m4a", "fragments", "opus", "webm", "live webm"])
def test_odd_timestamps_are_no_damage(form):
    assert_whole(encoded(SOUND, form, lambda time: time + 500))
    assert_whole(encoded(SOUND, form, lambda time: time + 2 * (time > 3)), seconds=8)
    assert_whole(encoded(SOUND, form, lambda time: time + 5000 * (time > 3)))


def test_a_real_recording_with_a_gap(data):
    samples, notices = decoded(data("performances/songs/audio/songs14-122.opus").read_bytes())
    assert (round(len(samples) / RATE), notices) == (15, [])


def ape_tag(content):
    header = b"APETAGEX" + struct.pack("<III", 2000, len(content) + 32, 1)
    return header + b"\0\0\0\xa0" + bytes(8) + content + header + b"\0\0\0\x80" + bytes(8)


@pytest.mark.parametrize("form", ["mp3", "bare mp3", "aac"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (bytes(5000), bytes(9000)),
        (b"\0", b""),
        (JUNK[:3000], JUNK[:500]),
        (id3_tag(JUNK) + id3_tag(b"Informant"), b"TAG" + bytes(125)),
        (b"", b"LYRICSBEGININD0000210LYR00005hello000034LYRICS200TAG" + bytes(125)),
        (b"", ape_tag(b"REPLAYGAIN_TRACK_GAIN\0-3.2 dB")),
    ],
    ids=["zeros", "one zero", "junk", "id3", "lyrics3", "ape"],
)
def test_tags_and_padding_are_no_damage(form, before, after):
    assert_whole(before + file_of(form) + after)


@pytest.mark.parametrize("form", ["flac", "wav", "m4a", "opus"])
def test_any_file_may_follow_an_id3_tag(form):
    assert_whole(id3_tag(JUNK * 40) + file_of(form))


def test_a_word_in_a_tag_states_no_length():
    content = encoded(SOUND, "bare mp3", artist="Informant: Xing")
    assert_whole(content)
    assert decoded(content[: len(content) // 2])[1] == []


@pytest.mark.parametrize(
    ("first", "between", "second"),
    [
        ("mp3", b"", "mp3"),
        ("mp3", b"TAG" + bytes(125) + id3_tag(JUNK), "bare mp3"),
        ("bare mp3", bytes(5000), "mp3"),
        ("aac", id3_tag(JUNK), "aac"),
        ("opus", b"", "opus"),
        ("ts", b"", "ts"),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_joined_files_are_one_recording(first, between, second):
    content = file_of(first) + between + encoded(SOUND, second)
    assert_whole(content, seconds=12.1)
    assert duration_of(io.BytesIO(content)) > 11.9


@pytest.mark.parametrize("size", [0, 4000, 2**32 - 1])
def test_a_wav_whose_size_was_never_put_right(size):
    content = wav_of([SOUND])
    assert_whole(content[:40] + struct.pack("<I", size) + content[44:])


def test_a_chunk_after_a_wavs_sound_is_not_sound():
    assert_whole(wav_of([SOUND]) + b"iXML" + struct.pack("<I", len(JUNK)) + JUNK)


_CANNOT_KNOW = {"bare mp3", "mp2", "aac", "live webm", "ac3", "ts"}


@pytest.mark.parametrize("form", [form for form in FORMS if form != "m4a"])
def test_a_cut_file_gives_what_is_left(form):
    content = file_of(form)
    samples, notices = decoded(content[: len(content) * 6 // 10])
    assert 2.5 < len(samples) / RATE < 4.1
    assert time_at(samples, 2) == pytest.approx(2, abs=0.15)
    assert len(notices) == (form not in _CANNOT_KNOW)
    assert all("cut off at 0:0" in notice for notice in notices)
    if form not in {*_CANNOT_KNOW, "opus", "fragments"}:
        assert seconds_lost(notices[0]) == pytest.approx(6 - len(samples) / RATE, abs=0.3)
    assert decoded(content[: len(content) * 6 // 10], end=2)[1] == []


def test_an_mp4_that_cannot_be_read_past_a_damaged_fragment():
    content = file_of("fragments")
    place = content.index(b"moof", len(content) // 3) - 4
    _, (notice,) = decoded(content[:place] + bytes(200) + content[place + 200 :])
    assert "cut off at 0:0" in notice


def test_an_m4a_that_lost_its_index():
    with pytest.raises(DataError, match=r"cut off.*no usable index"):
        decoded(file_of("m4a")[:20_000])


@pytest.mark.parametrize("filling", [bytes(4000), JUNK[:4000]], ids=["zeros", "junk"])
@pytest.mark.parametrize("form", ["flac", "mp3", "bare mp3", "aac", "m4a", "opus", "webm"])
def test_a_damaged_place_is_named_and_the_rest_is_decoded(form, filling):
    content = file_of(form)
    place = len(content) * 4 // 10
    samples, (notice,) = decoded(content[:place] + filling + content[place + len(filling) :])
    assert re.search("damaged at 0:0[123]", notice)
    assert time_of(samples[-RATE:]) == pytest.approx(5.5, abs=0.2)
    if form in ("flac", "m4a", "opus", "webm"):  # these have timestamps, so nothing moves
        assert time_at(samples, 5) == pytest.approx(5, abs=0.1)


def test_a_notice_that_nobody_takes_is_a_warning():
    with pytest.warns(WavefolkWarning, match="cut off"):
        list(decode(io.BytesIO(file_of("wav")[:100_000])))


def test_damage_anywhere_raises_only_our_error():
    random = np.random.default_rng(0)
    for form in FORMS:
        content = np.frombuffer(file_of(form), np.uint8)
        for reach in (60, 300, 1000, len(content)):
            spoilt = content.copy()
            spoilt[random.integers(4, reach, 5)] = random.integers(0, 256, 5)
            with suppress(DataError):
                assert np.isfinite(decoded(spoilt.tobytes(), end=3)[0]).all()


@pytest.mark.parametrize(("count", "place"), [(2, 1), (3, 2), (6, 3), (9, 8), (32, 20)])
def test_every_channel_is_heard(count, place):
    channels = np.zeros((count, len(SOUND)))
    channels[place] = SOUND
    assert np.allclose(decoded(wav_of(channels))[0], SOUND / count, atol=1e-4)


def test_an_inverted_channel_does_not_cancel_the_other():
    assert np.allclose(np.abs(decoded(wav_of([SOUND, -SOUND]))[0]), np.abs(SOUND), atol=1e-4)
    other = SOUND[::-1]
    assert np.allclose(decoded(wav_of([SOUND, other]))[0], (SOUND + other) / 2, atol=1e-4)


def test_a_channel_may_be_inverted_from_the_middle_of_a_tape():
    samples, _ = decoded(wav_of([SOUND, np.where(np.arange(len(SOUND)) < 3 * RATE, 1, -1) * SOUND]))
    assert samples.reshape(6, RATE).std(1) == pytest.approx(SOUND.std(), rel=0.05)


@pytest.mark.parametrize("form", ["wav", "live webm", "bare mp3"])
def test_a_recording_past_the_limit_is_refused_before_it_is_decoded(form, monkeypatch):
    assert len(decoded(file_of(form), start=4, max_seconds=3)[0]) < 3 * RATE
    assert len(decoded(file_of(form), end=3, max_seconds=3)[0]) == 3 * RATE
    monkeypatch.delattr(decoding, "_decoded_frames")
    with pytest.raises(DataError, match=r"longer than the limit of 0\.05 minutes"):
        decoded(file_of(form), max_seconds=3)


def test_a_cut_file_is_as_long_as_what_is_left():
    assert decoded(file_of("flac")[: len(file_of("flac")) // 3], max_seconds=3)[1]


def test_cancelling_stops_at_the_next_block():
    taken = []
    with pytest.raises(CancelledError):
        taken.extend(decode(io.BytesIO(file_of("wav")), cancelled=lambda: len(taken) == 2))
    assert len(taken) == 2


def test_memory_is_flat():
    file = io.BytesIO(wav_of([np.tile(SOUND, 30)]))
    tracemalloc.start()
    count = sum(map(len, decode(file)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 180 * RATE
    assert peak < 4 * count / 10


def test_an_unknown_codec_is_refused_before_pyav_can_crash():
    content = file_of("m4a").replace(b"mp4a", b"zzzz").replace(b"esds", b"zzzz")
    with pytest.raises(DataError, match="unknown codec"):
        decoded(content)


@pytest.mark.parametrize("before", [b"", id3_tag(b""), bytes(100)], ids=["", "id3", "zeros"])
@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile other.mp3\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n{path}\n#EXT-X-ENDLIST\n",
    ],
    ids=["concat", "hls"],
)
def test_a_playlist_opens_no_other_file(before, playlist, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (other := tmp_path / "other.mp3").write_bytes(file_of("mp3"))
    (path := tmp_path / "list.m3u8").write_bytes(before + playlist.format(path=other).encode())
    with path.open("rb") as file, pytest.raises(DataError, match=r"not a recording .*aiff"):
        list(decode(file))


@pytest.mark.parametrize("content", [b"", bytes(9000), JUNK, b"X:1\nK:C\nCDEF"], ids=len)
def test_what_is_no_recording(content):
    with pytest.raises(DataError, match="not a recording"):
        decoded(content)


def test_times_as_people_type_them():
    typed = {"75": 75, "1:15": 75, "1:02:03.5": 3723.5, "90:00": 5400, "2,5": 2.5, " 8s": 8}
    assert {text: parse_time(text) for text in typed} == typed
    for text in ("", "-3", "1:75", "nan", "1e3", "1:2:3:4"):
        with pytest.raises(SettingError, match="such as 75 or 1:15"):
            parse_time(text)
