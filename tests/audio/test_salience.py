"""The compiled loops of ``salience`` against their tensors, and what the search is free in."""

import numpy as np
import pytest
import torch

from tests.audio.made_frames import in_turn, pause, played
from tests.helpers import CPU, random_corpus, tune
from wavefolk_torch.audio.search import box, salience
from wavefolk_torch.audio.search.salience import POINTS, Gains, PianoRolls, SalienceSearch


def random_gains(frames, rows):
    contrast = np.random.default_rng(0).normal(0, 1.5, (frames, rows)).astype("f4")
    return Gains.of(contrast, per_note=2)


def by_each_plan(with_plan, work):
    for plan in ("cpu", "gpu"):
        with_plan(plan, small_job_cells=0 if plan == "cpu" else np.inf)
        yield work()


@pytest.mark.parametrize(("rows", "jump_cost"), [(12, 0), (72, 30)])
def test_the_aligning_loop_equals_the_tensors_and_the_backtrace(with_plan, rows, jump_cost):
    melodies = [*random_corpus(0)[:12], tune([60])]
    gains, cells = random_gains(120, rows), PianoRolls.of(melodies).cells(2)
    numbers = torch.arange(len(melodies), device=CPU)
    trials = salience.Trials(numbers, numbers - 40)
    by_loop, by_tensors = by_each_plan(
        with_plan, lambda: salience.align(gains, cells, trials, jump_cost, CPU)
    )
    assert torch.equal(by_loop, by_tensors)

    fastest = gains.at_tempo(6)
    paths = salience.best_paths(fastest, cells.select(numbers[:1]).values, -40, jump_cost or 10**4)
    warps = sum(np.count_nonzero(np.diff(path.cell) != 1) for path in paths)
    costs = warps * salience.WARP_COST + jump_cost * (len(paths) - 1)
    total = sum(path.gain.sum() for path in paths) * POINTS - costs
    assert total == pytest.approx(float(by_loop[0, 6] * POINTS * fastest.frame_counts))


def test_the_spotting_loop_equals_the_tensors(with_plan, demo):
    points, piece = random_gains(3000, 12).points, box.pieces_of(demo[3])[0]
    by_loop, by_tensors = by_each_plan(with_plan, lambda: box.totals_of(points, piece.pitch, CPU))
    np.testing.assert_array_equal(by_loop.clip(min=0), by_tensors.clip(min=0))


@pytest.mark.parametrize(("notes_a_second", "key"), [(1.2, -7), (3, 0), (7, 14)])
def test_any_key_and_tempo(demo, notes_a_second, key):
    melodies = demo[::8]
    frames = played(melodies[6], notes_a_second, key).between(1, 13)
    fit = SalienceSearch(frames, CPU).fit(PianoRolls.of(melodies))
    assert (int(fit.gain.argmax()), int(fit.key[6])) == (6, key)


def test_a_player_may_start_again(demo):
    roll, once = PianoRolls.of([demo[48]]), played(demo[48], 4)
    frames, _ = in_turn(once.between(once.end - 5, once.end), once.between(0, 5))
    search = SalienceSearch(frames, CPU)
    fit = search.fit(roll)
    ending, opening = search.traces(roll, int(fit.key), int(fit.tempo))
    assert ending.note[-1] >= len(demo[48]) - 2
    assert opening.note[0] <= 1
    assert opening.start[0] == pytest.approx(5, abs=0.7)


@pytest.mark.parametrize("asked", [48, 8], ids=["its tune", "another"])
@pytest.mark.parametrize("seconds", [10, 105])
def test_silence_in_a_recording_changes_no_lead(demo, asked, seconds):
    music, piece = played(demo[48]).between(0, 10), box.pieces_of(demo[asked])[0]
    with_silence, _ = in_turn(pause(seconds), music)
    alone, after_silence = (
        box.spot(piece, box.sections_of(frames)[0], CPU).lead for frames in (music, with_silence)
    )
    assert after_silence == pytest.approx(alone, abs=0.03)
