import gzip
import hashlib
import json
from collections import Counter
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from benchmarks.split import split_of
from wavefolk_torch import DataError, demo_corpus, evaluate_grid, load_meertens
from wavefolk_torch.datasets import meertens

FEATURES = {"midipitch": [60], "duration_frac": ["1"], "IOI_frac": [None]}
RECORDS = [{"id": str(flag), "ann_bgcorpus": flag, "features": FEATURES} for flag in (True, False)]
CONTENT = gzip.compress("\n".join(map(json.dumps, RECORDS)).encode())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        assert self.headers["User-Agent"].startswith("wavefolk/")
        self.server.requests.append(self.path)
        status, body = self.server.reply
        self.send_response(status)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.reply = [], (200, CONTENT)
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("WAVEFOLK_DATA_DIR", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(meertens, "_URL", f"http://127.0.0.1:{server.server_port}/{{}}")
        for name, collection in meertens._COLLECTIONS.items():
            checked = replace(collection, md5=hashlib.md5(CONTENT).hexdigest())
            monkeypatch.setitem(meertens._COLLECTIONS, name, checked)
        yield server
        server.shutdown()


def test_a_corpus_is_downloaded_once_with_its_licence(server, tmp_path, capsys):
    assert len(load_meertens("mtc_ann")) == len(load_meertens("mtc_ann")) == 2
    assert server.requests == ["/MTC-ANN-2.0.1_sequences-1.1.jsonl.gz"]
    assert [path.name for path in tmp_path.iterdir()] == [server.requests[0][1:]]
    shown = capsys.readouterr().err
    assert "CC BY-NC-SA" in shown
    assert "%" not in shown  # no progress bar in a pipe


@pytest.mark.usefixtures("server")
def test_the_large_collection_leaves_out_relatives_of_mtc_ann():
    assert [melody.id for melody in load_meertens("mtc_fs_inst")] == ["True"]
    assert len(load_meertens("mtc_fs_inst", exclude_ann=False)) == 2
    assert "1 unlabelled melodies" in load_meertens("mtc_fs_inst").notices[0]
    assert len(load_meertens("mtc_fs_inst", keep_unlabelled=True)) == 2


@pytest.mark.parametrize(
    ("reply", "cause"),
    [((200, CONTENT[::-1]), "checksum"), ((200, CONTENT[:9]), "checksum"), ((404, b""), "404")],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_fetch(server, tmp_path, reply, cause):
    server.reply = reply
    with pytest.raises(DataError, match=f"{cause}.*Fetch http.*save it as {tmp_path}"):
        load_meertens("mtc_ann")
    assert not list(tmp_path.iterdir())


def test_offline_it_says_what_to_fetch(server, monkeypatch):
    def no_network(*args, **kwargs):
        raise OSError("Name or service not known")

    monkeypatch.setattr("urllib.request.urlopen", no_network)
    with pytest.raises(DataError, match=r"not known.*Fetch http.*WAVEFOLK_DATA_DIR"):
        load_meertens("mtc_ann")


def test_the_demo_is_seeded_and_hard_enough_for_settings_to_matter(demo):
    assert demo.fingerprint == demo_corpus().fingerprint != demo_corpus(seed=1).fingerprint
    assert len(demo.families) >= 12
    accuracies = [cell["accuracy"] for cell in evaluate_grid(demo, scale=[0, 1, 2, 5]).cells]
    assert len(set(accuracies)) == 4
    assert max(accuracies) < 0.97
    assert max(accuracies) - min(accuracies) > 0.1


def test_the_split_draws_the_published_families(dev):
    assert {split_of(melody, False) for melody in dev} == {"dev"}
    draws = Counter(split_of(dev[0].replace(family=f"{n}_0"), False) for n in range(2000))
    assert draws == pytest.approx({"train": 1200, "dev": 300, "test": 500}, rel=0.15)
    assert split_of(dev[0], True) is None
    assert split_of(dev[0].replace(family=None), True) == "unlabelled"
