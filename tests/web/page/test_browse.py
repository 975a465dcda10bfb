import re

from playwright.sync_api import expect

from tests.helpers import write_midi
from tests.web.page.conftest import TITLE, downloaded, holding, poll_now


def test_the_latest_click_wins_and_no_row_comes_twice(site, open_page, demo):
    for melody in demo[1::3] + demo[2::3]:
        write_midi(site.folder / f"{melody.id}.mid", melody)
    site.state.look_at_the_files()
    page = open_page("#browse")
    page.locator("#titles").get_by_role("button", name="Show more").dblclick()
    titles = page.locator("#titles a")
    expect(titles).to_have_count(100)
    assert len(set(titles.all_inner_texts())) == 100
    with holding(page, f"**/api/melody?id={demo[0].id}"):
        page.get_by_role("link", name=demo[0].id).click()
        page.get_by_role("link", name=demo[1].id).click()
        expect(page.locator("#shown h4")).to_have_text(demo[1].id)
    expect(page.locator("#shown img")).to_be_visible()
    expect(page.locator("#shown h4")).to_have_text(demo[1].id)

    page.get_by_role("link", name="Melodies without a family").click()
    expect(page.locator("#shown")).to_contain_text("122 melodies")


def test_a_family_keeps_its_link_and_history_can_redo(site, open_page, demo):
    site.post("assign", ids=[demo[0].id], family="Ducks")
    page = open_page(f"#browse?id={demo[3].id}")
    page.get_by_role("button", name="Family…").click()
    page.keyboard.type(" \n")
    expect(page.get_by_role("alert")).to_contain_text("Type a name")
    page.keyboard.type("ducks\n")
    page.get_by_role("button", name="Put it in Ducks").click()
    page.locator("#shown").get_by_role("link", name="Ducks").click()
    expect(page).to_have_url(re.compile(r"family_id=\d"))
    page.get_by_role("button", name="Rename or merge…").click()
    page.keyboard.type("Geese\n")
    expect(page.locator("#shown h2")).to_have_text("Geese")

    page.goto(site.url + "#browse?family=Ducks")
    expect(page.locator("#shown")).to_contain_text("Geese2 variants")
    page.goto(site.url + "#browse?family=Swans")
    expect(page.locator("#shown")).to_contain_text("no such family")
    expect(page.locator("#shown button")).to_have_count(0)

    page.get_by_role("link", name="History", exact=True).click()
    page.locator("#history").get_by_role("button", name="Undo").first.dblclick()
    expect(page.locator("#history s")).to_have_count(1)
    assert len(site.members_of("Ducks")) == 2
    page.get_by_role("button", name="Redo").click()
    expect(page.locator("#history s")).to_have_count(0)
    assert len(site.members_of("Geese")) == 2


def test_records_narrow_and_a_phone_shows_what_was_opened(site, open_page):
    page = open_page("#browse", width=700)
    page.fill("#filter", "fishers")
    expect(page.locator("#titles a")).to_have_count(1)
    page.fill("#filter", "")
    narrowing = page.locator("#browse-narrowing")
    narrowing.get_by_label("Field").select_option("place")
    narrowing.get_by_label("Value").fill("clare")
    page.keyboard.press("Enter")
    expect(page.locator("#titles a")).to_have_text([re.compile(re.escape(TITLE))])
    page.get_by_role("link", name=TITLE).click()
    expect(page.locator("#shown h4")).to_be_in_viewport()
    expect(page.locator("#shown .record")).to_contain_text("Clare")
    expect(page.locator("#shown")).to_contain_text("Left out: chord symbols")
    assert '"D"dAF' in downloaded(page, page.get_by_text("Original")).path().read_text()

    for width in (700, 360):
        page.set_viewport_size({"width": width, "height": 700})
        page.wait_for_function(
            """(width) => {
                const drawn = document.querySelector("#shown img")?.naturalWidth;
                return width - 100 < drawn && drawn < width;
            }""",
            arg=width,
        )
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    page.goto(site.url + "#search?notes=CCGG+AAG2+FFEE&where=place%3DSligo")
    expect(page.locator("#matches h4")).to_have_text(["Fisher's Hornpipe"])
    page.get_by_role("button", name="Remove place: Sligo").click()
    expect(page.locator("#matches h4")).to_have_count(8)


def test_a_place_narrows_all_that_is_opened_from_it(site, open_page):
    site.post("assign", ids=["book#1", "book#2"], family="Book")
    page = open_page("#browse?where=place%3DSligo")
    page.get_by_role("link", name="Book 1 of 2").click()
    expect(page.locator("#shown h4")).to_have_text(["Fisher's Hornpipe"])
    book = downloaded(page, page.get_by_role("button", name="ABC").first).path().read_text()
    assert book.count("X:") == 1
    page.get_by_role("link", name="Find similar").click()
    expect(page.get_by_role("button", name="Remove place: Sligo")).to_be_visible()
    page.go_back()
    page.get_by_role("link", name="Show all").click()
    page.get_by_role("link", name="Plain staves").click()
    expect(page.locator("#shown h4")).to_have_count(2)

    typing = page.locator("#browse-narrowing").get_by_label("Value")
    typing.focus()
    site.post("rename", family="Book", name="book")  # a colleague, who must not take the focus
    poll_now(page)
    expect(page.locator("#shown h2")).to_have_text("book")
    expect(page.locator("#families a")).to_have_text("book2")
    expect(typing).to_be_focused()

    page.goto(site.url + "#search?notes=CCGG+AAG2+FFEE&where=family%3DBook")
    expect(page.locator("#matches h4")).to_have_count(2)
    site.post("assign", ids=["book#1"], family="Other")
    poll_now(page)
    expect(page.locator("#matches h4")).to_have_text(["Fisher's Hornpipe"])


def test_trouble_is_shown_for_as_long_as_it_lasts(site, open_page):
    page = open_page("#browse")
    expect(page.locator("#titles a")).to_have_count(42)
    away = site.folder.rename(site.folder.with_name("away"))
    site.state.look_at_the_files()
    poll_now(page)
    expect(page.locator("#trouble")).to_be_in_viewport()
    away.rename(site.folder)
    (site.folder / "book.abc").unlink()
    site.state.look_at_the_files()
    poll_now(page)
    expect(page.locator("#trouble")).to_be_hidden()
    expect(page.locator("#titles a")).to_have_count(40)


def test_a_family_opens_note_under_note_and_follows_decisions(site, open_page, demo):
    variants = [melody.id for melody in demo[:8:3]]
    site.post("assign", ids=[*variants, "book#1"], family="Ours")
    page = open_page("#browse")
    with holding(page, "**/api/alignment?*"):
        page.get_by_role("link", name="Ours").click()
        expect(page.get_by_role("link", name="Plain staves")).to_be_visible()
    score = page.get_by_role("region", name="Aligned score")
    expect(score.get_by_role("img")).to_have_count(5)
    expect(score.get_by_role("link", name=TITLE)).to_be_visible()
    expect(page.locator(".family-tree img")).to_be_visible()
    page.wait_for_function(
        "[...document.querySelectorAll('#shown img')].every(i => i.naturalWidth)"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 1200
    score.get_by_role("group", name="Consensus").get_by_role("button", name="Play").click()
    expect(page.locator("#now-playing")).to_have_text("Consensus")

    site.post("rename", family="Ours", name="Theirs")
    site.post("assign", ids=["book#1", variants[0]], family="Other")
    poll_now(page)
    expect(score.get_by_role("img")).to_have_count(3)
    expect(page.locator(".family-tree")).to_have_count(0)
    pdf = downloaded(page, page.get_by_role("button", name="Score as PDF"))
    assert pdf.suggested_filename == "Theirs score.pdf"

    page.get_by_role("link", name="Plain staves").click()
    expect(page.locator("#shown h4")).to_have_count(2)
    page.get_by_role("link", name="Note under note").click()
    expect(score).to_be_visible()
    site.post("assign", ids=[variants[1]], family="Other")
    poll_now(page)
    expect(page.locator("#shown h4")).to_have_text([variants[2]])
