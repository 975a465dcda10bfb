import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.helpers import midi_bytes, note_events
from wavefolk_torch import Archive, Catalogue, PassagesModel
from wavefolk_torch.io.reading import read_upload
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.server import listen
from wavefolk_torch.web.state import ServerState


@pytest.fixture
def start(demo, tmp_path):
    def new_app(hosts=()):
        archive = Archive([melody.replace(family=None) for melody in demo[::3]])
        return create_app(ServerState(Catalogue(archive, tmp_path / "decisions.json")), hosts)

    return new_app


def suggestions(client):
    for _ in range(600):
        if (state := client.get("/api/review").json)["ready"]:
            return state["items"]
        time.sleep(0.05)
    raise AssertionError("the review never became ready")


def test_eight_searches_at_once_get_their_own_answers(start, demo):
    app, queries = start(), demo[::15]

    def ask(melody):
        response = app.test_client().post(
            "/api/search?file=a.mid", data=midi_bytes(note_events(melody))
        )
        return response.json["matches"][0]["id"]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(ask, queries)) == [melody.id for melody in queries]


def test_decisions_outlive_a_restart(start):
    client = start().test_client()
    first, second, *_ = suggestions(client)
    client.put(
        f"/api/review/{first['key']}",
        json={"verdict": "accepted", "family": "=Één", "members": first["members"][1:]},
    )
    client.put(f"/api/review/{second['key']}", json={"verdict": "rejected"})
    client = start().test_client()
    assert [item["decision"]["verdict"] for item in suggestions(client)[:2]] == [
        "accepted",
        "rejected",
    ]
    assert client.get("/api/labels.csv").text.count(",'=Één,") == len(first["members"]) - 1
    assert client.get("/api/families?q=een").json["total"] == 1
    client.put(f"/api/review/{first['key']}", json={"verdict": None})
    assert client.get("/api/collection").json["families"] == 0


def test_only_its_own_page_may_ask_and_only_within_limits(start):
    client = start().test_client()
    for headers in (
        {"Host": "archive.invalid"},
        {"Origin": "http://archive.invalid"},
        {"Origin": "null"},
    ):
        assert client.get("/api/collection", headers=headers).status_code == 403
    assert client.get("/", headers={"Origin": "http://localhost"}).status_code == 200
    assert client.get("/app.py").status_code == client.get("/..%2fapp.py").status_code == 404
    assert "16 MB" in client.post("/api/search?file=a.mid", data=bytes(17_000_000)).json["error"]
    for body in (
        [],
        {"notes": 3},
        {"notes": "CD"},
        {"melody": {"onset": [0], "duration": [], "pitch": ["x"]}},
    ):
        assert client.post("/api/search", json=body).status_code == 400


def test_a_stale_tab_gets_a_conflict_and_overwrites_nothing(start):
    one, two = start().test_client(), start().test_client()
    first, _ = suggestions(one)[0], suggestions(two)
    url, id = f"/api/review/{first['key']}", first["members"][0]
    for _ in range(2):  # the same again is no conflict
        assert one.put(url, json={"verdict": "accepted", "family": "A"}).status_code == 200
    for stale in (
        two.put(url, json={"verdict": "accepted", "family": "B"}),
        two.put(url, json={"verdict": None, "revision": first["revision"]}),
        two.post("/api/assign", json={"ids": [id], "family": None, "revision": first["revision"]}),
    ):
        assert stale.status_code == 409
    assert two.get("/api/melody", query_string={"id": id}).json["family"] == "A"


def test_editing_by_hand_downloads_and_bad_requests(start, demo):
    client, ids = start().test_client(), [demo[0].id, demo[3].id]
    client.post("/api/assign", json={"ids": ids, "family": "É/é"})
    for kind in ("abc", "midi"):
        content = client.get("/api/download", query_string={"family": "É/é", "format": kind}).data
        assert len(read_upload("a", content).melodies) == 2
    similar = client.get("/api/similar", query_string={"id": ids[0], "top": 2}).json["matches"]
    assert (len(similar), similar[0]["id"] in (demo[3].id, demo[6].id)) == (2, True)
    client.post("/api/undo", json={"number": client.get("/api/history").json["items"][0]["number"]})
    assert client.get("/api/collection").json["families"] == 0
    for call, body in (
        ("assign", {"ids": ids}),
        ("assign", {"ids": [[]], "family": "A"}),
        ("assign", {"ids": ids, "family": " "}),
        ("assign", {"ids": ids, "family": "A", "revision": "x"}),
        ("undo", {"number": 10**30}),
        ("staff", {"melody": {"onset": [0], "duration": [1], "pitch": [60], "signs": [[1]]}}),
    ):
        assert client.post(f"/api/{call}", json=body).status_code == 400


def test_a_long_search_blocks_no_other(start, monkeypatch):
    app, find_each, done = start(), PassagesModel.find_each, threading.Event()

    def slow(self, queries, *options):
        assert len(queries[0]) < 9 or done.wait(20)
        return find_each(self, queries, *options)

    def ask(notes):
        return app.test_client().post("/api/search", json={"notes": notes}).status_code

    monkeypatch.setattr(PassagesModel, "find_each", slow)
    with ThreadPoolExecutor(1) as pool:
        long = pool.submit(ask, "CDEFGABcdefg")
        assert (ask("CDEFGAB"), long.done()) == (200, False)
        done.set()
    assert long.result() == 200


def test_a_proxy_may_rewrite_the_host(start):
    client = start(["tunes.example"]).test_client()
    for origin, status in (("https://tunes.example", 200), ("http://localhost:99", 403)):
        headers = {"Host": "127.0.0.1:8765", "Origin": origin}
        assert (
            client.post("/api/search", json={"notes": "CDEFG"}, headers=headers).status_code
            == status
        )


def test_the_server_refuses_in_json_and_keeps_its_port(start):
    server, port = listen(app := start(), "127.0.0.1", 0)
    threading.Thread(target=server.run, daemon=True).start()
    with closing(HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
        connection.request(
            "POST", "/api/search?file=a.mid", headers={"Content-Length": str(10**10)}
        )
        response = connection.getresponse()
        assert (response.status, "limit" in json.load(response)["error"]) == (413, True)
    with pytest.raises(OSError, match=r"in use|Only one usage"):
        listen(app, "127.0.0.1", port)
