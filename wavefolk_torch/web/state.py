"""What the server holds: the catalogue with its collection, the review, and news of the files."""

import threading
from dataclasses import replace

from wavefolk_torch.archive.following import Change, Follower
from wavefolk_torch.catalogue.catalogue import Catalogue
from wavefolk_torch.errors import first_line, some_of
from wavefolk_torch.web.reviewing import Review

_POLLING = 1.0  # seconds between two looks at the files


class ServerState:
    """Any number of threads may use it.

    Attributes:
        version: It grows whenever the files have changed.
        change: The latest of those changes, in words.
    """

    def __init__(
        self, catalogue: Catalogue, follower: Follower | None = None, strictness: float = 1.0
    ) -> None:
        self.catalogue, self.review = catalogue, Review(catalogue, strictness)
        self.version, self.change = 0, ""
        self._follower, self._failure = follower, ""
        self._pending: list[Change] = []  # seen in the files, and not yet in the catalogue
        self._closing = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        catalogue.archive.fit()  # now, and not in the first request

    @property
    def notices(self) -> list[str]:
        of_files = self._follower.notices if self._follower and not self._follower.is_away else ()
        return list(dict.fromkeys([*self.catalogue.notices, *of_files]))

    @property
    def trouble(self) -> list[str]:
        """What the person must know before they go on."""
        away = self._follower.notices if self._follower and self._follower.is_away else ()
        return [*self.catalogue.trouble, *away, *filter(None, [self._failure])]

    def start_watching(self) -> None:
        self._watcher.start()

    def look_at_the_files(self) -> None:
        """Swap in the collection as it is now. If that fails, the next look tries again."""
        if not self._follower:
            return
        if change := self._follower.refresh():
            self._pending.append(change)
        if (snapshot := self._follower.snapshot) is self.catalogue.archive:
            self._pending.clear()
            return
        labels_before = self.catalogue.labels()
        self.catalogue.follow(snapshot)
        changes, self._pending = self._pending, []
        try:
            self.review.files_changed({id for one in changes for id in _ids_in(one)})
        finally:  # last, so that a page that asks again finds the new suggestions
            self.change = self._in_words(changes, labels_before)
            self.version += 1

    def close(self) -> None:
        self._closing.set()
        if self._watcher.is_alive():
            self._watcher.join()
        self.review.close()

    def _in_words(self, changes: list[Change], labels_before: dict[str, str | None]) -> str:
        """A new label counts only if it gave the melody another family: a decision may hold."""
        labels, sentences = self.catalogue.labels(), []
        for change in changes:
            ids = tuple(id for id in change.relabelled if labels.get(id) != labels_before.get(id))
            named = {*change.added, *change.changed, *change.removed, *change.moved.values(), *ids}
            if summary := replace(change, relabelled=ids).summary:
                sentences.append(f"{summary}: {some_of(sorted(named), 3)}")
        if sentences and self.catalogue.questions():
            sentences.append("Review has a question for you")
        return ". ".join(sentences)

    def _watch(self) -> None:
        while not self._closing.wait(_POLLING):
            try:
                self.look_at_the_files()
                self._failure = ""
            except Exception as error:  # whatever it is, the page must not go stale in silence
                self._failure = f"changes to the files cannot be taken in: {first_line(error)}"


def _ids_in(change: Change) -> set[str]:
    renamed = {id for pair in change.moved.items() if pair[0] != pair[1] for id in pair}
    return {*change.added, *change.changed, *change.removed, *renamed}
