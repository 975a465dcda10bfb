"""How melodies, alignments and search results draw themselves in Jupyter.

A staff goes in as an image, so that it keeps its white ground in a dark theme, its ids clash with
no other staff's, and a notebook that is not trusted still shows it.
"""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from wavefolk_torch.errors import counted
from wavefolk_torch.io.text import visible
from wavefolk_torch.melody import Melody
from wavefolk_torch.report.style import BLUE

if TYPE_CHECKING:
    from wavefolk_torch.variation.alignment import FamilyAlignment

_STAFF_WIDTH = 760  # pixels
_MOST_PAGES = 4  # of an aligned score; more would make the notebook slow to open
_STRIP_WIDTH = 160  # pixels


def melody_html(melody: Melody) -> str:
    """Show a melody's staff under its name."""
    from wavefolk_torch.report.engraving import engrave, staff_notice

    names = dict.fromkeys(filter(None, [melody.id, melody.title, melody.family]))
    staff = _image(engrave(melody, [], _STAFF_WIDTH), f"The staff of {melody.id}")
    return _line(" · ".join(names)) + staff + _line(staff_notice(melody))


def alignment_html(alignment: "FamilyAlignment") -> str:
    """Show the first pages of a family's aligned score."""
    from wavefolk_torch.report.aligned_score import aligned_score

    pages = aligned_score(alignment).svg_pages()
    shown = "".join(_image(page, "A page of the aligned score") for page in pages[:_MOST_PAGES])
    if (rest := len(pages) - _MOST_PAGES) > 0:
        shown += _line(f"aligned_score(alignment) has {counted(rest, 'more page')}.")
    return shown


def match_rows(result: Any) -> list[dict[str, Any]]:
    """Give a row for each match of a ``SearchResult``, with the notes of its best passage."""
    rows = []
    for rank, match in enumerate(result.matches, 1):
        row = {"rank": rank, "match": match.id, "title": match.title, "family": match.family}
        row |= {"score": match.score, "transposition": match.transposition}
        if match.passages:
            best = match.passages[0]
            for side, span in (("query", best.query), ("match", best.match)):
                row |= {f"{side}_first_note": span.first_note, f"{side}_last_note": span.last_note}
        rows.append(row | {"file": match.file})
    return rows


def search_html(result: Any) -> str:
    """Show a ``SearchResult`` as a table, with a strip of the query's notes that each match has."""
    doubt = ": weak evidence, the tune may not be in the collection" if result.weak else ""
    query_spans = [[passage.query for passage in match.passages] for match in result.matches]
    last_note = max((span.last_note for spans in query_spans for span in spans), default=0)
    header = ["score", "match", "title", "family", "semitones"]
    lines = [_cells("th", [*header, f"your notes 1 to {last_note}" if last_note else ""])]
    for match, spans in zip(result.matches, query_spans, strict=True):
        shift = "" if match.transposition is None else f"{match.transposition:+d}"
        texts = [f"{match.score:.2f}", match.id, match.title, match.family or "", shift]
        strip = _strip(spans, last_note) if spans else ""
        lines.append(f"{_cells('td', texts)}<td>{strip}</td>")
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    return _line(f"Matches of {result.id}{doubt}") + f"<table>{table}</table>"


def _strip(spans: Sequence[Any], notes: int) -> str:
    """Draw so many notes as a grey strip, on which the spans are blue."""
    bars = "".join(
        f'<rect x="{span.first_note - 1}" width="{span.last_note - span.first_note + 1}" '
        f'height="1" fill="{BLUE}"/>'
        for span in spans
    )
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_STRIP_WIDTH}" height="10" '
        f'viewBox="0 0 {notes} 1" preserveAspectRatio="none">'
        f'<rect width="{notes}" height="1" fill="#dddddd"/>{bars}</svg>'
    )
    return _image(svg, ", ".join(f"notes {span.first_note} to {span.last_note}" for span in spans))


def _text(text: str) -> str:
    """Escape a user's text. Jupyter typesets what stands between dollar signs in one element."""
    return escape(visible(text)).replace("$", "<span>$</span>")


def _line(text: str) -> str:
    return f"<div>{_text(text)}</div>" if text else ""


def _cells(tag: str, texts: Sequence[str]) -> str:
    return "".join(f'<{tag} style="text-align: left">{_text(text)}</{tag}>' for text in texts)


def _image(svg: str, description: str) -> str:
    source = f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"
    style = "display: block; max-width: 100%; background: white"
    return f'<img alt="{escape(visible(description))}" style="{style}" src="{source}">'
