import re

from playwright.sync_api import expect

from tests.helpers import read_csv, write_midi
from tests.web.page.conftest import BOOK, TITLE, downloaded, holding

TWINKLE = "C4 C4 G4 G4 A4 A4 G4 F4 F4 E4 E4 D4 D4 C4"


def search(page, notes):
    page.fill("#notes", notes)
    page.press("#notes", "Enter")


def best(page):
    return page.locator("#matches article h4").first


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def test_a_search_is_its_address(open_page):
    page = open_page()
    search(page, "C C G G A A G")
    expect(best(page)).to_contain_text("twinkle")
    expect(page.locator("#heard")).to_contain_text("C4 C4 G4 G4 A4 A4 G4")
    page.get_by_role("link", name="Find similar").nth(6).click()
    expect(page.locator("#heard h3")).to_contain_text("Melodies like")
    expect(page.locator("#notes")).to_have_value("")
    page.go_back()
    expect(page.locator("#heard h3")).to_have_text("Matches for C C G G A A G")
    expect(page.locator("#notes")).to_have_value("C C G G A A G")

    page.get_by_text("Other ways to read the leaps").click()
    page.get_by_role("link", name="C4 C4 G3 G3 A3 A3 G3").click()
    expect(page.locator("#heard")).to_contain_text("read as note names: C4 C4 G3 G3 A3 A3 G3")
    page.fill("#notes", "not yet searched")
    page.reload()
    expect(page.locator("#notes")).to_have_value("not yet searched")
    rows = read_csv(downloaded(page, button(page, "Download the results")).path())
    assert [row["id"] for row in rows] == page.locator("#matches h4").all_inner_texts()


def test_a_late_answer_is_dropped_and_a_failed_staff_comes_again(open_page):
    page = open_page()
    page.route("**/api/staff*", lambda route: route.abort(), times=1)
    with holding(page, "**/api/search?from_start=true"):
        page.check("#from-start")
        search(page, "G4 G4 G4 D4 E4 E4 D4")
        page.uncheck("#from-start")
        search(page, TWINKLE)
        expect(best(page)).to_contain_text("twinkle")
    expect(page.locator("#matches article").first.locator("img")).to_have_count(2)
    expect(best(page)).to_contain_text("twinkle")
    expect(page.locator("#outcome")).to_contain_text("The best 8")


def test_each_of_several_files_is_searched_and_outlives_a_reload(open_page, tmp_path, demo):
    page = open_page()
    (tmp_path / "bad.mid").write_text("nonsense")
    (tmp_path / "book.abc").write_text(BOOK)
    write_midi(tmp_path / "new.mid", demo[1])
    page.set_input_files("#file", [tmp_path / name for name in ("bad.mid", "new.mid", "book.abc")])
    expect(page.get_by_role("alert")).to_contain_text("bad.mid: not a MIDI file")
    page.get_by_role("link", name="new.mid").click()
    page.reload()
    expect(page.locator("#heard h3")).to_have_text("Matches for new.mid")
    expect(best(page)).to_contain_text("alle-meine-entchen")

    page.get_by_role("link", name="book.abc").click()
    expect(best(page)).to_have_text(TITLE)
    page.get_by_label("Search with its tune").select_option(label="Fisher's Hornpipe")
    expect(best(page)).to_have_text("Fisher's Hornpipe")
    expect(page).to_have_url(re.compile("heard="))
    colleague = open_page("#" + page.url.partition("#")[2])
    expect(colleague.locator("#heard")).to_contain_text("does not have book.abc")
    expect(best(colleague)).to_have_text("Fisher's Hornpipe")


def test_the_keyboard_replaces_deletes_and_keeps_the_notation(open_page):
    page = open_page(width=360)
    for name in ("G4", "G4", "D5", "F5", "A4"):
        button(page, name).click()
    button(page, "Delete note").click()
    button(page, "Note 4: F5").click()
    button(page, "E5").dblclick()
    expect(page.locator("#notes")).to_have_value("G4 G4 D5 E5 E5")
    assert button(page, "E5").bounding_box()["width"] >= 44
    for text, longer in (("C C G G", "C C G G F#4:1"), ("K:D dAF d2", "K:D dAF d2 ^F")):
        page.fill("#notes", text)
        button(page, "F#4").click()
        expect(page.locator("#notes")).to_have_value(longer)
    search(page, "G4 G4 D5 D5 E E5 D5")
    expect(page.locator("#heard")).to_contain_text("read as note names: G4 G4 D5 D5 E5 E5 D5")
    expect(page.locator("#heard")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_correction_changes_one_note_and_can_be_taken_back(open_page):
    page = open_page()
    for text, picked, key, corrected in (
        ("CCGGBAG", (4, 5), "A4", "CCGG=A=AG"),
        ("DEF2GF|F", (2, 3), "F#4", "DE^F2G=F|F"),
        ("C4,C4,G4,F4,A4", (9, 10), "G4", "C4,C4,G4,G4,A4"),
    ):
        page.fill("#notes", text)
        page.eval_on_selector("#notes", "(field, at) => field.setSelectionRange(...at)", picked)
        button(page, key).click()
        expect(page.locator("#notes")).to_have_value(corrected)
        button(page, "Take back").click()
        expect(page.locator("#notes")).to_have_value(text)
    page.press("#notes", "Control+Shift+z")
    expect(page.locator("#notes")).to_have_value(corrected)

    page.fill("#notes", "C4:0.5 E4:0.5 G4:2")
    button(page, "Note 2: E4").click()
    for key in ("D4", "A4"):
        button(page, key).click()
    expect(page.locator("#notes")).to_have_value("C4:0.5 D4:0.5 G4:2 A4:0.5")


def test_a_file_that_cannot_be_read_is_blamed_itself(open_page, tmp_path):
    (tmp_path / "book.abc").write_text(BOOK)
    with (tmp_path / "large.pdf").open("wb") as file:  # too large for the page to copy
        file.write(b"%PDF-1.4")
        file.truncate(17 * 2**20)
    page = open_page()
    page.set_input_files("#file", [tmp_path / "book.abc", tmp_path / "large.pdf"])
    expect(best(page)).to_have_text(TITLE)
    for name in ("book.abc", "large.pdf"):
        (tmp_path / name).rename(tmp_path / f"old {name}")
    page.get_by_label("Search with its tune").select_option(label="Fisher's Hornpipe")
    expect(best(page)).to_have_text("Fisher's Hornpipe")
    page.get_by_role("link", name="large.pdf").click()
    expect(page.get_by_role("alert")).to_contain_text("large.pdf can no longer be read")


def test_one_player_plays_the_repeats_and_stops_on_a_move(open_page, site):
    (jig,) = site.get("melodies", q="onerror")["items"]
    page = open_page(f"#search?like={jig['id']}")
    page.evaluate("""() => {
        const start = OscillatorNode.prototype.start;
        window.starts = [];
        OscillatorNode.prototype.start = function (time) {
            starts.push(time);
            start.call(this, time);
        };
    }""")
    player = page.get_by_role("group", name="Player")
    button(page.locator("#heard"), "Play").click()
    page.fill("#tempo", "200")
    expect(player).to_be_hidden()
    starts = page.evaluate("starts")
    assert len(starts) == 32  # two bars of 6 notes twice, and endings of 4
    assert starts[-1] - starts[0] < 0.75 * 32 * 0.36  # which the first tempo would have taken

    button(page, "Play with yours").first.click()
    expect(button(player, "Stop")).to_be_in_viewport()
    button(page, "Clear").click()
    expect(player).to_be_hidden(timeout=1000)


def test_a_hum_is_in_view_and_can_be_corrected_and_gone_back_to(open_page):
    page = open_page(permissions=["microphone"])
    button(page, "Listen").click()
    expect(page.locator("#level")).not_to_have_attribute("value", "-60")
    page.get_by_role("link", name="History").click()
    expect(page.get_by_role("group", name="Microphone")).to_be_in_viewport()
    expect(page.locator("#elapsed")).to_have_text("6 s")
    button(page, "Stop and search").click()
    expect(best(page)).to_contain_text("twinkle")
    heard = page.input_value("#notes")

    page.get_by_role("button", name="Note 3:").click()
    button(page, "C6").click()
    button(page, "Search").click()
    expect(page.locator("#heard h3")).to_have_text("Your correction of recording.webm")
    page.reload()
    page.get_by_role("link", name="Back to what was heard").click()
    expect(page.locator("#notes")).to_have_value(heard)
    button(page, "Play the recording").click()
    expect(page.locator("#now-playing")).to_have_text("recording.webm")

    button(page, "Listen").click()
    expect(page.get_by_role("group", name="Player")).to_be_hidden()
    button(page, "Cancel").click()
    expect(page.get_by_role("group", name="Microphone")).to_be_hidden()
    expect(page.locator("#notes")).to_have_value(heard)

    search(page, "G4 G4 G4 D4 E4 E4 D4")  # another tune, which the recording must not drown
    expect(best(page)).to_contain_text("old-macdonald")


def test_refusals_say_what_to_do(open_page):
    page = open_page(permissions=[])
    button(page, "Listen").click()
    expect(page.get_by_role("alert")).to_contain_text("press Listen again")
    page.evaluate("Object.defineProperty(window, 'isSecureContext', { value: false })")
    button(page, "Use a MIDI keyboard").click()
    expect(page.get_by_role("alert")).to_contain_text("only to a page on https")
