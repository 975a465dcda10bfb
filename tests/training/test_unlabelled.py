"""Training with few labels or none, and going on from a checkpoint's weights."""

import numpy as np
import pytest
import torch

from tests.helpers import CPU, random_corpus, tune
from tests.training.test_embedding import HERE, SEEN, TINY, UNSEEN, Small, weights_of
from wavefolk_torch import (
    Archive,
    CheckpointError,
    Corpus,
    DataError,
    EmbeddingModel,
    GRUEncoder,
    LearnedModel,
    PaperModel,
    SettingError,
    demo_corpus,
    evaluate,
    train_model,
)
from wavefolk_torch.evaluation.leaks import TrainingOverlapWarning
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.training import loop, provenance
from wavefolk_torch.training.augment import make_variants
from wavefolk_torch.training.sampling import families_of_variants

pytestmark = pytest.mark.usefixtures("one_thread")

CONV = {"_target_": "wavefolk_torch.ConvEncoder", "steps": 16, "width": 8, "motifs": 8}


def without_labels(melodies):
    return [melody.replace(family=None) for melody in melodies]


UNLABELLED = without_labels(SEEN)


def trained(melodies, settings=(), **options):
    model = EmbeddingModel(**{"encoder": CONV} | TINY | dict(settings))
    return model, train_model(model, melodies, device="cpu", **options)


def saved(model, path):
    Archive(UNSEEN[:2], model, device="cpu").save(path)
    return path


@pytest.mark.parametrize("encoder", [CONV, Small])
def test_nothing_that_could_name_a_family_sways_the_weights_or_the_epoch(encoder):
    settings = {"encoder": encoder, "epochs": 2}
    telling = [m.replace(id=f"{m.family}/{m.id}", group=m.family, family=None) for m in SEEN]
    mute = [m.replace(id=str(i), title="", group=None) for i, m in enumerate(UNLABELLED[::-1])]
    (first, summary), (second, again) = trained(telling, settings), trained(mute, settings)
    assert summary == again
    assert summary["validated_on"] == "variants"
    assert torch.equal(weights_of(first), weights_of(second))
    assert first.training_data() == (second.training_data()[0], [])


def test_it_learns_from_variants_what_carries_over_to_real_families():
    """Here the relatives are set far apart by changes of the kind that the variants have."""
    hard = families_of_variants(demo_corpus(1), seed=1)
    heap = without_labels(hard[:32])

    def quality(**settings):
        encoder = CONV | {"width": 16, "motifs": 32}
        model, _ = trained(heap, {"encoder": encoder, "batch": 8} | settings)
        return evaluate(model, hard[32:], device="cpu").metrics["map"]

    assert quality(steps=40, learning_rate=0.02) > quality(steps=1, learning_rate=0) + 0.05


def test_a_variant_is_a_melody_and_strength_0_keeps_the_notes():
    notes = Notes.pack(random_corpus(0), CPU)
    strength = 0.5 * (torch.arange(len(notes.counts), device=CPU) % 2)
    varied = make_variants(notes, strength, torch.Generator().manual_seed(0))
    assert min(varied.counts.min(), varied.ioi.min(), varied.duration.min()) > 0
    assert not torch.equal(varied.counts, notes.counts)
    before, after = notes.per_note(strength == 0), varied.per_note(strength == 0)
    assert torch.equal(varied.pitch[after], notes.pitch[before])
    inner, still_inner = before & ~notes.is_last, after & ~varied.is_last
    torch.testing.assert_close(varied.ioi[still_inner], notes.ioi[inner])


def test_a_few_labels_make_pairs_and_leave_the_validation_alone():
    few = [*SEEN[:16], *UNLABELLED[16:]]
    runs = [loop._Training(EmbeddingModel(), Corpus(m), CPU, None) for m in (few, UNLABELLED)]
    assert runs[0]._validation.fingerprint == runs[1]._validation.fingerprint
    batch = [runs[0]._training[i] for i in runs[0]._sampler.draw(8, np.random.default_rng(0))]
    pairs = list(zip(batch[::2], batch[1::2], strict=True))
    assert {one is other for one, other in pairs} == {True, False}
    assert all(one.family == other.family is not None for one, other in pairs if one is not other)
    assert len(trained(few)[0].training_data()[0]) == len(few)


def test_with_enough_labels_the_unlabelled_melodies_change_nothing():
    (plain, _), (mixed, summary) = trained(SEEN), trained([*SEEN, *without_labels(UNSEEN)])
    assert summary["validated_on"] == "families"
    assert torch.equal(weights_of(plain), weights_of(mixed))


def test_the_smallest_and_oddest_melodies_train():
    odd = [tune([0], 1), tune([127, 127], 1), tune([0, 127] * 200, 25), tune([60, 61, 62], 0.01)]
    melodies = [melody.replace(id=str(i), family=None) for i, melody in enumerate(odd)]
    for seed in range(4):
        assert trained(melodies, {"seed": seed, "variant_strength": 0.5})[1]["best_epoch"] == 1
    assert trained(SEEN[:8])[1]["validated_on"] == "variants"  # only two families


def test_what_cannot_train_without_labels_is_explained():
    with pytest.raises(DataError, match="model=embedding trains without labels"):
        train_model(LearnedModel(), UNLABELLED)
    with pytest.raises(DataError, match="at least 4 melodies, and there are 3"):
        trained(UNLABELLED[:3])
    with pytest.raises(SettingError, match="nothing to learn"):
        trained(UNLABELLED, {"variant_strength": 0, "augmentation": None})


def test_a_model_that_trains_itself_gets_unlabelled_melodies_if_it_asks():
    class Own(PaperModel):
        def train_on(self, corpus, device):
            self.count = len(corpus)

    with pytest.raises(DataError, match="needs_labels = False"):
        train_model(Own(), UNLABELLED)
    with pytest.raises(SettingError, match="trains itself"):
        train_model(Own(), SEEN, init_from="any.pt")
    for Own.needs_labels, count in ((True, 8), (False, 40)):
        train_model(model := Own(), [*SEEN[:8], *UNLABELLED[8:]])
        assert model.count == count


@pytest.mark.parametrize(
    "make",
    [
        lambda **settings: EmbeddingModel(encoder=CONV, **settings),
        lambda **settings: EmbeddingModel(encoder=Small, **settings),
        lambda **settings: LearnedModel(width=8, **settings),
    ],
    ids=["ours", "a user's, with a lazy layer", "learned"],
)
def test_init_from_carries_over_the_weights_and_the_buffers(make, tmp_path, monkeypatch):
    train_model(first := make(**TINY), SEEN, device="cpu")
    monkeypatch.setattr(loop._Training, "epoch", lambda run: [(0, 0.0)])
    second = make(**TINY, seed=1)
    train_model(second, UNSEEN, device="cpu", init_from=saved(first, tmp_path / "first.pt"))
    assert torch.equal(weights_of(second), weights_of(first))


def test_the_overlap_warning_knows_the_melodies_of_the_pretraining(tmp_path):
    first = saved(trained(UNLABELLED)[0], tmp_path / "first.pt")
    second, _ = trained(UNSEEN, init_from=first)
    assert second.training_fingerprint() != trained(UNSEEN)[0].training_fingerprint()
    with pytest.warns(TrainingOverlapWarning, match="40 of 40 melodies and 0 of 10 families"):
        evaluate(second, SEEN, device="cpu")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (EmbeddingModel(), r"stem.weight has the shape \[8, 54\], and the model's"),
        (EmbeddingModel(encoder=GRUEncoder), "holds a ConvEncoder, and the model has a GRUEncoder"),
        (LearnedModel(), "holds model=embedding, so model=learned cannot"),
    ],
)
def test_init_from_refuses_another_network(model, message, tmp_path):
    first = saved(trained(UNLABELLED)[0], tmp_path / "first.pt")
    with pytest.raises(CheckpointError, match=message):
        train_model(model, SEEN, init_from=first)


def test_init_from_imports_only_what_is_trusted(tmp_path):
    first = saved(trained(UNLABELLED, {"encoder": Small})[0], tmp_path / "first.pt")
    with pytest.raises(CheckpointError, match=f"--trust {HERE}.Small"):
        trained(SEEN, init_from=first)
    with pytest.raises(CheckpointError, match="holds a Small"):
        trained(SEEN, init_from=first, trust=f"{HERE}.Small")
    with pytest.raises(CheckpointError, match=r"nowhere\.pt"):
        trained(SEEN, init_from=tmp_path / "nowhere.pt")


def test_a_run_without_labels_resumes_exactly_and_only_from_the_same_start(tmp_path, monkeypatch):
    first = saved(trained(UNSEEN)[0], tmp_path / "first.pt")
    other = saved(trained(UNSEEN, {"seed": 1})[0], tmp_path / "other.pt")
    whole, summary = trained(UNLABELLED, {"epochs": 2}, init_from=first)
    step, calls = loop._Training._loss, iter(range(99))

    def interrupt_the_fourth(*args):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return step(*args)

    def resume(start):
        return trained(UNLABELLED, {"epochs": 2}, init_from=start, progress_file=tmp_path / "p")

    monkeypatch.setattr(loop._Training, "_loss", interrupt_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        resume(first)
    for start in (other, None):
        with pytest.raises(CheckpointError, match=r"started from other weights.*resume=false"):
            resume(start)
    resumed, again = resume(first.rename(tmp_path / "moved.pt"))
    assert (again, next(calls)) == (summary, 6)
    assert torch.equal(weights_of(resumed), weights_of(whole))


def test_a_run_is_not_resumed_under_other_code(tmp_path, monkeypatch):
    def train(**options):
        return trained(UNLABELLED, {"encoder": Small}, progress_file=tmp_path / "p", **options)

    train()
    monkeypatch.setattr(provenance, "_hash_of", lambda code: "edited")
    with pytest.raises(CheckpointError, match=r"code of your classes has changed.*resume=false"):
        train()
    assert train(resume=False)[1]["best_epoch"] == 1
