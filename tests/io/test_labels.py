import unicodedata

import pytest

from tests.helpers import tune, write_midi
from wavefolk_torch import DataError, SettingError, read_corpus

CLEAN = {"één": "Daar ging, een heer", "Two": "Ça ira", "3": "Ça ira"}
TABLE = 'id,family\néén,"Daar ging, een heer"\nTwo,Ça ira\n3,Ça ira\n'
ROWS = TABLE.split("\n", 1)[1]
SEMICOLONS = "één;Daar ging, een heer\nTwo;Ça ira\n3;Ça ira\n"


@pytest.fixture
def label(tmp_path):
    for name in CLEAN:
        write_midi(tmp_path / "tunes" / "box" / f"{name}.mid", tune([60]))

    def read(text, encoding="utf-8", **options):
        (tmp_path / "labels.csv").write_bytes(text.encode(encoding))
        return read_corpus(tmp_path / "tunes", tmp_path / "labels.csv", **options)

    return read


def families(corpus):
    return {melody.id: melody.family for melody in corpus}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(label, encoding, line_end):
    assert families(label(TABLE.replace("\n", line_end), encoding)) == CLEAN


FORMS = {
    "no header": ROWS,
    "semicolons": SEMICOLONS,
    "tabs": "File name\tTune family\n" + SEMICOLONS.replace(";", "\t"),
    "a hint for Excel": "sep=;\n" + SEMICOLONS,
    "a title": "Our tunes, as of May\n\n" + TABLE,
    "a title and no header": "Our tunes;\n" + SEMICOLONS,
    "blank rows": "\n,\n" + TABLE.replace("\n", "\n\n , \n"),
    "stray spaces": ' ID , Family \n één , "Daar ging,  een heer" \n'
    "Two\u00a0,Ça\u00a0ira\n3, Ça ira ,,\n",
    "columns swapped": 'Ça ira,3\nÇa ira,Two\n"Daar ging, een heer",één',
    "more columns": "nr;family;remark;file\n1;Daar ging, een heer;;één\n"
    "2;Ça ira;x;Two\n3;Ça ira;y;3\n",
    "paths": "tunes/box/ÉÉN.MID;Daar ging, een heer\nC:\\old\\two.midi;Ça ira\n./3.mid;Ça ira\n",
    "decomposed": unicodedata.normalize("NFD", TABLE),
    "a row twice": TABLE + "two.mid,Ça ira\n",
    "a header twice": TABLE + "id,family\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_forms_give_the_clean_result_without_notices(label, text):
    corpus = label(text)
    assert (families(corpus), corpus.notices) == (CLEAN, ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            TABLE + "TWO,Other\n",
            r"conflicting labels: Two is Ça ira \(line 3\) and Other \(line 5\)",
        ),
        ("Two,a,b\n3,c,d\n", "several columns that could be the family"),
        (TABLE.replace('"', ""), "line 2 has more cells than the header"),
        (TABLE.replace('heer"', "heer"), "line 2 opens a quote"),
        ("x,a\ny,b\n", "no row has the id of a melody"),
        ("Two\n3\n", "no row has the id of a melody"),
        ("id,family,family\nTwo,a,b\n", "two columns are named family"),
        ("PK\x03\x04", "not a valid zip"),
        ("", "the file is empty"),
    ],
)
def test_an_ambiguous_table_names_the_cause(label, text, message):
    with pytest.raises(DataError, match=f"labels.csv: .*{message}"):
        label(text)


def test_mismatches_are_reported(label):
    assert label("id,family\nTwo,Waltz\n3,waltz\nfour,Jig\n").notices == (
        "labels without a file (1): four",
        "files without a label (1): één",
        "family names that differ only in case are kept apart: Waltz, waltz",
    )


def test_groups_come_from_a_column(label):
    assert [m.group for m in label("id,group,family\n3,x,a\nTwo,,a\n")] == ["x", None, None]
    assert [m.group for m in label("id,Singer,family\n3,x,a\n", group="singer")] == [
        "x",
        None,
        None,
    ]
    with pytest.raises(DataError, match="no column is named singer"):
        label(TABLE, group="singer")


def test_a_stray_byte_garbles_no_other_name(label, tmp_path):
    table = tmp_path / "mixed.csv"
    table.write_bytes("3,Ça ira\n".encode() + "Two,Ça ira\n".encode("cp1252"))
    assert read_corpus(tmp_path / "tunes", table).families == ("Ça ira",)


def test_a_name_in_two_folders_needs_its_folder(label, tmp_path):
    write_midi(tmp_path / "tunes" / "attic" / "3.mid", tune([61]))
    found = families(label("box/3,a\nattic/3.mid,b\nlost/3,c\n"))
    assert (found["box/3"], found["attic/3"]) == ("a", "b")
    assert "labels without a file (1): lost/3" in label("box/3,a\nattic/3,b\nlost/3,c\n").notices
    with pytest.raises(DataError, match=r"line 1: 3 fits .* add its folder"):
        label("3,a\n")


def test_tunes_in_a_book(label, tmp_path):
    (tmp_path / "tunes" / "book.abc").write_text("X:1\nK:C\nAB|\n\nX:2\nK:C\ncd|\n")
    found = families(label("book,a\nBook.abc#2,b\n"))
    assert (found["book#1"], found["book#2"]) == ("a", "b")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Müller über Köln", "À la forêt", "Søren på færge"]),
        ("mac-roman", ["La bergère", "Het meisje één", "Müller"]),
        ("cp1250", ["Płynie Wisła", "Gdzieś w górach", "Mały świat"]),
        ("cp1254", ["Yağmur yağar", "Çarşamba", "Kırmızı gül"]),
        ("cp1253", ["Το τραγούδι της θάλασσας", "Μια βοσκοπούλα αγάπησα", "Κάτω στο γιαλό"]),
        ("cp1256", ["يا ليل يا عين", "طلع البدر علينا", "لما بدا يتثنى"]),
        ("cp932", ["さくらさくら", "故郷の空", "荒城の月"]),
        pytest.param(
            "cp932",
            ["さくらさくら", "ふるさとの歌", "浜辺のうた"],
            marks=pytest.mark.xfail(reason="chardet misses a few words that are nearly all kana"),
        ),
    ],
)
def test_a_code_page_is_detected_and_named(label, encoding, names):
    corpus = label(
        "".join(f"{id};{name}\n" for id, name in zip(["Two", "3", "x"], names, strict=True)),
        encoding,
    )
    assert (families(corpus)["Two"], families(corpus)["3"]) == tuple(names[:2])
    assert encoding in corpus.notices[0]


def test_the_user_can_set_the_encoding(label, tmp_path):
    label("Two;õ\n", "cp1252")
    paths = tmp_path / "tunes", tmp_path / "labels.csv"
    assert read_corpus(*paths, encoding="cp1250").families == ("ő",)
    with pytest.raises(DataError, match="not in the encoding utf-8"):
        read_corpus(*paths, encoding="utf-8")
    with pytest.raises(SettingError, match="encoding=klingon"):
        read_corpus(*paths, encoding="klingon")
