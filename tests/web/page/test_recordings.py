import re

import pytest
from playwright.sync_api import expect

from tests.helpers import write_midi
from tests.web.page.conftest import downloaded, poll_now
from wavefolk_torch.datasets.sounds import demo_tape
from wavefolk_torch.web import tapes
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.recordings import close_tapes

WATCH_PLAYING = """() => {
    const play = HTMLMediaElement.prototype.play;
    HTMLMediaElement.prototype.play = function () {
        window.playedFrom = this.currentTime;
        window.audio = this;
        return play.call(this);
    };
}"""


@pytest.fixture(scope="module")
def tape():
    return demo_tape()


def start_of_playing(page, button):
    page.evaluate(WATCH_PLAYING)
    button.click()
    page.wait_for_function("() => window.audio?.currentTime > window.playedFrom + 0.1")
    return page.evaluate("playedFrom")


def test_a_dropped_tape_becomes_a_timeline_that_plays_from_a_stretch(open_page, tape, tmp_path):
    sound, items = tape
    (tmp_path / "tape.wav").write_bytes(sound)
    page = open_page()
    page.set_input_files("#file", tmp_path / "tape.wav")
    expect(page.locator("#heard h3")).to_have_text("The tunes along tape.wav")
    page.reload()
    sailor = page.locator("#matches article", has_text="drunken-sailor").first
    start = start_of_playing(page, sailor.get_by_role("button", name="Play the tape"))
    assert start == pytest.approx(items[2].start, abs=5)
    expect(sailor.locator("img")).to_be_visible()
    labels = downloaded(page, page.get_by_role("button", name="Audacity labels"))
    assert "drunken-sailor" in labels.path().read_text()


def test_a_timeline_outlives_a_switch_a_restart_and_added_tunes(
    site, open_page, hum, demo, tmp_path, monkeypatch
):
    begun, analyse = [], tapes.timeline

    def counted(searched, path, *args, **options):
        begun.append(path.name)
        return analyse(searched, path, *args, **options)

    monkeypatch.setattr(tapes, "timeline", counted)
    for name in ("a.wav", "b.wav"):  # so short that the tape is quickly heard
        (tmp_path / name).write_bytes(hum.read_bytes())
    page = open_page()
    page.evaluate("Object.defineProperty(Audio.prototype, 'duration', { get: () => 100 })")
    page.set_input_files("#file", [tmp_path / "a.wav", tmp_path / "b.wav"])
    for name in ("a.wav", "b.wav", "a.wav", "b.wav"):
        page.get_by_role("link", name=name).click()
        expect(page.locator("#heard h3")).to_have_text(f"The tunes along {name}")
    assert begun == ["a.wav", "b.wav"]

    (tmp_path / "b.wav").rename(tmp_path / "renamed.wav")
    with page.expect_response("**/api/timelines?file=*"):
        close_tapes(site.server.app)
        site.server.app = create_app(site.state)  # a restart between two polls
        poll_now(page)
    expect(page.locator("#outcome")).to_contain_text("1 stretch")
    start_of_playing(page, page.get_by_role("button", name="Play the tape"))

    for file in site.folder.glob("twinkle*"):
        file.unlink()
    write_midi(site.folder / "added.mid", next(m for m in demo if m.id == "twinkle-twinkle-2"))
    site.state.look_at_the_files()
    poll_now(page)
    expect(page.locator("#matches h4")).to_have_text("added")

    page.reload()
    expect(page.locator("#matches h4")).to_have_text("added")
    close_tapes(site.server.app)
    page.get_by_role("button", name="Play the tape").click()
    expect(page.locator("#error")).to_contain_text("no longer has this tape")


def test_a_member_plays_from_its_match_and_a_stretch_gets_a_family(site, open_page, hum):
    (site.folder / "singer.wav").write_bytes(hum.read_bytes())
    site.state.look_at_the_files()
    page = open_page("#search?notes=FFEE+DDC2+GGFF+EED2&where=id%3Dsinger")  # its second phrase on
    assert start_of_playing(page, page.get_by_role("button", name="Play from")) > 1

    page.get_by_role("link", name="Name the tunes along it").click()
    page.get_by_role("button", name="Family of this stretch…").first.click()
    page.keyboard.type("Stars\n")
    page.locator("#matches").get_by_role("link", name="Stars").click()
    expect(page.locator("#shown h4")).to_have_text("singer")

    expect(page.locator("#shown strong")).to_contain_text(" to 0:")
    page.get_by_role("link", name="Find similar").click()
    expect(page.locator("#matches h4").first).to_contain_text("twinkle")
    page.go_back()
    page.get_by_role("link", name="Whole recording").click()
    page.get_by_role("button", name="Give a stretch a family…").click()
    page.keyboard.type("Other\n")
    expect(page.get_by_role("alert")).to_contain_text("Give a start")
    dialog = page.locator("#naming")
    dialog.get_by_role("button", name="Play the recording").click()
    dialog.get_by_role("button", name="Pause").click()
    expect(dialog.get_by_label("Position")).to_be_enabled()
    dialog.get_by_label("Position").fill("1")
    expect(dialog.locator("#clock")).to_have_text(re.compile(r"0:01 / 0:\d\d"))
    dialog.get_by_role("button", name="Start where the player is").click()
    page.get_by_label("to", exact=True).fill("6.5")
    page.keyboard.press("Enter")
    expect(page.locator("#naming")).to_be_hidden()
    stretches = site.get("melody", id="singer")["stretches"]
    assert {"start": 1, "end": 6.5, "family": "Other"} in stretches

    page.get_by_role("link", name="Find similar").click()
    expect(page.locator("#heard h3")).to_have_text("Melodies like singer")
    start_of_playing(page, page.get_by_role("button", name="Play that recording").first)
    expect(page.locator("#floating #clock")).to_be_in_viewport()
