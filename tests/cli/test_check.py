"""``wavefolk check`` agrees where it should, and can fail."""

import pytest
import torch

from tests.helpers import CPU
from wavefolk_torch.cli import check
from wavefolk_torch.paper import loops, votes
from wavefolk_torch.training.registry import BUILT_IN

pytestmark = pytest.mark.usefixtures("one_thread")


def test_both_plans_agree_with_each_other_and_with_the_method(wavefolk, tunes):
    run = wavefolk("check", "--device", "cpu", tunes)
    assert (run.code, run.out.count("agrees")) == (0, 3 + len(BUILT_IN))


def test_a_difference_between_the_plans_is_reported():
    answers = iter([1.0, 1.1])
    assert check._compare(lambda _: next(answers), 0.05, CPU)["result"] == "DIFFERS"


def break_both_plans_alike(monkeypatch):
    worth = votes.equal_worth
    monkeypatch.setattr(votes, "equal_worth", lambda *arguments: worth(*arguments).sqrt())


def break_the_compiled_loop(monkeypatch):
    monkeypatch.setattr(loops, "tally_by_rank", lambda *_: None)


def break_the_tensor_code(monkeypatch):
    add_up = votes._add_up
    monkeypatch.setattr(votes, "_add_up", lambda *a: add_up(*a[:-1], torch.ones_like(a[-1])))


@pytest.mark.parametrize(
    "damage", [break_both_plans_alike, break_the_compiled_loop, break_the_tensor_code]
)
def test_an_engine_that_differs_from_the_method_fails(wavefolk, tunes, monkeypatch, damage):
    monkeypatch.setattr(check, "_jobs", lambda _: {})
    damage(monkeypatch)
    run = wavefolk("check", "--device", "cpu", tunes)
    assert (run.code, run.out.count("DIFFERS")) == (1, 1)
