"""Small files as people really write them. Each folder's expected.json says what they hold."""

import shutil
import sys
import zipfile
from random import Random

import numpy as np
import pytest

from tests.helpers import FIXTURES, notes_of, read_json, tune, write_midi
from wavefolk_torch import DataError, PaperModel, evaluate, read_corpus, read_melodies
from wavefolk_torch.io.reading import read_upload

CASES = FIXTURES / "cases"
TUNES = {
    f"{folder}/{name}": case
    for folder in ("notation", "midi", "scores", "scholarly", "published")
    for name, case in read_json(CASES / folder / "expected.json").items()
}
TEXTS = [name for name in TUNES if not name.endswith((".mid", ".zip", ".mscz"))]
TABLES = read_json(CASES / "labels/expected.json")


@pytest.mark.parametrize("name", TUNES)
def test_tunes(name):
    case = TUNES[name]
    for melody, expected in zip(read_melodies(CASES / name), case["melodies"], strict=True):
        shift = (expected["pitch"][0] - melody.pitch[0]) * case.get("relative", False)
        assert (melody.pitch + shift).tolist() == expected["pitch"]
        onsets = melody.onset - melody.onset[0]
        np.testing.assert_allclose(onsets, expected["onset"], atol=case.get("tolerance", 1e-9))


@pytest.mark.parametrize("name", TEXTS)
def test_any_encoding_line_end_and_extension(name):
    expected = [notes_of(melody) for melody in read_melodies(CASES / name)]
    text = (CASES / name).read_text(encoding="utf-8")
    for encoding, end, file in [
        ("utf-8-sig", "\r\n", "a.txt"),
        ("utf-16", "\r", "a.mid"),
        ("utf-16-be", "\n", "a"),
        ("cp1252", "\r\r\n", "a.krn"),
    ]:
        reading = read_upload(file, text.replace("\n", end).encode(encoding))
        assert [notes_of(melody) for melody in reading.melodies] == expected, encoding


@pytest.mark.parametrize("name", TABLES)
def test_labels(name):
    corpus = read_corpus(CASES / "labels/tunes", CASES / "labels" / name)
    assert {melody.id: melody.family for melody in corpus} == TABLES[name]["families"]


@pytest.mark.parametrize("folder", ["", "krn"])
def test_the_large_release_brings_its_own_table(folder):
    corpus = read_corpus(CASES / "MTC-FS-INST-2.0" / folder)
    assert np.bincount(corpus.labels + 1).tolist() == [3, 3, 3, 3]


def test_a_formats_folder_is_no_family_and_one_family_has_no_accuracy(tmp_path):
    shutil.copytree(CASES / "MTC-FS-INST-2.0/krn", tmp_path / "a/krn")
    assert read_corpus(tmp_path / "a").families == ()
    for name in ("MIDI files/Jigs/1", "Jigs/mid/2"):
        write_midi(tmp_path / "b" / f"{name}.mid", tune([60]))
    with pytest.raises(DataError, match="every labelled melody is of the family Jigs"):
        evaluate(PaperModel(), read_corpus(tmp_path / "b"))


def test_a_zip_is_read_like_its_folder(tunes, tmp_path):
    (tunes / "__MACOSX").mkdir()
    (tunes / "__MACOSX/._a.mid").write_bytes(b"\0")
    (tunes / "readme.txt").write_text("Our tunes")
    shutil.copy(CASES / "notation/mscz.mscz", tunes)
    corpus = read_corpus(shutil.make_archive(tmp_path / "all", "zip", tunes))
    assert corpus.fingerprint == read_corpus(tunes).fingerprint
    assert corpus.notices == ("files that are not tunes (1): all.zip/readme.txt",)


def test_a_zip_expands_only_so_far(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "ab":
            archive.writestr(f"{name}.mid", bytes(9_000_000))
    with pytest.raises(DataError, match="expands to is larger than the limit"):
        read_melodies(tmp_path / "a.zip")


SIGNS = [
    *"ABcd^_=,'/23|:[]()!+\"{}<>-&zZ\\% \n",
    "\nK:",
    "\nV:",
    "\nX:",
    "\n\n",
    "(3",
    "[K:",
    "=20",
]


def calls_to_read(text):
    """Work as the interpreter counts it, which unlike time does not depend on the machine."""
    calls = []
    sys.setprofile(lambda *_: calls.append(None))
    try:
        reading = read_upload("a.abc", f"X:1\nK:C\n{text}".encode())
    finally:
        sys.setprofile(None)
    assert reading.melodies or reading.problems
    return len(calls)


@pytest.mark.parametrize("seed", range(25))
def test_any_text_is_read_as_abc_with_work_in_proportion_to_its_length(seed):
    random = Random(seed)
    motif = "".join(random.choices(SIGNS, k=random.choice([1, 2, 5, 40])))
    assert calls_to_read(motif * 200) < 5 * calls_to_read(motif * 50) + 1000
    for _ in range(20):
        calls_to_read("".join(random.choices(SIGNS, k=200)))


@pytest.mark.parametrize(("name", "case"), read_json(CASES / "sheets/expected.json").items())
def test_sheets(name, case):
    corpus = read_corpus(CASES / "sheets/tunes", CASES / "sheets" / name)
    assert {melody.id: melody.family for melody in corpus} == case["families"]


@pytest.mark.parametrize(("name", "case"), read_json(CASES / "zips/expected.json").items())
def test_zips(name, case):
    labels = CASES / "zips" / case["labels"] if "labels" in case else None
    assert {m.id: m.family for m in read_corpus(CASES / "zips" / name, labels)} == case["families"]
