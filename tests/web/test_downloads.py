"""The calls that play a melody and download it."""

import io
import zipfile
from urllib.parse import unquote

import pytest

from wavefolk_torch import Archive, Catalogue, read_corpus
from wavefolk_torch.io.reading import read_upload
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.state import ServerState

TUNE = 'X:1\nT:{}\nO:Clare\nM:2/4\nL:1/4\nK:G\n"G"B^A|1[GB]2:|2{}z|]\n'


@pytest.fixture
def client(tmp_path):
    folder = tmp_path / "tunes" / "गीत"
    folder.mkdir(parents=True)
    for name, last in (("हिन्दी", "G"), ("other", "D")):
        (folder / f"{name}.abc").write_bytes(TUNE.format(name, last).encode())
    catalogue = Catalogue(Archive(read_corpus(folder.parent)), tmp_path / "decisions")
    return create_app(ServerState(catalogue)).test_client()


def original(client, **which):
    return client.get("/api/download", query_string={"format": "original", **which})


def test_a_melody_is_played_with_its_repeats_and_says_what_was_left_out(client):
    melody = client.get("/api/melody", query_string={"id": "हिन्दी"}).json
    assert melody["left_out"] == ["1 lower note of chords or other voices", "chord symbols"]
    assert (melody["has_original"], melody["staff_notice"]) == (True, "")
    assert client.post("/api/play", json={"melody": melody}).json == {
        "onset": [0, 1, 2, 4, 5, 6],
        "duration": [1, 1, 2, 1, 1, 1],
        "pitch": [71, 70, 71, 71, 70, 67],
        "note": [0, 1, 2, 0, 1, 3],
        "end": 8,
    }
    text = client.post("/api/download?format=abc", json={"melody": melody}).data
    (copy,) = read_upload("a.abc", text).melodies
    assert (copy.spelling, copy.record, copy.final_rest) == ("B A# B G", {"place": "Clare"}, 1)


def test_the_original_and_what_is_said_when_it_has_changed_or_gone(client, tmp_path):
    file = tmp_path / "tunes" / "गीत" / "हिन्दी.abc"
    response = original(client, id="हिन्दी")
    assert response.data == file.read_bytes()
    assert unquote(response.headers["Content-Disposition"]).endswith("हिन्दी.abc")

    file.write_bytes(TUNE.format("Another", "E").encode())
    response = original(client, id="हिन्दी")
    assert (response.status_code, "has changed" in response.json["error"]) == (409, True)

    file.unlink()
    response = original(client, id="हिन्दी")
    assert (response.status_code, "moved or deleted" in response.json["error"]) == (404, True)
    zipped = zipfile.ZipFile(io.BytesIO(original(client, family="गीत").data))
    assert zipped.namelist() == ["other.abc", "missing originals.txt"]
    assert "हिन्दी.abc is no longer" in zipped.read("missing originals.txt").decode()


def test_no_request_names_a_file(client, tmp_path):
    path = str(tmp_path / "tunes" / "गीत" / "other.abc")
    assert original(client, id=path).status_code == 404
    melody = {"onset": [0], "duration": [1], "pitch": [60], "id": "other", "source": path}
    assert client.post("/api/download?format=original", json={"melody": melody}).status_code == 400


@pytest.mark.parametrize("call", ["staff", "play", "download?format=abc", "download?format=midi"])
def test_odd_melodies_get_an_answer_and_bad_ones_an_error(client, call):
    def status(**more):
        melody = {"onset": [0, 1], "duration": [1, 1], "pitch": [60, 62]} | more
        return client.post(f"/api/{call}", json={"melody": melody}).status_code

    for bad in ({"final_rest": "x"}, {"final_rest": -1}, {"spelling": 3}, {"record": []}):
        assert status(**bad) == 400
    for odd in (
        {"spelling": "<x> &"},
        {"title": "\ud800\n", "id": "\ud800", "record": {"": 1, "a b": [2]}},
        {"signs": [[-5, "repeat", "end"], [1, "ending", '"><'], [1e300, "metre", "3/4"]]},
        {"signs": [[1, 7, "x"], [1, ["a"], "x"]], "bar_lines": [1, -1e300, 1e300], "metre": "4/4"},
    ):
        assert status(**odd) == 200
