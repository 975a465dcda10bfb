import json
from pathlib import Path

import pytest

from wavefolk_torch import Archive, Catalogue
from wavefolk_torch.io.text import parse_csv


def ids(run):
    assert run.code == 0, run.err
    return [melody["id"] for melody in json.loads(run.out)["melodies"]]


def test_a_folder_gives_a_summary_a_score_a_tree_and_a_table(wavefolk, tunes, demo):
    words = ["align", tunes, "--family", demo[0].family.upper()]
    trees = ["--tree", "tree.nwk", "--tree", "distances.csv"]
    run = wavefolk(*words, "-o", "score.pdf", *trees)
    assert run.code == 0, run.err
    assert f"{demo[0].family}: 4 tunes in" in run.out
    assert "of 12" in run.out  # the rest of the collection
    assert Path("score.pdf").read_bytes().startswith(b"%PDF")
    assert demo[0].id in Path("tree.nwk").read_text()
    assert len(parse_csv(Path("distances.csv").read_text())) == 4

    rows, answer = (
        parse_csv(wavefolk(*words, "--csv").out),
        json.loads(wavefolk(*words, "--json").out),
    )
    columns = [column for melody in answer["melodies"] for column in melody["columns"]]
    assert [int(row["column"]) for row in rows] == columns
    assert len(columns) == sum(map(len, demo[:8:2]))


def test_files_conditions_columns_and_the_catalogue_choose_the_melodies(wavefolk, tunes, demo):
    files = [next(tunes.rglob(f"{melody.id}.mid")) for melody in (demo[0], demo[8])]
    assert ids(wavefolk("align", *files, "--json")) == [demo[0].id, demo[8].id]

    lines = [f"{m.id},{'Ours' if n < 3 else 'Rest'},{n % 2}" for n, m in enumerate(demo[:32:2])]
    Path("labels.csv").write_text("\n".join(["id,kin,side", *lines]))
    table = ["--labels", "labels.csv", "--family-column", "kin", "--json"]
    run = wavefolk("align", tunes, *table, "--family", "Ours", "--where", "side=0")
    assert ids(run) == [demo[0].id, demo[4].id]

    catalogue = Catalogue(Archive.open(tunes), Path("decisions.sqlite"))
    catalogue.assign([demo[0].id, demo[10].id], "New")
    run = wavefolk("align", tunes, "--decisions", "decisions.sqlite", "--family", "New", "--json")
    assert ids(run) == [demo[0].id, demo[10].id]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "choose a family with --family: "),
        (["--family", "zzz"], "there is no family zzz; it has "),
        (["--family", "{family}x"], "did you mean {family}"),
        (["--family", "{family}", "--ignore-folders"], "no melody has a family"),
        (["--family", "{family}", "-o", "a.png"], "a.png: an aligned score is written as"),
        (["--family", "{family}", "--tree", "a.txt"], "a.txt: a tree's file ends in"),
        (["--family", "{family}", "-o", "a.pdf", "--tree", "a.pdf"], "both the score and the tree"),
    ],
)
def test_a_wrong_request_says_what_to_do(wavefolk, tunes, demo, words, message):
    run = wavefolk("align", tunes, *(word.format(family=demo[0].family) for word in words))
    assert (run.code, run.out) == (1, "")
    assert message.format(family=demo[0].family) in run.err
    assert not list(Path().glob("a.*"))


def test_a_later_page_replaces_no_file_unasked(wavefolk, tunes, demo):
    Path("score-2.svg").write_text("mine")
    words = ["align", tunes, "--family", demo[0].family, "-o", "score.svg", "--page", "120x100"]
    assert "score-2.svg exists" in wavefolk(*words).err
    assert not Path("score.svg").exists()
    assert wavefolk(*words, "--overwrite").code == 0
    assert Path("score-2.svg").read_text().startswith("<svg")
