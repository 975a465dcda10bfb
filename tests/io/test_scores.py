"""Real scores, old MuseScore, one tune in every notation, and tables of tunes."""

import numpy as np
import openpyxl
import pytest

from tests.helpers import FIXTURES, notes_of, read_json
from wavefolk_torch import DataError, read_corpus, read_melodies
from wavefolk_torch.io.reading import read_upload

GABC = "name:A;\n%%\n"
CHANT = [65, 67, 69, 70, 69]


def pitches(name, text):
    reading = read_upload(name, text.encode())
    assert not reading.problems
    return [melody.pitch.tolist() for melody in reading.melodies]


@pytest.mark.parametrize(("folder", "share"), [("chorales", 0.98), ("lieder", 0.97)])
def test_the_top_voice_of_real_scores(data, folder, share):
    scores = []
    for name, notes in read_json(data(f"scores/{folder}/expected.json")).items():
        (melody,), (onset, pitch) = (
            read_melodies(data(f"scores/{folder}/{name}")),
            np.array(notes).T,
        )
        same = (abs(melody.onset[:, None] - onset) < 0.01) & (melody.pitch[:, None] == pitch)
        scores.append(2 * same.any(1).sum() / (len(melody) + len(onset)))
    assert np.mean(np.array(scores) >= 0.98) >= share


@pytest.mark.parametrize(("name", "count"), [("mei", 40), ("gabc", 60)])
def test_real_editions_and_chants(data, name, count):
    assert len(read_corpus(data(f"scores/{name}.zip"))) == count


def test_musescore_1_with_a_triplet_a_tie_and_two_voices():
    (melody,) = read_melodies(FIXTURES / "musescore1.mscx")
    assert (melody.title, melody.key, melody.metre) == ("Old tune", "F major", "3/4")
    assert melody.pitch.tolist() == [65, 67, 69, 70, 72]
    assert notes_of(melody)[3:] == [(1, 3, 70), (5, 1, 72)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gabc", GABC + "(c4) Lux(fg) no(h)va(ixih) (::)"),
        ("a.gabc", GABC + "(cb4)Lux(f[ll:1]g) (h+::cb3) <v>(a)</v>no(fgf) % (ab)"),
        ("a.gabc", GABC + "(f3) Lux(hi) no(jkxkj)"),
        ("a.pae", "@clef:G-2\n@keysig:bB\n@timesig:c\n@data:'4FGAB/A"),
        ("a.pae", "%G-2$bB@c '4FGAB/A"),
        ("a.volpiano", "--1--fg--h-ij-h---4\nLux nova"),
        ("a.abc", "X:1\nK:F\nF G !a tempo! A !da capo! B A\n\na | b\n---+---\nc | d\n"),
        ("a.abc", "X:1\nL:1/4\nM:2/4\nK:F\n(& FG | AB & C2 | D2 &) | A"),
    ],
)
def test_one_tune_in_every_notation(name, text):
    (found,) = pitches(name, text)
    assert np.diff(found).tolist() == np.diff(CHANT).tolist()
    assert found[0] % 12 == CHANT[0] % 12


ROWS = [
    ["id", "incipit", "mode", "volpiano"],
    ["a1", "Lux", "8", "1---fg--h-ij-h---4---k--k-j---3"],
    ["a2", "Nox", "1", ""],
    ["a3", "Rex", "8", "1---g--h---3---k--k---3"],
]


@pytest.mark.parametrize("separator", [",", ";", "\t", "workbook"])
def test_a_table_of_chants(tmp_path, separator):
    if separator == "workbook":
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        book.save(path := tmp_path / "chants.xlsx")
    else:
        text = "\r".join(map(separator.join, ROWS))
        (path := tmp_path / "chants.csv").write_text(text, encoding="utf-16")
    corpus = read_corpus(path, family="mode")
    assert [(m.id, m.title, m.family, m.pitch.tolist()) for m in corpus] == [
        ("a1", "Lux", "8", CHANT),
        ("a3", "Rex", "8", [67, 69]),
    ]
    assert any("rows without a melody: 1" in notice for notice in corpus.notices)
    with pytest.raises(DataError, match="no column is named feast"):
        read_corpus(path, family="feast")


def test_a_table_of_abc():
    text = 'title,key,abc\nOne,D,"DEF|G"\nTwo,,"X:1\nK:F\nAB|c"\n'
    assert pitches("a.csv", text) == [[62, 64, 66, 67], [69, 70, 72]]


@pytest.mark.parametrize("text", ["file,family\na.abc,x\n", "file,family,abc\na.abc,x,CD|E\n"])
def test_a_label_table_among_the_tunes_stays_one(tmp_path, text):
    (tmp_path / "a.abc").write_text("X:1\nK:C\nCDEF")
    (tmp_path / "labels.csv").write_text(text)
    corpus = read_corpus(tmp_path, tmp_path / "labels.csv")
    assert [(len(melody), melody.family) for melody in corpus] == [(4, "x")]


def test_an_export_of_the_cantus_database(data):
    corpus = read_corpus(data("traditions/cantus-sample.csv"), family="cantus_id")
    known = {melody.id: melody for melody in read_corpus(data("traditions/chant-dev.jsonl.gz"))}
    assert len(corpus) == 300
    # Three have a single bar inside the chant, at which the other copy stops.
    assert sum(len(melody) == len(known[melody.id]) for melody in corpus) == 297
