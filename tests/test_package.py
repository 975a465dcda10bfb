"""The package as it is installed, and the examples in its docs."""

import os
import re
import shlex
import subprocess
import sys
from itertools import product
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from openpyxl import Workbook

import wavefolk_torch
from tests.helpers import ROOT, read_json, write_midi
from wavefolk_torch.cli.launch import CONFIG_DIR
from wavefolk_torch.datasets.sounds import hummed

COMMANDS = ("evaluate", "train")
CONTEXTS = (
    [],
    ["model=learned"],
    ["model=multiscale"],
    ["model=embedding"],
    ["hydra/launcher=slurm"],
)
# A placeholder, a word of ABC, arguments in Python, and a condition of --where.
NOT_OVERRIDES = {
    *("key", "clef", "weights_only", "merge", "encoder", "folder", "place", "track"),
    *("folder_families", "ignore_folders", "family", "skip_unreadable"),
}


def python_examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_every_public_name_resolves():
    assert all(getattr(wavefolk_torch, name).__name__ == name for name in wavefolk_torch.__all__)


def test_the_wheel_runs_from_any_folder(installed, tmp_path):
    words = [sys.executable, "-m", "wavefolk_torch", "evaluate", "scale=[0,1]", "hydra.run.dir=run"]
    environment = os.environ | {"PYTHONPATH": str(installed)}
    subprocess.run(words, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert str(installed) in (tmp_path / "run/.hydra/hydra.yaml").read_text()
    assert (tmp_path / "run/report.html").exists()


def test_the_documented_model_plugs_in_everywhere(wavefolk, demo):
    Path("my_model.py").write_text(python_examples("docs/python.md")[-1])
    words = ["model=custom", "model._target_=my_model.IntervalModel"]
    assert wavefolk("evaluate", "-m", *words, "+model.span=1,2", "hydra.sweep.dir=sweep").code == 0
    assert read_json("sweep/1/metrics.json")["map"] > 0.3
    assert Path("sweep/report.html").exists()
    assert wavefolk("train", *words, "checkpoint=mine.pt").code == 0
    new = write_midi(Path("new.mid"), demo[0])
    assert "--trust my_model.IntervalModel" in wavefolk("predict", "mine.pt", new).err
    assert (
        demo[0].family
        in wavefolk("predict", "mine.pt", new, "--trust", "my_model.IntervalModel").out
    )


@pytest.mark.parametrize("page", ["docs/python.md", "tests/fixtures/examples-0.1.0.md"])
@pytest.mark.usefixtures("wavefolk", "tunes")
def test_the_documented_python_runs(page, demo, capsys):
    write_midi(Path("new.mid"), demo[1])
    Path("reel.mp3").write_bytes(hummed(demo[0]))  # the content decides the format
    Path("tape.wav").write_bytes(hummed(demo[8]))
    workbook = Workbook()
    workbook.active.append(["id", "family", "place", "date"])
    for melody in demo[:32:2]:
        workbook.active.append([melody.id, melody.family, "Clare", "1931"])
    workbook.save("archive.xlsx")

    examples, names = python_examples(page), {}
    assert len(examples) >= 10
    for example in examples:
        exec(example, names)
    assert demo[1].family in capsys.readouterr().out
    assert Path("new.png").exists()


def test_the_tutorial_prints_what_it_shows(wavefolk, capsys):
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    assert {language for language, _ in blocks} == {"sh", "abc", "python", "text"}
    printed = ""
    for language, block in blocks:
        if language == "abc":
            Path("tunes").mkdir()
            Path("tunes/book.abc").write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, {})
            printed = capsys.readouterr().out
        elif language == "text":
            assert " ".join(block.split()) in " ".join(printed.split())
        else:
            for line in block.splitlines():
                command, _, redirected = line.partition(" > ")
                run = wavefolk(*shlex.split(command.removeprefix("wavefolk ")))
                assert run.code == 0, run.err
                printed = run.out
                if redirected:
                    Path(redirected).write_text(printed, encoding="utf-8")


def test_the_citation_and_the_changelog_know_this_version():
    version = wavefolk_torch.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def documented_overrides():
    """Each ``key=value`` in the docs' commands and code spans, with the others of its command."""
    for page in [
        ROOT / "README.md",
        ROOT / "benchmarks/README.md",
        *sorted(ROOT.glob("docs/*.md")),
    ]:
        text = page.read_text(encoding="utf-8")
        commands = re.findall(
            r"^(?:wavefolk evaluate|wavefolk train|python evaluate).*", text, re.M
        )
        spans = re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", text, flags=re.S))
        for line in [*commands, *(span for span in spans if not re.search(r'[("?%]', span))]:
            words = re.findall(r"(?<![^\s'])\+?[a-z_][\w./]*=[^\s']+", line.partition(" #")[0])
            if words := [w for w in words if w.partition("=")[0] not in NOT_OVERRIDES]:
                yield words


def test_every_override_in_the_docs_is_accepted():
    # One value of a sweep is enough, and for a lone key, any model or launcher that has it.
    found = {
        tuple(word if "[" in word else word.partition(",")[0] for word in words)
        for words in documented_overrides()
    }
    assert len(found) > 40
    refused = []
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        for words in found:
            if not any(composes(name, [*c, *words]) for c, name in product(CONTEXTS, COMMANDS)):
                refused.append(words)
    assert refused == []


def composes(name, words):
    try:
        return bool(compose(name, words, return_hydra_config=True))
    except HydraException:
        return False


def test_an_override_that_no_model_has_is_noticed():
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        assert not any(composes("train", [*c, "model.shortlist=0"]) for c in CONTEXTS)
