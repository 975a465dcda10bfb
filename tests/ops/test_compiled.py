"""What numba may and may not cost."""

import os
import subprocess
import sys
import threading
from importlib import import_module

import pytest
import torch

from tests.helpers import CPU, ROOT
from wavefolk_torch.ops import jit
from wavefolk_torch.ops.threads import parallel_map, stop_if_abandoned

LOOP = """
from wavefolk_torch.ops.jit import loop

@loop("i8(i8)")
def twice(n):
    return 2 * n
"""


def python(code, folder, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def test_small_jobs_do_not_load_numba(tmp_path):
    code = """
import sys
from wavefolk_torch.cli.main import main
assert main(["evaluate", "-m", "scale=0,1,2", "report=false"]) == 0
assert main(["search", "demo", "--notes", "CCGG AAG2 FFEE DDC2"]) == 0
import wavefolk_torch as wf
demo = wf.demo_corpus()
wf.Archive([*demo, *(m.replace(id=f"{m.id}, again") for m in demo)]).search(demo[0])
print("numba" in sys.modules, "av" in sys.modules)
"""
    assert python(code, tmp_path).communicate()[0].endswith("False False\n")


def test_every_room_runs_its_cached_loops_without_the_compilers_libraries(tmp_path):
    """A symbol that only they define would end the process. Only the compiler loads ``heapq``."""
    files = (ROOT / "wavefolk_torch").rglob("loops.py")
    modules = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    for module in modules:
        import_module(module)  # which fills the cache
    code = f"""
import sys
from dataclasses import replace
import wavefolk_torch as wf
from tests.audio.test_contour import sung
from wavefolk_torch.ops.plans import PLANS
from wavefolk_torch.variation.alignment import align
PLANS["cpu"] = replace(PLANS["cpu"], small_job_cells=0)
tunes = wf.demo_corpus()[5:11]
for model in wf.PaperModel(), wf.PaperModel(vote="majority"), wf.AlignmentModel():
    wf.evaluate(model, tunes)
wf.Archive(tunes).search([tunes[0], sung(tunes[0], slice(10))])
align(tunes[:3])
print(sys.modules.keys() >= {set(modules)}, "numba.cpython.heapq" in sys.modules)
"""
    said = python(code, tmp_path, PYTHONPATH=str(ROOT)).communicate()
    assert said == (f"True {not jit._LOADS_QUICKLY}\n", "")


def test_without_numba_the_tensors_run_with_one_warning(tmp_path):
    code = """
import sys, warnings
from dataclasses import replace
from wavefolk_torch import PaperModel, PassagesModel, demo_corpus, evaluate
from wavefolk_torch.ops.plans import PLANS
sys.modules["numba"] = None
PLANS["cpu"] = replace(PLANS["cpu"], small_job_cells=0)
warnings.simplefilter("always")
models = PaperModel(), PassagesModel()
print(min(evaluate(m, demo_corpus()[:24]).metrics["accuracy"] for m in models))
"""
    out, err = python(code, tmp_path).communicate()
    assert float(out) > 0.8
    assert err.count("numba cannot be loaded") == 1


def test_the_cache_serves_several_processes_and_a_source_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "mine.py").write_text(LOOP)
    (tmp_path / "__pycache__").write_text("")  # a file in its place stops even root
    home = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path / "cache")}

    def start():
        return python("import mine; print(mine.twice(21))", tmp_path, **home)

    first = [process.communicate() for process in [start(), start(), start()]]
    assert [out for out, _ in first] == ["42\n"] * 3
    assert any("compiling" in err for _, err in first)
    assert start().communicate() == ("42\n", "")


def test_a_damaged_cache_is_repaired_and_one_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "mine.py").write_text(LOOP)
    code = """
import importlib, pathlib, sys
import mine
from wavefolk_torch.ops import jit

def load(stage):
    jit._announce.cache_clear()
    print(stage, file=sys.stderr)
    assert importlib.reload(mine).twice(21) == 42

for pattern in ("*.nbi", "*.nbc"):
    (file,) = pathlib.Path("cache").rglob(pattern)
    file.write_bytes(file.read_bytes()[:30])
    load("damaged")
    load("repaired")
(index,) = pathlib.Path("cache").rglob("*.nbi")
index.unlink()
index.mkdir()  # which stops even root
load("blocked")
"""
    err = python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).communicate()[1]
    said = [line.rpartition("a few seconds, ")[2] for line in err.splitlines()]
    once = "the first time only"
    assert said[:-1] == [once, *["damaged", once, "repaired"] * 2, "blocked"]
    assert said[-1].startswith("at every start, since no cache can be written")


@pytest.mark.usefixtures("one_thread")  # which restores the count
def test_an_interrupt_stops_the_work_of_other_threads():
    torch.set_num_threads(2)
    started, stopped = threading.Event(), []

    def endless(item):
        if not item:
            started.wait(10)
            raise KeyboardInterrupt  # as if while the main thread waits for this item
        started.set()
        for _ in range(3000):
            try:
                stop_if_abandoned()
            except BaseException:
                stopped.append(item)
                raise
            threading.Event().wait(0.01)

    with pytest.raises(KeyboardInterrupt):
        list(parallel_map(endless, [0, 1], CPU))
    assert 1 in stopped
