"""The versions of wavefolk that are timed: the working tree, and a commit beside it."""

import io
import os
import shutil
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.speed.jobs import OURS, FailedError, Run
from wavefolk_torch.datasets.meertens import data_dir

ROOT = Path(__file__).resolve().parents[2]

# Jobs run as on a user's machine, where nobody has set these.
_UNSET = ("OMP_", "GOMP_", "KMP_", "MKL_", "OPENBLAS_", "NUMBA_", "PYTHON", "WAVEFOLK_")
# It brings the large libraries into the disk's cache, and says which wavefolk is found.
_FIRST_IMPORT = """
import hydra, matplotlib.figure, numba, torch, verovio, wavefolk_torch
print(wavefolk_torch.__file__)
"""
_T = TypeVar("_T")


@dataclass
class Side:
    """One version, with the processes and files that it has in this run of the benchmark."""

    name: str
    tree: Path  # which holds its wavefolk_torch
    work: Path
    threads: int | None = None
    at_exit: ExitStack = field(default_factory=ExitStack)
    kept: dict[str, Any] = field(default_factory=dict)

    def __enter__(self) -> "Side":
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.at_exit.callback(shutil.rmtree, self.scratch, ignore_errors=True)
        folder = self.new_folder("warm-up")
        self.run(["-m", "compileall", "-q", str(self.tree / "wavefolk_torch")], folder)
        self.run(["-c", _FIRST_IMPORT], folder)
        if not Path(imported := output_in(folder).strip()).is_relative_to(self.tree):
            raise FailedError(f"{self.name} imports {imported}, which is not in {self.tree}")
        return self

    def __exit__(self, *_: object) -> None:
        self.at_exit.close()

    @property
    def scratch(self) -> Path:
        return self.work / "scratch" / self.tree.name

    def new_folder(self, name: str) -> Path:
        folder = self.scratch / "".join(c if c.isalnum() else "-" for c in name)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        return folder

    def once(self, name: str, make: Callable[[], _T]) -> _T:
        """Something that several jobs share, such as a server."""
        if name not in self.kept:
            self.kept[name] = make()
        return self.kept[name]

    def start(self, words: Sequence[str], folder: Path, **streams: Any) -> "subprocess.Popen[str]":
        """Start Python in a folder, which also holds its WAVEFOLK_HOME and its errors."""
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_UNSET)} | {
            "WAVEFOLK_HOME": str(folder / "home"),
            "WAVEFOLK_DATA_DIR": str(data_dir().resolve()),
            "ORT_DISABLE_TELEMETRY": "1",
            "PYTHONPATH": str(self.tree),
        }
        if self.threads:
            environment["OMP_NUM_THREADS"] = str(self.threads)
        python = [sys.executable]
        if self.name != OURS:
            # An editable install would lend it our conf/ and our Hydra plugins. With -S, Python
            # reads no .pth files, and so gets the libraries without that install.
            libraries = [path for path in sys.path if path.endswith("-packages")]
            environment["PYTHONPATH"] = os.pathsep.join([str(self.tree), *libraries])
            python.append("-S")
        with (folder / "stderr.txt").open("w") as errors:
            return subprocess.Popen(
                [*python, *words], cwd=folder, env=environment, stderr=errors, text=True, **streams
            )

    def run(self, words: Sequence[str], folder: Path) -> Run:
        """Time a whole process. ``output_in(folder)`` then gives what it printed."""
        with (folder / "stdout.txt").open("w") as output:
            began = time.perf_counter()
            with self.start(words, folder, stdin=subprocess.DEVNULL, stdout=output) as process:
                mebibytes = _wait_for(process)
            seconds = time.perf_counter() - began
        if process.returncode:
            raise failure_in(folder)
        return Run(seconds, mebibytes=mebibytes)

    def has_compiled_since(self, moment: float) -> bool:
        """Whether numba has written to its cache, which lies beside the code."""
        cached = (self.tree / "wavefolk_torch").rglob("*.nbc")
        return any(file.stat().st_mtime >= moment for file in cached)


def output_in(folder: Path) -> str:
    return (folder / "stdout.txt").read_text(encoding="utf-8-sig", errors="replace")


def failure_in(folder: Path) -> FailedError:
    """The last words of the process that ran in a folder."""
    lines = (folder / "stderr.txt").read_text(errors="replace").strip().splitlines()
    return FailedError(" ".join(lines[-3:]) or "it ended without a message")


def _wait_for(process: "subprocess.Popen[str]") -> int | None:
    """Give the peak memory in MiB of the largest of it and its workers. Windows does not tell."""
    if sys.platform == "win32":
        process.wait()
        return None
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_maxrss >> (20 if sys.platform == "darwin" else 10)


def unpacked(commit: str, work: Path) -> Path:
    """A commit's files, which are kept, and with them its bytecode and its compiled loops."""
    git = ["git", "-C", str(ROOT)]
    id = subprocess.check_output([*git, "rev-parse", f"{commit}^{{commit}}"], text=True).strip()
    tree = work / "commits" / id[:12]
    if not tree.exists():
        draft = tree.with_name("unfinished")
        shutil.rmtree(draft, ignore_errors=True)
        packed = subprocess.check_output([*git, "archive", "--format=zip", id])
        zipfile.ZipFile(io.BytesIO(packed)).extractall(draft)
        shutil.copytree(draft / "conf", draft / "wavefolk_torch" / "conf")  # as in the wheel
        draft.rename(tree)
    shutil.rmtree(tree / "benchmarks", ignore_errors=True)  # both sides do today's jobs
    shutil.copytree(ROOT / "benchmarks", tree / "benchmarks")
    return tree
