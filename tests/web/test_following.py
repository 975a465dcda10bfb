"""A running server while files come, go and move."""

import time

import pytest

from tests.helpers import write_midi
from wavefolk_torch import Catalogue, Follower
from wavefolk_torch.web import state as state_module
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.state import ServerState


class Server:
    def __init__(self, folder):
        self.folder, follower = folder, Follower(folder)
        self.state = ServerState(Catalogue.of(folder, follower.snapshot), follower)
        self.client = create_app(self.state).test_client()

    def get(self, call, **query):
        return self.client.get(f"/api/{call}", query_string=query).json

    def post(self, call, **body):
        return self.client.post(f"/api/{call}", json=body)

    def decide(self, card, verdict="accepted", **body):
        return self.client.put(f"/api/review/{card['key']}", json={"verdict": verdict} | body)

    def until(self, call, condition, **query):
        for _ in range(1200):
            if condition(answer := self.get(call, **query)):
                return answer
            time.sleep(0.05)
        raise AssertionError(answer)

    def card(self, id):
        review = self.until("review", lambda answer: not answer["provisional"], open="true")
        return next(card for card in review["items"] if id in card["members"])


@pytest.fixture
def server(tmp_path, demo):
    for letter, first in zip("abc", (0, 24, 48), strict=True):
        for n in range(4):
            write_midi(tmp_path / "heap" / f"{letter}{n}.mid", demo[first + n])
    yield (running := Server(tmp_path / "heap"))
    running.state.close()


def test_sorting_goes_on_while_files_are_added_and_moved(server, demo, monkeypatch):
    monkeypatch.setattr(state_module, "_POLLING", 0.02)
    server.state.start_watching()
    server.decide(server.card("a0"), family="Mine")
    write_midi(server.folder / "a4.mid", demo[4])
    assert "added" in server.until("collection", lambda answer: answer["version"])["change"]
    assert (server.card("a4")["kind"], server.card("a4")["family"]) == ("addition", "Mine")
    (server.folder / "a0.mid").rename(server.folder / "first.mid")
    server.until("melody", lambda answer: answer.get("family") == "Mine", id="first")


def test_a_move_that_changes_no_family_is_not_called_relabelling(server):
    server.post("assign", ids=["a0"], family="Mine")
    (checked := server.folder / "checked").mkdir()
    (server.folder / "a0.mid").rename(checked / "a0.mid")
    server.state.look_at_the_files()
    assert server.get("collection")["change"] == "1 tune moved: a0. Review has a question for you"


def test_a_card_whose_tune_has_changed_cannot_be_decided(server, demo):
    card = server.card("a0")
    write_midi(server.folder / "a0.mid", demo[110])
    server.state.look_at_the_files()
    assert server.decide(card).status_code == 404
    assert server.card("a1")["members"] != card["members"]


def test_a_bad_file_is_a_notice_and_an_unplugged_folder_erases_nothing(server):
    server.post("assign", ids=["a0"], family="Mine")
    (server.folder / "half.mid").write_bytes(b"MThd\0\0")
    server.state.look_at_the_files()
    assert "half.mid" in server.get("collection")["notices"][0]
    away = server.folder.rename(server.folder.with_name("away"))
    server.state.look_at_the_files()
    told = server.get("collection")
    assert (told["melodies"], told["families"], len(told["trouble"]) > 0) == (12, 1, True)
    away.rename(server.folder)
    server.state.look_at_the_files()
    assert (server.get("collection")["trouble"], server.get("melody", id="a0")["family"]) == (
        [],
        "Mine",
    )


def test_a_taken_name_is_a_question_and_a_stale_undo_is_refused(server):
    first = server.decide(server.card("a0"), family="Mine").json
    asked = server.decide(second := server.card("b0"), family="mine")
    assert (asked.status_code, asked.json["taken"]) == (409, "Mine")
    assert server.decide(second, family="mine", merge=True).json["decision"]["family"] == "Mine"
    server.post("rename", family="Mine", name="Ours")
    refused = server.decide(first, None, revision=first["number"])
    assert (refused.status_code, "renamed Mine to Ours" in refused.json["error"]) == (409, True)
    assert refused.json["revision"] == server.get("collection")["revision"]
    assert server.get("family", name="Mine") == server.get("families")["items"][0]


def test_an_undone_card_is_back_at_once_and_can_be_redone(server):
    number = server.decide(card := server.card("a0"), family="Mine").json["number"]
    server.card("b0")
    server.decide(card, None)
    assert card["key"] in [one["key"] for one in server.get("review", open="true")["items"]]
    assert server.post("redo", number=number).status_code == 200
    assert server.get("collection")["families"] == 1


def test_a_family_lists_a_recording_of_which_it_has_a_stretch(server):
    server.post("assign", ids=["a0"], family="Mine", stretch=[2, 9.5])
    assert [row["id"] for row in server.get("melodies", family="Mine")["items"]] == ["a0"]
    assert server.get("melody", id="a0")["stretches"] == [
        {"start": 2, "end": 9.5, "family": "Mine"}
    ]


def test_browse_finds_by_titles_as_people_type_them_and_by_records(demo, tmp_path):
    titles = {"Fisher's Hornpipe": "Co. Clare", "Steam-boat": "Sligo", "Steam Boat": "Sligo"}
    melodies = [
        melody.replace(title=title, record={"place": place})
        for melody, (title, place) in zip(demo[::8], titles.items(), strict=False)
    ]
    client = create_app(ServerState(Catalogue(melodies, tmp_path / "c"))).test_client()

    def total(call="melodies", **query):
        return client.get(f"/api/{call}", query_string=query).json["total"]

    assert [total(q=q) for q in ("fisher’s", "fishers", "steamboat", "clare")] == [1, 1, 2, 1]
    assert (total(where="place=sligo"), total("families", where="place=Clare")) == (2, 1)
    assert "place" in client.get("/api/melodies?where=plaec=Clare").json["error"]
