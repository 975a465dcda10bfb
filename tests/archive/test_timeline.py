"""Naming the tunes along a tape."""

from pathlib import Path

import numpy as np
import pytest

from tests.audio.made_frames import in_turn, pause, played
from tests.helpers import tune
from wavefolk_torch import Archive, DataError
from wavefolk_torch.archive import timeline
from wavefolk_torch.audio.search import tape
from wavefolk_torch.datasets.sounds import demo_tape


@pytest.fixture(autouse=True)
def _loops(with_plan):
    with_plan("cpu", small_job_cells=0)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_blocks(frames):
    return (frames.between(start, start + 16) for start in range(0, int(frames.end) + 1, 16))


def test_the_synthetic_tape(demo):
    content, items = demo_tape()
    Path("tape.wav").write_bytes(content)
    done = []
    found = Archive(demo).timeline("tape.wav", progress=lambda *seconds: done.append(seconds))
    assert [(s.kind, s.family) for s in found.stretches] == [(i.kind, i.family) for i in items]
    for stretch, item in zip(found.stretches, items, strict=True):
        assert (stretch.start, stretch.end) == pytest.approx((item.start, item.end), abs=3.5)
        assert stretch.weak == (stretch.id is None)
        assert all(item.start - 4 < p.seconds.start < item.end + 4 for p in stretch.passages)
    assert done == sorted(done)
    assert done[-1] == pytest.approx((items[-1].end,) * 2, abs=1)


@pytest.mark.parametrize("section", [300, 100])
def test_tunes_without_a_gap_and_across_sections(demo, monkeypatch, section):
    monkeypatch.setattr(tape, "_SECTION", section)
    strange = tune(np.random.default_rng(0).integers(55, 80, 90))
    melodies = [demo[0], demo[48], strange, demo[96]]
    parts = [
        played(melody, 3, key, 1 if melody is strange else 3) for key, melody in enumerate(melodies)
    ]
    frames, starts = in_turn(pause(20), *parts, pause(30))
    found = timeline.find_stretches(Archive(demo[::8]), in_blocks(frames))
    assert [s.id for s in found] == [demo[0].id, demo[48].id, None, demo[96].id]
    assert [s.transposition for s in found] == [0, -1, None, -3]
    assert [s.start for s in found] == pytest.approx(starts[1:5], abs=2)
    assert [s.end for s in found] == pytest.approx(starts[2:6], abs=2)


def test_a_short_tape_a_silent_one_and_one_melody(demo):
    snapshot = Archive([demo[48]])
    (found,) = timeline.find_stretches(snapshot, [played(demo[48]).between(0, 7)])
    assert found.id == demo[48].id
    assert timeline.find_stretches(snapshot, in_blocks(pause(40))) == []
    assert timeline.find_stretches(snapshot, [played(demo[48]).between(0, 0.5)]) == []


def test_an_error_names_the_file(demo):
    with pytest.raises(DataError, match=r"nothing\.wav"):
        Archive(demo).timeline("nothing.wav")
