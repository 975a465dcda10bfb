"""The pictures of a report, drawn side by side in processes that were started ahead of time.

Loading matplotlib and drawing take about as long as a whole evaluation, and use one core. So a
command may start *painters* while it loads torch. Each loads matplotlib, waits for the jobs on its
standard input, and answers with its share of the pictures. If the command ends without a report,
that input closes and the painter ends too. Without painters, the caller draws the same pictures.

They are not started by ``multiprocessing``, which would run the user's script once more in each.
"""

from __future__ import annotations

import gc
import os
import pickle
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from subprocess import DEVNULL, PIPE, Popen
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from wavefolk_torch.report.jobs import Job
    from wavefolk_torch.report.mistakes import Confusion

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_UNREAD_FONT_TABLES = ["GDEF", "GPOS", "GSUB", "MATH", "kern"]  # a PDF places each glyph itself

_waiting: list[Popen[bytes]] = []


class Picture(NamedTuple):
    name: str  # of its files
    caption: str
    width: float  # in inches
    png: bytes
    pdf: bytes


def start_painter() -> None:
    """Start one more painter for the next report, if there is a second core for it."""
    if _cores() > 1:
        with suppress(OSError):  # as at a limit on the number of processes
            command = [sys.executable, "-c", _PROGRAM, *sys.path]
            _waiting.append(Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL))


def _cores() -> int:
    """Count the cores that this process may use. joblib could tell, but is slow to load."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def pictures_of(jobs: Sequence[Job], confused: Sequence[Confusion]) -> list[Picture]:
    """Draw all that the report of these jobs shows, in no fixed order."""
    painters, _waiting[:] = [*_waiting], []
    if not painters:
        return _draw(jobs, confused, slice(None))
    orders = [(jobs, confused, slice(first, None, len(painters))) for first in range(len(painters))]
    for painter, order in zip(painters, orders, strict=True):
        assert painter.stdin
        with suppress(OSError), painter.stdin:  # one that has died gives no answer below
            pickle.dump(order, painter.stdin)
    pictures = []
    for painter, order in zip(painters, orders, strict=True):
        with painter:
            assert painter.stdout
            try:
                pictures += pickle.load(painter.stdout)
            except Exception:  # it has died, or has printed bytes on which pickle fails in any way
                pictures += _draw(*order)  # if drawing itself fails, that shows here
    return pictures


def _draw(jobs: Sequence[Job], confused: Sequence[Confusion], share: slice) -> list[Picture]:
    from wavefolk_torch.report.figures import report_plots
    from wavefolk_torch.report.style import png_and_pdf

    return [
        Picture(name, caption, figure.get_figwidth(), *png_and_pdf(figure))
        for name, caption, figure in report_plots(jobs, confused, share)
    ]


def serve() -> None:
    """Be a painter. This takes over the whole process, and ends it."""
    gc.disable()  # it draws a few figures only
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    _get_ready()
    pickle.dump(_draw(*pickle.load(sys.stdin.buffer)), answers)
    answers.flush()
    os._exit(0)  # the caller is waiting, and nothing needs to be cleaned up


def _get_ready() -> None:
    """Draw a small figure, for which matplotlib loads its fonts and its writers."""
    from fontTools import subset
    from matplotlib.figure import Figure

    from wavefolk_torch.report.style import png_and_pdf

    import_module("wavefolk_torch.report.figures")
    # Cutting these down for each PDF takes a third of all the time, and matplotlib has no setting.
    options: Any = subset.Options
    options._drop_tables_default += _UNREAD_FONT_TABLES
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "ready")
    png_and_pdf(figure)
