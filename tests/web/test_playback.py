"""Any recording as a wav file in which a browser can seek."""

import io
import wave

import numpy as np
import pytest
from flask import Flask

from tests.audio.sounds import encoded, rising
from wavefolk_torch.web import playback


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a.aiff").write_bytes(encoded(rising(3), "aiff"))
    return tmp_path / "a.aiff"


@pytest.fixture
def get(path):
    app = Flask(__name__)
    app.get("/")(lambda: playback.playable(playback.SoundFile.at(path)))
    return lambda span=None: app.test_client().get(
        "/", headers={"Range": f"bytes={span}"} if span else {}
    )


def test_the_whole_is_a_wav_of_the_recording(get):
    answer = get()
    assert (answer.status_code, answer.content_length) == (200, len(answer.data))
    with wave.open(io.BytesIO(answer.data)) as file:
        assert file.getnframes() == 3 * file.getframerate()
        samples = np.frombuffer(file.readframes(file.getnframes()), "<i2")
    assert samples[-10_000:].std() / 32767 == pytest.approx(rising(3).std(), rel=0.02)


@pytest.mark.parametrize(("first", "last"), [(0, 1), (40, 99), (45, 46), (100_001, 200_000)])
def test_a_range_is_a_part_of_the_whole(get, first, last):
    whole, part = get().data, get(f"{first}-{last}")
    assert (part.status_code, part.data) == (206, whole[first : last + 1])
    assert part.headers["Content-Range"] == f"bytes {first}-{last}/{len(whole)}"


def test_an_open_range_is_answered_piece_by_piece(get, monkeypatch):
    monkeypatch.setattr(playback, "_ANSWER_BYTES", 1000)
    assert get("500-").headers["Content-Range"].startswith("bytes 500-1499/")
    assert get("99999999-").status_code == 416


def test_a_file_that_is_cut_ends_in_silence_and_one_that_has_gone_is_missed(get, path):
    size = len(get().data)
    path.write_bytes(path.read_bytes()[:50_000])
    assert len(get().data) == size
    assert get("-1000").data == bytes(1000)
    path.unlink()
    assert get().status_code == 404
