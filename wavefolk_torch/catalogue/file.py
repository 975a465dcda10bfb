"""A catalogue's contents in memory, kept equal to a file that others may write, damage or swap."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from wavefolk_torch.catalogue import copies, store
from wavefolk_torch.catalogue.labelling import LogState
from wavefolk_torch.catalogue.rows import Contents, PendingRows
from wavefolk_torch.errors import CatalogueError, WavefolkWarning, counted, first_line
from wavefolk_torch.io.saving import remove_partials, taking_turns

_Result = TypeVar("_Result")


class CatalogueFile:
    """A catalogue's file, made if it is missing, and its contents. It is for one thread at a time.

    Attributes:
        contents: What the file held when it was last read or written.
        state: What follows from its log.
        replacements: How often another file has taken its place. Keys may then mean other melodies.
        first_valid_revision: Revisions before this one were those of a file that has been replaced.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.contents, self.state = path, Contents(), LogState()
        self.replacements, self.first_valid_revision = 0, 0
        self._last_status: tuple[int, ...] | None = None  # the file's inode, size and time
        self._faults: dict[str, str] = {}  # by the job that failed
        with self._with_remedy():
            _create_if_missing(path)
            _upgrade(path)
            with store.transaction(path) as reading:
                self._catch_up(reading)
        remove_partials(path.parent)
        self._renew_copy()

    @property
    def trouble(self) -> list[str]:
        """What endangers the decisions now, in sentences."""
        return list(self._faults.values())

    def refresh(self) -> None:
        """Read what others have written. If that fails, the contents stay, with ``trouble``."""
        with self.trying("reading"), self._with_remedy(), store.transaction(self.path) as reading:
            self._catch_up(reading)

    def change(self, plan: Callable[[PendingRows], _Result]) -> _Result:
        """Write what ``plan`` adds to its argument. It sees the latest contents, and may raise."""
        with self._with_remedy(), store.transaction(self.path, writes=True) as writing:
            self._catch_up(writing)
            changes = PendingRows.to(self.contents)
            result = plan(changes)
            if changes.is_empty:
                return result
            write = copies.Write(changes, self.contents.stamp, store.new_stamp())
            writing.write(changes, write.stamp)
        self.contents.apply(changes, write.stamp)
        self.state.extend(changes.log)
        if changes.log:  # the person has been told, and goes on
            self._faults.pop("lost", None)
        self._last_status = _status(self.path)
        self._renew_copy(write)
        return result

    @contextmanager
    def trying(self, job: str, consequence: str = "") -> Iterator[None]:
        """Report the block's failure in ``trouble`` until the job next succeeds, and go on."""
        try:
            yield
        except (CatalogueError, OSError) as error:
            cause = str(error) if isinstance(error, CatalogueError) else first_line(error)
            self._report(job, f"{consequence}: {cause}" if consequence else cause)
        else:
            self._faults.pop(job, None)

    def _catch_up(self, transaction: store.Transaction) -> None:
        """Read and check the whole file again, if anyone else has touched it."""
        if "replaced" in self._faults and not copies.kept_copies(self.path):
            del self._faults["replaced"]
        if transaction.stamp() == self.contents.stamp and _status(self.path) == self._last_status:
            return
        status, contents = _status(self.path), transaction.read()
        copies.keep_if_ahead(self.path, contents)
        self._faults.pop("replaced", None)
        lost = copies.entries_only_in(self.contents, not_in=contents)
        if loss := self._loss(contents):
            self._report("replaced", loss)
        elif lost:
            count = counted(len(lost), "decision")
            self._report("lost", f"{self.path} has been put back to a state without {count}")
        if lost:  # so that no number which an open tab holds comes to mean another decision
            self.first_valid_revision = max(self.contents.revision, contents.revision) + 1
        contents.revision = max(contents.revision, self.first_valid_revision)
        is_same_file = status and self._last_status and status[0] == self._last_status[0]
        if not (is_same_file and _continues(self.contents, contents)):
            self.replacements += 1
        self.contents, self.state, self._last_status = contents, LogState(contents.log), status

    def _loss(self, contents: Contents) -> str | None:
        """Say which decisions a kept copy has and these contents lack, if there are any."""
        for file, copy in copies.copies_ahead(self.path, contents):
            count = counted(len(copies.entries_only_in(copy, not_in=contents)), "decision")
            return (
                f"{self.path} has been replaced, perhaps by a sync tool, and lacks {count} that "
                f'its copy {file} has. wavefolk restore "{self.path}" puts that copy back. To go '
                "on without them, move that copy elsewhere"
            )
        return None

    def _renew_copy(self, last_write: copies.Write | None = None) -> None:
        if self.contents.revision:
            with self.trying("copying", "your decisions are saved, but no copy of them is made"):
                copies.renew(self.path, last_write)

    def _report(self, job: str, message: str) -> None:
        if self._faults.get(job) != message:
            self._faults[job] = message
            warnings.warn(message, WavefolkWarning, stacklevel=2)

    @contextmanager
    def _with_remedy(self) -> Iterator[None]:
        """Add to an error about damage what the person can do about it."""
        try:
            yield
        except store.DamagedError as error:
            remedy = "There is no automatic copy"
            if copies.all_copies(self.path):
                remedy = f'wavefolk restore "{self.path}" puts back its latest automatic copy'
            raise store.DamagedError(self.path, error.cause, remedy) from None


def _create_if_missing(path: Path) -> None:
    if os.path.lexists(path):
        return
    with taking_turns(path):
        if os.path.lexists(path):
            return
        if copies.all_copies(path):
            cause = f"it is missing (to start anew, delete {copies.folder_of(path)})"
            raise store.DamagedError(path, cause)
        store.create(path)


def _upgrade(path: Path) -> None:
    """Convert a file of an earlier format in one transaction, after keeping a copy of it."""
    with store.transaction(path) as reading:
        if reading.format() == store.FORMAT_VERSION:
            return
    with store.transaction(path, writes=True) as writing:
        if (version := writing.format()) < store.FORMAT_VERSION:
            contents = writing.read()
            store.copy(path, copies.folder_of(path) / f"format-{version}.sqlite")
            contents.stamp = store.new_stamp()
            writing.rewrite(contents)


def _continues(earlier: Contents, later: Contents) -> bool:
    """Whether the later contents only add to the earlier ones."""
    return (
        earlier.uuid == later.uuid
        and earlier.log == later.log[: len(earlier.log)]
        and earlier.families.items() <= later.families.items()
        and earlier.melodies.keys() <= later.melodies.keys()
    )


def _status(path: Path) -> tuple[int, ...] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None
