import tracemalloc

import numpy as np
import pytest
import torch

from benchmarks.remembered import FORMS
from tests.helpers import CPU, random_corpus, tune
from wavefolk_torch import AlignmentModel, Archive, Classifier, Corpus, PassagesModel, evaluate
from wavefolk_torch.matching.passages.backtrace import replayed
from wavefolk_torch.matching.passages.cover import (
    CONSTANTS,
    PIECE,
    Cover,
    Strips,
    constants_for,
    fitted_table,
)
from wavefolk_torch.matching.passages.features import (
    LOCAL_FEATURES,
    STEPS,
    has_repeats,
    without_repeats,
)
from wavefolk_torch.matching.passages.model import PassageIndex
from wavefolk_torch.melody import inter_onsets


def plain_cover(x, ours, y, theirs, c):
    """The best total, with loops, straight from the definition."""
    factors = np.array([c[name] for name in LOCAL_FEATURES]) / STEPS
    alike = 1 / (1 + (((x[:, None] - y) * factors) ** 2).sum(2))
    votes = np.zeros(12)
    for i in range(0, len(x) - 2, 2):
        for j in range(len(y) - 2):
            votes[(ours[i] - theirs[j]) % 12] += (
                np.prod(alike[[i, i + 1, i + 2], [j, j + 1, j + 2]]) ** 2
            )
    off = (ours[:, None] - theirs - votes.argmax()) % 12
    alike /= 1 + np.array([0, *(c[f"off_{n}"] for n in range(1, 7))])[np.minimum(off, 12 - off)]
    weight = 2 ** (np.clip(x[:, LOCAL_FEATURES.index("length")] / STEPS, -3, 3) * c["emphasis"])
    state = {j - 1: -c["opening"] * (j > 1) for j in range(len(y))}
    best = -c["opening"]
    for i in range(len(x)):
        before, state = state, {-1: state[-1] - c["wait"]}
        for j in range(len(y)):
            steps = ((1, 0), (2, c["skip"]), (3, c["skip_two"]))
            origin = max(best - c["jump"], *(before.get(j - n, -1e9) - cost for n, cost in steps))
            state[j] = max(
                origin + weight[i] * (alike[i, j] - c["floor"]), before.get(j, -1e9) - c["wait"]
            )
        best = max(best, *state.values())
    return best


@pytest.mark.parametrize("situation", [[1, 0, 0, 0], [1, 1, 0, 1]])
def test_the_batched_cover_equals_a_plain_dynamic_program(demo, situation):
    melodies = [*demo[::17], tune(demo[0].pitch[: PIECE - 3]), tune([60, 64, 62, 67, 65])]
    features = PassageIndex.of(melodies, CPU).features
    everyone = torch.arange(len(melodies), device=CPU).repeat(len(melodies), 1)
    constants = constants_for([situation] * len(melodies), fitted_table())
    found = Cover(features, features, Strips.of(features, everyone), constants).follow()
    rows = np.split(features.rows.values.numpy().astype(float), features.rows.starts.numpy()[1:])
    named = dict(zip(CONSTANTS, constants[0].tolist(), strict=True))
    pairs = list(zip(rows, (melody.pitch for melody in melodies), strict=True))
    expected = [[plain_cover(*a, *b, named) for b in pairs] for a in pairs]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_features_are_the_same_in_any_order_of_summing(demo, monkeypatch):
    forwards = PassageIndex.of(demo, CPU).features.rows.values

    def backwards(total, dim, index, values):
        return total.copy_(total.index_add(dim, index.flip(0), values.flip(dim)))

    monkeypatch.setattr(torch.Tensor, "index_add_", backwards)
    assert PassageIndex.of(demo, CPU).features.rows.values.equal(forwards)


def fitted(melodies, **settings):
    model = PassagesModel(**settings)
    model.fit(Corpus(melodies), CPU)
    return model


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_tune_finds_it_in_any_key(demo, form):
    random, originals = np.random.default_rng(0), demo[::8]
    queries = [FORMS[form](m.replace(pitch=m.pitch + 3), random) for m in originals]
    assert fitted(originals).score(queries).similarity.argmax(1).tolist() == list(range(15))


@pytest.mark.parametrize("from_start", [False, True])
def test_the_loop_equals_the_tensors_in_any_batch(with_plan, from_start):
    random = np.random.default_rng(0)
    long = tune(random.integers(55, 70, 300), random.choice([0.5, 1], 300), id="long")
    corpus, found = [*random_corpus(0), long], []
    ways = ("gpu", {}), ("gpu", {"cover_cells": 20_000}), ("cpu", {"small_job_cells": 0})
    for plan, changes in ways:
        with_plan(plan, **changes)
        columns, scores = fitted(corpus).nearest(corpus, from_start=from_start)
        found.append(scores.gather(1, columns.argsort()))
    for scores in found[1:]:
        np.testing.assert_allclose(scores, found[0], atol=1e-4)


def test_the_loop_and_the_tensors_find_the_same_passages(with_plan, demo):
    found = []
    for plan in ("gpu", "cpu"):
        with_plan(plan, small_job_cells=0 if plan == "cpu" else np.inf)
        results = Archive(demo[::3]).search([*demo[1::12], tune(demo[0].pitch[3:15])], top=3)
        found.append([(m.id, m.passages) for result in results for m in result.matches])
    assert found[0] == found[1]


@pytest.mark.parametrize("small_job_cells", [0, np.inf], ids=["loop", "tensors"])
def test_a_query_in_blocks_finds_what_it_does_whole(with_plan, demo, small_job_cells):
    medley = [demo[0].pitch, demo[40].pitch[5:], demo[9].pitch[::-1], demo[0].pitch[:21]]
    queries, found = [demo[1], tune(np.concatenate(medley) + 3), tune(demo[0].pitch[:5])], []
    for cover_cells in (1 << 20, 1):
        with_plan("cpu", small_job_cells=small_job_cells, cover_cells=cover_cells)
        results = Archive(demo[:48:8]).search(queries, top=3)
        found.append([match for result in results for match in result.matches])
    for whole, in_blocks in zip(*found, strict=True):
        assert (in_blocks.id, in_blocks.passages) == (whole.id, whole.passages)
        assert in_blocks.score == pytest.approx(whole.score, abs=1e-5)


def test_a_long_match_needs_no_table_of_all_its_pairs_of_notes(with_plan):
    with_plan("cpu", small_job_cells=0, cover_cells=1 << 16)
    long = tune(np.random.default_rng(0).integers(55, 70, 3000))
    model = fitted([long])
    model.find(tune(long.pitch[:9]), top=1)  # which loads the loops
    tracemalloc.start()
    _, _, (shared,) = model.find(long, top=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(shared.strength) == len(long)
    assert peak < len(long) ** 2  # bytes, of which one whole table has four times as many


def test_loops_are_chosen_by_the_whole_job_or_by_a_large_collection(demo):
    model, short = fitted(demo).quick(), [tune(demo[0].pitch[:12])]
    assert model._loops([max(demo, key=len)], 1) is None
    assert model._loops(short * 1000, 1) is not None
    many = [m.replace(id=f"{m.id} {copy}") for copy in range(40) for m in demo]  # 4,800 tunes
    assert fitted(many).quick()._loops(short, 1) is not None


def test_a_melody_has_the_same_ngrams_whatever_its_neighbours(demo):
    together = PassageIndex.of(demo, CPU).ngrams
    for place, melody in enumerate(demo):
        alone = PassageIndex.of([melody], CPU).ngrams
        assert torch.equal(alone.keys, together.keys[together.melody == place]), melody.id


def test_a_held_out_melody_does_not_find_itself_in_a_full_shortlist(demo):
    own = torch.arange(8, device="cpu")
    columns, scores = fitted(demo[:8], shortlist=0).nearest(demo[:8], groups=(own, own))
    assert torch.equal(scores == 0, columns == own[:, None])


def test_a_stranger_gains_nothing_by_having_no_rhythm(demo):
    strangers = list(demo[8::4])
    plain = [tune(melody.pitch, id=f"plain {melody.id}") for melody in strangers]
    scores = fitted([*strangers, *plain], expansion=0).score(demo[:8]).similarity
    with_rhythm, without = (half.mean().item() for half in scores.chunk(2, dim=1))
    assert without == pytest.approx(with_rhythm, abs=0.05)


def test_a_query_without_rhythm_ignores_that_of_the_references(demo):
    plain = tune(demo[0].pitch, id="plain")
    assert fitted([demo[0]]).score([plain]).similarity.item() > 0.97
    assert fitted([plain]).score([demo[0]]).similarity.item() > 0.97


def test_repeats_that_are_played_out_are_taken_once():
    a, b = list(range(60, 74)), list(range(80, 66, -1))
    assert without_repeats(tune(a + a + b + b + a))[0].pitch.tolist() == a + b + a


def with_its_halves_repeated(melody):
    halves = np.array_split(np.arange(len(melody)), 2)
    notes = np.concatenate([half for half in halves for _ in range(2)])
    return tune(melody.pitch[notes], inter_onsets(melody)[notes], id=f"{melody.id} in full")


def assert_is_whole(match, melody):
    spans = [(p.query, p.match) for p in match.passages]
    notes = [(span.first_note, span.last_note) for pair in spans for span in pair]
    assert notes == [(1, len(melody))] * 2, melody.id


@pytest.mark.parametrize("plan", ["cpu", "gpu"])
@pytest.mark.parametrize("kind", ["as written", "without rhythm", "legato"])
def test_a_copy_of_a_tune_with_repeats_scores_1_note_for_note(with_plan, demo, plan, kind):
    with_plan(plan, small_job_cells=0 if plan == "cpu" else np.inf)
    melody = with_its_halves_repeated(demo[16])
    if kind == "without rhythm":
        melody = tune(melody.pitch)
    if kind == "legato":
        melody = melody.replace(duration=melody.duration + 0.1)
    copy = melody.replace(id="copy", pitch=melody.pitch + 5, family="copies")
    archive = Archive([*demo[::8], melody, copy])
    for match in (
        archive.search(melody)[0].matches[1],
        archive.search(melody, from_start=True)[0].matches[1],
        archive.similar(melody.id).matches[0],
        archive.compare(melody, [demo[16], copy]),
    ):
        assert match.id in (melody.id, "copy")
        assert match.score == 1
        assert_is_whole(match, melody)
    (predicted,) = Classifier(archive).predict(melody)
    assert predicted.neighbours[1].similarity == pytest.approx(1, abs=1e-4)


def test_a_copy_with_a_slip_in_a_repeat_scores_almost_1_and_other_tunes_as_before(demo):
    melody = with_its_halves_repeated(demo[16])
    slipped = melody.replace(id="slip", pitch=melody.pitch + 2 * (np.arange(len(melody)) == 9))
    model = fitted([slipped, *demo[::8]], expansion=0)
    plain, quick = (one.score([melody]).similarity[0] for one in (model, model.quick()))
    assert quick[0] > max(plain[0], 0.95)
    np.testing.assert_allclose(quick[1:], plain[1:], atol=1e-5)


def test_real_songs_with_repeats_score_1_against_themselves(ann):
    songs = list(filter(has_repeats, ann))[::4]
    assert len(songs) > 10
    archive = Archive(songs)
    for song, found in zip(songs, archive.search(songs, top=1), strict=True):
        assert found.matches[0].score == 1
        assert_is_whole(found.matches[0], song)


@pytest.mark.parametrize(
    "model", [AlignmentModel(), PassagesModel()], ids=["alignment", "passages"]
)
def test_expansion_serves_any_model_and_keeps_its_answers(ann, model):
    some = [melody for melody in ann if melody.family in ann.families[:12]]
    plain, expanded = (evaluate(model, some, expansion=n).metrics for n in (0, 3))
    assert expanded["accuracy"] == plain["accuracy"] > 0.96
    assert expanded["map"] > plain["map"] + 0.005


def test_fragments_of_real_tunes_find_their_relatives(dev):
    random, model = np.random.default_rng(0), fitted(dev).quick()
    chosen = np.flatnonzero(np.bincount(dev.labels)[dev.labels] > 1)[::6]
    queries = [FORMS["the first 16 notes, played"](dev[i], random) for i in chosen.tolist()]
    groups = torch.from_numpy(chosen), torch.arange(len(dev), device=CPU)
    columns, scores = model.nearest(queries, groups=groups)
    best = columns.gather(1, scores.argmax(1, keepdim=True))[:, 0].numpy()
    assert np.mean(dev.labels[best] == dev.labels[chosen]) > 0.79


def test_the_quick_test_for_repeats_misses_none(monkeypatch):
    random, melodies = np.random.default_rng(0), []
    for _ in range(100):
        parts = [random.integers(60, 63, random.integers(1, 40)) for _ in range(3)]
        melodies.append(tune(np.concatenate([parts[i] for i in random.integers(0, 3, 6)])))
    quick = [without_repeats(melody)[1].tolist() for melody in melodies]
    monkeypatch.setattr(
        "wavefolk_torch.matching.passages.features._may_repeat", lambda text, n: 2 * n <= len(text)
    )
    assert quick == [without_repeats(melody)[1].tolist() for melody in melodies]


def test_the_tables_of_blocks_can_be_asked_for_in_any_order():
    def advance(total, block):
        return total + block.stop, total + block.stop

    tables = replayed(advance, 0, [slice(0, stop) for stop in (1, 10, 100, 1000)])
    assert [tables(number) for number in (2, 0, 3, 1)] == [111, 1, 1111, 11]
