"""The page in a real browser, served from an installed wheel."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.helpers import needs, read_csv, write_midi

TITLE = "<img src=x onerror=alert(1)> & co"


@pytest.fixture
def address(installed, tmp_path, demo):
    for melody in demo[::3]:
        write_midi(tmp_path / "heap" / f"{melody.id}.mid", melody)
    (tmp_path / "heap/odd.abc").write_text(
        f"X:1\nT:{TITLE}\nM:6/8\nK:D\nA|dAF dAF|gfe fdB|AFA d2|]"
    )
    words = ["serve", "heap", "--port", "0", "--no-browser", "--decisions", "decisions.json"]
    environment = os.environ | {"PYTHONPATH": str(installed), "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "wavefolk_torch", *words]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
        finally:
            server.kill()


@pytest.fixture
def page(address):
    needs(chromium := shutil.which("chromium"), "chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        faults = []
        page.on("pageerror", faults.append)
        page.on(
            "request",
            lambda r: address in r.url or r.url.startswith("blob:") or faults.append(r.url),
        )
        page.goto(address)
        yield page
        assert faults == []


def test_from_a_heap_of_tunes_to_reviewed_families(page, tmp_path, demo):
    for name in [
        "C4",
        "C4",
        "G4",
        "G4",
        "A4",
        "A4",
        "G4",
        "F4",
        "F4",
        "E4",
        "E4",
        "D4",
        "D4",
        "C4",
    ]:
        page.get_by_label(name, exact=True).press("Enter")
    page.press("#notes", "Enter")
    best = page.locator("article").first
    expect(best).to_contain_text("twinkle")
    expect(best.locator("img").first).to_have_attribute("alt", re.compile("shared: notes 1 to"))
    best.get_by_role("button", name="Play with yours").click()
    expect(best.get_by_role("button", name="Stop")).to_be_visible()

    page.set_input_files(
        "#file", {"name": "bad.mid", "mimeType": "audio/midi", "buffer": b"nonsense"}
    )
    expect(page.get_by_role("alert")).to_contain_text("bad.mid: not a MIDI file")
    page.set_input_files("#file", write_midi(tmp_path / "new.mid", demo[1]))
    expect(best).to_contain_text("alle-meine-entchen")

    page.get_by_role("link", name="Browse").click()
    page.fill("#filter", "onerror")
    page.get_by_role("link", name=TITLE).click()
    expect(page.locator("#shown h4")).to_have_text(TITLE)

    page.get_by_role("link", name="Review").click()
    page.get_by_label("Name of the family").first.fill("Mine")
    page.get_by_role("button", name="Accept").first.press("Enter")
    expect(page.locator("#tally")).to_contain_text("1 of")
    page.set_viewport_size({"width": 360, "height": 700})
    page.reload()
    expect(page.locator("article.accepted")).to_have_count(1)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    with page.expect_download() as download:
        page.get_by_role("link", name="Download the label table").click()
    assert sum(row["family"] == "Mine" for row in read_csv(download.value.path())) >= 2
