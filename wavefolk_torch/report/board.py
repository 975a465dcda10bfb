"""TensorBoard logs of a job or a sweep."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from wavefolk_torch.report.jobs import Job, Row

_METRICS = ("accuracy", "nested_accuracy", "map", "recall_at_10", "n_segments")


def open_board(folder: Path) -> SummaryWriter:
    return SummaryWriter(str(folder / "tensorboard"))


def log_job(job: Job, images: Mapping[str, bytes], columns: Mapping[str, object]) -> None:
    """Log a job's settings, its figures and its PNG ``images``.

    ``columns`` has an example of each setting that any job of the sweep may have. TensorBoard shows
    the columns that one job declares, so all must declare the same.
    """
    metrics = job.metrics
    settings = {
        "model": metrics["model"],
        "corpus": metrics["corpus"]["name"],
        "protocol": metrics["protocol"],
        "overrides": " ".join(f"{key}={value}" for key, value in metrics["overrides"].items()),
    }
    settings |= {**metrics["settings"], **metrics.get("best_cell", {})}
    measured = {name: metrics[name] for name in _METRICS if name in metrics}
    examples = dict(sorted({**settings, **columns}.items()))
    declared, _, _ = hparams(_plain(examples), dict.fromkeys(_METRICS))
    given = {name: value for name, value in settings.items() if value is not None}
    _, start, end = hparams(_plain(given), measured)
    with open_board(job.folder) as board:
        for summary in (declared, start, end):
            board._get_file_writer().add_summary(summary)
        for name, value in measured.items():
            board.add_scalar(name, value)
        _log_results(board, job.cells if job.is_grid else [], images)


def log_sweep(folder: Path, cells: Sequence[Row], images: Mapping[str, bytes]) -> None:
    """Log the accuracy curves over all jobs of a sweep, and its PNG ``images``."""
    with open_board(folder) as board:
        _log_results(board, cells, images)


def _log_results(board: SummaryWriter, cells: Sequence[Row], images: Mapping[str, bytes]) -> None:
    """Log images, and accuracy curves whose step is the scale or the threshold in hundredths."""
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


def _plain(settings: Mapping[str, object]) -> dict[str, object]:
    """Turn into text the values that TensorBoard cannot show as they are."""
    return {k: v if isinstance(v, int | float | str) else str(v) for k, v in settings.items()}
