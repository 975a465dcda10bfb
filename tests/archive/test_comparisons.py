import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.helpers import write_midi
from wavefolk_torch import Archive, Catalogue, Follower, PassagesModel, audit, discover
from wavefolk_torch.archive.comparisons import ComparisonCache
from wavefolk_torch.families.graph import neighbour_graph
from wavefolk_torch.io.saving import cache_folder
from wavefolk_torch.matching.passages.pairs import Pairs


@pytest.fixture
def compared(monkeypatch):
    """How many pairs each batch of a graph has compared, where the collection meets itself."""
    counts, init, nearest = [], Pairs.__init__, PassagesModel.nearest_to_references

    def counting_init(self, melodies, queries, references, columns, from_start):
        counts.append(int((columns >= 0).sum()))
        init(self, melodies, queries, references, columns, from_start)

    def counting(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(Pairs, "__init__", counting_init)
            return nearest(*arguments)

    monkeypatch.setattr(PassagesModel, "nearest_to_references", counting)
    return counts


def assert_is_as_without_a_cache(archive):
    found, fresh = map(neighbour_graph, (archive, Archive(archive.collection, archive.model)))
    np.testing.assert_array_equal(found.neighbours, fresh.neighbours)
    np.testing.assert_allclose(found.scores, fresh.scores, atol=1e-5)
    np.testing.assert_allclose(found.chance, fresh.chance, atol=1e-5)


def test_commands_python_and_a_catalogue_share_their_comparisons(
    tunes, wavefolk, compared, tmp_path
):
    first = wavefolk("discover", tunes, "--ignore-labels", "--csv")
    assert compared
    compared.clear()
    assert wavefolk("discover", tunes, "--ignore-labels", "--csv") == first
    assert wavefolk("audit", tunes).code == 0
    archive = Archive.open(tunes)
    assert {member.status for member in discover(archive)} == {"given"}
    discover(archive.with_melodies(melody.replace(family=None) for melody in archive.collection))
    assert not archive.is_fitted
    Catalogue.of(tunes).suggestions()

    ids = [melody.id for melody in archive.collection]
    table = tmp_path / "labels.csv"
    table.write_text("id,family\n" + "".join(f"{id},{n // 4}\n" for n, id in enumerate(ids[1:], 1)))
    assert [one.id for one in discover(Archive.open(tunes, table)) if one.status == "added"] == ids[
        :1
    ]
    assert not compared


def test_changed_files_cost_only_their_own_comparisons(tunes, demo, compared):
    neighbour_graph(Archive.open(tunes))
    changed, removed, *_, moved = sorted(tunes.rglob("*.mid"))
    write_midi(changed, demo[100])
    removed.unlink()
    shutil.move(moved, tunes / "first.mid")
    write_midi(tunes / "new.mid", demo[60])
    compared.clear()
    assert_is_as_without_a_cache(Archive.open(tunes))
    assert sum(compared) == 16**2 - 14**2


def test_a_part_another_setting_and_a_checkpoint_get_their_own_answers(tunes, compared, tmp_path):
    whole = Archive.open(tunes)
    whole.save(tmp_path / "tunes.pt")
    part = whole.narrowed(f"family={whole.collection.families[0]}")
    archives = whole, part, Archive.open(tmp_path / "tunes.pt")
    for archive in archives:
        assert_is_as_without_a_cache(archive)
    compared.clear()
    for archive in archives:
        neighbour_graph(archive)
    assert not compared
    assert_is_as_without_a_cache(Archive.open(tunes, model=PassagesModel(shortlist=8)))
    assert compared


def test_a_model_of_ones_own_is_never_cached(tunes):
    class Mine(PassagesModel):
        pass

    assert ComparisonCache.of(Archive.open(tunes, model=Mine())) is None


def test_a_damaged_cache_and_runs_at_once_change_no_answer(tunes):
    def run(_=None):
        return audit(Archive.open(tunes), folder_families=True), discover(Archive.open(tunes))

    expected = run()
    for file in cache_folder().rglob("*.zip"):
        content = file.read_bytes()
        file.write_bytes(
            content[: len(content) // 2] + b"\xff" * 9 + content[len(content) // 2 + 9 :]
        )
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, range(2))) == [expected] * 2


def test_only_a_later_state_of_the_whole_replaces_its_comparisons(tunes, demo, compared):
    follower = Follower(tunes)
    whole = follower.snapshot
    neighbour_graph(whole)
    neighbour_graph(whole.with_melodies(whole.collection[:4]))
    compared.clear()
    neighbour_graph(whole)
    assert not compared

    write_midi(tunes / "new.mid", demo[60])
    grown = follower.refresh().snapshot
    neighbour_graph(grown)
    grown.add(demo[100])
    neighbour_graph(grown)
    assert sum(compared) == 18**2 - 16**2
