"""``wavefolk check`` agrees where it should, and can fail."""

import re
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

from tests.helpers import tune
from wavefolk_torch import Corpus, demo_corpus
from wavefolk_torch.cli import check
from wavefolk_torch.cli.check_jobs import (
    SMALL_CORPUS,
    CheckJob,
    _sample_of,
    check_jobs,
    plain_method,
)
from wavefolk_torch.paper import loops, votes
from wavefolk_torch.training.registry import BUILT_IN

pytestmark = pytest.mark.usefixtures("one_thread")


def only(monkeypatch, *jobs):
    monkeypatch.setattr(check, "check_jobs", lambda *_: list(jobs))


def job_that_gives(*outcomes, **settings):
    """Its outcomes are for the warm-up, the CPU and the device. Errors among them are raised."""
    remaining = iter(outcomes)

    def run(device):
        if isinstance(outcome := next(remaining), BaseException):
            raise outcome
        return outcome

    return CheckJob("made up", 1, 1, run, 0.05, **settings)


def test_both_plans_agree_with_each_other_and_with_the_method(wavefolk, tunes):
    run = wavefolk("check", "--device", "cpu", tunes, "--size", 60)
    assert (run.code, run.out.count("agrees"), run.out.count("timed")) == (0, 7 + len(BUILT_IN), 5)
    assert "[2/18] paper, 16 melodies" in run.err


def test_a_job_that_fails_or_differs_does_not_end_the_rest(wavefolk, monkeypatch):
    only(
        monkeypatch,
        job_that_gives([1], [1], torch.OutOfMemoryError("CUDA out of memory. Tried 2 GiB")),
        job_that_gives([1], [1], NotImplementedError("no such kernel")),
        job_that_gives([1], [1], [1.1]),
        job_that_gives([1], [1], [float("nan")]),
        job_that_gives([1], [1, 1], [1, 2], strays=0.5),
    )
    run = wavefolk("check", "--device", "cpu")
    results = re.findall(r"(OUT OF MEMORY|FAILS|DIFFERS|agrees)$", run.out, re.M)
    assert (run.code, results) == (1, ["OUT OF MEMORY", "FAILS", "DIFFERS", "DIFFERS", "agrees"])
    assert re.search(r"NotImplementedError on cpu, at cli/check.py:\d+: no such kernel", run.out)


def test_an_interrupted_check_prints_what_it_has(wavefolk, monkeypatch):
    only(monkeypatch, job_that_gives([1], [1], [1]), job_that_gives(KeyboardInterrupt()))
    run = wavefolk("check", "--device", "cpu")
    assert (run.code, run.out.count("agrees")) == (130, 1)


def test_a_gpu_is_warmed_up_and_waited_for(monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "synchronize", lambda _: events.append("wait"))
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda _: None)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda _: 3 << 20)
    monkeypatch.setattr(check, "perf_counter", lambda: events.append("clock") or len(events))
    job = CheckJob("large", 1, 1e6, lambda on: events.append(on.type) or [1], 0, is_larger=True)
    row = check._row_of(job, torch.device("cuda"))
    assert events == ["clock", "cpu", "clock", "cuda", "wait", "clock", "cuda", "wait", "clock"]
    assert (row["result"], row["auto"], row["peak (MiB)"]) == ("agrees", "GPU", "3")


def test_an_apple_gpu_is_waited_for_and_has_no_peak(monkeypatch):
    monkeypatch.setattr(torch.mps, "synchronize", wait := Mock())
    monkeypatch.setattr(torch.mps, "empty_cache", Mock())
    row = check._row_of(job_that_gives([1], [1], [1], [1]), torch.device("mps"))
    assert (row["result"], wait.call_count, "peak (MiB)" in row) == ("agrees", 2, False)


@pytest.mark.parametrize(
    ("afterwards", "second"), [(None, "agrees"), (RuntimeError("device-side assert"), "not run")]
)
def test_jobs_are_not_blamed_for_a_gpu_that_an_error_has_stopped(
    wavefolk, monkeypatch, afterwards, second
):
    cuda = Mock(**{"device_count.return_value": 1, "max_memory_allocated.return_value": 0})
    cuda.get_device_properties.return_value = SimpleNamespace(name="Card", total_memory=8 << 30)
    for name in ("device_count", "get_device_properties", "max_memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, getattr(cuda, name))
    for name in ("synchronize", "reset_peak_memory_stats"):
        monkeypatch.setattr(torch.cuda, name, Mock())
    monkeypatch.setattr(check, "open_paths", lambda *_: SimpleNamespace(collection=demo_corpus(2)))
    monkeypatch.setattr(check, "_try_out", Mock(side_effect=[None, afterwards]))
    only(monkeypatch, job_that_gives([1], [1], RuntimeError("oh")), job_that_gives(*[[1]] * 4))
    run = wavefolk("check", "--device", "cuda", "--size", 60)
    assert (run.code, re.findall(r"(FAILS|agrees|not run)$", run.out, re.M)) == (
        1,
        ["FAILS", second],
    )
    assert "device: cuda (Card, 8 GiB" in run.out


def test_a_large_corpus_is_sampled_for_the_models_and_otherwise_only_timed(tmp_path):
    alone = [tune([60, 62, 64], id=f"alone{i}", family=f"own{i}") for i in range(SMALL_CORPUS)]
    corpus = Corpus([*alone, *demo_corpus(2)])
    assert all(melody in _sample_of(corpus) for melody in corpus[SMALL_CORPUS:])
    jobs = check_jobs(corpus, demo_corpus(2), tmp_path)
    assert {job.melodies for job in jobs if job.name in ("paper", "learned")} == {SMALL_CORPUS}
    large = replace(job_that_gives([1], [1]), melodies=len(corpus))
    assert check._row_of(large, torch.device("cpu"))["result"] == "timed"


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
    only(monkeypatch, plain_method())
    damage(monkeypatch)
    run = wavefolk("check", "--device", "cpu", tunes)
    assert (run.code, run.out.count("DIFFERS")) == (1, 1)


def test_it_takes_the_label_table_that_it_asks_for(wavefolk, tunes, tmp_path, monkeypatch):
    only(monkeypatch, job_that_gives([1], [1], [1]))
    words = ["check", "--device", "cpu", "--size", 60, tunes, "--ignore-folders"]
    assert "give a label table (--labels)" in wavefolk(*words).err
    rows = [f"{file.stem}\t{file.parent.name}" for file in tunes.glob("*/*.mid")]
    (tmp_path / "labels.tsv").write_text("\n".join(["id\tfamily", *rows]))
    assert wavefolk(*words, "--labels", "labels.tsv").code == 0


def test_a_size_of_nothing_is_refused(wavefolk):
    assert "--size=0: expected a number from 60 to 15000" in wavefolk("check", "--size", 0).err
