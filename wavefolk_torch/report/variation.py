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
from matplotlib.ticker import PercentFormatter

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
_EMPTY_COLUMNS = {  # for the tables that have no row where nothing is replaced
    "replacements": ["degree", "replacement", "notes", "share", "share_low", "share_high"],
    "sizes": ["semitones", "notes", "share", "share_low", "share_high"],
}
_LEAST_DRAWN_NOTES = 0.005  # of all; a rarer degree would get the darkest cells by chance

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
            figure.supxlabel(DEMO_NAME, color=GREY, size=8)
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
    value, low, high = (
        "" if row[field] is None else f"{100 * row[field]:{sign}.1f}"
        for field in (name, f"{name}_low", f"{name}_high")
    )
    return f"{value} ({low} to {high})" if low else value


def _page(changes: Changes, images: Mapping[str, str]) -> str:
    commonest = sorted(changes.replacements, key=itemgetter("notes"), reverse=True)[:12]
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["text"] = cell_text
    return environment.get_template("variation.html.jinja").render(
        changes=changes,
        images=images,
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
    sorts = [
        (by, list(rows)) for by, rows in groupby(changes.rates, itemgetter("by")) if by in _HEADINGS
    ]
    heights = [len(rows) for _, rows in sorts]
    figure = Figure(figsize=(7.5, 0.8 + 0.27 * sum(heights)))
    grid = figure.subplots(
        len(sorts), len(_FATES), sharex="col", sharey="row", squeeze=False, height_ratios=heights
    )
    for panels, (by, rows) in zip(grid, sorts, strict=True):
        for axes, (fate, colour) in zip(panels, _FATES.items(), strict=True):
            shares = [row[fate] for row in rows]
            axes.errorbar(shares, range(len(rows)), xerr=_errors(rows, fate), fmt="o", color=colour)
            axes.axvline(changes.rates[0][fate], color=GREY, linewidth=0.6, linestyle=":")
            axes.spines["bottom"].set_visible(by == sorts[-1][0])
            axes.tick_params(bottom=by == sorts[-1][0])
        panels[0].set_yticks(range(len(rows)), [row["kind"] for row in rows])
        panels[0].set(ylim=(len(rows) - 0.5, -0.5), ylabel=_HEADINGS[by])
    for top, bottom, fate in zip(grid[0], grid[-1], _FATES, strict=True):
        top.set_title(fate)
        bottom.xaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 6):g}%")
        bottom.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
    figure.align_ylabels()
    return figure


def _errors(rows: Sequence[_Row], name: str) -> Any:
    """Give ``[2, rows]``: how far each interval reaches down and up, or NaN without one."""
    ends = np.array([[row[f"{name}_{end}"] for row in rows] for end in ("low", "high")], float)
    return np.abs(ends - [row[name] for row in rows])


@styled()
def replacements_figure(changes: Changes) -> Figure:
    """Draw which degrees replace which, and how far the new note lies from the old."""
    figure = Figure(figsize=(7.5, 3.8))
    degrees, sizes = figure.subplots(1, 2, width_ratios=(5, 4))
    _draw_degrees(degrees, changes)
    semitones = [row["semitones"] for row in changes.sizes]
    shares = [row["share"] for row in changes.sizes]
    sizes.bar(semitones, shares, color=ORANGE)
    sizes.errorbar(semitones, shares, _errors(changes.sizes, "share"), fmt="none", color="black")
    sizes.set_xticks(range(1, 13), [*map(str, range(1, 12)), " 12+"], size=8)
    sizes.set(title="% of all replacements", xlabel="semitones", xlim=(0.3, 12.7), ylim=0)
    sizes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0, symbol=""))
    return figure


def _draw_degrees(axes: Axes, changes: Changes) -> None:
    least = _LEAST_DRAWN_NOTES * changes.rates[0]["notes"]
    old = [row["kind"] for row in changes.rates if row["by"] == "degree" and row["notes"] >= least]
    percent = np.zeros((len(old), len(DEGREES)))
    for row in changes.replacements:
        if row["degree"] in old:
            cell = old.index(row["degree"]), DEGREES.index(row["replacement"])
            percent[cell] = 100 * row["share"]
    darkest = max(percent.max(), 1)
    axes.imshow(percent, cmap="Oranges", vmin=0, vmax=darkest, aspect="auto")
    for y, x in np.argwhere(percent >= 0.5):
        colour = "white" if percent[y, x] > 0.6 * darkest else "black"
        axes.text(x, y, f"{percent[y, x]:.0f}", ha="center", va="center", color=colour, size=8)
    signs = str.maketrans("b#", "♭♯")
    axes.set_xticks(range(len(DEGREES)), [degree.translate(signs) for degree in DEGREES])
    axes.set_yticks(range(len(old)), [degree.translate(signs) for degree in old])
    axes.set(title="% of a degree's notes", xlabel="replaced by", ylabel="degree")
