"""Rows as LaTeX or Markdown, in which a user's text stays text."""

import re
from collections.abc import Sequence

from wavefolk_torch.io.text import cell_text, columns_of, visible
from wavefolk_torch.report.jobs import Row

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # at the start of a row, \\ would take them
}
_MINUS = re.compile(r"(?<![^ (])-(?=[0-9])")
_FIGURE = re.compile(r"([-+<]?[0-9.]+( (±|to) -?[0-9.]+)?)?")  # or an empty cell


def latex_table(rows: Sequence[Row]) -> str:
    """Write the rows as a ``tabular`` with the rules of booktabs, and figures to the right."""

    def escaped(text: str) -> str:
        return _MINUS.sub("$-$", text.translate(str.maketrans(_LATEX)))

    lines = _lines(rows)
    header, *body = (" & ".join(map(escaped, line)) + r" \\" for line in lines)
    columns = "".join(
        "r" if all(map(_FIGURE.fullmatch, cells)) else "l" for _, *cells in zip(*lines, strict=True)
    )
    start, end = (
        rf"\begin{{tabular}}{{{columns}}} % needs \usepackage{{booktabs}}",
        r"\end{tabular}",
    )
    return "\n".join([start, r"\toprule", header, r"\midrule", *body, r"\bottomrule", end])


def markdown_table(rows: Sequence[Row]) -> str:
    header, *body = ("| " + " | ".join(map(markdown_text, line)) + " |" for line in _lines(rows))
    return "\n".join([header, "|" + "---|" * len(filled_columns(rows)), *body])


def markdown_text(text: str) -> str:
    """Escape all that Markdown would take for markup."""
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", visible(text))


def filled_columns(rows: Sequence[Row]) -> list[str]:
    """List the columns in which any row has a value."""
    return [name for name in columns_of(rows) if any(row.get(name) is not None for row in rows)]


def _lines(rows: Sequence[Row]) -> list[list[str]]:
    names = filled_columns(rows)
    return [
        [cell_text(name) for name in names],
        *([cell_text(row.get(name)) for name in names] for row in rows),
    ]
