"""What changes in a tradition, as a folder: a page, its tables as CSV, and its figures."""

from __future__ import annotations

import os
from base64 import b64encode
from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from numpy.typing import NDArray

from wavefolk_torch.datasets.demo import DEMO_NAME
from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.text import cell_text, format_csv
from wavefolk_torch.report.style import BLUE, GREY, ORANGE, render, styled
from wavefolk_torch.variation.table import DEGREES

if TYPE_CHECKING:
    from wavefolk_torch.variation.changes import Changes

__all__ = ["write_changes"]

_TABLES = ("rates", "replacements", "sizes", "families")
_FIGURES = ("rates", "replacements")
_FATES = {"kept": BLUE, "replaced": ORANGE, "dropped": GREY}
_HEADINGS = {"all": "", "beat": "beat", "phrase": "place in\nthe phrase", "length": "length"}
_IN_THE_CAPTION = {
    "beat": "its beat",
    "phrase": "its place in the phrase",
    "length": "its length beside the melody's median",
}
_EMPTY_COLUMNS = {  # for the tables that have no row where nothing is replaced
    "replacements": ["degree", "replacement", "notes", "share", "share_low", "share_high"],
    "sizes": ["semitones", "notes", "share", "share_low", "share_high"],
}
# A degree with fewer notes, or a smaller share of all, would get the darkest cells by chance.
_FEWEST_COLOURED_NOTES = 20
_LEAST_COLOURED_SHARE = 0.005
_LEAST_DARKEST_PERCENT = 25  # where all shares are small, all cells stay pale
_NO_INTERVAL = "no interval: too few notes outside one family, or no spread between families"
_UNBOUNDED: Any = {"linestyle": (0, (4, 3)), "linewidth": 0.7}  # the line of a share without one
_ACCIDENTALS = str.maketrans("b#", "♭♯")

_Row = Mapping[str, Any]


def write_changes(changes: Changes, folder: str | os.PathLike[str]) -> Path:
    """Write ``report.html``, a CSV file for each table, and ``figures/``. Returns the page."""
    folder = Path(folder).expanduser()
    files = {
        f"{name}.csv": format_csv(getattr(changes, name), _EMPTY_COLUMNS.get(name)).encode()
        for name in _TABLES
    }
    for name, draw in zip(_FIGURES, (rates_figure, replacements_figure), strict=True):
        figure = draw(changes)
        if changes.name == DEMO_NAME:  # a figure's file travels without the page
            figure.suptitle(DEMO_NAME, color=GREY, size=8)
        files |= {f"figures/{name}.{kind}": render(figure, kind) for kind in ("png", "pdf")}
    images = {name: b64encode(files[f"figures/{name}.png"]).decode() for name in _FIGURES}
    files["report.html"] = _page(changes, images).encode()
    for name, content in files.items():
        with write_atomically(folder / name) as file:
            file.write(content)
    return folder / "report.html"


def paths_of_changes(folder: Path) -> list[Path]:
    """List the files that ``write_changes`` writes."""
    figures = [f"figures/{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")]
    return [folder / name for name in ("report.html", *(f"{n}.csv" for n in _TABLES), *figures)]


def readable_rates(changes: Changes) -> list[dict[str, str]]:
    """Write the rates for people: in percent, each with its interval."""
    return [
        {"by": row["by"], "kind": row["kind"], "notes": f"{row['notes']:,.0f}"}
        | {f"{fate} %": _percent(row, fate) for fate in _FATES}
        | {"kept, less the first": _percent(row, "kept_difference", sign="+")}
        for row in changes.rates
    ]


def _percent(row: _Row, name: str, sign: str = "") -> str:
    """Write a share in percent, with its interval if it has one."""
    value, low, high = (
        "" if row[field] is None else f"{100 * row[field]:{sign}.1f}"
        for field in (name, f"{name}_low", f"{name}_high")
    )
    return f"{value} ({low} to {high})" if low else value


def _page(changes: Changes, images: Mapping[str, str]) -> str:
    commonest = sorted(changes.replacements, key=itemgetter("notes"), reverse=True)[:12]
    counted_by = {row["by"] for row in changes.rates}
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["text"] = cell_text
    return environment.get_template("variation.html.jinja").render(
        changes=changes,
        images=images,
        sorts=[words for by, words in _IN_THE_CAPTION.items() if by in counted_by],
        rates=readable_rates(changes),
        replacements=[
            {"degree": row["degree"], "replaced by": row["replacement"]}
            | {"notes": f"{row['notes']:,.1f}", "% of that degree": _percent(row, "share")}
            for row in commonest
        ],
        families=[
            {name: f"{v:,.1f}" if isinstance(v, float) else v for name, v in row.items()}
            for row in changes.families
        ],
    )


@styled()
def rates_figure(changes: Changes) -> Figure:
    """Draw how often notes are kept, replaced and dropped, by beat, place and length."""
    of_all_notes = changes.rates[0]
    sorts = [
        (by, list(rows)) for by, rows in groupby(changes.rates, itemgetter("by")) if by in _HEADINGS
    ]
    heights = [len(rows) for _, rows in sorts]
    figure = Figure(figsize=(7.5, 1.1 + 0.27 * sum(heights)))
    grid = figure.subplots(
        len(sorts), len(_FATES), sharex="col", sharey="row", squeeze=False, height_ratios=heights
    )
    for panels, (by, rows) in zip(grid, sorts, strict=True):
        is_lowest = by == sorts[-1][0]
        for axes, (fate, colour) in zip(panels, _FATES.items(), strict=True):
            _draw_shares(axes, rows, fate, colour)
            axes.axvline(of_all_notes[fate], color=GREY, linewidth=0.6, linestyle=":")
            axes.spines["bottom"].set_visible(is_lowest)
            axes.tick_params(bottom=is_lowest)
        panels[0].set_yticks(range(len(rows)), list(map(_kind_and_count, rows)))
        panels[0].set(ylim=(len(rows) - 0.5, -0.5), ylabel=_HEADINGS[by])
    for top, bottom, fate in zip(grid[0], grid[-1], _FATES, strict=True):
        top.set_title(fate)
        bottom.xaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 6):g}%")
        bottom.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
    figure.align_ylabels()
    if any(row[f"{fate}_low"] is None for _, rows in sorts for row in rows for fate in _FATES):
        sample = Line2D([], [], color=GREY, marker="o", markerfacecolor="white", **_UNBOUNDED)
        figure.legend([sample], [_NO_INTERVAL], loc="outside lower right", fontsize=8)
    return figure


def _draw_shares(axes: Axes, rows: Sequence[_Row], fate: str, colour: str) -> None:
    """Draw a dot for each row. Without an interval it is hollow, on a line from edge to edge."""
    shares, places = [row[fate] for row in rows], range(len(rows))
    axes.errorbar(shares, places, xerr=_errors(rows, fate), fmt="none", color=colour)
    axes.scatter(shares, places, color=_fills(rows, fate, colour), edgecolors=colour, zorder=3)
    for place, row in enumerate(rows):
        if row[f"{fate}_low"] is None:  # a bare dot would look the most precise of all
            axes.axhline(place, color=colour, **_UNBOUNDED)


def _errors(rows: Sequence[_Row], name: str) -> NDArray[np.float64]:
    """Give ``[2, rows]``: how far each interval reaches down and up, or NaN without one."""
    ends = np.array([[row[f"{name}_{end}"] for row in rows] for end in ("low", "high")], float)
    return np.abs(ends - np.array([row[name] for row in rows]))


def _fills(rows: Sequence[_Row], name: str, colour: str) -> list[str]:
    """Give the colour inside each row's dot or bar, which is hollow if it has no interval."""
    return ["white" if row[f"{name}_low"] is None else colour for row in rows]


def _kind_and_count(row: _Row) -> str:
    """Label a row of the rates, as in ``first beat (n = 120)``."""
    kind = row["kind"].translate(_ACCIDENTALS) if row["by"] == "degree" else row["kind"]
    notes = f"{row['notes']:,.0f}" if row["notes"] >= 1 else f"{row['notes']:.1g}"
    return f"{kind} (n = {notes})"


@styled()
def replacements_figure(changes: Changes) -> Figure:
    """Draw which degrees replace which, and how far the new note lies from the old."""
    figure = Figure(figsize=(7.5, 4))
    degrees, sizes = figure.subplots(1, 2, width_ratios=(3, 2))
    _draw_degrees(degrees, changes)
    _draw_sizes(sizes, changes.sizes)
    return figure


def _draw_degrees(axes: Axes, changes: Changes) -> None:
    """Draw a row for each degree that occurs, and a column for each that may replace it."""
    rows = [row for row in changes.rates if row["by"] == "degree"]
    degrees = [row["kind"] for row in rows]
    percent = np.zeros((len(degrees), len(DEGREES)))
    for row in changes.replacements:
        cell = degrees.index(row["degree"]), DEGREES.index(row["replacement"])
        percent[cell] = 100 * row["share"]

    notes = np.array([row["notes"] for row in rows])
    fewest = max(_FEWEST_COLOURED_NOTES, round(_LEAST_COLOURED_SHARE * notes.sum()))
    is_rare = notes.round() < fewest  # rounded as in the row's label
    shades = np.where(is_rare[:, None], np.nan, percent)
    darkest = percent[~is_rare].max(initial=_LEAST_DARKEST_PERCENT)
    axes.imshow(shades, cmap="Oranges", vmin=0, vmax=darkest, aspect="auto")
    for y, x in np.argwhere(percent > 0.5):
        ink = GREY if is_rare[y] else "white" if percent[y, x] > 0.6 * darkest else "black"
        axes.text(x, y, f"{percent[y, x]:.0f}", ha="center", va="center", color=ink, size=8)

    axes.set_xticks(range(len(DEGREES)), [degree.translate(_ACCIDENTALS) for degree in DEGREES])
    axes.set_yticks(range(len(rows)), list(map(_kind_and_count, rows)))
    key = f"\n(no colour: a degree with under {fewest:,} notes)" if is_rare.any() else ""
    axes.set(title="% of a degree's n notes", xlabel=f"replaced by{key}", ylabel="degree")


def _draw_sizes(axes: Axes, rows: Sequence[_Row]) -> None:
    semitones, shares = [row["semitones"] for row in rows], [row["share"] for row in rows]
    axes.bar(semitones, shares, color=_fills(rows, "share", ORANGE), edgecolor=ORANGE)
    axes.errorbar(semitones, shares, _errors(rows, "share"), fmt="none", color="black")
    axes.set_xticks(range(1, 13), [*map(str, range(1, 12)), "  12+"], size=8)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0, symbol=""))
    replaced = sum(row["notes"] for row in rows)
    key = "\n(hollow: no interval)" if any(row["share_low"] is None for row in rows) else ""
    axes.set(title=f"% of all replacements (n = {replaced:,.0f})", xlabel=f"semitones{key}")
    axes.set(xlim=(0.3, 12.7), ylim=0)
