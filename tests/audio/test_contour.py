"""The compiled loops of ``contour`` against their tensors, and what the search is free in."""

import numpy as np
import pytest
import torch

from tests.audio.made_frames import frames_of_pitch
from tests.helpers import CPU, random_corpus, tune
from wavefolk_torch import Archive, Melody
from wavefolk_torch.audio.notes import find_notes
from wavefolk_torch.audio.recording import Recording
from wavefolk_torch.audio.search import clip
from wavefolk_torch.audio.search.contour import ContourSearch, Signals
from wavefolk_torch.matching.passages.model import PassagesModel


def sung(melody, notes=slice(None), frames=24, key=0.0, drift=0.0):
    lengths = melody.duration[notes] / melody.duration.mean() * frames
    pitch = melody.pitch[notes].repeat(lengths.astype(int)) + key
    pitch += np.linspace(0, drift, len(pitch)) + np.random.default_rng(0).normal(0, 0.1, len(pitch))
    track = frames_of_pitch(pitch)
    return Recording.of(track, find_notes(track), "sung")


@pytest.mark.parametrize("from_start", [False, True])
def test_the_loops_equal_the_tensors(demo, with_plan, from_start):
    long = tune(np.random.default_rng(0).integers(50, 75, 20_000), 0.25)
    signals, costs, matched = Signals.of([*random_corpus(0), long, *demo[::5]], CPU), [], []
    for plan in ("cpu", "gpu"):
        with_plan(plan, small_job_cells=0 if plan == "cpu" else np.inf)
        search = ContourSearch(sung(demo[10]), signals, from_start)
        warped = search.cost(torch.arange(51, device=CPU))
        costs.append(torch.stack([search.rough, search.scores_by_order(), warped]))
        (notes,) = search.matched_notes(warped.argmin()[None])
        matched.append(torch.stack(notes))
    assert matched[0].shape[1] > 10
    np.testing.assert_allclose(*matched, atol=1e-3)
    np.testing.assert_allclose(*costs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("frames", "key", "drift"), [(12, 7.4, 0), (50, -11.6, 1.5)])
def test_any_key_tempo_and_place(demo, frames, key, drift):
    (found,) = Archive(demo[::8]).search(sung(demo[48], slice(9, 27), frames, key, drift))
    best = found.matches[0]
    assert (best.id, found.weak) == (demo[48].id, False)
    assert abs(best.transposition + key + drift / 2) <= 1.5
    assert abs(best.passages[0].match.first_note - 10) <= 1


def test_a_tune_that_is_missing_is_weak_and_one_melody_is_a_collection(demo):
    assert Archive(demo[:48]).search(sung(demo[48]))[0].weak
    assert Archive([tune([60])]).search(sung(demo[48]))[0].weak


def test_a_search_with_sound_does_not_wait_for_the_index(demo):
    archive = Archive(demo[::8])
    assert archive.search(sung(demo[48]))[0].matches[0].id == demo[48].id
    assert not archive.is_fitted


def test_a_search_with_sound_uses_an_index_that_is_there(demo, monkeypatch):
    archive, hum = Archive(demo[::3]), sung(demo[48], drift=1.0)
    (without,) = archive.search(hum)
    archive.fit()
    monkeypatch.delattr(PassagesModel, "fit")
    (found,) = archive.search(hum)
    assert [m.id for m in found.matches] == [m.id for m in without.matches]
    assert [m.score for m in found.matches] == pytest.approx([m.score for m in without.matches])


def chants(count):
    """Walks by steps along one scale, so all are much alike. None has a rhythm."""
    steps = np.random.default_rng(0).choice([-2, -1, -1, 1, 1, 2], (count, 80))
    scale = np.array([50, 52, 53, 55, 57, 59, 60, 62, 60, 59, 57, 55, 53, 52])
    pitches = scale[steps.cumsum(1) % len(scale)]
    return [tune(row).replace(id=f"chant {number}") for number, row in enumerate(pitches)]


def test_chant_is_found_however_long_its_notes_are_held(monkeypatch):
    written, random = chants(60), np.random.default_rng(1)
    singing = []
    for chant in written[:8]:
        pitch = np.concatenate([[66, 49, 63, 47], chant.pitch[20:36]])  # after a false start
        held = random.choice([0.3, 0.3, 1.5], len(pitch))
        singing.append(sung(Melody("free", held.cumsum() - held, held, pitch), drift=1.5))

    def found():
        results = Archive(written).search(singing)
        return sum(r.matches[0].id == chant.id for r, chant in zip(results, written, strict=False))

    assert found() == len(singing)
    monkeypatch.setattr(clip, "seems_in_free_time", lambda *_: False)
    assert found() < len(singing)
