import numpy as np
import pytest
import torch

from tests.helpers import CPU, random_corpus, tune
from tests.oracles import alignment_score
from wavefolk_torch import AlignmentModel, Classifier, SettingError, evaluate
from wavefolk_torch.matching.alignment import chains
from wavefolk_torch.matching.alignment import fixed as alignment_model
from wavefolk_torch.matching.alignment.backtrace import differentiable_scores, trace_pairs
from wavefolk_torch.matching.alignment.chains import NoteVectors, align_all, align_shortlists
from wavefolk_torch.matching.features import FEATURES, note_features
from wavefolk_torch.ops.notes import Notes
from wavefolk_torch.ops.ragged import Ragged

LENGTHS = [1, 1, 2, 3, 7, 12, 12, 13, 30]


def random_notes(seed, lengths=LENGTHS, dimensions=2):
    random = np.random.default_rng(seed)
    vectors = torch.from_numpy(random.integers(0, 3, (sum(lengths), dimensions))).float()
    weight = torch.from_numpy(random.uniform(0.5, 1.5, sum(lengths))).float()
    return NoteVectors(Ragged(vectors, torch.tensor(lengths, device=CPU)), weight)


def plain_scores(queries, references, gap):
    def rows(notes):
        sizes = notes.vectors.lengths.tolist()
        pairs = zip(notes.vectors.values.split(sizes), notes.weight.split(sizes), strict=True)
        return [(vectors.double().numpy(), weight.double().numpy()) for vectors, weight in pairs]

    return np.array(
        [[alignment_score(*a, *b, gap) for b in rows(references)] for a in rows(queries)]
    )


@pytest.mark.parametrize("gap", [0, 0.4, 50])
@pytest.mark.parametrize("way", ["tensors", "cramped tensors", "loops"])
def test_every_batched_path_equals_a_plain_dynamic_program(gap, way, monkeypatch, with_plan):
    if way == "loops":
        with_plan("cpu", small_job_cells=0)
    elif way == "tensors":
        with_plan("gpu")
    else:
        with_plan("gpu", row_cells=200, table_cells=200)
        monkeypatch.setattr(chains, "_LONG", 12)
    ours, theirs, single = random_notes(0), random_notes(1, LENGTHS[::-1]), random_notes(2, [9])
    rows, columns = torch.from_numpy(np.indices((9, 9)).reshape(2, -1))
    within, across = plain_scores(ours, ours, gap), plain_scores(ours, theirs, gap)
    for found, expected in [
        (align_all(ours, ours, gap), within),
        (align_all(ours, theirs, gap), across),
        (align_all(single, theirs, gap), plain_scores(single, theirs, gap)),
        (align_shortlists(ours, theirs, columns.view(9, 9).flip(1), gap), across[:, ::-1]),
        (differentiable_scores(ours, rows, columns, torch.tensor(gap * 1.0, device=CPU)), within),
    ]:
        np.testing.assert_allclose(found.view(expected.shape), expected, rtol=1e-5)


@pytest.mark.parametrize("dimensions", [0, 24, 31])
def test_the_loops_equal_the_tensor_code(dimensions, with_plan, monkeypatch):
    """There are more references than lanes, and melodies with more notes than lanes."""
    lengths = [90, 1, 65, 64, *np.random.default_rng(0).integers(1, 12, 130).tolist()]
    ours, theirs = random_notes(0, lengths[:20], dimensions), random_notes(1, lengths, dimensions)
    shortlists = torch.from_numpy(np.random.default_rng(1).integers(0, len(lengths), (20, 70)))

    def scores():
        found = align_all(theirs, theirs, 0.2), align_all(ours, theirs, 0.2)
        return *found, align_shortlists(ours, theirs, shortlists, 0.2)

    with_plan("gpu")
    expected = scores()
    with_plan("cpu", small_job_cells=0)
    torch.testing.assert_close(scores(), expected, rtol=1e-4, atol=0)
    monkeypatch.setattr("wavefolk_torch.matching.alignment.loops._CALL_CELLS", 1000)
    torch.testing.assert_close(scores(), expected, rtol=1e-4, atol=0)


def test_equal_references_tie_though_one_is_left_over_from_a_call(with_plan, monkeypatch):
    with_plan("cpu", small_job_cells=0)
    monkeypatch.setattr("wavefolk_torch.matching.alignment.loops._CALL_CELLS", 64 * 200 * 10)
    # The other loop rounds differently in too few pairs for the scores to show its use.
    monkeypatch.delattr("wavefolk_torch.matching.alignment.loops._align_pair")
    copies = random_notes(1, [10], 24).select(torch.zeros(65, dtype=torch.long, device=CPU))
    scores = align_all(random_notes(0, [10] * 20, 24), copies, 0.2)
    assert (scores == scores[:, :1]).all()


@pytest.mark.parametrize("gap", [0, 0.25])
def test_the_loop_traces_the_same_notes_as_the_tensor_code_even_in_ties(gap, with_plan):
    """Two kinds of note score 1 or 1/2, so all sums are exact and many chains tie."""
    lengths = torch.tensor([70, 130, *LENGTHS], device=CPU)
    kinds = torch.from_numpy(np.random.default_rng(0).integers(0, 2, (int(lengths.sum()), 1)))
    notes = NoteVectors(Ragged(kinds.float(), lengths), torch.ones(len(kinds), device=CPU))
    rows, columns = torch.from_numpy(np.indices((11, 11)).reshape(2, -1))

    def traced(plan):
        with_plan(plan)
        found = trace_pairs(notes, rows, columns, gap)
        matches = torch.stack([found.pair, found.query_note, found.reference_note], dim=1)
        return sorted(matches.tolist()), found.breaks.tolist()

    assert traced("cpu") == traced("gpu")


def test_gradients_follow_the_best_alignment():
    notes, gap = random_notes(3, [14, 9]), torch.tensor(0.2, device=CPU, requires_grad=True)
    notes.weight.requires_grad_()
    first = torch.zeros(1, dtype=torch.long, device=CPU)
    score = differentiable_scores(notes, first, first + 1, gap)
    score.backward(torch.ones_like(score))
    nudged = align_all(notes, notes, 0.201)[0, 1]
    assert gap.grad < 0
    assert float(gap.grad) == pytest.approx(float(nudged - score.detach()) / 0.001, abs=0.01)
    assert notes.weight.grad.min() == 0 < notes.weight.grad.max()


def test_features_ignore_key_note_values_leading_rests_and_batch_mates():
    corpus = random_corpus(0)
    together = note_features(Notes.pack(corpus, CPU))
    assert set(together) == set(FEATURES)
    changed = [
        m.replace(pitch=m.pitch + 5, onset=2 * m.onset + 3, duration=2 * m.duration) for m in corpus
    ]
    alone = [note_features(Notes.pack([melody], CPU)) for melody in changed]
    for name in FEATURES:
        torch.testing.assert_close(
            torch.cat([one[name] for one in alone]), together[name], msg=name
        )


def test_a_melody_scores_one_against_itself(demo):
    nearest = Classifier(demo, AlignmentModel(), device="cpu").predict(demo[5])[0].neighbours[0]
    assert (nearest.id, nearest.similarity) == (demo[5].id, pytest.approx(1, abs=1e-4))


def test_a_corpus_too_large_for_one_matrix_gives_the_same_scores(monkeypatch):
    corpus = random_corpus(1)
    whole = evaluate(AlignmentModel(), corpus, device="cpu", keep_similarity=True).similarity
    monkeypatch.setattr(alignment_model, "MAX_SYMMETRIC", 5)
    batched = evaluate(AlignmentModel(), corpus, device="cpu", keep_similarity=True).similarity
    np.testing.assert_allclose(batched, whole, atol=1e-4)


def test_the_drawn_alignment_skips_an_inserted_passage():
    pitches = [60, 62, 64, 65, 67, 72, 71, 69, 67, 64, 65, 62, 59, 60]
    found = AlignmentModel().correspond(
        tune(pitches), tune([*pitches[:7], 66, 66, 66, *pitches[7:]])
    )
    shift = (found.reference - found.query)[:, 0].tolist()
    assert (shift[:5], shift[-5:]) == ([0] * 5, [3] * 5)


@pytest.mark.parametrize(
    "settings", [{"weights": {"colour": 1}}, {"weights": 3}, {"gap": -1}, {"overlap": 2}]
)
def test_bad_constants_are_refused(settings):
    with pytest.raises(SettingError, match=next(iter(settings))):
        AlignmentModel(**settings)
