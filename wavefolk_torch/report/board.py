"""TensorBoard logs of a job or a sweep."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from wavefolk_torch.report.jobs import Job, Row

_FIGURES = ("accuracy", "nested_accuracy", "map", "recall_at_10", "n_segments")


def open_board(folder: Path) -> SummaryWriter:
    return SummaryWriter(str(folder / "tensorboard"))


def log_job(job: Job, images: Mapping[str, bytes]) -> None:
    metrics = job.metrics
    settings = {
        "model": metrics["model"],
        "corpus": metrics["corpus"]["name"],
        **metrics["settings"],
    }
    settings |= {"protocol": metrics["protocol"], **metrics.get("best_cell", {})}
    hparams = {
        name: value if isinstance(value, int | float | str) else str(value)
        for name, value in settings.items()
        if value is not None
    }
    with open_board(job.folder) as board:
        # In this same run, so that the hparams table has one row for each job.
        board.add_hparams(
            hparams, {name: metrics[name] for name in _FIGURES if name in metrics}, run_name="."
        )
        _log_results(board, job.cells if job.is_grid else [], images)


def log_sweep(folder: Path, cells: Sequence[Row], images: Mapping[str, bytes]) -> None:
    with open_board(folder) as board:
        _log_results(board, cells, images)


def _log_results(board: SummaryWriter, cells: Sequence[Row], images: Mapping[str, bytes]) -> None:
    """Accuracy curves whose step is the scale, or else the threshold in hundredths, and figures."""
    points = []
    for cell in cells:
        name = "{representation}-{segmentation}/{metric}/k={k}".format(**cell)
        if cell["scale"] is not None:
            suffix = "" if cell["threshold"] is None else f"/threshold={cell['threshold']}"
            points.append((f"{name}{suffix}/by_scale", cell["scale"], cell["accuracy"]))
        elif cell["threshold"] is not None:
            points.append(
                (f"{name}/by_threshold", round(100 * cell["threshold"]), cell["accuracy"])
            )
    for tag, step, accuracy in sorted(points):
        board.add_scalar(tag, accuracy, step)
    for name, png in images.items():
        from matplotlib.image import imread

        pixels = (255 * imread(io.BytesIO(png))[..., :3]).astype(np.uint8)
        board.add_image(f"figures/{name}", pixels, dataformats="HWC")
