"""The calls for a dropped tape's timeline, and for playing a recording of the collection."""

import tempfile
import threading
import time

import pytest

from tests.audio.sounds import encoded, rising
from wavefolk_torch import Archive, Catalogue, parse_notes, read_melodies
from wavefolk_torch.archive.timeline import Timeline
from wavefolk_torch.datasets.sounds import DEMO_NOTES, demo_tape, hummed
from wavefolk_torch.web import recordings
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.state import ServerState

SOUND = encoded(rising(2), "wma")


@pytest.fixture
def uploads(tmp_path, monkeypatch):
    """A function that counts the tapes on disk."""
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    return lambda: len(list(tmp_path.glob("temp/wavefolk-*")))


@pytest.fixture
def client(demo, tmp_path, uploads):
    app = create_app(ServerState(Catalogue(Archive(demo), tmp_path / "decisions.sqlite")))
    yield app.test_client()
    recordings.close_tapes(app)


@pytest.fixture
def finish(monkeypatch):
    """Every timeline reports its progress until this event is set."""
    event = threading.Event()

    def timeline(snapshot, path, file, progress, **span):
        while not event.wait(0.01):
            progress(1, 2)
        return Timeline(id="a", file=str(path), seconds=2, stretches=[], notices=[])

    monkeypatch.setattr(recordings, "timeline", timeline)
    return event


def drop(client, content=SOUND, query=""):
    answer = client.post(f"/api/timelines?file=C:\\tapes\\side a.wav{query}", data=content)
    assert answer.status_code == 202, answer.json
    return f"/api/timelines/{answer.json['id']}"


def until(condition):
    for _ in range(6000):
        if outcome := condition():
            return outcome
        time.sleep(0.02)
    raise AssertionError("it never happened")


def reached(client, address, *states):
    return until(lambda: (job := client.get(address).json)["state"] in states and job)


def test_a_dropped_tape_becomes_a_timeline_that_plays(client):
    address = drop(client, demo_tape()[0][:1_000_000], "&start=0:10")
    job = reached(client, address, "done", "failed")
    assert (job["error"], job["file"], job["done"]) == (None, "side a.wav", job["total"])
    assert job["stretches"][0]["family"] == "Greensleeves"
    assert job["stretches"][0]["start"] == pytest.approx(10, abs=1)
    assert "cut off at 0:31" in job["notices"][0]
    assert client.get(f"{address}/sound", headers={"Range": "bytes=0-3"}).data == b"RIFF"
    for kind in ("csv", "audacity"):
        download = client.get(f"{address}/download?format={kind}")
        assert "Greensleeves" in download.text
        assert "side a timeline" in download.headers["Content-Disposition"]


def test_what_is_no_recording_is_refused_at_once(client, uploads):
    answer = client.post("/api/timelines?file=a.mp3", data=b"junk")
    assert (answer.status_code, uploads()) == (400, 0)
    assert answer.json["error"].startswith("a.mp3: its content is not a recording")
    assert client.post("/api/timelines?file=a.mp3&start=x", data=SOUND).status_code == 400


def test_cancelling_one_tape_lets_the_next_begin(client, finish, uploads):
    first = drop(client)
    until(lambda: client.get(first).json["done"] == 1)
    second = drop(client)
    assert client.get(second).json["state"] == "waiting"
    assert client.get(f"{second}/download").status_code == 409
    assert client.delete(first).status_code == client.delete(first).status_code == 200
    reached(client, second, "running")
    until(lambda: uploads() == 1)
    assert client.get(first).status_code == 404


def test_a_tape_that_nobody_waits_for_is_given_up(client, finish, uploads, monkeypatch):
    address = drop(client)
    monkeypatch.setattr(recordings, "_PATIENCE", 0)
    until(lambda: uploads() == 0)
    assert "given up" in client.get(address).json["error"]


def test_only_the_latest_tapes_are_kept(client, finish, uploads):
    finish.set()
    addresses = []
    for _ in range(6):
        addresses.append(drop(client))
        reached(client, addresses[-1], "done")
    assert [client.get(address).status_code for address in addresses] == [404] * 2 + [200] * 4
    assert uploads() == 4


def test_only_recordings_are_played(client, demo):
    for id in (demo[0].id, "nothing"):
        assert client.get("/api/sound", query_string={"id": id}).status_code == 404
        assert client.post("/api/timelines", query_string={"id": id}).status_code == 404


def test_a_member_is_played_and_its_file_outlives_its_timeline(demo, tmp_path, finish):
    (path := tmp_path / "hum.wav").write_bytes(hummed(parse_notes(DEMO_NOTES)))
    archive = Archive([*demo[:8], *read_melodies(path)])
    app = create_app(ServerState(Catalogue(archive, tmp_path / "decisions.sqlite")))
    client = app.test_client()
    assert len(client.get("/api/sound?id=hum").data) > 2 * path.stat().st_size
    finish.set()
    address = f"/api/timelines/{client.post('/api/timelines?id=hum').json['id']}"
    reached(client, address, "done")
    client.delete(address)
    assert path.exists()
