"""Figures on the real corpora."""

import pytest
import torch

from tests.helpers import CPU, FIXTURES, read_csv, read_json
from wavefolk_torch import AlignmentModel, MultiscaleModel, PaperModel, evaluate, evaluate_grid
from wavefolk_torch.evaluation.boundaries import boundary_scores
from wavefolk_torch.evaluation.grid import AXES
from wavefolk_torch.paper.segmenter import Cut, Sampling, find_boundaries
from wavefolk_torch.report.jobs import read_job
from wavefolk_torch.report.tables import paper_rows, published_error


@pytest.mark.parametrize("source", ["ann", "ann_features"])
@pytest.mark.parametrize(
    ("scale", "segments", "accuracy"), [(0, 7198, 0.8361), (1, 4749, 0.8611), (2, 3414, 0.8222)]
)
def test_the_headline_figures(request, source, scale, segments, accuracy):
    metrics = evaluate(
        PaperModel(scale=scale), request.getfixturevalue(source), device="cpu"
    ).metrics
    assert (metrics["n_segments"], round(metrics["accuracy"], 4)) == (segments, accuracy)


@pytest.mark.parametrize(
    ("plan", "scales", "thresholds", "count"),
    # A CPU is slow at the GPU's large matrix products, so that plan gets a part of the grid.
    [("cpu", range(8), [t / 10 for t in range(1, 9)], 176), ("gpu", [2, 7], [0.6], 14)],
    ids=["cpu", "gpu"],
)
def test_the_grid_agrees_with_an_independent_implementation(
    ann, with_plan, plan, scales, thresholds, count
):
    with_plan(plan)
    expected = {
        tuple(row[axis] for axis in AXES): (int(row["segments"]), float(row["accuracy"]))
        for row in read_csv(FIXTURES / "mtc_ann_grid.csv")
    }
    lists = [["wr", "vr"], ["ws", "lbdm"], scales, thresholds, ["cityblock"], [1, 3]]
    found = {
        tuple("" if cell[a] is None else str(cell[a]) for a in AXES): (
            cell["segments"],
            round(cell["accuracy"], 4),
        )
        for cell in evaluate_grid(ann, device="cpu", **dict(zip(AXES, lists, strict=True))).cells
    }
    assert len(found) == count
    assert found == {cell: expected[cell] for cell in found}


def test_a_gpu_gives_cdist_little_more_than_the_city_block_distances_that_decide(
    ann, with_plan, monkeypatch
):
    cells, cdist = [], torch.cdist

    def counted(a, b, p, *mode):
        distances = cdist(a, b, p, *mode)
        cells.append(distances.numel() * (p == 1))
        return distances

    with_plan("gpu")
    monkeypatch.setattr(torch, "cdist", counted)
    evaluate_grid(ann, device="cpu", scale=[1], k=[5])
    assert 0 < sum(cells) < 100_000  # of 7 million pairs


@pytest.mark.usefixtures("ann_features")
def test_the_preset_reproduces_the_published_tables(wavefolk, tmp_path):
    run = wavefolk("evaluate", "data=mtc_ann", "experiment=paper", "hydra.run.dir=run")
    assert run.code == 0
    cells = read_job(tmp_path / "run").cells
    errors = published_error(paper_rows(cells, with_published=True))
    assert len(cells) == 880
    assert errors["best"] <= 0.02
    assert errors["worst"] <= 0.04
    metrics = read_json("run/metrics.json")
    assert (
        metrics["nested_accuracy"]
        <= metrics["accuracy"]
        == pytest.approx(max(c["accuracy"] for c in cells))
    )
    assert "0.8556" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("run/figures/figure[1-4]-*.pdf"))) == 4


@pytest.mark.parametrize(
    ("model", "corpus", "accuracy", "mean_precision"),
    [
        (MultiscaleModel(), "ann", 0.885, 0.5),
        (MultiscaleModel(), "dev", 0.80, 0.5),
        (AlignmentModel(), "ann", 0.97, 0.825),
        (AlignmentModel(), "dev", 0.915, 0.795),
    ],
    ids=["multiscale-ann", "multiscale-dev", "alignment-ann", "alignment-dev"],
)
def test_the_models_keep_their_accuracy(request, model, corpus, accuracy, mean_precision):
    metrics = evaluate(model, request.getfixturevalue(corpus), device="cpu").metrics
    assert metrics["accuracy"] >= accuracy
    assert metrics["map"] >= mean_precision


def test_lbdm_finds_phrases_about_as_well_as_published(ann_features):
    found = next(find_boundaries(ann_features, [Cut.of("vr", "lbdm", 1, 0.4)], Sampling((1,)), CPU))
    assert boundary_scores(ann_features, found, 0)["f1"] == pytest.approx(0.55, abs=0.1)
