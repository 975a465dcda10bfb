import pytest
from playwright.sync_api import expect

from tests.helpers import write_midi
from tests.web.page.conftest import holding, poll_now


@pytest.fixture
def page(open_page):
    page = open_page("#review")
    expect(page.locator("#suggestions article").first.locator("img").first).to_be_visible()
    return page


def card(page, place):
    return page.locator("#suggestions article").nth(place)


def name_on(card):
    return card.get_by_label("Name of the family")


def test_a_double_click_decides_one_card(page, site):
    box = card(page, 0).get_by_role("button", name="Accept").bounding_box()
    spot = box["x"] + 20, box["y"] + 10
    page.mouse.dblclick(*spot)
    expect(card(page, 0)).to_contain_text("Accepted")
    page.mouse.click(*spot)
    page.get_by_role("button", name="More suggestions").dblclick()
    expect(page.locator("#suggestions article")).to_have_count(12)
    assert len(site.decisions()) == 1


def test_keys_run_ahead_of_the_answers_and_undo_the_last_verdict(page, site):
    with holding(page, "**/api/review/*"):
        page.keyboard.type("jan")
        page.keyboard.type("Aurora rara\n")
        page.keyboard.type("jr")
    expect(page.locator("article.accepted")).to_have_count(2)
    expect(card(page, 3)).to_contain_text("Rejected")
    assert (len(site.decisions()), bool(site.members_of("Aurora rara"))) == (3, True)

    page.keyboard.type("kkkku")  # from above them all
    expect(page.locator("#tally")).to_contain_text("2 of")
    page.reload()
    expect(page.locator("article.accepted")).to_have_count(2)
    page.keyboard.type("u")
    expect(page.locator("#tally")).to_contain_text("1 of")
    assert site.members_of("Aurora rara") == []

    page.keyboard.type("kn")  # a decided card takes no name, and the name's letters are no keys
    page.keyboard.type("ura\n")
    page.evaluate("scrollTo(0, document.body.scrollHeight)")
    page.keyboard.type("r")  # its card is off screen
    expect(page.locator("article.saving")).to_have_count(0)
    assert len(site.decisions()) == 1


def test_a_card_refuses_a_blank_name_and_no_members_and_asks_before_a_merge(page, site):
    name_on(card(page, 0)).fill(" ")
    page.keyboard.press("Enter")
    expect(card(page, 0)).to_contain_text("Type a name")
    name_on(card(page, 0)).fill("Mine")
    page.keyboard.press("Escape")
    page.keyboard.type("123456789")
    expect(card(page, 0).locator(":checked")).to_have_count(0)
    card(page, 0).get_by_role("button", name="Accept").click()
    expect(card(page, 0)).to_contain_text("No member is ticked")
    assert site.decisions() == []

    page.keyboard.type("1a")
    page.keyboard.type("nmine\n")
    card(page, 1).get_by_role("button", name="Merge into Mine").click()
    expect(page.locator("article.accepted")).to_have_count(2)
    assert [row["family"] for row in site.get("families")["items"]] == ["Mine"]


def test_a_name_and_ticks_outlive_a_move_a_reload_and_new_files(page, site, demo):
    first = site.get("review")["items"][0]
    name_on(card(page, 0)).fill("Typed")
    card(page, 0).get_by_role("checkbox").nth(1).uncheck()
    card(page, 0).get_by_role("link", name="Find similar").first.click()
    page.reload()
    page.go_back()
    expect(name_on(card(page, 0))).to_have_value("Typed")

    name_on(card(page, 0)).focus()
    model = next(melody for melody in demo if melody.id == first["members"][0])
    write_midi(site.folder / "new.mid", model.replace(pitch=model.pitch + (model.onset < 2)))
    site.state.look_at_the_files()
    poll_now(page)
    expect(page.locator("#news")).to_contain_text("added")
    expect(card(page, 0)).to_contain_text("has changed")
    expect(name_on(card(page, 0))).to_be_focused()
    card(page, 0).get_by_role("button", name="Update").click()
    card(page, 0).get_by_role("button", name="Accept").click()
    expect(card(page, 0)).to_contain_text("Accepted")
    assert set(site.members_of("Typed")) == {*first["members"], "new"} - {first["members"][1]}


def test_undo_is_refused_once_when_another_tab_has_built_on_it(page, site):
    page.keyboard.type("jnMine\n")
    expect(card(page, 0)).to_contain_text("Accepted")
    site.post("rename", family="Mine", name="Theirs")
    poll_now(page)
    page.keyboard.press("u")
    expect(page.locator("#error")).to_contain_text("Theirs")
    assert site.members_of("Theirs")
    page.get_by_role("button", name="Undo anyway").click()
    expect(page.locator("#tally")).to_contain_text("0 of")


def test_a_doubt_is_scored_against_both_families(site, open_page, demo):
    for folder, melodies in {"Ducks": demo[:5], "Grace": demo[5:6] + demo[8:13]}.items():
        for melody in melodies:
            (site.folder / f"{melody.id}.mid").unlink(missing_ok=True)
            write_midi(site.folder / folder / f"{melody.id}.mid", melody)
    site.state.look_at_the_files()
    for question in site.state.catalogue.questions():
        site.state.catalogue.answer(question, True)
    page = open_page("#review?kind=doubt")
    expect(card(page, 0).locator("summary")).to_have_count(2)
    expect(card(page, 0)).to_contain_text("In its own family Grace")


def test_a_verdict_that_cannot_be_sent_is_kept_and_the_page_recovers(page, site):
    first = card(page, 0)
    name_on(first).fill("Mine")
    page.route("**/api/**", lambda route: route.abort())
    page.keyboard.press("Enter")
    expect(page.locator("#trouble")).to_contain_text("does not answer")
    expect(first).to_contain_text("Not saved")
    page.unroute("**/api/**")
    expect(page.locator("#trouble")).to_be_hidden()
    first.get_by_role("button", name="Accept").click()
    expect(first).to_contain_text("Accepted")
    assert site.members_of("Mine")


def colleague_decides(site, page, suggestion, verdict):
    answer = site.client.put(f"/api/review/{suggestion['key']}", json={"verdict": verdict})
    assert answer.status_code == 200
    poll_now(page)


def test_a_colleagues_verdict_is_not_mine_to_undo_and_leaves_me_my_place(page, site):
    first, second = site.get("review")["items"][:2]
    page.keyboard.type("jr")
    expect(card(page, 0)).to_contain_text("Rejected")
    card(page, 1).get_by_role("checkbox").first.focus()
    colleague_decides(site, page, first, None)
    colleague_decides(site, page, first, "accepted")
    colleague_decides(site, page, second, "accepted")
    expect(page.locator("article.accepted")).to_have_count(2)
    expect(card(page, 1)).to_be_focused()
    page.keyboard.press("u")
    expect(page.locator("#news")).to_contain_text("already been undone")
    assert len(site.decisions()) == 2


def test_a_draft_belongs_to_its_tunes_and_its_card(page, site):
    members = site.get("review")["items"][0]["members"]
    name_on(card(page, 0)).fill("Mine")
    page.keyboard.press("Escape")
    page.keyboard.type("23456789")
    (site.folder / f"{members[1]}.mid").rename(site.folder / f"{members[1]}b.mid")
    site.state.look_at_the_files()
    poll_now(page)
    card(page, 0).get_by_role("button", name="Update").click()
    expect(card(page, 0).get_by_label(f"Include {members[1]}b")).not_to_be_checked()

    # The verdict arrives, but its answer is lost.
    page.route("**/api/review/*", lambda route: (route.fetch(), route.abort()))
    page.keyboard.press("a")
    expect(card(page, 0).get_by_role("heading").first).to_have_text("1 melody put in Mine")
    expect(card(page, 0)).to_contain_text("Accepted")
    expect(page.get_by_text("ot saved")).to_have_count(0)
    page.unroute("**/api/review/*")

    site.post("rename", family="Mine", name="Ours")
    site.post("assign", ids=["book#1"], family="Ours")
    poll_now(page)
    expect(card(page, 0)).to_contain_text("1 melody put in Ours, which has 2 now")
    left_out = next(
        one for one in site.get("review", open="true")["items"] if members[2] in one["members"]
    )
    page.get_by_role("button", name="More suggestions").click()
    page.get_by_role("button", name="More suggestions").click()
    left_out_card = page.locator(f"article[data-key='{left_out['key']}']")
    expect(name_on(left_out_card)).to_have_value(left_out["family"])
    expect(left_out_card.get_by_role("checkbox", checked=False)).to_have_count(0)


def test_review_says_what_a_new_name_or_a_yes_would_change(site, open_page, demo):
    site.post("assign", ids=[demo[0].id, demo[3].id], family="Ducks")
    site.post("assign", ids=[demo[9].id], family="Grace")
    (site.folder / "Grace").mkdir()
    (site.folder / f"{demo[3].id}.mid").rename(site.folder / "Grace/moved.mid")
    site.state.look_at_the_files()
    page = open_page("#review?kind=addition")
    expect(page.locator(".question")).to_contain_text("moved: from Ducks to Grace")
    addition = page.locator("article", has_text="fits Ducks")
    name_on(addition).fill("Geese")
    expect(addition).to_contain_text("renames the whole family Ducks, of 2, to Geese")
    page.get_by_role("button", name="No, keep my decisions").click()
    expect(page.locator(".question")).to_have_count(0)
    assert "moved" in site.members_of("Ducks")
