"""The aligned score, read back from its SVG."""

import re
from collections import Counter
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from wavefolk_torch import Melody, SettingError, parse_notes, read_melodies
from wavefolk_torch.io.writing.spelling import Key
from wavefolk_torch.report.aligned_score import aligned_score, score_strips
from wavefolk_torch.report.notation import transposed
from wavefolk_torch.report.staff import COLOURS
from wavefolk_torch.variation.alignment import align

HEADS = {"E0A2", "E0A3", "E0A4"}
TREBLE_CLEF, SHARP, NATURAL, FLAT = "E050", "E262", "E261", "E260"
TUNE = "G4 A4 B4 G4 E5 D5:2 B4 C5 F#4 A4 D4 G4:2"


def tune(id, notes=TUNE, up=0, **more):
    melody = parse_notes(notes)
    return melody.replace(id=id, pitch=melody.pitch + up, spelling="", **more)


def glyphs(svg, codes):
    """The x, y and colour of each such glyph."""
    found = []
    for use in ElementTree.fromstring(svg).findall(".//{*}use"):
        if use.get("{http://www.w3.org/1999/xlink}href")[2:] in codes:
            x, y, *size = map(float, re.findall(r"-?[\d.]+", use.get("transform")))
            indent = 0.63 * (1 - size[0]) if size else 0  # a small head is centred
            found.append((round(x - indent, 1), y, use.get("fill", "#000000")))
    return found


def texts(svg):
    return [text.text for text in ElementTree.fromstring(svg).findall(".//{*}text")]


def strips(melodies):
    return {row.id: svg for row, svg in score_strips(align(melodies), 6)}


def test_notes_of_one_column_stand_in_one_line_and_no_others_do(demo):
    aligned = align(demo[:8])
    columns = dict(zip((melody.id for melody in aligned.melodies), aligned.columns, strict=True))
    columns[None], places = aligned.consensus_columns, {}
    for row, svg in score_strips(aligned, 6):
        xs = np.array([x for x, _, _ in glyphs(svg, HEADS)])
        cells = row.notation.cells
        signs = [sign for c in cells for sign in (*c.opening, c.head, *c.after, *c.closing)]
        heads = [sign for sign in signs if getattr(sign, "height", None) is not None]
        starts = xs[[not head.symbol.is_continued for head in heads]]
        for column, x in zip(columns[row.id], starts, strict=True):
            assert places.setdefault(column, x) == pytest.approx(x, abs=0.25)
    assert np.diff([places[column] for column in range(aligned.width)]).min() > 1


def test_all_are_in_one_key_and_only_what_differs_is_coloured():
    changed = TUNE.replace("F#4", "F4").replace("E5", "E5:0.5 C5:0.5")
    found = strips([tune("a"), tune("b"), tune("higher", up=3), tune("changed", changed)])
    assert glyphs(found["higher"], HEADS) == glyphs(found["a"], HEADS)
    assert {len(glyphs(svg, {SHARP})) for svg in found.values()} == {1}
    assert [len(glyphs(found[id], {NATURAL})) for id in ("a", "changed")] == [0, 1]
    colours = Counter(colour for _, _, colour in glyphs(found["changed"], HEADS))
    assert colours == {COLOURS["same"]: 11, COLOURS["replaced"]: 1, COLOURS["added"]: 1}


def test_a_head_stands_on_the_line_of_its_pitch():
    svg = strips([tune("a", "G4 C4 F5 A5")])["a"]
    ((_, g_line, _),) = glyphs(svg, {TREBLE_CLEF})
    assert [round(g_line - y, 1) for _, y, _ in glyphs(svg, HEADS)] == [0, -2, 3, 4]


def test_chant_has_no_stems_and_a_misfit_comes_last_in_grey():
    pitches = [62, 65, 67, 69, 69, 72, 69, 67, 65, 64, 62]
    chants = [Melody(id, range(11), [1] * 11, pitches) for id in "abc"]
    aligned = replace(align(chants), typical="c", misfits=("a",))
    rows = score_strips(aligned, 6)
    assert [(row.id, row.remark) for row, _ in rows[1:]] == [
        ("c", "typical"),
        ("b", ""),
        ("a", "does not fit"),
    ]
    assert {colour for _, _, colour in glyphs(rows[-1][1], HEADS)} == {COLOURS["misfit"]}
    assert rows[1][1].count("stroke-width") == 5 + 2  # the staff and the final bar line


def test_sixty_variants_fill_pages_and_lose_no_note():
    aligned = align([tune(f"v{number}", " ".join([TUNE] * 6)) for number in range(60)])
    pages = aligned_score(aligned).svg_pages()
    assert len(pages) > 2
    assert all("Consensus" in texts(page) for page in pages)
    names = Counter(text for page in pages for text in texts(page) if text.startswith("v"))
    assert len(names) == 60
    repeats = sum("Consensus" in texts(page) for page in pages) // names["v0"]
    assert sum(len(glyphs(page, HEADS)) for page in pages) == (60 + repeats) * 72
    for page in pages:
        _, _, width, height = map(float, ElementTree.fromstring(page).get("viewBox").split())
        assert height / width <= 297 / 210
        assert all(0 < x < width and 0 < y < height for x, y, _ in glyphs(page, HEADS))


def test_long_rests_and_long_notes_stay_on_the_page(tmp_path):
    music = "z4|z4|(3GAB c2-|c4-|" + "c4-|" * 30 + "c4|" + "z4|" * 40 + "|:d2 z2|1e4:|2g4|]"
    (tmp_path / "a.abc").write_text(f"X:1\nM:4/4\nL:1/4\nK:G\n{music}\n")
    (page,) = aligned_score(align(read_melodies(tmp_path / "a.abc"))).svg_pages()
    width = float(ElementTree.fromstring(page).get("viewBox").split()[2])
    assert max(x for x, _, _ in glyphs(page, HEADS)) < width
    assert {"40 bars", "1.", "2."} <= {*texts(page)}


def test_silent_bars_are_not_joined_across_a_repeat_sign(tmp_path):
    (tmp_path / "a.abc").write_text("X:1\nM:4/4\nL:1/4\nK:C\nCDEF|z4:|z4|z4|z4|GABc|]\n")
    assert texts(strips(read_melodies(tmp_path / "a.abc")).popitem()[1]) == ["3 bars"]


def test_long_ids_that_differ_only_in_the_middle_stay_apart():
    ids = [f"Clare/Miltown Malbay {year}/The Cuckoo" for year in (1932, 1957)]
    (page,) = aligned_score(align(map(tune, ids))).svg_pages()
    assert len({text for text in texts(page) if text.startswith("Clare")}) == 2


def test_text_stays_text_and_files_go_by_their_suffix(tmp_path):
    odd = "<b>&$\\x$ 茉莉\x07"
    aligned = align([tune(odd, family=odd), tune("b", family=odd), tune("c", family=odd)])
    score = aligned_score(aligned, labels={"b": "Clare, 1932"})
    assert texts(score.svg_pages()[0]).count("<b>&$\\x$ 茉莉\\x07") == 2
    assert "Clare, 1932" in texts(score.svg_pages()[0])
    assert score.save(tmp_path / "a.PDF")[0].read_bytes() == score.pdf()
    assert b"/MediaBox [ 0 0 595.27" in score.pdf()
    with pytest.raises(SettingError, match=r"a\.png: .* \.pdf or \.svg"):
        score.save(tmp_path / "a.png")
    with pytest.raises(SettingError, match="no room"):
        aligned_score(aligned, labels={"b": "W" * 40}, page_mm=(100, 200))


@pytest.mark.parametrize(
    ("up", "expected"),
    [(5, "D Eb D C# C"), (0, "A Bb A G# G"), (-1, "G# A G# F## F#"), (1, "Bb Cb Bb A Ab")],
)
def test_a_transposed_variant_keeps_its_spelling(up, expected):
    key = Key({5: -2, 0: -1, -1: 4, 1: -6}[up], "minor")
    melody = tune("a", "A4 Bb4 A4 G#4 G4").replace(spelling="A Bb A G# G")
    assert transposed(melody, up, key).spelling == expected


def test_a_minor_variant_among_major_ones_has_flats():
    major = "G4 A4 B4 G4 D5 E5 D5 C5 B4 G4:2"
    minor = tune("minor", "D4 E4 F4 D4 A4 Bb4 A4 G4 F4 D4:2")
    minor = minor.replace(spelling="D E F D A Bb A G F D")
    svg = strips([tune("a", major, key="G major"), tune("b", major, key="G major"), minor])["minor"]
    assert [len(glyphs(svg, {sign})) for sign in (SHARP, FLAT, NATURAL)] == [1, 3, 0]


def test_each_system_prints_an_accidental_that_holds_from_the_one_before(tmp_path):
    (tmp_path / "a.abc").write_text(f"X:1\nM:12/4\nL:1/16\nK:C\n^F{'GF' * 23}G|]\n")
    score = aligned_score(align(read_melodies(tmp_path / "a.abc")), page_mm=(100, 400))
    (page,) = score.svg_pages()
    assert len(glyphs(page, {SHARP})) == len(glyphs(page, {TREBLE_CLEF})) > 2


def test_titles_are_wrapped_and_the_column_numbers_are_named():
    titles = {"a": "Greensleeves (Chappell 1859)", "b": "What child is this " * 5}
    (page,) = aligned_score(align(tune(id, title=text) for id, text in titles.items())).svg_pages()
    assert {"Greensleeves (Chappell", "1859)", "What child is this", "Column"} <= {*texts(page)}
    assert [text for text in texts(page) if "…" in text] == ["What child is this…"]


def test_pages_of_a_longer_score_are_neither_deleted_nor_left_to_mislead(tmp_path):
    for name in ("a.svg", "a-2.svg", "a-3.svg"):
        (tmp_path / name).write_text("old")
    with pytest.raises(SettingError, match=r"has 1 page, and .*a-2\.svg.*a-3\.svg"):
        aligned_score(align([tune("a")])).save(tmp_path / "a.svg")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 3
