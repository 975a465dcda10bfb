import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from wavefolk_torch import Archive, Catalogue, Classifier, PaperModel, PassagesModel, parse_notes
from wavefolk_torch.ops.notes import Notes


@pytest.fixture
def indexed(monkeypatch):
    """The ids of the melodies whose notes have gone to a model."""
    ids, pack = [], Notes.pack
    monkeypatch.setattr(
        Notes, "pack", lambda some, device: ids.extend(m.id for m in some) or pack(some, device)
    )
    return ids


@pytest.mark.parametrize("seed", range(4))
def test_a_changed_snapshot_indexes_only_new_notes_and_answers_like_a_fresh_one(
    demo, indexed, seed
):
    random = np.random.default_rng(seed)
    old = Archive(demo[:60])
    before = old.search(demo[100])
    stay = [demo[i].replace(id=f"moved {i}", family="x") for i in random.permutation(60)[:45]]
    new = [*demo[60 : 60 + 3 * seed], demo[3].replace(id="twin"), demo[3].replace(id="triplet")]
    melodies = [(stay + new)[i] for i in random.permutation(len(stay + new))]
    indexed.clear()
    changed = old.with_melodies(demo[:5]).with_melodies(melodies)  # the first is never fitted
    assert changed.fit() is not old.fit()
    assert len(indexed) <= len(new)
    assert changed.search(demo[100:104], top=60) == Archive(melodies).search(demo[100:104], top=60)
    assert old.search(demo[100]) == before


def test_threads_share_one_index(demo, indexed):
    snapshot = Archive(demo[:40])
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(snapshot.search, [demo[50]] * 4))
    assert results == [results[0]] * 4
    assert indexed.count(demo[0].id) == 1


def test_a_voting_model_learns_new_labels(demo):
    first = Classifier(demo[:16], PaperModel())
    assert first.predict(demo[0])[0].family == demo[0].family
    renamed = first.with_melodies(m.replace(family=f"{m.family}!") for m in demo[15::-1])
    assert Classifier(renamed).predict(demo[0])[0].family == f"{demo[0].family}!"
    assert first.predict(demo[0])[0].family == demo[0].family


def test_a_snapshot_stays_as_it_was_when_its_archive_grows(demo):
    archive = Archive(demo[:16])
    before, expected = archive.snapshot, archive.search(demo[20])
    assert before.is_fitted
    archive.add([demo[20]])
    assert archive.search(demo[20])[0].matches[0].id == demo[20].id
    assert (len(before.collection), before.search(demo[20])) == (16, expected)


def test_the_retriever_beside_another_model_keeps_its_index(demo, indexed):
    old = Archive(demo[:16], PaperModel())
    assert isinstance(old.retriever, PassagesModel)
    indexed.clear()
    assert old.with_melodies(demo[16::-1]).retriever is not old.retriever
    assert indexed == [demo[16].id]


def test_an_archive_can_be_sent_to_another_process(demo):
    archive = Archive(demo[:16])
    expected = archive.search(demo[20])
    assert pickle.loads(pickle.dumps(archive)).search(demo[20]) == expected


def test_a_few_bars_that_everyone_knows_are_not_weak(demo):
    twinkle = parse_notes("C4 C4 G4 G4 A4 A4 G4 F4 F4 E4 E4 D4 D4 C4")
    assert not Archive(demo).search(twinkle)[0].weak


def test_training_with_a_catalogue_reuses_the_index_of_a_search(tunes, wavefolk, indexed):
    archive = Archive.open(tunes)
    archive.fit()
    Catalogue.of(tunes, archive)
    indexed.clear()
    settings = "model=passages", "data.catalogue=true"
    assert wavefolk("train", f"data.path={tunes}", *settings).code == 0
    assert not indexed


def test_the_cache_keeps_the_index_of_a_checkpoint_whose_own_is_outdated(demo, tmp_path, indexed):
    Archive(demo[:20]).save(path := tmp_path / "a.pt")
    expected = Archive.load(path).search(demo[31])
    content = torch.load(path, weights_only=True)
    content["index"]["version"] -= 1
    torch.save(content, path)
    for computed in (20, 0):
        indexed.clear()
        (archive := Archive.load(path)).fit()
        assert len(indexed) == computed
        assert archive.search(demo[31]) == expected
