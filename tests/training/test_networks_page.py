"""docs/networks.md, run from top to bottom as a reader would, with shorter trainings."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, read_csv, read_json, write_midi
from wavefolk_torch import MelodyBatch, demo_corpus
from wavefolk_torch.archive import opening

PAGE = (ROOT / "docs" / "networks.md").read_text(encoding="utf-8")
WITHOUT_LABELS = re.search("## Training without labels.*?\n(?=## )", PAGE, re.DOTALL)[0]
SHORTER = ["model.epochs=1", "model.steps=1", "model.batch=4"]


def commands_in(block):
    for line in block.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line.replace("seed=0,1,2", "seed=0,1"), comments=True)
        assert program == "wavefolk"
        if any(word.startswith("model=") for word in words):
            words += SHORTER
        if words[0] == "evaluate":
            words += ["report=false", "hydra.run.dir=last"]
        yield words


@pytest.fixture
def _as_a_reader(monkeypatch):
    monkeypatch.setattr(opening, "demo_corpus", lambda: demo_corpus(2))
    yield
    for module in ("my_net", "my_parts"):
        sys.modules.pop(module, None)


@pytest.mark.usefixtures("_as_a_reader")
def test_the_page_runs(wavefolk, capsys):
    printed, page = {}, PAGE.replace(WITHOUT_LABELS, "")
    for lead_in, language, block in re.findall(r"([^\n]*)\n\n```(\w+)\n(.*?)```", page, re.DOTALL):
        if name := re.search(r"`(\w+\.py)`:$", lead_in):
            Path(name[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block.replace("epochs=2", "epochs=1, steps=1"), {})
            printed["python"] = capsys.readouterr().out
        elif language == "sh":
            for words in commands_in(block):
                run = wavefolk(*words)
                assert run.code == 0, run.err
                printed[words[0]] = run.out

    assert len(Path("my_net.py").read_text(encoding="utf-8").splitlines()) <= 20
    models, *differences, _ = (part.splitlines() for part in printed["compare"].split("\n\n"))
    others = {"embedding", "learned", "passages", "alignment", "multiscale", "paper"}
    assert sorted(line.split()[0] for line in models[2:]) == sorted({"MyNet", *others})
    assert all(line.split()[1] == "2" and line.count(" to ") == 2 for line in models[2:])
    assert len(differences) == 3  # in accuracy, in MAP, and in MAP without query expansion
    for table in differences:
        assert {tuple(line.split()[:2]) for line in table[1:]} == {("MyNet", o) for o in others}
    assert {row["seeds"] for row in read_csv("sweep/results.csv")} == {"2"}
    assert "Twinkle" in printed["search"]
    with np.load("last/embeddings.npz") as exported:
        assert exported["embeddings"].shape == (30, 256)
    assert "torch.Size([40, 256])" in printed["python"]
    assert f"`[melodies, notes, {len(MelodyBatch.FEATURES)}]`" in PAGE


@pytest.mark.usefixtures("_as_a_reader")
def test_the_page_leads_from_unlabelled_tunes_to_a_table(wavefolk):
    corpus = demo_corpus(2)
    for melody in corpus[:6]:
        write_midi(Path("heap", f"{melody.id}.mid"), melody)
    for melody in corpus[6:]:
        write_midi(Path("labelled", melody.family, f"{melody.id}.mid"), melody)
    tables = []
    for block in re.findall(r"```sh\n(.*?)```", WITHOUT_LABELS, re.DOTALL):
        for words in commands_in(block.replace("seed=0,1,2", "seed=0")):
            run = wavefolk(*words)
            assert run.code == 0, run.err
        tables.append(run.out)

    baselines, pretraining = tables
    names = sorted(line.split()[0] for line in baselines.split("\n\n")[0].splitlines()[2:])
    assert names == ["alignment", "embedding", "paper", "passages"]
    assert read_json("no-labels/0/metrics.json")["training"]["validated_on"] == "variants"
    assert re.search(r"^embedding +embedding pretrained_on=heap +[+-]", pretraining, re.MULTILINE)
