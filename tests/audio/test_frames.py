"""What is read off the frames of a recording."""

import numpy as np
import pytest
import torch

from tests.audio.made_frames import in_turn, pause, played
from tests.audio.sounds import rising
from wavefolk_torch.audio.frames import analyse


def test_the_loud_level_is_that_of_the_music(demo):
    frames, _ = in_turn(played(demo[48]).between(0, 10), pause(200))
    frames.loudness[:] -= 60
    frames.loudness[-20:] = 0  # a knock
    assert frames.loud_level == -60


@pytest.mark.usefixtures("one_thread")  # which restores the count
def test_frames_do_not_depend_on_the_number_of_threads():
    sound = rising(10)
    sound += np.random.default_rng(0).normal(0, 0.1, len(sound))
    (whole,) = analyse([sound])
    torch.set_num_threads(16)
    (in_parts,) = analyse([sound])
    for name, values in whole.arrays().items():
        rounding = 1 if name == "salience" else 1e-4
        np.testing.assert_allclose(getattr(in_parts, name), values, atol=rounding)
