"""Every call reads the families as they are now, and a stretch is a member like any other."""

import io
import zipfile

import numpy as np
import pytest

from tests.audio.sounds import RATE, wav_of
from tests.helpers import write_midi
from wavefolk_torch import Archive, Catalogue, Follower, parse_notes, read_melodies
from wavefolk_torch.audio.decoding import decode
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.io.reading import read_upload
from wavefolk_torch.web.app import create_app
from wavefolk_torch.web.state import ServerState

FARM = "G4 G4 G4 D4 E4 E4 D4:2 B4 B4 A4 A4 G4:2"
SILENCE = 3  # seconds between the two tunes of the tape


class Server:
    def __init__(self, archive, folder, follower=None):
        self.state = ServerState(Catalogue(archive, folder / "decisions.sqlite"), follower)
        self.client = create_app(self.state).test_client()

    def get(self, call, **query):
        return self.client.get(f"/api/{call}", query_string=query)

    def post(self, call, query=None, **body):
        response = self.client.post(f"/api/{call}", query_string=query, json=body)
        assert response.status_code == 200, response.json
        return response.json

    def ids(self, **query):
        return [row["id"] for row in self.get("melodies", **query).json["items"]]

    def found(self, notes, where):
        return self.post("search", {"where": where}, notes=notes)["matches"]

    def families_to_narrow_by(self):
        (field,) = (one for one in self.get("collection").json["fields"] if one["name"] == "family")
        return {one["value"]: one["count"] for one in field["values"]}


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    """A recording of two tunes, and the second at which the first has ended."""
    sounds = (io.BytesIO(hummed(parse_notes(notes))) for notes in (DEMO_NOTES, FARM))
    first, second = (np.concatenate(list(decode(sound))) for sound in sounds)
    path = tmp_path_factory.mktemp("sound") / "tape.wav"
    path.write_bytes(wav_of([np.concatenate([first, np.zeros(SILENCE * RATE), second])]))
    return read_melodies(path)[0], round(len(first) / RATE)


@pytest.fixture
def with_stretch(demo, tape, tmp_path):
    """A server on which the tape's second tune and one melody are the family Farm."""
    recording, first_end = tape
    server = Server(Archive([*demo[::8], recording]), tmp_path)
    end = int(10 * recording.frames.end) / 10
    stretch = {"start": first_end + SILENCE - 1, "end": end}
    server.post("assign", ids=["tape"], family="Farm", stretch=list(stretch.values()))
    server.post("assign", ids=[demo[0].id], family="Farm")
    return server, stretch


@pytest.mark.parametrize("has_labels", [True, False])
def test_narrowing_follows_a_rename_a_merge_and_a_move_also_after_a_restart(
    demo, tmp_path, has_labels
):
    melodies = [m if has_labels else m.replace(family=None) for m in demo[:24:4]]
    a, b, c, d, e, f = (melody.id for melody in melodies)
    server = Server(Archive(melodies), tmp_path)
    first, second, third = (melody.family for melody in demo[:24:8])
    if not has_labels:
        for ids, family in (([a, b], first), ([c, d], second), ([e, f], third)):
            server.post("assign", ids=ids, family=family)
    assert {match["id"] for match in server.found(DEMO_NOTES, f"family={first}")} == {a, b}
    server.post("rename", family=first, name="New")
    server.post("rename", family=second, name="New", merge=True)
    server.post("assign", ids=[e], family="New")
    server.post("assign", ids=[a], family=third)

    for now in (server, Server(Archive(melodies), tmp_path)):
        assert now.families_to_narrow_by() == {"New": 4, third: 2}
        assert now.ids(where="family=new") == [b, c, d, e]
        found = now.found(DEMO_NOTES, "family=New")
        assert {match["id"]: match["family"] for match in found} == dict.fromkeys(
            [b, c, d, e], "New"
        )
        similar = now.get("similar", id=b, where=f"family={third}").json["matches"]
        assert {match["id"] for match in similar} == {a, f}
        assert now.get("compare", id=b, **{"with": c}).json["family"] == "New"
        for former in (f"family={first}", f"family=={second}"):
            assert now.ids(where=former) == [b, c, d, e]
            assert {match["id"] for match in now.found(DEMO_NOTES, former)} == {b, c, d, e}
        assert now.ids(where=f"family!={first}") == [a, f]
        assert "no tune has" in now.get("similar", id=b, where="family=Never").json["error"]


def test_a_match_within_a_family_lies_within_one_of_its_stretches(tape, tmp_path):
    recording, first_end = tape
    server = Server(Archive([recording]), tmp_path)
    for stretch in ([2, 4], [4, 5], [first_end + SILENCE, first_end + SILENCE + 1]):
        server.post("assign", ids=["tape"], family="Bits", stretch=stretch)
    (on_the_page,) = server.found(DEMO_NOTES, "family=Bits")
    archive = Archive(server.state.catalogue.corpus())
    (match,) = archive.search(parse_notes(DEMO_NOTES), where="family=Bits")[0].matches
    assert on_the_page["seconds"] == vars(match.seconds)
    assert 2 <= match.seconds.start < 4 < match.seconds.end <= 5


def test_a_stretch_is_listed_and_downloaded_with_its_own_notes(with_stretch, demo):
    server, stretch = with_stretch
    for query in ({"family": "Farm"}, {"where": "family=Farm"}):
        rows = server.get("melodies", **query).json["items"]
        assert [(row["id"], row["stretch"]) for row in rows] == [
            (demo[0].id, None),
            ("tape", stretch),
        ]
    assert server.families_to_narrow_by()["Farm"] == 2

    shown = server.get("melody", id="tape", **stretch).json
    contour = np.diff(shown["pitch"])
    assert (shown["family"], contour[contour != 0].tolist()) == ("Farm", [-5, 2, -2, 9, -2, -2])
    for kind in ("abc", "midi"):
        content = server.get("download", family="Farm", format=kind).data
        assert read_upload("a", content).melodies[-1].pitch.tolist() == shown["pitch"]
        content = server.get("download", id="tape", format=kind, **stretch).data
        assert read_upload("a", content).melodies[0].pitch.tolist() == shown["pitch"]
    server.post("assign", ids=["tape"], family=None, stretch=list(stretch.values()))
    assert server.get("melody", id="tape", **stretch).status_code == 404


def test_a_silent_stretch_is_named_in_the_downloads(with_stretch, tape):
    server, silent = with_stretch[0], {"start": tape[1] + 1, "end": tape[1] + 2}
    server.post("assign", ids=["tape"], family="Farm", stretch=list(silent.values()))
    assert server.get("melody", id="tape", **silent).json["pitch"] == []
    book = server.get("download", family="Farm", format="abc")
    assert "% Left out: too few notes can be heard in tape 0:" in book.text
    assert len(read_upload("a", book.data).all_melodies()) == 2
    zipped = zipfile.ZipFile(io.BytesIO(server.get("download", family="Farm", format="midi").data))
    assert zipped.namelist()[2:] == ["missing melodies.txt"]


def test_a_search_within_a_family_hears_only_its_stretch(with_stretch):
    server, stretch = with_stretch

    def on_tape(notes, where):
        return next(match for match in server.found(notes, where) if match["id"] == "tape")

    assert on_tape(FARM, "id=tape")["family"] == on_tape(FARM, "family=Farm")["family"] == "Farm"
    anywhere, within = (on_tape(DEMO_NOTES, where) for where in ("id=tape", "family=Farm"))
    assert (anywhere["family"], anywhere["seconds"]["end"] < stretch["start"]) == (None, True)
    assert within["seconds"]["end"] > stretch["start"]

    similar = server.get("similar", id="tape", **stretch).json
    assert (similar["heard"], similar["matches"][0]["id"]) == (True, "old-macdonald-1")
    assert similar["matches"][0]["passages"][0]["seconds"]["start"] >= stretch["start"] - 0.1


def test_a_place_narrows_counts_members_and_downloads_alike(demo, tmp_path):
    places = ["Clare", "Clare", "Sligo"]
    melodies = [m.replace(record={"place": p}) for m, p in zip(demo, places, strict=False)]
    server, asked = Server(Archive(melodies), tmp_path), {"where": "place=Clare"}
    (family,) = server.get("families", **asked).json["items"]
    assert (family["fitting"], family["size"]) == (2, 3)
    assert len(server.ids(family=family["family"], **asked)) == 2
    book = server.get("download", family=family["family"], format="abc", **asked).data
    assert len(read_upload("a", book).melodies) == 2


def test_titles_come_before_records(demo, tmp_path):
    described = {
        "a": ("A reel", {"place": "Clare"}),
        "b": ("Banks", {"other_titles": "Clare's Dragoons"}),
        "c": ("Declared", {}),
        "d": ("The Clare Jig", {}),
    }
    melodies = [
        melody.replace(id=id, title=title, record=record)
        for melody, (id, (title, record)) in zip(demo, described.items(), strict=False)
    ]
    server = Server(Archive(melodies), tmp_path)
    assert (server.ids(q="clare"), server.ids()) == (list("dcba"), list("abcd"))


def test_titles_of_a_table_and_recordings_left_aside_reach_the_page(demo, tmp_path):
    write_midi(tmp_path / "tunes/a.mid", demo[0])
    (tmp_path / "tunes/song.wav").write_bytes(wav_of(np.zeros((1, RATE))))
    (tmp_path / "labels.csv").write_text("id,family,title\na,Ducks,All my ducklings\n")
    follower = Follower(tmp_path / "tunes", tmp_path / "labels.csv")
    server = Server(follower.snapshot, tmp_path, follower)
    assert server.get("melodies").json["items"][0]["title"] == "All my ducklings"
    assert "T:All my ducklings" in server.get("download", family="Ducks", format="abc").text
    assert "All my ducklings" in server.get("labels.csv").text
    (notice,) = server.get("collection").json["notices"]
    assert "song.wav" in notice
    assert "--recordings" in notice


def test_a_recording_that_arrives_later_is_mentioned(demo, tmp_path):
    write_midi(tmp_path / "tunes" / "song.mid", demo[0])
    follower = Follower(tmp_path / "tunes")
    server = Server(follower.snapshot, tmp_path, follower)
    (tmp_path / "tunes" / "tape.wav").write_bytes(hummed(parse_notes(FARM)))
    server.state.look_at_the_files()
    assert "left aside (1): tape.wav" in server.get("collection").json["notices"][-1]
