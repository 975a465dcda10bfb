import time
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.helpers import FIXTURES, midi_bytes, note_events, random_corpus
from wavefolk_torch import Archive, read_melodies
from wavefolk_torch.datasets.forms import FORMS
from wavefolk_torch.io.score import SEMITONES
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.desk import Desk
from wavefolk_torch.web.engraving import engrave
from wavefolk_torch.web.notation import to_mei


@pytest.fixture
def start(demo, tmp_path):
    def new_app():
        archive = Archive([melody.replace(family=None) for melody in demo[::3]])
        return create_app(Desk(archive, tmp_path / "decisions.json", tmp_path / "cache"))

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


def test_every_kind_of_melody_gets_a_staff_with_its_own_notes(demo):
    random = np.random.default_rng(0)
    written = read_melodies(FIXTURES / "cases/notation")
    barred = [m.replace(metre="3/4", bar_lines=np.arange(1, 50, 3)) for m in random_corpus(0)]
    for melody in [*written, *barred, *(form(demo[48], random) for form in FORMS.values())]:
        notes = [
            n for n in ElementTree.fromstring(to_mei(melody, {})).iter() if n.tag.endswith("note")
        ]
        struck = [n for n in notes if n.get("tie", "i") == "i"]
        naturals = [SEMITONES[n.get("pname").upper()] + 12 * int(n.get("oct")) + 12 for n in struck]
        assert np.abs(naturals - melody.pitch).max() <= 1
        svg = engrave(melody, [[1, 2]], 600)
        assert (svg.count('class="note"'), "#b3400f" in svg) == (len(notes), True)
