"""The calls for a family's aligned score."""

import json

import pytest

from tests.web.test_members import Server, tape, with_stretch  # noqa: F401
from wavefolk_torch import Archive, Melody
from wavefolk_torch.io.text import parse_csv


def test_the_rows_follow_decisions_and_all_downloads_work(demo, tmp_path):
    server, family = Server(Archive(demo[:12]), tmp_path), demo[0].family
    answer = server.get("alignment", family=family).json
    assert {row["id"] for row in answer["rows"]} == {None, *(melody.id for melody in demo[:8])}
    assert demo[0].id in answer["tree"]

    server.post("rename", family=family, name="Ours")
    server.post("assign", ids=[melody.id for melody in demo[3:8]], family="Others")
    assert server.get("alignment", family=family).status_code == 404
    assert len(server.get("alignment", family="Ours").json["rows"]) == 4
    files = {
        kind: server.get("alignment/download", family="Ours", format=kind).data
        for kind in ("score", "notes", "tree", "newick", "nexus")
    }
    assert files["score"][:4] == files["tree"][:4] == b"%PDF"
    assert len(parse_csv(files["notes"].decode())) == sum(map(len, demo[:3]))
    assert files["newick"].count(b",") == 2
    assert files["nexus"].startswith(b"#NEXUS")
    assert server.get("alignment/download", family="Ours", format="mp3").status_code == 400


def test_what_is_too_long_or_too_many_is_named(demo, tmp_path, monkeypatch):
    monkeypatch.setattr("wavefolk_torch.web.variation.MAX_ALIGNED_MEMBERS", 2)
    long = Melody("long", range(700), [1] * 700, [60] * 700, demo[0].family)
    server = Server(Archive([long, *demo[:5]]), tmp_path)
    answer = server.get("alignment", family=demo[0].family).json
    assert (len(answer["rows"]), answer["beyond"], answer["tree"]) == (3, 3, None)
    assert answer["left_out"] == ["long has more than 600 notes"]

    server.post("assign", ids=["long"], family="Alone")
    assert server.get("alignment", family="Alone").json["rows"] == []
    assert server.get("alignment/download", family="Alone", format="score").status_code == 409


def test_a_stretch_is_a_row(with_stretch):  # noqa: F811
    server, stretch = with_stretch
    (row,) = (r for r in server.get("alignment", family="Farm").json["rows"] if r["id"] == "tape")
    assert (row["stretch"], row["is_recording"]) == (stretch, True)
    assert len(row["melody"]["pitch"]) == pytest.approx(12, abs=3)


def test_the_command_aligns_a_stretch_too(tape, tmp_path, wavefolk):  # noqa: F811
    recording, first_end = tape
    server = Server(Archive.open(recording.source), tmp_path)
    server.post("assign", ids=["tape"], family="Farm", stretch=[0, first_end])
    words = ["--decisions", tmp_path / "decisions.sqlite", "--family", "Farm", "--json"]
    (aligned,) = json.loads(wavefolk("align", recording.source, *words).out)["melodies"]
    assert aligned["id"] == server.get("alignment", family="Farm").json["rows"][1]["name"]


def test_stretches_within_the_same_seconds_are_told_apart(tape, tmp_path, wavefolk):  # noqa: F811
    recording, first_end = tape
    server = Server(Archive.open(recording.source), tmp_path)
    for start in (0, 0.2):
        server.post("assign", ids=["tape"], family="Farm", stretch=[start, first_end])
    words = ["--decisions", tmp_path / "decisions.sqlite", "--family", "Farm", "--json"]
    first, second = json.loads(wavefolk("align", recording.source, *words).out)["melodies"]
    assert second["id"] == first["id"] + "'"
