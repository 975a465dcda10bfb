"""A job's results while it runs, and how they take their place when it has succeeded.

The job writes into a hidden folder inside its own, so one that fails or is interrupted leaves an
earlier job's results as they were. Only what jobs write is ever moved. The folder itself stays
where it is, with all else in it, since it may be the current folder or hold the user's notes.
"""

import os
import re
import shutil
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from wavefolk_torch.errors import WavefolkError, first_line
from wavefolk_torch.report.jobs import (
    DRAFT_FOLDER,
    EARLIER_PREFIX,
    ERROR_FILE,
    METRICS_FILE,
    write_text,
)

CHECKPOINT_FILE = "model.pt"

# What a job of this release, or of an earlier one, may have written.
_OF_A_JOB = re.compile(
    r"metrics\.json|(predictions|results|average_precision|nearest)\.csv|confusions\.json"
    r"|model\.pt|(similarity|embeddings)\.npz|report\.html|(evaluate|train)\.log"
    r"|figures|tensorboard|fold-[0-9]+|\.hydra"
)


class Draft:
    """The results of the job that is running in ``folder``. Making one drops any older draft.

    Attributes:
        folder: The job's folder.
        results: Where the job writes until ``publish``.
        curves: Where a training logs as it goes. A training that is resumed adds to them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._root = folder, folder / DRAFT_FOLDER
        self.results, self.curves = self._root / "results", self._root / "curves"
        for place in (folder, self._root):
            (place / ERROR_FILE).unlink(missing_ok=True)
        if self.results.exists():
            shutil.rmtree(self.results)
        self.results.mkdir(parents=True)

    @property
    def follows_a_job(self) -> bool:
        """Whether a finished job stands in the folder."""
        return (self.folder / METRICS_FILE).exists()

    @property
    def has_work(self) -> bool:
        """Whether it holds curves of a training, or results that could not be put in place."""
        return self.curves.exists() or (self.results / METRICS_FILE).exists()

    def publish(self, inputs: Iterable[Path] = ()) -> Path | None:
        """Put the results in place, and return where an earlier job's went, if there were any.

        The earlier job's files that are ``inputs`` of this one go there as copies, and also stay.
        """
        # metrics.json leaves first and arrives last, so no mixture passes for a finished job.
        old = [path for path in self.folder.iterdir() if _OF_A_JOB.fullmatch(path.name)]
        old.sort(key=_is_metrics, reverse=True)
        new = sorted(self.results.iterdir(), key=_is_metrics)
        read = [Path(os.path.realpath(path)) for path in inputs]
        staying = [
            path
            for path in old
            if any(one.is_relative_to(os.path.realpath(path)) for one in read)
            and not (self.results / path.name).exists()
        ]
        names = (self.folder / f"{EARLIER_PREFIX}{number}" for number in count(1))
        aside = next(name for name in names if not name.exists())
        moves = [(path, aside / path.name) for path in old if path not in staying]
        moves += [(path, self.folder / path.name) for path in new]
        try:
            with ExitStack() as undoing:
                if old:
                    aside.mkdir()
                    undoing.callback(aside.rmdir)
                _move(moves, undoing)
                undoing.pop_all()
            for path in staying:
                (shutil.copytree if path.is_dir() else shutil.copy2)(path, aside / path.name)
        except OSError as error:  # on Windows, a spreadsheet may hold a file open
            raise WavefolkError(
                f"{error.filename}: cannot be moved: {first_line(error)}. "
                f"The new results are in {self.results}"
            ) from None
        self.discard()
        return aside if old else None

    def fail(self, cause: str) -> None:
        """Leave the cause of a failure, though not among the files of a finished job."""
        with suppress(WavefolkError):  # on a full disk, the draft itself tells of the failure
            write_text((self._root if self.follows_a_job else self.folder) / ERROR_FILE, cause)

    def discard(self) -> None:
        shutil.rmtree(self._root, ignore_errors=True)


def _is_metrics(path: Path) -> bool:
    return path.name == METRICS_FILE


def _move(moves: Sequence[tuple[Path, Path]], undoing: ExitStack) -> None:
    for source, target in moves:
        source.rename(target)
        undoing.callback(target.rename, source)
