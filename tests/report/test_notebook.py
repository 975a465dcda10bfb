"""What draws itself in Jupyter, and the tutorial of docs/tradition.md."""

import ast
import re
from base64 import b64decode
from pathlib import Path

import pytest

from tests.helpers import read_csv, tune
from tests.test_package import python_examples
from wavefolk_torch import Archive, Melody


def images_in(html):
    return [b64decode(data).decode() for data in re.findall('base64,([^"]*)"', html)]


def run_cell(cell, names):
    """Run it as Jupyter does, and give the value of its last line."""
    body = ast.parse(cell).body
    last = body.pop().value if isinstance(body[-1], ast.Expr) else ast.Constant(None)
    exec(ast.unparse(ast.Module(body, [])), names)
    return eval(ast.unparse(last), names)


@pytest.mark.usefixtures("wavefolk")
def test_the_tutorial_goes_from_a_folder_to_the_figure():
    names = {}
    shown = [run_cell(cell, names) for cell in python_examples("docs/tradition.md")]
    _, melody, result, alignment, tree, core, by_strength, rates = shown
    assert images_in(melody._repr_html_())[0].count('class="note"') >= len(melody)
    assert result.to_frame()["family"][0] == melody.family
    assert len(images_in(result._repr_html_())) == len(result.matches)
    assert "Consensus" in images_in(alignment._repr_html_())[0]
    assert melody.id in tree._repr_svg_()
    assert set(core["others"]) == {4}
    assert 1.0 in by_strength.index
    assert rates["kind"].tolist()[0] == "first beat"
    assert len(read_csv("notes.csv")) == sum(map(len, alignment.melodies))
    for name in ("score.pdf", "tree.pdf", "variation/figures/rates.pdf"):
        assert Path(name).read_bytes().startswith(b"%PDF")


def test_a_melody_has_a_frame_and_comes_back_from_music21():
    melody = tune([60, 64, 67, 72])
    assert melody.to_frame()["degree"].tolist() == ["1", "3", "5", "1"]
    assert Melody.from_music21(melody.to_music21(), "back").digest == melody.digest


def test_names_stay_text(demo):
    odd = demo[0].replace(id='"><script>', title="<b>$x$ 茉莉花")
    for html in (odd._repr_html_(), Archive([odd, demo[9]]).search(demo[1])[0]._repr_html_()):
        assert "<script>" not in html
        assert "&lt;b&gt;<span>$</span>x<span>$</span> 茉莉花" in html
