"""Pictures of what the method sees in a melody, and of what two melodies share."""

from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from wavefolk_torch.melody import Melody
from wavefolk_torch.model import Correspondence
from wavefolk_torch.report.style import BLUE, GREY, ORANGE, label, styled

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class View:
    """One melody through the front end. Times are in written qn."""

    melody: Melody
    times: Floats  # [samples + 1], the edges of the samples
    signal: Floats  # [samples]
    scales: Sequence[int]
    coefficients: Floats  # [scales, samples]
    scale: int  # the one that cuts
    ws: Floats
    threshold: float
    lbdm: Floats
    strength: Floats  # [notes]


@styled()
def inspection_figure(view: View, match: tuple[Melody, Correspondence] | None) -> Figure:
    figure = Figure(figsize=(11, 11 if match else 7.5))
    top, *bottom = figure.subfigures(
        2 if match else 1, squeeze=False, height_ratios=(7, 4) if match else None
    ).flat
    pitch, scalogram, wavelet, lbdm = top.subplots(4, 1, sharex=True, height_ratios=(3, 3, 2, 2))
    _draw_pitch(pitch, view)
    limit = float(np.abs(view.coefficients).max()) or 1.0
    extent = (0, view.times[-1], -0.5, len(view.scales) - 0.5)
    image = scalogram.imshow(
        view.coefficients,
        "RdBu_r",
        vmin=-limit,
        vmax=limit,
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    scalogram.set_yticks(range(len(view.scales)), [str(scale) for scale in view.scales])
    scalogram.set(ylabel="scale", title="Haar coefficients (red where the pitch falls)")
    top.colorbar(image, ax=scalogram, pad=0.01, aspect=10)

    wavelet.plot(
        view.times[:-1], view.coefficients[view.scales.index(view.scale)], color="black", lw=1
    )
    _draw_boundaries(wavelet, view.ws, BLUE)
    wavelet.set(ylabel="coefficient", title=f"ws: cut at the maxima of scale {view.scale}")
    lbdm.vlines(view.melody.onset, 0, view.strength, color="black", lw=1.5, zorder=3)
    lbdm.axhline(view.threshold, color=GREY, ls=":", lw=1)
    _draw_boundaries(lbdm, view.lbdm, ORANGE)
    lbdm.set(
        ylabel="strength", xlabel="time (quarter notes)", xlim=(0, view.times[-1]), ylim=(0, 1.05)
    )
    lbdm.set_title(f"LBDM: cut where the strength exceeds {view.threshold:g}")
    if match:
        _draw_match(
            bottom[0].subplots(3, 1, gridspec_kw={"height_ratios": (3, 2, 3)}), view.melody, *match
        )
    return figure


def _draw_boundaries(
    axes: Axes, times: Floats, colour: str, span: tuple[float, float] = (0, 1), name: str = ""
) -> None:
    axes.vlines(times, *span, transform=axes.get_xaxis_transform(), color=colour, lw=1, label=name)


def _draw_pitch(axes: Axes, view: View) -> None:
    axes.plot(
        view.times, [*view.signal, view.signal[-1]], drawstyle="steps-post", color="black", lw=1.3
    )
    _draw_boundaries(axes, view.ws, BLUE, (0.5, 1), "ws")
    _draw_boundaries(axes, view.lbdm, ORANGE, (0, 0.5), "LBDM")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.set(ylabel="MIDI pitch", title=f"{label(view.melody.id, 80)}: pitch signal and boundaries")


def _draw_match(
    rows: Sequence[Axes], query: Melody, reference: Melody, found: Correspondence
) -> None:
    upper, links, lower = rows
    ours, theirs, strength = found.query.numpy(), found.reference.numpy(), found.strength.numpy()
    if found.kind == "notes":
        colours = mpl.colormaps["Blues"](0.3 + 0.7 * strength)
        legend = "aligned notes; darker is more alike, and grey is unmatched"
    else:
        colours = mpl.colormaps["tab10"](np.arange(len(ours)) % 10)
        legend = "each passage and its nearest; stronger colour is more alike"
    x, y = (
        ours / _draw_notes(upper, query, ours, colours),
        theirs / _draw_notes(lower, reference, theirs, colours),
    )
    if found.kind == "notes":
        lines = [[(a, 1), (b, 0)] for a, b in zip(x.mean(1), y.mean(1), strict=True)]
        links.add_collection(LineCollection(lines, colors=colours, lw=1.2))
    else:
        ribbons = [[(a[0], 1), (a[1], 1), (b[1], 0), (b[0], 0)] for a, b in zip(x, y, strict=True)]
        faded = np.column_stack([colours[:, :3], 0.06 + 0.5 * strength**2])
        links.add_collection(PolyCollection(ribbons, facecolors=faded, lw=0))
    links.set(xlim=(0, 1), ylim=(0, 1))
    links.set_axis_off()
    upper.set_title(f"{label(query.id)} above {label(reference.id)}: {legend}")
    upper.xaxis.tick_top()
    family = f", family {label(reference.family)}" if reference.family else ""
    lower.set_xlabel(f"{label(reference.id)}{family}: time (quarter notes)")


def _draw_notes(axes: Axes, melody: Melody, spans: Floats, colours: Floats) -> float:
    """A piano roll whose notes take the colours of their ``spans``. Returns its end."""
    ends = melody.onset + melody.duration
    shades = np.tile(mpl.colors.to_rgba("#bbbbbb"), (len(melody), 1))
    for (first, stop), colour in zip(
        np.searchsorted(melody.onset, spans - 1e-9), colours, strict=True
    ):
        shades[first:stop] = colour
    axes.hlines(
        melody.pitch, melody.onset, ends - 0.08 * melody.duration, colors=shades.tolist(), lw=4
    )
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.set(
        xlim=(0, ends.max()),
        ylim=(melody.pitch.min() - 1, melody.pitch.max() + 1),
        ylabel="MIDI pitch",
    )
    return float(ends.max())
