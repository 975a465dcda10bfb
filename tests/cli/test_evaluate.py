import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import ROOT, read_csv, read_json
from wavefolk_torch.archive import opening
from wavefolk_torch.cli import evaluate as command
from wavefolk_torch.cli.launch import CONFIG_DIR
from wavefolk_torch.training.registry import build_model

COLUMNS = [
    "representation",
    "segmentation",
    "scale",
    "threshold",
    "metric",
    "k",
    "segments",
    "accuracy",
]
QUICK = ["evaluate", "report=false", "hydra.run.dir=run", "hydra.sweep.dir=sweep"]


@pytest.mark.parametrize("name", ["paper", "multiscale", "alignment", "learned", "embedding"])
@pytest.mark.parametrize("script", ["evaluate", "train"])
def test_each_config_gives_the_model_with_its_python_defaults(script, name):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        model = build_model(
            OmegaConf.to_container(compose(script, [f"model={name}"]).model, resolve=True)
        )
    assert model == type(model)()


def test_a_run_prints_and_writes_its_results(wavefolk):
    run = wavefolk(*QUICK, "export_similarity=true")
    metrics, rows = read_json("run/metrics.json"), read_csv("run/predictions.csv")
    assert run.code == 0
    assert all(
        text in run.out
        for text in ("synthetic", "data=mtc_ann", "95% interval", f"{metrics['accuracy']:.4f}")
    )
    assert list(rows[0]) == ["id", "family", "predicted", "score"]
    assert metrics["accuracy"] == sum(row["family"] == row["predicted"] for row in rows) / 120
    assert {
        "n_melodies",
        "n_queries",
        "n_segments",
        "map",
        "settings",
        "versions",
        "device",
    } <= set(metrics)
    assert "synthetic" in metrics["corpus"]["name"]
    with np.load("run/similarity.npz") as exported:
        assert exported["similarity"].shape == (120, 120)
        assert exported["ids"].tolist() == [row["id"] for row in rows]
    board = EventAccumulator("run/tensorboard").Reload()
    assert board.Scalars("accuracy")[0].value == pytest.approx(metrics["accuracy"])
    assert board.PluginTagToContent("hparams")
    assert not Path("run/report.html").exists()


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("scale=banana", "scale=banana"),
        ("scale=40", "scale=40"),
        ("scale=0,1", "add -m"),
        ("scale=[]", "scale=[]"),
        ("scale=[1,x]", "scale=x"),
        ("k=0", "k=0"),
        ("rate=[4,8]", "rate="),
        ("threshold=nan", "threshold=nan"),
        ("metric=cosine", "cityblock, euclidean"),
        ("vote=all", "vote=all"),
        ("padding=zero", "padding=zero"),
        ("protocol=tenfold", "protocol=tenfold"),
        ("device=cuda:63", "device=cuda:63"),
        ("seed=x", "seed=x"),
        ("sclae=1", "sclae"),
        ("scale=(", "scale=("),
        ("scale=${nowhere}", "nowhere"),
        ("model=magic", "alignment, custom, embedding, learned"),
        ("model=custom", "_target_"),
        ("+model.colour=1", "colour"),
        ("data=essen", "data=essen"),
        ("experiment=other", "experiment=other"),
        ("data.path=no/where", "no/where: no such file"),
        ("data.labels=a.csv", "needs data.path"),
        ("checkpoint=none.pt", "none.pt"),
        ("folds=1", "folds=1"),
        ("export_similarity=raw", "before_expansion"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(wavefolk, override, named):
    run = wavefolk(*QUICK, override)
    assert (run.code, run.out, len(run.err.splitlines())) == (1, "", 1)
    assert named in run.err


def test_a_setting_without_effect_is_pointed_out(wavefolk):
    assert (
        "scale has no effect on model=alignment"
        in wavefolk(*QUICK, "model=alignment", "scale=3").err
    )


@pytest.mark.parametrize("name", ["Liederen, oud (1900) [é] a=b", "it's ~#& ${x}", "2024", "[a,b]"])
@pytest.mark.parametrize("form", [["--data", "{}"], ["data.path={}"]])
def test_any_folder_name_works(wavefolk, tunes, name, form):
    tunes.rename(name)
    assert wavefolk(*QUICK, *(word.format(name) for word in form)).code == 0
    assert read_json("run/metrics.json")["n_melodies"] == 16


def test_unreadable_files_stop_a_run_unless_it_is_told_to_skip_them(wavefolk, tunes):
    for name in ("bad.mid", "worse.krn"):
        (tunes / name).write_text("nonsense")
    run = wavefolk(*QUICK, "data.path=[tunes]")
    assert run.code == 1
    assert all(text in run.err for text in ("bad.mid", "worse.krn", "data.skip_unreadable=true"))
    assert wavefolk(*QUICK, "data.path=tunes", "data.skip_unreadable=true").code == 0
    assert len(read_json("run/metrics.json")["skipped"]) == 2


def test_lists_make_a_grid_in_one_job(wavefolk):
    run = wavefolk(*QUICK, "experiment=paper", "scale=[0,1]", "threshold=0.3", "k=1", "vote=shared")
    rows, settings = read_csv("run/results.csv"), read_json("run/metrics.json")["settings"]
    assert (list(rows[0]), len(rows)) == (COLUMNS, 14)
    assert {row["threshold"] for row in rows if row["segmentation"] == "ws"} == {""}
    assert (settings["vote"], settings["padding"]) == ("shared", "reflect_once")
    assert "nested" in run.out


def test_a_sweep_reads_once_and_ends_with_one_sorted_table(wavefolk, monkeypatch, demo):
    readings = []
    monkeypatch.setattr(opening, "demo_corpus", lambda: readings.append(1) or demo)
    run = wavefolk(*QUICK, "-m", "scale=5,1", "rate=4,8")
    rows = read_csv("sweep/results.csv")
    assert (run.code, readings, run.out.count("recall@10")) == (0, [1], 1)
    assert (list(rows[0])[: len(COLUMNS) + 1], len(rows)) == ([*COLUMNS, "rate"], 4)
    assert [row["scale"] for row in rows] == ["1", "1", "5", "5"]

    compared = wavefolk("compare", "sweep/1", "sweep/3")
    assert float(compared.out.split("p = ")[1]) < 0.05


def test_a_failed_job_costs_no_other(wavefolk):
    run = wavefolk(*QUICK, "-m", "scale=0,99,2")
    assert run.code == 1
    assert "1 of 3 jobs did not finish" in run.err
    assert {row["scale"] for row in read_csv("sweep/results.csv")} == {"0", "2"}


def test_an_interrupted_sweep_can_be_reported_later(wavefolk, monkeypatch):
    finish = command.run

    def interrupt_the_third(settings):
        if settings.number == 2:
            raise KeyboardInterrupt
        return finish(settings)

    monkeypatch.setattr(command, "run", interrupt_the_third)
    assert wavefolk(*QUICK, "-m", "scale=0,1,2").code == 130
    Path("sweep/results.csv").unlink()
    run = wavefolk("report", "sweep")
    assert (run.code, len(read_csv("sweep/results.csv"))) == (0, 2)
    assert "sweep/2: it did not finish" in run.err
    assert Path("sweep/figures/figure1-wr-ws.pdf").exists()
    assert "no such folder" in wavefolk("report", "elsewhere").err


# Python runs this as each process starts. A worker notes its card, and then works on the CPU.
PRETENDED_CARDS = """
import os, pathlib, sys, time

def note_the_card(settings):
    pathlib.Path(f"{os.getpid()}.card").write_text(os.environ["CUDA_VISIBLE_DEVICES"])
    give_up = time.time() + 120  # it waits, so that both workers run at once
    while len(list(pathlib.Path().glob("*.card"))) < 2 and time.time() < give_up:
        time.sleep(0.05)
    return torch.device("cpu")

if any(word in " ".join(sys.orig_argv) for word in ("popen_loky", "submitit.core")):
    from wavefolk_torch.cli.settings import Settings, torch
    Settings._first_device = note_the_card
elif "spread_gpus=true" in sys.orig_argv:  # the command itself
    import torch
    torch.cuda.device_count = lambda: 2
"""


@pytest.mark.parametrize("launcher", ["processes", "submitit_local"])
def test_launchers_give_each_worker_one_of_the_cards(tmp_path, launcher):
    """One job is the paper's, and one trains a network that lies in the current folder."""
    (tmp_path / "mine.py").write_text("from wavefolk_torch import ConvEncoder as Net")
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(PRETENDED_CARDS)
    cards = {"CUDA_VISIBLE_DEVICES": "3,MIG-5c89", "PYTHONPATH": str(tmp_path / "site")}
    words = ["-m", "model=paper,embedding", "model.encoder._target_=mine.Net", "scale=0", "folds=2"]
    words += ["model.epochs=1", "model.steps=1", "model.batch=4", *QUICK[1:]]
    words += [f"hydra/launcher={launcher}", "spread_gpus=true"]
    command = [sys.executable, ROOT / "evaluate.py", *words]
    run = subprocess.run(
        command, cwd=tmp_path, env=os.environ | cards, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    rows = read_csv(tmp_path / "sweep/results.csv")
    assert {(row["scale"], row["encoder"]) for row in rows} == {("0", ""), ("", "Net")}
    assert sorted(file.read_text() for file in tmp_path.glob("*.card")) == ["3", "MIG-5c89"]


def test_the_slurm_config_fits_its_launcher():
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = compose("evaluate", ["hydra/launcher=slurm"], return_hydra_config=True)
    assert config.hydra.launcher._target_.endswith("SlurmLauncher")
    assert config.hydra.launcher.cpus_per_task == 4


def test_all_jobs_of_a_sweep_declare_the_same_hparams(wavefolk, tunes):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

    words = ["-m", "model=paper,alignment", "report=false", "hydra.sweep.dir=s", "--data", tunes]
    assert wavefolk("evaluate", *words).code == 0
    boards = [EventAccumulator(f"s/{job}/tensorboard").Reload() for job in (0, 1)]
    first, second = (
        HParamsPluginData.FromString(board.PluginTagToContent("hparams")["_hparams_/experiment"])
        for board in boards
    )
    assert first == second
    assert {"scale", "gap", "model"} <= {info.name for info in first.experiment.hparam_infos}


def test_a_pipe_gets_no_progress_bar(wavefolk):
    assert (
        wavefolk("evaluate", "scale=[0,1]", "report=false", "hydra.run.dir=r").err
        == "results: " + str(Path("r").resolve()) + "\n"
    )
