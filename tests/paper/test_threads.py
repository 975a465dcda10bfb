"""Counting on worker threads leaves torch as it was."""

import pytest
import torch

from wavefolk_torch import PaperModel, evaluate
from wavefolk_torch.evaluation import metrics
from wavefolk_torch.evaluation import protocols as held_out


@pytest.mark.parametrize(("module", "name"), [(held_out, "checked"), (metrics, "ranking_scores")])
def test_an_interrupted_evaluation_gives_the_threads_back(
    demo, with_plan, monkeypatch, one_thread, module, name
):
    def interrupt(*_):
        assert torch.get_num_threads() == 1  # so the workers are running
        raise KeyboardInterrupt

    with_plan("cpu", ballot_lines=2000)
    monkeypatch.setattr(module, name, interrupt)
    torch.set_num_threads(2)  # until ``one_thread`` sets it back
    with pytest.raises(KeyboardInterrupt) as kept_as_in_a_notebook:
        evaluate(PaperModel(), demo, device="cpu")
    assert kept_as_in_a_notebook.traceback
    assert torch.get_num_threads() == 2
