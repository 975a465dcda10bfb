"""Recordings among the files of a collection, and parts of a recording as queries."""

import json
import shutil
from pathlib import Path

import pytest

from tests.helpers import write_midi
from wavefolk_torch import Archive, Follower, parse_notes
from wavefolk_torch.archive import opening
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.io.text import parse_csv

TUNE = parse_notes(DEMO_NOTES)


@pytest.fixture
def box(tmp_path):
    (folder := tmp_path / "box" / "Sung").mkdir(parents=True)
    (folder / "hum.wav").write_bytes(hummed(TUNE))
    (folder / "broken.wav").write_bytes(b"RIFF\0\0\0\0WAVE")
    return folder.parent


def test_a_box_of_recordings_is_followed(box, demo, monkeypatch):
    follower = Follower(box)
    assert (follower.snapshot.melody("hum").family, len(follower.notices)) == ("Sung", 1)
    with monkeypatch.context() as patch:
        patch.setattr(opening, "read_member", None)
        write_midi(box / "score.mid", demo[0])
        assert follower.refresh().summary == "1 tune added"
    shutil.copy(box / "Sung/hum.wav", box / "again.wav")
    assert set(follower.refresh().snapshot.recordings) == {"hum", "again"}


def test_recordings_beside_scores_are_members_if_asked_for(box, demo, wavefolk):
    write_midi(box / "score.mid", demo[0])
    search = ("search", box, "--notes", DEMO_NOTES)
    assert "left aside (2)" in wavefolk(*search).err
    best = parse_csv(wavefolk(*search, "--recordings", "--csv").out)[0]
    assert best["match"] == "hum"
    assert float(best["match_end_seconds"]) > float(best["match_start_seconds"]) + 2
    assert " 0:0" in wavefolk(*search, "--recordings").out
    Archive(demo[1:3]).save("a.pt")
    assert wavefolk("add", "a.pt", box, "--recordings").code == 0
    assert list(Archive.load("a.pt").recordings) == ["hum"]


def test_a_search_listens_to_a_part_of_a_recording(wavefolk):
    Path("hum.wav").write_bytes(hummed(TUNE))
    run = wavefolk("search", "demo", "hum.wav", "--start", "0:02", "--skip-unreadable", "--json")
    assert json.loads(run.out)[0]["matches"][0]["passages"][0]["seconds"]["start"] >= 2
    assert "no query is one" in wavefolk("search", "demo", "--notes", "CDEFG", "--end", "5").err
