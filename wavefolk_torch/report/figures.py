"""Figures of results: the paper's accuracy curves, a sweep's jobs, and the confusion matrix."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from math import ceil
from statistics import fmean
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavefolk_torch.report.jobs import Job, Row
from wavefolk_torch.report.style import BLUE, label, styled
from wavefolk_torch.report.tables import best_first, confusions, settings_text, swept_keys

_PAPER_ORDER = (("wr", "ws"), ("wr", "lbdm"), ("vr", "ws"), ("vr", "lbdm"))
_AXIS_LABELS = {"scale": "scale j (a wavelet of 2ʲ quarter notes)", "threshold": "LBDM threshold"}
_MAX_FAMILIES = 40
_MAX_JOBS = 30


class Plot(NamedTuple):
    name: str  # of its files
    caption: str
    figure: Figure


def accuracy_plots(cells: Sequence[Row]) -> Iterator[Plot]:
    """Draw the paper's Figures 1 to 4, for each method in which a scale or threshold varies."""
    for number, method in enumerate(_PAPER_ORDER, 1):
        own = [cell for cell in cells if (cell["representation"], cell["segmentation"]) == method]
        varying = [axis for axis in _AXIS_LABELS if len({cell[axis] for cell in own}) > 1]
        if not varying:
            continue
        name = "-".join(method)
        caption = f"Figure {number}. Accuracy of {name} against {' and '.join(varying)}."
        if len(varying) == 2:
            caption += " Each point is the best over the other setting."
        points = {tuple(cell[key] for key in (*_AXIS_LABELS, "metric", "k")) for cell in own}
        if len(points) < len(own):
            caption += " Jobs that differ in other settings are averaged."
        yield Plot(f"figure{number}-{name}", caption, _curves(own, varying, name))


@styled()
def _curves(cells: Sequence[Row], varying: list[str], name: str) -> Figure:
    """Draw a panel for each varying setting and each metric."""
    metrics = sorted({cell["metric"] for cell in cells})
    figure = Figure(figsize=(1.6 + 3.4 * len(metrics), 3.0 * len(varying)))
    grid = figure.subplots(len(varying), len(metrics), sharey=True, squeeze=False)
    for row, axis in zip(grid, varying, strict=True):
        row[0].set_ylabel("accuracy")
        for axes, metric in zip(row, metrics, strict=True):
            _draw_curves(axes, [cell for cell in cells if cell["metric"] == metric], axis)
            axes.set(title=f"{name}, {metric}", xlabel=_AXIS_LABELS[axis])
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _draw_curves(axes: Axes, cells: Sequence[Row], axis: str) -> None:
    """Draw the accuracy against one setting, with a curve for each k."""
    ks = sorted({cell["k"] for cell in cells})
    for i, k in enumerate(ks):
        repeats = defaultdict(list)
        for cell in cells:
            if cell["k"] == k:
                repeats[cell[axis], cell["scale"], cell["threshold"]].append(cell["accuracy"])
        best: dict[float, float] = {}
        for (x, *_), values in sorted(repeats.items()):
            best[x] = max(best.get(x, 0), fmean(values))
        # Larger hollow markers lie under smaller ones, since k=2 can equal k=1 exactly.
        axes.plot(
            list(best),
            list(best.values()),
            marker="osD^v"[i % 5],
            markersize=7 if i == 0 else 4,
            fillstyle="none" if i == 0 else "full",
            linewidth=1.2,
            color=mpl.colormaps["viridis"](0.85 * i / max(len(ks) - 1, 1)),
            label=f"k = {k}",
        )
    if len(ticks := sorted({cell[axis] for cell in cells})) <= 12:
        axes.set_xticks(ticks)
    axes.grid(axis="y", alpha=0.3)


@styled()
def jobs_plot(jobs: Sequence[Job]) -> Plot:
    """Draw the accuracy of the best jobs of a sweep, each with its interval."""
    shown, swept = best_first(jobs)[:_MAX_JOBS], swept_keys(jobs)
    names = [
        label(
            settings_text({key: job.metrics["overrides"].get(key) for key in swept})
            or job.folder.name,
            60,
        )
        for job in shown
    ]
    accuracy = np.array([job.metrics["accuracy"] for job in shown])
    intervals = np.array([job.metrics["accuracy_interval"] for job in shown]).T
    figure = Figure(figsize=(7, 0.9 + 0.28 * len(shown)))
    axes = figure.subplots()
    axes.errorbar(accuracy, range(len(shown)), xerr=abs(intervals - accuracy), fmt="o", color=BLUE)
    axes.set_yticks(range(len(shown)), names)
    axes.set(xlabel="accuracy", ylim=(len(shown) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    which = "each job" if len(shown) == len(jobs) else f"the best {len(shown)} jobs"
    return Plot("jobs", f"Accuracy of {which}, with its 95% interval.", figure)


@styled()
def confusion_plot(job: Job) -> Plot:
    """Draw the confusion matrix of the families that are in most errors."""
    counts, sizes = confusions(job), Counter(row["family"] for row in job.predictions)
    involved: Counter[str] = Counter()
    for (family, predicted), count in counts.items():
        involved.update({family: count * (family != predicted)})
        involved.update({predicted: count * (family != predicted)})
    families = sorted(name for name, _ in involved.most_common(_MAX_FAMILIES))
    matrix = np.array([[counts[row, column] for column in families] for row in families])
    shares = matrix / np.array([[max(sizes[family], 1)] for family in families])

    side = 1.5 + 0.21 * len(families)
    names = [f"{label(family)}  {i}" for i, family in enumerate(families, 1)]
    figure = Figure(figsize=(side + ceil(0.07 * max(map(len, names))), side))
    axes = figure.subplots()
    axes.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=1)
    for row, column in np.argwhere(matrix):
        colour = "white" if shares[row, column] > 0.4 else "black"
        text = axes.text(
            column, row, matrix[row, column], ha="center", va="center", color=colour, size=7
        )
        text.set_in_layout(False)
    axes.set_xticks(range(len(families)), [str(i + 1) for i in range(len(families))], size=7)
    axes.set_yticks(range(len(families)), names, size=8)
    axes.set(xlabel="taken for", ylabel="family")
    caption = "Confusion matrix: numbers of queries, shaded by their share of the row's family."
    if len(involved) > len(families):
        caption += f" It shows the {len(families)} families in most errors, of {len(involved):,}."
    return Plot("confusion", caption, figure)
