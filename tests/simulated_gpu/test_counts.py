"""A GPU pays for each operation, however small. These limits keep them few."""

from functools import partial

import wavefolk_torch as wf


def grid(device, **axes):
    return wf.evaluate_grid(wf.demo_corpus(), device=device, **axes).cells


def test_the_grid_takes_many_cells_through_each_operation(on_gpu):
    (_, one), (_, eight) = (
        on_gpu("cuda", partial(grid, scale=scales, k=[1, 5])) for scales in ([0], range(8))
    )
    assert eight - one < 7 * 100


def training(device, steps):
    wf.train_model(
        wf.LearnedModel(width=8, epochs=1, steps=steps), wf.demo_corpus(4), device=device
    )


def test_a_step_of_training_has_few_operations(on_gpu):
    (_, one), (_, two) = (on_gpu("cuda", partial(training, steps=steps)) for steps in (1, 2))
    assert two - one < 2000
