"""What the commands take for families: folders that are borne out, and the catalogue of today."""

import json
import shutil
from pathlib import Path

import pytest

from tests.catalogue.helpers import decided, move, served, sort
from tests.helpers import write_midi
from wavefolk_torch import (
    Archive,
    Catalogue,
    DataError,
    Follower,
    SettingError,
    audit,
    discover,
    parse_notes,
    read_corpus,
)
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.errors import WavefolkWarning
from wavefolk_torch.io.text import parse_csv

SONG = "C4 C4 G4 G4 A4 A4 G4:2 F4 F4 E4 E4 D4 D4 C4:2"
FARM = "G4 G4 G4 D4 E4 E4 D4:2 B4 B4 A4 A4 G4:2"

pytestmark = pytest.mark.filterwarnings("ignore:the subfolders")


@pytest.fixture
def by_year(tmp_path, demo):
    for n, melody in enumerate(demo[:60]):
        write_midi(tmp_path / "songs" / str(1956 + n % 4) / f"{melody.id}.mid", melody)
    return tmp_path / "songs"


def test_folders_by_year_are_a_field_and_no_families(by_year, wavefolk):
    answer = wavefolk("discover", by_year, "--json", "--where", "folder!=1956")
    rows = json.loads(answer.out)
    assert {row["record"]["folder"] for row in rows} == {"1957", "1958", "1959"}
    assert sum(row["status"] == "proposed" for row in rows) > 40
    assert "are not taken for families" in answer.err
    assert "nothing to audit" in wavefolk("audit", by_year).err
    assert "195" in wavefolk("audit", by_year, "--folder-families").out
    assert wavefolk("train", "--data", by_year, "--checkpoint", "a.pt").code == 0
    assert len(Archive.load("a.pt").collection.families) == 4


@pytest.mark.parametrize("flags", [[], ["--ignore-folders"]])
def test_beside_a_table_folders_are_a_field(heap, flags):
    move(heap, "Ennis", "a0", "b0")
    Path("t.csv").write_text("id,family\na0,A\n")
    archive = served(heap, "--labels", "t.csv", *flags).archive.narrowed("folder=Ennis")
    assert {one.id: one.family for one in archive.collection} == {"a0": "A", "b0": None}


def test_folders_that_are_borne_out_are_families(heap, wavefolk):
    for letter in "abc":
        move(heap, letter.upper(), *(f"{letter}{n}" for n in range(3)))
    for flags, given in (([], 9), (["--ignore-folders"], 0)):
        answer = wavefolk("discover", heap, "--json", *flags)
        assert [row["status"] for row in json.loads(answer.out)].count("given") == given
        assert "not taken" not in answer.err
    assert served(heap).corpus().families == ("A", "B", "C")


@pytest.mark.parametrize(("letters", "families"), [("c", ("all",)), ("abc", ())])
def test_a_single_folder_is_a_family_only_if_its_tunes_are_one(heap, letters, families):
    move(heap, "all", *(f"{letter}{n}" for letter in letters for n in range(4)))
    assert served(heap).corpus().families == families


def test_the_catalogue_remembers_how_its_folders_were_taken(by_year, wavefolk, demo):
    served(by_year).assign(demo[0].id, "Mine")
    for catalogue in (served(by_year), Catalogue.of(by_year)):
        assert decided(catalogue) == {demo[0].id: "Mine"}
        assert catalogue.archive.melody(demo[0].id).record["folder"] == "1956"
    assert wavefolk("train", "--data", by_year, "--catalogue", "--checkpoint", "a.pt").code == 0
    assert Archive.load("a.pt").collection.families == ("Mine",)
    for flags in (["--folder-families"], []):
        catalogue = served(by_year, *flags)
        assert (len(catalogue.families()), catalogue.labels()[demo[0].id]) == (5, "Mine")


def test_a_catalogue_that_exists_keeps_its_families(by_year):
    Catalogue.of(by_year, folder_families=True)
    assert len(served(by_year).families()) == len(Catalogue.of(by_year).families()) == 4


def test_python_tests_the_folders_as_the_commands_do(by_year):
    archive = Archive.open(by_year)
    with pytest.warns(WavefolkWarning, match="not taken for families"):
        assert "given" not in {one.status for one in discover(archive)}
    assert {one.status for one in discover(archive, folder_families=True)} == {"given"}
    with pytest.raises(DataError, match="nothing to audit"):
        audit(archive)
    assert audit(archive, folder_families=True).doubts
    with pytest.warns(WavefolkWarning, match="do not bear them out"):
        catalogue = Catalogue.of(by_year)
    catalogue.follow(Follower(by_year).snapshot)
    assert catalogue.families() == served(by_year).families() == []


def test_a_catalogue_takes_the_options_of_reading(heap):
    move(heap, "A", "a0", "a1", "a2", "a3")
    Path("t.csv").write_text("id,family\nb0,B\n")
    assert decided(Catalogue.of(heap, labels="t.csv")) == {"b0": "B"}
    assert decided(Catalogue.of(heap, ignore_folders=True)) == {}
    with pytest.raises(SettingError, match="labels: the melodies have been read"):
        Catalogue.of(heap, read_corpus(heap), labels="t.csv")


def test_the_flag_takes_a_later_folder_and_decides_nothing(heap, wavefolk):
    served(heap).assign("a0", "Mine")
    move(heap, "New", "a0", "b0")
    answer = wavefolk("discover", heap, "--json", "--catalogue", "--folder-families")
    given = {row["id"]: row["family"] for row in json.loads(answer.out) if row["status"] == "given"}
    assert given == {"a0": "Mine", "b0": "New"}
    assert [one.kind for one in served(heap).questions()] == ["folder"]  # that was for one run
    for flags in (["--folder-families"], []):
        catalogue = served(heap, *flags)
        assert (decided(catalogue), catalogue.revision) == (given, 1)
        assert [one.kind for one in catalogue.questions()] == ["labels"]


def test_a_later_folder_that_is_no_family_is_a_field(heap):
    served(heap)
    move(heap, "checked", "a0", "b0")
    catalogue = served(heap)
    no = catalogue.answer(catalogue.questions()[0], False)
    for again in (catalogue, served(heap, "--folder-families")):
        assert decided(again) == {}
        assert [one.id for one in again.discover(where="folder=checked")] == ["a0", "b0"]
        shown, *_ = again.snapshot_with_labels()
        assert [one.id for one in shown.narrowed("folder=checked").collection] == ["a0", "b0"]
        assert again.snapshot_with_labels()[0] is shown
    catalogue.undo(no.number)
    assert "folder" not in catalogue.snapshot_with_labels()[0].melody("a0").record


def test_a_served_copy_is_told_of_the_originals_catalogue(heap):
    file = sort(heap, a0="A").file
    assert str(file) in served(shutil.copytree(heap, heap.with_name("copy"))).notices[0]


def test_where_reads_the_families_as_they_are_now(heap, wavefolk):
    def ids(*words):
        return [row["id"] for row in json.loads(wavefolk("discover", heap, "--json", *words).out)]

    for letter in "ab":
        move(heap, letter.upper(), *(f"{letter}{n}" for n in range(4)))
    assert ids("--ignore-labels", "--where", "family=A") == ["a0", "a1", "a2", "a3"]
    catalogue = sort(heap, a0="B", c0="A")
    catalogue.rename("A", "New")
    now, asked = ["a1", "a2", "a3", "c0"], ("--catalogue", "--where", "family=New")
    assert sorted(one.id for one in catalogue.discover(where="family=New")) == now
    assert sorted(ids(*asked)) == now
    found = json.loads(wavefolk("search", heap, heap / "A/a0.mid", "--json", *asked).out)
    assert sorted(match["id"] for match in found[0]["matches"]) == now
    assert wavefolk("audit", heap, *asked).code == 0
    assert "no tune has" in wavefolk("audit", heap, "--catalogue", "--where", "family=A").err


def test_a_stretch_lies_within_its_recording_and_is_in_the_table(heap):
    (heap / "tape.wav").write_bytes(hummed(parse_notes(DEMO_NOTES)))
    catalogue = Catalogue.of(heap, recordings=True)
    with pytest.raises(SettingError, match="tape ends at"):
        catalogue.assign("tape", "Mine", stretch=(1, 600))
    catalogue.assign("tape", "Mine", stretch=(1, 2.5))
    catalogue.assign("a0", "Mine")
    Path("t.csv").write_text(table := catalogue.table())
    rows = [(row["id"], row["start"], row["end"]) for row in parse_csv(table) if row["family"]]
    assert rows == [("a0", "", ""), ("tape#t=1,2.5", "1.0", "2.5")]
    again = Catalogue.of(heap, Archive.open(heap, "t.csv", recordings=True))
    assert (again.table(), again.questions()) == (table, [])
    assert read_corpus(heap, "t.csv").families == ("Mine",)


def test_where_finds_a_recording_through_a_stretch(heap, wavefolk):
    (heap / "tape.wav").write_bytes(hummed(parse_notes(f"{SONG} {FARM}")))
    catalogue = Catalogue.of(heap, recordings=True)
    (whole,) = Archive(catalogue.corpus()).search(parse_notes(FARM), where="id=tape")[0].matches
    start, end = int(whole.seconds.start), catalogue.archive.recordings["tape"].end
    catalogue.assign("tape", "Farm", stretch=(start, end))
    catalogue.assign("tape", "Song", stretch=(0, start))
    catalogue.rename("Farm", "Yard")

    def best(*where):
        asked = ("--notes", FARM, "--recordings", "--catalogue", "--json", *where)
        return json.loads(wavefolk("search", heap, *asked).out)[0]["matches"][0]

    for found in (best(), best("--where", "family=Yard")):
        assert (found["id"], found["family"]) == ("tape", "Yard")
    assert best("--where", "family=Song")["family"] == "Song"  # the rest of the tape is silent
    assert [one.id for one in catalogue.discover(where="family=Yard")] == ["tape"]
