"""A server in this process, and tabs on it in a real browser."""

import shutil
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright
from werkzeug.serving import make_server

from tests.helpers import needs, write_midi
from wavefolk_torch import Catalogue, parse_notes
from wavefolk_torch.archive.following import Follower
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.state import ServerState

PATIENCE = 90_000  # ms; the first search with sound compiles its loops
TITLE = "<img src=x onerror=alert(1)> & co"
BOOK = f"""X:1
T:{TITLE}
O:Clare
M:6/8
K:D
|:"D"dAF dAF|gfe fdB|1AFA d3:|2ABc d3|]

X:2
T:Fisher's Hornpipe
O:Sligo
M:4/4
K:D
dAFA GBAG|FAFA GBAG|FDFD GEGE|FDFD E2A2|]
"""
# Every request leaves late and is answered late, by up to 0.1 s each, so that they overtake.
DELAYS = """
const realFetch = fetch;
let seed = 1;
const pause = () => new Promise((go) => setTimeout(go, (seed = (seed * 75) % 65537) % 100));
window.fetch = async (...asked) => {
  await pause();
  const response = await realFetch(...asked);
  await pause();
  return response;
};
"""


class Site:
    def __init__(self, folder):
        self.folder = folder
        follower = Follower(folder, recordings=True)
        catalogue = Catalogue(follower.snapshot, folder.with_name("decisions.sqlite"))
        self.state = ServerState(catalogue, follower)
        app = create_app(self.state)
        self.client = app.test_client()  # someone else, at another computer
        self.server = make_server("127.0.0.1", 0, app, threaded=True)
        self.server.daemon_threads = False  # so that closing waits for the last request
        self.url = f"http://127.0.0.1:{self.server.port}/"

    def get(self, path, **query):
        return self.client.get(f"/api/{path}", query_string=query).json

    def post(self, path, **body):
        response = self.client.post(f"/api/{path}", json=body)
        assert response.status_code == 200, response.json
        return response.json

    def decisions(self):
        return [row for row in self.get("history")["items"] if not row["undone"]]

    def members_of(self, family):
        return [row["id"] for row in self.get("melodies", family=family)["items"]]


@pytest.fixture
def heap(tmp_path, demo):
    """Unlabelled tunes: 40 MIDI files, and a book of two."""
    for melody in demo[::3]:
        write_midi(tmp_path / "heap" / f"{melody.id}.mid", melody)
    (tmp_path / "heap/book.abc").write_text(BOOK)
    return tmp_path / "heap"


@pytest.fixture
def site(heap, caplog):
    caplog.set_level("ERROR", "werkzeug")  # or it lists every request
    site = Site(heap)
    threading.Thread(target=site.server.serve_forever, args=[0.02]).start()
    yield site
    site.server.shutdown()
    site.state.close()


@pytest.fixture(scope="package")
def hum(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "hum.wav"
    path.write_bytes(hummed(parse_notes(DEMO_NOTES)))
    return path


@pytest.fixture(scope="package")
def browser(hum):
    """Its microphone hums Twinkle."""
    needs(chromium := shutil.which("chromium"), "chromium")
    expect.set_options(timeout=PATIENCE)
    flags = ["--use-fake-device-for-media-stream", f"--use-file-for-fake-audio-capture={hum}"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def open_url(browser):
    """A function that opens a tab in a browser of its own, in which all answers come late."""
    faults, contexts = [], []

    def open_tab(url, width=1200, **options):
        contexts.append(browser.new_context(viewport={"width": width, "height": 800}, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE)
        page.add_init_script(DELAYS)
        page.on("pageerror", faults.append)
        ours = ("http://127.0.0.1:", "blob:", "data:")
        page.on("request", lambda asked: asked.url.startswith(ours) or faults.append(asked.url))
        page.goto(url)
        return page

    yield open_tab
    for context in contexts:
        context.close()
    assert faults == []


@pytest.fixture
def open_page(site, open_url):
    return lambda address="", **options: open_url(site.url + address, **options)


@contextmanager
def holding(page, pattern):
    """Requests that fit the pattern reach the server only after the block."""
    held, is_over = [], []
    page.route(pattern, lambda route: route.continue_() if is_over else held.append(route))
    yield held
    is_over.append(True)
    for route in held:
        route.continue_()


def poll_now(page):
    """As when the tab is looked at again, which saves waiting for the next poll."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def downloaded(page, control):
    with page.expect_download() as download:
        control.click()
    return download.value
