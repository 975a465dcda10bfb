import numpy as np
import pytest
import torch

from tests.helpers import CPU, FIXTURES, random_corpus, read_json, tune
from wavefolk_torch import Melody
from wavefolk_torch.evaluation.boundaries import boundary_scores
from wavefolk_torch.ops.boundaries import lbdm_strength, local_maxima
from wavefolk_torch.ops.notes import Notes, period, sample_pitch
from wavefolk_torch.ops.ragged import Ragged
from wavefolk_torch.paper import method
from wavefolk_torch.paper.distinct import merge_equal
from wavefolk_torch.paper.segmenter import Cut, Sampling, Segmenter, find_boundaries


def ragged(*rows):
    values = torch.tensor([value for row in rows for value in row], dtype=torch.float64, device=CPU)
    return Ragged(values, torch.tensor([len(row) for row in rows], device=CPU))


def rows_of(vectors):
    return [row.tolist() for row in vectors.values.split(vectors.lengths.tolist())]


def test_rests_take_the_pitch_before_them_or_the_first():
    melody = Melody("rests", onset=[1, 2.25], duration=[0.5, 1], pitch=[60, 62])
    signals, start = sample_pitch(Notes.pack([melody], CPU), rate=2)
    assert rows_of(signals) == [[60, 60, 60, 60, 60, 62, 62]]
    assert start.tolist() == [2, 5]


def test_maxima_are_first_samples_of_plateaus_and_never_ends():
    signals = ragged([5, 1, 3, 3, 2, 2, 4, 4], [1, 2, 2, 3, 0], [7], [0, 1], [0, 0])
    assert local_maxima(signals).nonzero().flatten().tolist() == [2, 11]


@pytest.mark.parametrize(
    ("scale", "threshold", "rate", "padding"),
    [
        (0, 0.1, 8, "reflect"),
        (1, 0.5, 6, "reflect"),
        (-1, 0, 8, "reflect"),
        (4, 0.25, 8, "reflect_once"),
    ],
)
@pytest.mark.parametrize("segmentation", ["ws", "lbdm"])
@pytest.mark.parametrize("representation", ["wr", "vr"])
def test_batched_segments_equal_those_of_the_method(
    representation, segmentation, scale, threshold, rate, padding
):
    corpus, cut = random_corpus(scale + 1), (representation, segmentation, scale, threshold)
    expected = [part for melody in corpus for part in method.segment(melody, *cut, rate, padding)]
    segments = Segmenter(corpus, Sampling((scale,), rate, padding), CPU).segments(Cut.of(*cut))
    assert segments.vectors.lengths.tolist() == [len(part) for part in expected]
    np.testing.assert_allclose(segments.vectors.values, torch.cat(expected), atol=1e-12)


def test_lbdm_worked_by_hand():
    # Only the intervals in time change, as 1 1 2 1: strengths 0, 1/3, 4/3, 1/3, scaled and halved.
    strength = lbdm_strength(Notes.pack([tune([60] * 5, [1, 1, 2, 1, 1]), tune([60])], CPU))
    assert strength.tolist() == pytest.approx([1, 0, 0.125, 0.5, 0.125, 1])


@pytest.mark.parametrize(("threshold", "times"), [(0.5, []), (0.4, [4]), (0.1, [2, 4, 5])])
def test_lbdm_cuts_only_above_the_threshold(threshold, times):
    melody, how = tune([60] * 5, [1, 1, 2, 1, 1]), Cut.of("vr", "lbdm", 1, threshold)
    assert next(find_boundaries([melody], [how], Sampling((1,)), CPU))[0].tolist() == times


def test_lbdm_agrees_with_the_midi_toolbox(ann):
    expected = read_json(FIXTURES / "lbdm_midi_toolbox.json")
    melodies = [melody for melody in ann if melody.id in expected]
    assert len(melodies) == 40
    wanted = np.concatenate([expected[melody.id] for melody in melodies])
    np.testing.assert_allclose(lbdm_strength(Notes.pack(melodies, CPU)), wanted, atol=1e-6)
    for melody in melodies:
        np.testing.assert_allclose(method.lbdm(melody), expected[melody.id][1:], atol=1e-6)


def test_rows_that_differ_only_in_trailing_zeros_are_one():
    rows = ragged([1, 2, 0], [2, 1], [1, 2], [0], [0, 0], [0, 1, 2])
    vectors, row_of, _, _ = merge_equal(rows, torch.zeros_like(rows.lengths))
    found = [rows_of(vectors)[row] for row in row_of]
    assert found == [[1, 2], [2, 1], [1, 2], [0], [0], [0, 1, 2]]
    assert len(vectors) == 4


def test_the_period_tells_a_jig_from_a_march():
    jig, march = tune([60] * 24, [1, 0.5] * 12), tune([60] * 24, [1, 0.5, 0.5] * 8)
    assert period(Notes.pack([jig, march], CPU)).tolist() == [1.5, 2]


def test_each_phrase_end_is_found_once_and_within_the_tolerance():
    melody = Melody("", [0, 1, 3, 4, 5], [1] * 5, [60] * 5, phrase_end=[0, 1, 0, 1, 1])
    found = [np.array([2.0, 3.0, 5.5])]  # the first two lie at the ends of one rest
    strict, loose = (boundary_scores([melody], found, tolerance) for tolerance in (0, 0.5))
    assert strict == pytest.approx({"precision": 1 / 3, "recall": 0.5, "f1": 0.4, "melodies": 1})
    assert loose == pytest.approx({"precision": 2 / 3, "recall": 1, "f1": 0.8, "melodies": 1})
