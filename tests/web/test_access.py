"""Beyond loopback the server wants its token, and it leaves no upload behind when it is stopped."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection

import pytest

from wavefolk_torch import Catalogue, parse_notes
from wavefolk_torch.cli.serve import _addresses
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.server import listen
from wavefolk_torch.web.state import ServerState


@pytest.fixture
def state(demo, tmp_path):
    return ServerState(Catalogue(demo[:8], tmp_path / "decisions.sqlite"))


@pytest.mark.parametrize("address", ["127.0.0.1", "localhost", "::1"])
def test_loopback_needs_no_token(state, address):
    assert (
        create_app(state, address=address).test_client().get("/api/collection").status_code == 200
    )


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.7", "archive.example"])
def test_without_the_token_nothing_is_read_or_decided(state, demo, address):
    app = create_app(state, address=address)
    token, decision = app.config["ACCESS"].token, {"ids": [demo[0].id], "family": "Mine"}
    for query in ("", "?token=", "?token=wr%C3%B6ng"):
        client = app.test_client()
        answers = [client.get(f"{path}{query}") for path in ("/", "/api/melodies", "/main.js")]
        answers.append(client.post(f"/api/assign{query}", json=decision))
        assert [answer.status_code for answer in answers] == [403] * 4
        assert token not in str(answers[0].headers) + answers[0].text
    assert state.catalogue.revision == 0
    bearer = {"Authorization": f"Bearer {token}"}
    assert app.test_client().post("/api/assign", json=decision, headers=bearer).status_code == 200
    assert app.test_client().get(f"/api/melodies?token={token}").status_code == 200


def test_a_browser_keeps_the_token_as_a_cookie(state):
    client = create_app(state, address="0.0.0.0", token="secret").test_client()
    opened = client.get("/?token=secret")
    assert (opened.status_code, "secret" in opened.location) == (302, False)
    assert "HttpOnly" in opened.headers["Set-Cookie"]
    assert client.get("/api/melodies").status_code == 200
    assert client.get("/api/melodies", headers={"Origin": "http://x.example"}).status_code == 403


def test_the_announced_address_is_one_that_others_can_use(state, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "Archive-PC")
    assert _addresses("0.0.0.0", 80, "t") == (
        "http://127.0.0.1:80/?token=t",
        "http://Archive-PC:80/?token=t",
    )
    client = create_app(state, address="0.0.0.0", token="t").test_client()
    assert client.get("/api/collection?token=t", headers={"Host": "archive-pc"}).status_code == 200


def test_a_stranger_may_upload_no_tape(state):
    server, port = listen(create_app(state, token="secret"), "127.0.0.1", 0)
    threading.Thread(target=server.run, daemon=True).start()
    with closing(HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
        headers = {"Content-Length": str(10**7), "Sec-Fetch-Site": "same-origin"}
        connection.request("POST", "/api/timelines?file=a.wav", headers=headers)
        assert connection.getresponse().status == 413


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM that a program can hear")
def test_sigterm_deletes_an_uploaded_tape(tmp_path):
    (temporary := tmp_path / "tmp").mkdir()
    words = [sys.executable, "-m", "wavefolk_torch", "serve", "--port", "0", "--no-browser"]
    environment = os.environ | {"TMPDIR": str(temporary)}
    with subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            port = int(re.search(r":(\d+)/", server.stdout.readline())[1])
            with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
                sound = hummed(parse_notes(DEMO_NOTES))
                connection.request("POST", "/api/timelines?file=a.wav", sound)
                assert "id" in json.load(connection.getresponse())
        finally:
            server.send_signal(signal.SIGTERM)
        assert server.wait(120) == 0
    assert list(temporary.glob("wavefolk-*")) == []
