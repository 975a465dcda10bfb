"""TensorBoard logs of a job or a sweep."""

import struct
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from wavefolk_torch.report.jobs import Job, Row

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_METRICS = ("accuracy", "nested_accuracy", "map", "recall_at_10", "n_segments")
_FOLDER = "tensorboard"
_RGBA = 4  # TensorBoard's number for that colour space


def open_board(folder: Path) -> "SummaryWriter":
    """Open the log of a training."""
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder / _FOLDER))


def log_job(job: Job, images: Mapping[str, bytes], columns: Mapping[str, object]) -> None:
    """Log a job's settings, its figures and its PNG ``images``.

    ``columns`` has an example of each setting that any job of the sweep may have. TensorBoard shows
    the columns that one job declares, so all must declare the same.
    """
    from torch.utils.tensorboard.summary import hparams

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
    scalars = Summary(value=[Summary.Value(tag=k, simple_value=v) for k, v in measured.items()])
    summaries = [(0, summary) for summary in (declared, start, end, scalars)]
    _write(job.folder, [*summaries, *_curves(job.cells if job.is_grid else []), *_images(images)])


def log_sweep(folder: Path, cells: Sequence[Row], images: Mapping[str, bytes]) -> None:
    """Log the accuracy curves over all jobs of a sweep, and its PNG ``images``."""
    _write(folder, [*_curves(cells), *_images(images)])


def _write(folder: Path, summaries: Iterable[tuple[int, Summary]]) -> None:
    """Write each summary at its step. torch's writer would load torch, and encode images anew."""
    with closing(EventFileWriter(str(folder / _FOLDER))) as writer:
        for step, summary in summaries:
            writer.add_event(Event(wall_time=time.time(), step=step, summary=summary))


def _curves(cells: Sequence[Row]) -> Iterator[tuple[int, Summary]]:
    """Yield the points of accuracy curves, at their scale or their threshold in hundredths."""
    points = defaultdict(list)
    for cell in cells:
        name = "{representation}-{segmentation}/{metric}/k={k}".format(**cell)
        if cell["scale"] is not None:
            suffix = "" if cell["threshold"] is None else f"/threshold={cell['threshold']}"
            points[cell["scale"]].append((f"{name}{suffix}/by_scale", cell["accuracy"]))
        elif cell["threshold"] is not None:
            step = round(100 * cell["threshold"])
            points[step].append((f"{name}/by_threshold", cell["accuracy"]))
    for step, own in sorted(points.items()):
        yield step, Summary(value=[Summary.Value(tag=k, simple_value=v) for k, v in sorted(own)])


def _images(images: Mapping[str, bytes]) -> Iterator[tuple[int, Summary]]:
    for name, png in images.items():
        width, height = struct.unpack_from(">II", png, 16)  # the first fields of its header
        image = Summary.Image(
            width=width, height=height, colorspace=_RGBA, encoded_image_string=png
        )
        yield 0, Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)])


def _plain(settings: Mapping[str, object]) -> dict[str, object]:
    """Turn into text the values that TensorBoard cannot show as they are."""
    return {k: v if isinstance(v, int | float | str) else str(v) for k, v in settings.items()}
