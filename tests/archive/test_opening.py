"""One opener takes all that the commands take, and the other ways in go through it."""

import json
from pathlib import Path

import pytest

from tests.helpers import write_midi
from wavefolk_torch import (
    Archive,
    Catalogue,
    Classifier,
    Follower,
    PaperModel,
    SettingError,
    parse_notes,
)
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed


@pytest.fixture(params=["name", "folder", "wildcard", "checkpoint", "recordings"])
def source(request, wavefolk, tunes, demo):
    if request.param == "checkpoint":
        Archive(demo[:16]).save("archive.pt")
    if request.param == "recordings":
        Path("box/Twinkle").mkdir(parents=True)
        Path("box/Twinkle/hum.wav").write_bytes(hummed(parse_notes(DEMO_NOTES)))
    names = {"name": "demo", "folder": "tunes", "wildcard": "tunes/*/*.mid"}
    return (names | {"checkpoint": "archive.pt", "recordings": "box"})[request.param]


def test_every_way_in_opens_the_same_collection(source, wavefolk):
    archive = Archive.open(source)
    for other in (Follower(source).snapshot, Catalogue.of(source, folder_families=True).archive):
        assert other.collection.fingerprint == archive.collection.fingerprint
        assert list(other.recordings) == list(archive.recordings)
    (found,) = archive.search(parse_notes(DEMO_NOTES))
    (printed,) = json.loads(wavefolk("search", source, "--notes", DEMO_NOTES, "--json").out)
    assert [match["id"] for match in printed["matches"]] == [match.id for match in found.matches]


def test_a_folder_comes_before_the_corpus_of_its_name_except_in_data(wavefolk, demo):
    write_midi(Path("demo/only.mid"), demo[0])
    assert [melody.id for melody in Archive.open("demo").collection] == ["only"]
    assert "120 melodies" in wavefolk("train", "data=demo", "checkpoint=a.pt").out


def test_a_classifier_opens_with_its_own_default_model(tunes, demo):
    classifier = Classifier.open(tunes)
    assert classifier.model == PaperModel()
    assert classifier.predict(demo[1])[0].family == demo[1].family


def test_options_are_checked_whatever_is_opened(tunes):
    with pytest.raises(SettingError, match="there is no label table"):
        Archive.open(tunes, group="singer")
    with pytest.raises(SettingError, match="the demo corpus has no files"):
        Archive.open("demo", track=2)
    with pytest.raises(TypeError, match="trak"):
        Follower(tunes, trak=2)


@pytest.mark.parametrize("source", ["recordings"], indirect=True)
def test_a_recording_keeps_its_sound_through_a_catalogue_and_a_checkpoint(source, demo):
    catalogue = Catalogue.of(source, folder_families=True)
    catalogue.assign("hum", "Star")
    Archive([*catalogue.corpus(), demo[40]]).save("labelled.pt")
    reopened = Archive.open("labelled.pt")
    assert list(Archive(reopened.collection[:1]).recordings) == ["hum"]
    assert reopened.melody("hum").family == "Star"


@pytest.mark.parametrize("whole", ["demo", "a.pt"])
def test_a_whole_collection_among_other_paths_is_refused(tunes, whole):
    with pytest.raises(SettingError, match=f"{whole} is a whole collection"):
        Archive.open([whole, tunes], skip_unreadable=True)
