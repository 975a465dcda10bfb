"""Melodies, folders, MTCFeatures files, limits, and fuzzing."""

import gzip
import json
import os
import subprocess
import sys
import zipfile
from random import Random

import numpy as np
import pytest

from tests.helpers import FIXTURES, midi_bytes, note_events, notes_of, tune, write_midi
from wavefolk_torch import Corpus, DataError, Melody, read_corpus, read_melodies
from wavefolk_torch.io import sources
from wavefolk_torch.io.labels.tables import apply_labels
from wavefolk_torch.io.reading import NOT_NOTES, Content, read_paths, read_source, read_upload
from wavefolk_torch.io.voices.parts import Choice


def record(id="a", **features):
    features = {"midipitch": [60, 62, 64], "duration_frac": ["1/3", "2/3", "2"], **features}
    return json.dumps({"id": id, "tunefamily": "é", "features": features}, ensure_ascii=False)


VERSION_1_0 = record(onsettick=[6, 8, 18], duration=[0.083333, 0.166667, 0.5])
VERSION_1_1 = record(onsettick=[3, 4, 999], IOI_frac=["1/3", "5/3", None])


@pytest.mark.parametrize(
    ("onset", "duration", "pitch", "message"),
    [
        ([], [], [], "no notes"),
        ([0, 0], [1, 1], [60, 62], "increase"),
        ([0, 1], [1], [60, 62], "1 values for 2 onsets"),
        ([0], [0], [60], "positive"),
        ([0], [1], [60.5], "whole numbers"),
        ([0], [1], [128], "0 to 127"),
        ([np.nan], [1], [60], "finite"),
        (["x"], [1], [60], "list of numbers"),
    ],
)
def test_notes_from_arrays_are_checked(onset, duration, pitch, message):
    with pytest.raises(DataError, match=f"melody mine: .*{message}"):
        Melody("mine", onset, duration, pitch)


def test_a_corpus_has_unique_ids_and_an_order_free_fingerprint(demo):
    assert Corpus(demo[::-1]).fingerprint == demo.fingerprint
    assert Corpus([demo[0].replace(family="x"), *demo[1:]]).fingerprint != demo.fingerprint
    with pytest.raises(DataError, match="two melodies have the id"):
        Corpus([demo[0], demo[0]])


@pytest.mark.parametrize("line", [VERSION_1_0, VERSION_1_1], ids=["1.0", "1.1"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_mtcfeatures(tmp_path, line, encoding):
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(f"{line}\r\n\r\n".encode(encoding)))
    (melody,) = read_melodies(tmp_path / "a.jsonl.gz")
    assert (melody.family, notes_of(melody)) == (
        "é",
        [(1, 0.333333, 60), (1.333333, 0.666667, 62), (3, 2, 64)],
    )


def test_a_messy_folder(tmp_path):
    root = tmp_path / "Liederen, [oud]"
    for name in ("all/Jigs/1.MID", "all/Jigs/old/2.midi", "all/Reels/1.mid", "all/Reels/.3.mid"):
        write_midi(root / name, tune([60]))
    for name in (".DS_Store", "all/Jigs/._1.MID", "__MACOSX/x.mid", "notes.txt"):
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_bytes(b"\0\5\x16\7")
    (root / "catalogue.xml").write_text("<catalogue/>")
    (root / "all" / "loop").symlink_to(root)
    corpus = read_corpus([root, root / "all/Reels/1.mid"])
    assert {m.id: m.family for m in corpus} == {
        "Jigs/1": "Jigs",
        "2": "Jigs",
        ".3": "Reels",
        "Reels/1": "Reels",
    }
    assert corpus.notices == ("files that are not tunes (2): catalogue.xml, notes.txt",)


def test_one_name_in_two_formats(tmp_path):
    write_midi(tmp_path / "a.mid", tune([60]))
    (tmp_path / "a.krn").write_text("**kern\n4c\n")
    assert [melody.id for melody in read_melodies(tmp_path)] == ["a.krn", "a.mid"]


@pytest.mark.parametrize("folder", ["", "mid", "krn"])
def test_an_unpacked_release_brings_its_own_labels(tmp_path, folder):
    write_midi(tmp_path / "mid" / "NLB1_01.mid", tune([60]))
    for name, text in (
        ("krn/NLB1_01.krn", "**kern\n4c"),
        ("metadata/X-tune-family-labels.csv", "NLB1_01,a"),
    ):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    assert [(m.id, m.family) for m in read_corpus(tmp_path / folder)] == [("NLB1_01", "a")]


@pytest.mark.skipif(os.name == "nt", reason="needs a named pipe")
def test_every_unreadable_input_is_listed_or_recorded(tunes):
    (tunes / "empty.mid").touch()
    (tunes / "lines.jsonl").write_text(f"{VERSION_1_1}\n{{broken\n[]\n", encoding="utf-8")
    os.mkfifo(tunes / "pipe.krn")
    with (tunes / "huge.krn").open("wb") as file:
        file.truncate(17 * 2**20)
    causes = [
        "empty.mid: the file is empty",
        "limit of 16 MB",
        "line 2: not an",
        "line 3: not an",
        "not a regular file",
    ]
    with pytest.raises(DataError, match="(?s)5 inputs cannot be read.*" + ".*".join(causes)):
        read_corpus(tunes)
    corpus = read_corpus(tunes, skip_unreadable=True)
    assert (len(corpus), len(corpus.skipped)) == (17, 5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b" " * 20_000_000), "a line is larger"),
        (gzip.compress((b" " * 999_999 + b"\n") * 20), "its content is larger"),
        (gzip.compress(VERSION_1_0.encode())[:-9], "cannot be read"),
    ],
    ids=["line", "whole", "cut"],
)
def test_compressed_corpora_are_bounded(tmp_path, content, message):
    (tmp_path / "a.jsonl.gz").write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_melodies(tmp_path / "a.jsonl.gz")


def test_the_format_of_each_file_is_decided_once(tmp_path, monkeypatch):
    for name in ("a.abc", "b.txt"):
        (tmp_path / name).write_text("X:1\nK:C\nAB|\n")
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as zipped:
        zipped.write(tmp_path / "b.txt", "d.txt")
    asked, real = [], sources.format_of
    monkeypatch.setattr(sources, "format_of", lambda *given: asked.append(given[0]) or real(*given))
    assert [melody.id for melody in read_corpus(tmp_path)] == ["a", "b", "d"]
    assert asked == ["a.abc", "b.txt", "c.zip", "d.txt"]


@pytest.mark.parametrize("name", ["hum.wav", "hum.mid"])
def test_a_recording_is_a_problem_only_where_nobody_hears_it(tmp_path, name):
    (path := tmp_path / name).write_bytes(b"RIFF\0\0\0\0WAVE")
    assert read_source(sources.Source.of_file(path), Choice()) == Content("sound")
    assert read_paths([path, path], Choice()).problems == [f"{path}: {NOT_NOTES}"]


@pytest.mark.parametrize(
    ("title", "encoding", "declaration"),
    [
        ("Sí Bheag, Sí Mhór", "cp1252", ""),
        ("Во поле берёза стояла", "cp1251", ""),
        ("Ő", "iso8859-2", "%%abc-charset iso-8859-2\n"),
    ],
)
@pytest.mark.parametrize("comments", [0, 20_000])
def test_a_title_in_a_code_page_anywhere_in_a_book(
    tmp_path, title, encoding, declaration, comments
):
    text = declaration + "% of no account\n" * comments + f"X:1\nT:{title}\nK:G\nGABc d2dB|\n"
    (tmp_path / "a.abc").write_bytes(text.encode(encoding))
    assert read_corpus(tmp_path)[0].title == title


def test_reading_unicode_imports_neither_torch_nor_chardet(tmp_path):
    (tmp_path / "a.abc").write_text("X:1\nT:Café\nK:C\nAB|\n", encoding="utf-8")
    code = (
        "import sys; from wavefolk_torch import read_corpus; read_corpus(sys.argv[1]);"
        "sys.exit(bool({'torch', 'chardet'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path], check=False).returncode == 0


SEEDS = {
    "a.mid": midi_bytes([(0, b"\xff\x51\x03\x07\xa1\x20")], note_events(tune([60, 62, 62, 64]))),
    "a.krn": b"**kern\t**text\n*^\t*\n{[4.c#\t2e 2g\tla\n8c#]}\t.\t.\n*v\t*v\t*\n3%2r\t.\n*-\t*-\n",
    "a.jsonl": f"{VERSION_1_0}\n{VERSION_1_1}".encode(),
    "a.jsonl.gz": gzip.compress(VERSION_1_1.encode(), mtime=0),
    "a.abc": b'X:1\nL:1/8\nK:G\n|:"G"A>B (3cde {f}[GB]2-|1G4:|2z4|]\n',
    **{
        name: (FIXTURES / "cases/notation" / name).read_bytes()
        for name in ("esac.sm", "cue.musicxml", "zip.zip", "mscz.mscz", "octaveclef.abc")
    },
    "a.mscx": zipfile.ZipFile(FIXTURES / "cases/notation/mscz.mscz").read("mscz.mscx"),
    "old.mscx": (FIXTURES / "musescore1.mscx").read_bytes(),
    "a.mei": (FIXTURES / "cases/scores/song.mei").read_bytes(),
    "marc.xml": (FIXTURES / "cases/published/marc.xml").read_bytes(),
    "order.abc": b'X:1\nP:(AB)2\nm:~n2=no\nK:C ^/f\nP:A\nS~G2_/B"Fine"|\nP:B\nx2&c2!D.S.!|]\n',
    "a.gabc": b"name:A;\n%%\n(cb3) Lux(fg/hvv) no(h.)va(ixih) (;) (c4) ve(g[ll:1]f) (::)\n",
    "a.pae": b"@clef:G-2\n@keysig:xF\n@timesig:3/4\n@data:'4G8{AB}(6CDE)/2''xC+4C/=2/\n",
    "tunes.csv": b'id,volpiano,abc\n1,1---g--h-ij---4,\n2,1--f--g---3,"K:G\nAB|c2"\n',
    "a.csv": b'Title\nid;family;group\na.mid;"x; y";1\nb;z;2\n',
}
ROUNDS = int(os.environ.get("WAVEFOLK_FUZZ_ROUNDS", "400"))


def mutate(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 4)):
        at, size, source = (
            random.randrange(len(data) + 1),
            random.choice([0, 1, 1, 4]),
            random.randrange(len(data) + 1),
        )
        tokens = [
            b"0",
            b"-1",
            b"9" * 400,
            b"1e999",
            b"null",
            b"[]",
            b"{}",
            b'"',
            b"\t",
            b"\n",
            b"\0",
            b"\xff",
        ]
        data[at : at + size] = random.choice(
            [b"", random.randbytes(1), data[source : source + 6], random.choice(tokens)]
        )
    return bytes(data)


@pytest.mark.parametrize("name", SEEDS)
def test_any_input_gives_melodies_or_our_own_error(tmp_path, name):
    random, path, outcomes = Random(name), tmp_path / name, set()
    for _ in range(ROUNDS):
        path.write_bytes(mutate(SEEDS[name], random))
        try:
            melodies = (
                apply_labels([tune([60], id="a")], path)[0]
                if name == "a.csv"
                else read_melodies(path)
            )
            outcomes.add(bool(melodies) and all(len(melody) for melody in melodies))
        except DataError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    ("name", "data", "said"),
    [
        ("a.pdf", b"%PDF-1.7\nK:G\n", "it is a PDF, which holds no notes"),
        ("a.mid", b"%PDF-1.7\n", "it is a PDF, which holds no notes"),
        ("scan", b"\x89PNG\r\n", "it is a picture, which holds no notes"),
        ("a.jpg", b"\xff\xd8\xff\xe0", "it is a picture, which holds no notes"),
        ("a.txt", b"Dear all", "neither a tune nor a recording"),
    ],
)
def test_a_file_that_is_no_tune_is_told_in_one_line(name, data, said):
    (problem,) = read_upload(name, data).problems
    assert said in problem
    assert len(problem) < 100
