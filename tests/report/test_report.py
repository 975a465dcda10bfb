import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import FIXTURES, needs, read_csv
from wavefolk_torch.io.text import format_csv, parse_csv
from wavefolk_torch.report.jobs import read_job
from wavefolk_torch.report.tables import paper_rows

HOSTILE = ["<script>document.title='x'</script>", "=1+1", r"$\bad{$", "\x1b[31m民謡"]

# Runs in a page of our own around the report, whose policy allows no script.
PROBE = """<iframe src="run/report.html" width="1000" onload="
  const page = this.contentDocument, images = [...page.images];
  document.body.textContent = 'drawn ' + images.filter(image => image.naturalWidth > 100).length
    + ' of ' + images.length + ', scripts ' + page.scripts.length + ': ' + page.body.innerText;
"></iframe>"""


def test_the_page_loads_in_a_browser_and_labels_stay_text(wavefolk, tunes, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    needs(browser, "Chromium or Chrome on PATH")
    files = sorted(tunes.rglob("*.mid"))
    Path("labels.csv").write_text(
        "".join(f"{f.name}\t{HOSTILE[i % 4]}\n" for i, f in enumerate(files)), "utf-8"
    )
    run = wavefolk(
        "evaluate",
        "--data",
        tunes,
        "--labels",
        "labels.csv",
        "scale=[0,1]",
        "k=[1,2]",
        "hydra.run.dir=run",
    )
    assert (run.code, len(run.out.splitlines())) == (0, 5)  # the table, and no library's chatter

    Path("probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    words += ["--host-resolver-rules=MAP * ~NOTFOUND", (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(
        words, capture_output=True, encoding="utf-8", timeout=120, check=True
    ).stdout
    assert "drawn 2 of 2, scripts 0" in shown
    assert all(
        text in shown
        for text in ("Table 2", "Figure 1", "Misclassified", "&lt;script&gt;", r"\x1b[31m民謡")
    )
    assert not re.search(
        r"""(src|href)=["'](?!data:)""", Path("run/report.html").read_text(encoding="utf-8")
    )

    assert "'=1+1" in {row["family"] for row in read_csv("run/predictions.csv")}
    tags = EventAccumulator("run/tensorboard").Reload().Tags()
    assert "wr-ws/cityblock/k=2/by_scale" in tags["scalars"]
    assert "figures/confusion" in tags["images"]
    wavefolk("train", "--data", tunes, "--labels", "labels.csv", "checkpoint=a.pt")
    table = wavefolk("predict", "a.pt", tunes).out
    assert "\x1b" not in table
    assert r"\x1b[31m" in table


@pytest.mark.parametrize("text", ["=A1", "+x", "-x", "@x", " =x", "'=x", "'t Hoen", "-1", 'a,"b"'])
def test_csv_cells_cannot_be_formulas_and_read_back_unchanged(text):
    written = format_csv([{"name": text}])
    assert not re.match(r"\s*[=+@]|-x", written.splitlines()[1])
    assert parse_csv(written) == [{"name": text}]


def test_only_the_papers_whole_range_is_set_beside_its_figures():
    cell = {"representation": "wr", "segmentation": "ws", "metric": "cityblock", "k": 1}
    cells = [cell | {"scale": scale, "threshold": None, "accuracy": 0.5} for scale in range(8)]
    assert [row["published"] for row in paper_rows(cells, True)] == [0.8556, 0.4833]
    assert [row["published"] for row in paper_rows(cells[:3], True)] == [None, None]


def test_results_of_format_1_still_make_a_report(wavefolk):
    shutil.copytree(FIXTURES / "format1-results", "old")
    assert len(read_job(Path("old")).predictions) == 120
    assert wavefolk("report", "old").code == 0
    assert "synthetic" in Path("old/report.html").read_text(encoding="utf-8")
    Path("old/predictions.csv").write_text("id,family,predicted,score\n")
    assert "does not have a row for each query" in wavefolk("report", "old").err
