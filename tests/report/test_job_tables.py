"""A job's CSV files after a spreadsheet, or a slip, has changed them."""

import re
import shutil
from pathlib import Path

import pytest

from tests.helpers import FIXTURES
from wavefolk_torch import DataError
from wavefolk_torch.report.jobs import read_job


@pytest.fixture
def job(tmp_path):
    return Path(shutil.copytree(FIXTURES / "format1-results", tmp_path / "job"))


def edit(path, change):
    path.write_text(change(path.read_text("utf-8")), "utf-8")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text + ",,,\n \n",
        lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", re.sub(r",(?! )", ";", text)),
        lambda text: re.sub(r",(?! )", "\t", text).replace("accuracy", " Accuracy"),
        lambda text: re.sub(r"(?m)^[^,]+(?=,)", r" \g<0> ", text).replace("\n", " , \n"),
    ],
    ids=["empty rows", "semicolons and decimal commas", "tabs and a retyped header", "spaces"],
)
def test_what_a_spreadsheet_saves_is_read(job, save):
    expected = read_job(job)
    for name in ("predictions.csv", "results.csv"):
        edit(job / name, save)
    assert read_job(job) == expected


@pytest.mark.parametrize(
    ("name", "last_cells", "message"),
    [
        ("predictions.csv", ",a,b,1,surplus", "predictions.csv: row 2 has more cells"),
        ("predictions.csv", ",a", "predictions.csv: row 2: predicted is missing"),
        ("results.csv", ",ws,1,,cityblock,1,99", "results.csv: row 2: accuracy is missing"),
        ("results.csv", ",ws,1,,cityblock,1,99,84", "results.csv: row 2: accuracy cannot be 84"),
        ("results.csv", ",ws,1,,cityblock,1,99,nan", "accuracy cannot be nan"),
    ],
)
def test_a_damaged_row_is_named(job, name, last_cells, message):
    header, _, *rest = (job / name).read_text("utf-8").splitlines()
    (job / name).write_text("\n".join([header, "x" + last_cells, *rest]), "utf-8")
    with pytest.raises(DataError, match=message):
        read_job(job)


def test_a_row_that_was_pasted_over_another_is_named(job):
    header, first, _, *rest = (job / "predictions.csv").read_text("utf-8").splitlines()
    (job / "predictions.csv").write_text("\n".join([header, first, first, *rest]), "utf-8")
    with pytest.raises(DataError, match="more than once"):
        read_job(job)


def test_a_sweep_into_a_used_folder_warns(wavefolk, tunes):
    sweep = "evaluate", "-m", "k=1", "report=false", "hydra.sweep.dir=sweep", "--data", tunes
    assert "already holds" not in wavefolk(*sweep).err
    assert "sweep already holds finished jobs (1)" in wavefolk(*sweep).err
