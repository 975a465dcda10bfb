"""What is read off the frames of a recording."""

from tests.audio.made_frames import in_turn, pause, played


def test_the_loud_level_is_that_of_the_music(demo):
    frames, _ = in_turn(played(demo[48]).between(0, 10), pause(200))
    frames.loudness[:] -= 60
    frames.loudness[-20:] = 0  # a knock
    assert frames.loud_level == -60
