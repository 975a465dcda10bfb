import pytest
from playwright.sync_api import expect

from tests.web.page.conftest import downloaded
from wavefolk_torch.datasets.sounds import demo_tape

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

    page.get_by_role("button", name="Give a stretch a family…").click()
    page.keyboard.type("Other\n")
    expect(page.get_by_role("alert")).to_contain_text("Give a start")
    page.get_by_label("From").fill("0:01")
    page.get_by_label("to", exact=True).fill("2.5")
    page.keyboard.press("Enter")
    expect(page.locator("#naming")).to_be_hidden()
    stretches = site.get("melody", id="singer")["stretches"]
    assert {"start": 1, "end": 2.5, "family": "Other"} in stretches
