"""The calls for a dropped tape's timeline, and for playing a recording of the collection."""

import json
import tempfile
import threading
import time
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.audio.sounds import encoded, rising
from wavefolk_torch import Archive, Catalogue, parse_notes, read_melodies
from wavefolk_torch.archive.timeline import Stretch, Timeline
from wavefolk_torch.datasets.sounds import DEMO_NOTES, demo_tape, hummed
from wavefolk_torch.web import recordings, tapes
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.server import listen
from wavefolk_torch.web.state import ServerState

SOUND = encoded(rising(2), "wma")


@pytest.fixture
def uploads(monkeypatch):
    """A function that counts the temporary files that are still open."""
    made, make = [], tempfile.TemporaryFile

    def noted(*args, **options):
        made.append(make(*args, **options))
        return made[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", noted)

    def count():
        return sum(not file.closed for file in made)

    count.made = made
    return count


@pytest.fixture
def archive(demo):
    return Archive(demo)


@pytest.fixture
def client(archive, tmp_path, uploads):
    app = create_app(ServerState(Catalogue(archive, tmp_path / "decisions.sqlite")))
    yield app.test_client()
    recordings.close_tapes(app)


@pytest.fixture
def finish(monkeypatch):
    """Every timeline reports its progress until this event is set, and names the last tune."""
    event = threading.Event()
    event.begun = []

    def timeline(searched, path, file, progress, **span):
        event.begun.append(path)
        while not event.wait(0.01):
            progress(1, 2)
        return Timeline("a", str(path), 2, [Stretch(0, 2, "tune", id=searched.collection[-1].id)])

    monkeypatch.setattr(tapes, "timeline", timeline)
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


def test_a_tape_that_nobody_waits_for_makes_way_and_is_not_lost(client, finish, monkeypatch):
    monkeypatch.setattr(tapes, "_WATCHED", 0.2)
    first = drop(client)
    reached(client, first, "running")
    second = drop(client)
    reached(client, second, "running")
    reached(client, first, "running")
    finish.set()
    assert [reached(client, one, "done", "failed")["error"] for one in (first, second)] == [
        None
    ] * 2
    assert len(finish.begun) == 2


def test_a_timeline_follows_added_tunes_decisions_and_narrowing(client, archive, finish, demo):
    def named(query=""):
        (stretch,) = reached(client, address + query, "done")["stretches"]
        return stretch["id"], stretch["family"]

    finish.set()
    address = drop(client)
    assert named() == (demo[-1].id, demo[-1].family)
    client.post("/api/rename", json={"family": demo[-1].family, "name": "New"})
    assert (named(), len(finish.begun)) == ((demo[-1].id, "New"), 1)
    archive.add([parse_notes(DEMO_NOTES, id="added")])
    assert named() == ("added", None)
    assert named("?where=family=New") == (demo[-1].id, "New")
    assert demo[-1].id in client.get(f"{address}/download?where=family=New").text
    assert (named(), len(finish.begun)) == (("added", None), 3)


def test_a_large_upload_is_stored_once(client, finish, uploads):
    finish.set()
    server, port = listen(client.application, "127.0.0.1", 0)
    threading.Thread(target=server.run, daemon=True).start()
    with closing(HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
        connection.request("POST", "/api/timelines?file=a.wav", encoded(rising(6), "wav"))
        job = json.load(connection.getresponse())
    until(lambda: uploads() == 0)  # waitress has let go of its file
    assert (len(uploads.made), job["total"]) == (1, 6)
    played = client.get(f"/api/timelines/{job['id']}/sound").data
    assert any(played[-100:])


def test_only_the_latest_tapes_are_kept(client, finish, uploads, monkeypatch):
    monkeypatch.setattr(tapes, "_MOST_BYTES", 4 * len(SOUND))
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
    assert address.endswith(client.post("/api/timelines?id=hum").json["id"])
    assert len(finish.begun) == 1
    client.delete(address)
    assert path.exists()
