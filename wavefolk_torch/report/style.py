"""What all figures share. They do without pyplot, and so without windows or global state."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from wavefolk_torch.io.text import visible

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f5f99", "#d95f02", "#777777"

_DPI = 150
_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a title is text
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "figure.constrained_layout.use": True,
}


@contextmanager
def styled() -> Iterator[None]:
    """Make and save figures in our style, within a block or a decorated function."""
    import matplotlib as mpl  # late, since a score in SVG takes its labels from here

    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
        yield


def label(text: object, width: int = 44) -> str:
    """Cut a name in the middle to fit, since variants often differ only at the end."""
    shown = visible(text)
    return shown if len(shown) <= width else f"{shown[: width - 9]}…{shown[-8:]}"


def render(figure: "Figure", kind: str, dpi: int = _DPI, **options: Any) -> bytes:
    """Return the figure as the content of a file of a kind such as ``png``, ``pdf`` or ``svg``."""
    output = io.BytesIO()
    with styled():
        figure.savefig(output, format=kind, dpi=dpi, **options)
    return output.getvalue()


def png_and_pdf(figure: "Figure") -> tuple[bytes, bytes]:
    """Lay a figure out for good, and return both its files. Each is drawn once.

    ``savefig`` draws a figure twice if it has any layout engine, even the one called ``none``.
    """
    import matplotlib as mpl

    png, pdf = io.BytesIO(), io.BytesIO()
    with styled():
        figure.set_dpi(_DPI)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        mpl.rcParams.update({"figure.constrained_layout.use": False, "figure.autolayout": False})
        figure.set_layout_engine(None)
        figure.savefig(png, format="png", dpi=_DPI)
        figure.savefig(pdf, format="pdf", dpi=_DPI)
    return png.getvalue(), pdf.getvalue()
