"""Figures of results: accuracy curves, a sweep's jobs, learning curves, errors and differences."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from math import ceil
from statistics import fmean
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wavefolk_torch.datasets.demo import DEMO_NAME
from wavefolk_torch.melody import Melody
from wavefolk_torch.report.comparison import TITLES, ComparedJobs
from wavefolk_torch.report.jobs import Job, Row
from wavefolk_torch.report.mistakes import Confusion
from wavefolk_torch.report.style import BLUE, GREY, ORANGE, label, styled
from wavefolk_torch.report.tables import best_first, confusions, job_names, paper_cells
from wavefolk_torch.report.variants import doubt_about, without_doubt

_PAPER_ORDER = (("wr", "ws"), ("wr", "lbdm"), ("vr", "ws"), ("vr", "lbdm"))
_AXIS_LABELS = {"scale": "scale j (a wavelet of 2ʲ quarter notes)", "threshold": "LBDM threshold"}
_MAX_FAMILIES = 40
_MAX_JOBS = 30
_MAX_CURVES = 10  # of jobs, each of which has a colour
_MARK = "\N{DAGGER}"  # after the name of a model that may have known its answers


class Plot(NamedTuple):
    name: str  # of its files
    caption: str
    figure: Figure


def report_plots(
    jobs: Sequence[Job], confused: Sequence[Confusion], share: slice
) -> Iterator[Plot]:
    """Draw the figures that the slice ``share`` picks from the list of all.

    Two painters take the even and the odd places, so the order gives both about as much to draw.
    """
    cells = paper_cells(jobs)
    first, second, third, fourth = (partial(accuracy_plot, cells, one) for one in _PAPER_ORDER)
    makers: list[Callable[[], Plot | None]] = [
        lambda: confusion_plot(best_first(jobs)[0]),
        first,
        second,
        third,
        lambda: jobs_plot(jobs) if len(jobs) > 1 else None,
        fourth,
        lambda: learning_plot(jobs),
        lambda: confused_tunes_plot(confused) if confused else None,
    ]
    is_demo = any(job.metrics["corpus"]["name"] == DEMO_NAME for job in jobs)
    for plot in filter(None, (make() for make in makers[share])):
        if is_demo:  # a figure's file travels without the page
            plot.figure.supxlabel(DEMO_NAME, color=GREY, size=8)
        yield plot


def accuracy_plot(cells: Sequence[Row], method: tuple[str, str]) -> Plot | None:
    """Draw one of the paper's Figures 1 to 4, if a scale or threshold varies in that method."""
    own = [cell for cell in cells if (cell["representation"], cell["segmentation"]) == method]
    varying = [axis for axis in _AXIS_LABELS if len({cell[axis] for cell in own}) > 1]
    if not varying:
        return None
    number, name = _PAPER_ORDER.index(method) + 1, "-".join(method)
    caption = f"Figure {number}. Accuracy of {name} against {' and '.join(varying)}."
    if len(varying) == 2:
        caption += " Each point is the best over the other setting."
    points = {tuple(cell[key] for key in (*_AXIS_LABELS, "metric", "k")) for cell in own}
    if len(points) < len(own):
        caption += " Jobs that differ in other settings are averaged."
    return Plot(f"figure{number}-{name}", caption, _curves(own, varying, name))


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
            axes.set_title(f"{name}, {metric}", y=1)  # or each drawing would search for its place
            axes.set_xlabel(_AXIS_LABELS[axis])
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
    shown = best_first(jobs)[:_MAX_JOBS]
    named = zip(job_names(shown, jobs), shown, strict=True)
    names = [_marked(name, [job], 60) for name, job in named]
    footnote = _footnote([job] for job in shown)
    accuracy = np.array([job.metrics["accuracy"] for job in shown])
    intervals = np.array([job.metrics["accuracy_interval"] for job in shown]).T
    figure = Figure(figsize=(7, 0.9 + 0.28 * len(shown) + 0.2 * len(footnote.splitlines())))
    axes = figure.subplots()
    axes.errorbar(accuracy, range(len(shown)), xerr=abs(intervals - accuracy), fmt="o", color=BLUE)
    axes.set_yticks(range(len(shown)), names)
    axes.set(xlabel=f"accuracy\n{footnote}".strip(), ylim=(len(shown) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    which = "each job" if len(shown) == len(jobs) else f"the best {len(shown)} jobs"
    return Plot("jobs", f"Accuracy of {which}, with its 95% interval by family.", figure)


def _marked(name: str, jobs: Sequence[Job], width: int = 44) -> str:
    """Shorten a name for a figure, and mark it if there is a doubt about its jobs."""
    return label(name, width) + (f" {_MARK}" if doubt_about(jobs) else "")


def _footnote(groups: Iterable[Sequence[Job]]) -> str:
    """Say what the mark stands for, or nothing if none of these groups of jobs has it."""
    doubts = dict.fromkeys(filter(None, map(doubt_about, groups)))
    return f"{_MARK} " + ",\nor ".join(doubts) if doubts else ""


@styled()
def learning_plot(jobs: Sequence[Job]) -> Plot | None:
    """Draw the loss and the validation MAP by epoch, if any job's model was trained by us."""
    trained: list[Job] = []
    for job in best_first(jobs):
        is_shared = any(job.trainings == other.trainings for other in trained)
        if not is_shared and any("history" in one for one in job.trainings):
            trained.append(job)
    if not (shown := trained[:_MAX_CURVES]):
        return None
    figure = Figure(figsize=(8, 3 + 0.18 * len(shown)))
    loss, validation = figure.subplots(1, 2)
    for number, (job, name) in enumerate(zip(shown, job_names(shown, trained), strict=True)):
        for fold, training in enumerate(job.trainings):
            history, style = training["history"], {"color": f"C{number}", "linewidth": 1.2}
            epochs = [one["epoch"] for one in history]
            shown_as = None if fold else label(name, 60)
            loss.plot(epochs, [one["loss"] for one in history], ".-", label=shown_as, **style)
            validation.plot(epochs, [one["map"] for one in history], ".-", **style)
            kept = training["best_epoch"], training["validation_map"]
            validation.plot(*kept, "o", markersize=9, fillstyle="none", **style)
    for axes, title in ((loss, "training loss"), (validation, "validation MAP")):
        axes.set(xlabel="epoch", ylabel=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper left")
    caption = "Learning curves. The ring marks the epoch whose weights were kept."
    if any(len(job.trainings) > 1 for job in shown):
        caption += " Each fold has its own curve."
    if len(shown) < len(trained):
        caption += f" These are the best {len(shown)} trainings of {len(trained)}."
    return Plot("learning", caption, figure)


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


@styled()
def confused_tunes_plot(pairs: Sequence[Confusion]) -> Plot:
    """Draw each query beside the stranger that is nearest to it, as two piano rolls."""
    figure = Figure(figsize=(9, 0.3 + 1.35 * len(pairs)))
    axes = figure.subplots()  # one for all tunes, since each more would slow every report down
    axes.set(xlim=(0, 2.08), ylim=(len(pairs), 0))
    axes.set_axis_off()
    for row, (query, stranger, score, rank) in enumerate(pairs):
        span = max(int(np.ptp(query.pitch)), int(np.ptp(stranger.pitch)), 12)
        sides = (
            (query, 0.0, BLUE, f"its first relative has rank {rank:,}"),
            (stranger, 1.08, ORANGE, f"rank 1, score {score:.3g}"),
        )
        for melody, left, colour, remark in sides:
            axes.text(left, row + 0.12, f"{label(melody.id, 32)} ({label(melody.family, 36)})")
            axes.text(left, row + 0.24, remark, color=GREY, size=8)
            _draw_roll(axes, melody, (left, row + 0.6), 0.56 / span, colour)
    caption = (
        "The worst confusions: on the left a query, and on the right its nearest melody, which is "
        "of another family. Each pair of families is shown once. The two tunes have the same "
        "scale of pitch, and are stretched to the same width."
    )
    return Plot("confused-tunes", caption, figure)


def _draw_roll(
    axes: Axes, melody: Melody, start: tuple[float, float], semitone: float, colour: str
) -> None:
    """Draw the notes one unit wide from ``start``, which is level with the middle of the range."""
    left, middle = start
    onset = melody.onset - melody.onset[0]
    length = (onset + melody.duration).max()
    height = middle - semitone * (melody.pitch - (melody.pitch.min() + melody.pitch.max()) / 2)
    begins, ends = left + onset / length, left + (onset + 0.9 * melody.duration) / length
    axes.plot(begins, height, drawstyle="steps-post", color=colour, linewidth=0.4, alpha=0.5)
    axes.hlines(height, begins, ends, colors=colour, linewidth=3)


@styled()
def differences_figure(comparisons: Sequence[ComparedJobs]) -> Figure:
    """Draw the differences between models with their intervals, with a panel for each measure."""
    pairs = [
        list(dict.fromkeys((row["first"], row["second"]) for row in one.differences))
        for one in comparisons
    ]
    found = {row["measure"] for one in comparisons for row in one.differences}
    measures, heights = [m for m in TITLES if m in found], [1.5 + 0.3 * len(some) for some in pairs]
    figure = Figure(figsize=(3 + 2.8 * len(measures), sum(heights)))
    parts = figure.subfigures(len(comparisons), squeeze=False, height_ratios=heights).flat
    for part, compared, own in zip(parts, comparisons, pairs, strict=True):
        panels = part.subplots(1, len(measures), sharey=True, squeeze=False)[0]
        for axes, measure in zip(panels, measures, strict=True):
            for row in (row for row in compared.differences if row["measure"] == measure):
                place = own.index((row["first"], row["second"]))
                axes.hlines(place, row["corrected_low"], row["corrected_high"], BLUE, linewidth=0.8)
                axes.hlines(place, row["low"], row["high"], BLUE, linewidth=2.5)
                axes.plot(row["difference"], place, "o", color=BLUE, markeredgecolor="white")
            axes.axvline(0, color=GREY, linewidth=0.8)
            axes.xaxis.set_major_locator(MaxNLocator(4))
            axes.set_xlabel(f"difference in {TITLES[measure]}")
        drawn = {name: compared.variants[name] for pair in own for name in pair}
        short = {name: _marked(without_doubt(name, jobs), jobs) for name, jobs in drawn.items()}
        names = [f"{short[first]} \N{MINUS SIGN} {short[second]}" for first, second in own]
        if footnote := _footnote(drawn.values()):
            part.supxlabel(footnote, size=8)
        panels[0].set_yticks(range(len(own)), names)
        panels[0].set_ylim(len(own) - 0.5, -0.5)
        thin = "; thin: corrected for the number of pairs" * (len(own) > 1)
        heading = f"{label(compared.corpus, 60)}, {compared.protocol}"
        part.suptitle(f"{heading}\n95% intervals by family{thin}", size=9)
    return figure
