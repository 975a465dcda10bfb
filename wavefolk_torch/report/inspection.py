"""Pictures of what a method sees in one query, and of what it shares with its match.

``inspection_figure`` shows a melody: its pitch signal, its Haar coefficients and its boundaries.
``track_figure`` shows a recording: its pitch track, over the notes that were heard.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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

_JUMP = 4.0  # qn between two matched notes of the recording, beyond which they are not joined

Floats = NDArray[np.float64]


# A melody


@dataclass(frozen=True)
class MelodyView:
    """One melody as the paper's method sees it. Times are in written quarter notes."""

    melody: Melody
    times: Floats  # [samples + 1], the edges of the samples
    signal: Floats  # [samples]
    scales: Sequence[int]
    coefficients: Floats  # [scales, samples]
    scale: int  # whose local maxima are the boundaries of ws
    ws: Floats  # [boundaries]
    threshold: float  # above which a strength is a boundary of LBDM
    lbdm: Floats  # [boundaries]
    strength: Floats  # [notes], by LBDM


@styled()
def inspection_figure(view: MelodyView, match: tuple[Melody, Correspondence] | None) -> Figure:
    """Draw the melody's steps through the method, and below them any match."""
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


def _draw_pitch(axes: Axes, view: MelodyView) -> None:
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
    """Draw two piano rolls, and between them links from each part to its counterpart."""
    upper, links, lower = rows
    ours, theirs, strength = found.query.numpy(), found.reference.numpy(), found.strength.numpy()
    if found.kind == "notes":
        colours = mpl.colormaps["Blues"](0.3 + 0.7 * strength)
        legend = "aligned notes; darker is more alike, and grey is unmatched"
    else:
        colours = mpl.colormaps["tab10"](np.arange(len(ours)) % 10)
        legend = "each passage and its nearest; stronger colour is more alike"
    query_end = _draw_notes(upper, query, ours, colours)
    reference_end = _draw_notes(lower, reference, theirs, colours)
    x, y = ours / query_end, theirs / reference_end  # [matches, 2], as shares of each melody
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
    """Draw a piano roll whose notes take the colours of their ``spans``, and return its end."""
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


# A recording


class TrackView(NamedTuple):
    """A recording's pitch track, with the melody that was transcribed from it."""

    melody: Melody
    seconds: Floats  # [frames]
    pitch: Floats  # [frames], NaN where there is none
    quarter: float  # seconds in one of the melody's quarter notes


@styled()
def track_figure(view: TrackView, match: tuple[Melody, Correspondence] | None) -> Figure:
    """Draw the pitch track over its notes, and below that over the notes of any match."""
    figure = Figure(figsize=(11, 7 if match else 3.8))
    heard, *rest = figure.subplots(2 if match else 1, squeeze=False).flat
    _draw_track(heard, view.melody, view.quarter, BLUE, view.seconds, view.pitch)
    title = f"{label(view.melody.id, 80)}: the pitch track, and the notes that were heard"
    heard.set(xlabel="time (seconds)", title=title)
    if match:
        other, shared = match
        _draw_track(rest[0], other, 1, ORANGE, *_track_on_match(view, other, shared))
        if len(shared.strength):
            rest[0].set_xlim(float(shared.reference.min()) - 3, float(shared.reference.max()) + 3)
        title = (
            f"{label(other.title or other.id, 60)}, with the pitch track moved to its key and time"
        )
        rest[0].set(xlabel="time (quarter notes)", title=title)
    return figure


def _draw_track(
    axes: Axes, melody: Melody, unit: float, colour: str, times: Floats, pitch: Floats
) -> None:
    """Draw a pitch track over a melody's notes, whose quarter note lasts ``unit``."""
    ends = melody.onset + 0.95 * melody.duration
    axes.hlines(melody.pitch, unit * melody.onset, unit * ends, colors=colour, lw=7, alpha=0.55)
    axes.plot(times, pitch, color="black", lw=1)
    axes.set(ylabel="MIDI pitch", ylim=(melody.pitch.min() - 3, melody.pitch.max() + 3))


def _track_on_match(
    view: TrackView, other: Melody, shared: Correspondence
) -> tuple[Floats, Floats]:
    """Move the track to the match's time and key: its times and pitches. NaN parts passages."""
    ours, theirs = shared.query.numpy(), shared.reference.numpy()  # [matches, 2]: start and end
    goes_back = np.diff(theirs[:, 0]) <= 0
    jumps = ours[1:, 0] - ours[:-1, 1] > _JUMP
    breaks = np.flatnonzero(goes_back | jumps) + 1
    times, pitches = [np.zeros(0)], [np.zeros(0)]
    for sung, written in zip(np.split(ours, breaks), np.split(theirs, breaks), strict=True):
        if not len(sung):
            continue
        sung_pitch = view.melody.pitch[view.melody.onset.searchsorted(sung[:, 0])]
        written_pitch = other.pitch[other.onset.searchsorted(written[:, 0])]
        transposition = np.median(written_pitch - sung_pitch)
        marks = [*sung[:, 0], sung[-1, 1]], [*written[:, 0], written[-1, 1]]
        time = np.interp(view.seconds / view.quarter, *marks, left=np.nan, right=np.nan)
        is_inside = ~np.isnan(time)
        times.append(np.append(time[is_inside], np.nan))
        pitches.append(np.append(view.pitch[is_inside] + transposition, np.nan))
    return np.concatenate(times), np.concatenate(pitches)
