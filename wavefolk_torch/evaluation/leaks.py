"""Two ways in which a model may know the answers of its test, so that its figures run high.

It may have been trained on some of the test's melodies or families. ``check_overlap`` counts them.

Or it may learn from the labels that it is then tested on. ``fit_for_test`` rules that out, by
giving a user's model the test melodies without their families. Only a model that votes gets them,
and it is refused if a query's own label sways the scores of that query.
"""

import random
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.errors import SettingError, WavefolkWarning, first_line, some_of
from wavefolk_torch.evaluation.metrics import Floats
from wavefolk_torch.evaluation.protocols import QuerySplit, as_query, score_held_out
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import HoldsOut, Model, Scores

_PROBES = (0, 63)  # the places of the queries that are given a false label, one at a time
_ROUNDING = 1e-5  # of the largest score
_REMEDY = (
    "Learn in a method train_on(corpus, device), or as model=embedding, and give train_on=FILE or "
    "folds=5"
)


# Overlap with the training data


class TrainingOverlapWarning(WavefolkWarning):
    """A model is evaluated on melodies or families that it was trained on."""


@runtime_checkable
class _NamesTrainingData(Protocol):
    def training_data(self) -> tuple[Sequence[str], Sequence[str]]:
        """Return the fingerprints of the melodies that training saw, and their families."""


def check_overlap(model: Model, corpus: Corpus, trained_on: Corpus | None) -> dict[str, Any]:
    """Warn of overlap, and return it as metrics. Melodies match by notes, families by name."""
    fingerprints, known_families = set[str](), set[str]()
    if isinstance(model, _NamesTrainingData):
        fingerprints, known_families = map(set, model.training_data())
    elif trained_on is None:
        if not hasattr(model, "seen_in_training"):
            return {}
        n_melodies, n_families = model.seen_in_training(corpus)  # it cannot name them
        return _warn_and_count(corpus, n_melodies, n_families, {})
    if trained_on is not None:
        # Our models have named what they saw. A user's gets the unlabelled only if it asks.
        saw_unlabelled = not is_ours(model) and not getattr(model, "needs_labels", True)
        fingerprints |= {m.fingerprint for m in trained_on if m.family or saw_unlabelled}
        known_families |= set(trained_on.families)
    melodies = [melody.id for melody in corpus if melody.fingerprint in fingerprints]
    families = [family for family in corpus.families if family in known_families]
    names = {"melodies": melodies, "families": families}
    return _warn_and_count(corpus, len(melodies), len(families), names)


def _warn_and_count(
    corpus: Corpus, melodies: int, families: int, names: dict[str, list[str]]
) -> dict[str, Any]:
    if melodies or families:
        named = "".join(f"; {kind}: {some_of(found)}" for kind, found in names.items() if found)
        warnings.warn(
            f"{melodies:,} of {len(corpus):,} melodies and {families:,} of "
            f"{len(corpus.families):,} families were in the training data, so figures run high"
            + named,
            TrainingOverlapWarning,
            stacklevel=4,
        )
    counts = {"n_melodies_in_training": melodies, "n_families_in_training": families}
    return counts | {f"{kind}_in_training": found for kind, found in names.items()}


# Learning from the test labels


def is_ours(model: Model) -> bool:
    """Tell a built-in model, which learns nothing in ``fit``, from one of the user's."""
    return type(model).__module__.startswith("wavefolk_torch.")


def fit_for_test(
    model: Model, split: QuerySplit, device: torch.device, leak_check: bool = True
) -> tuple[Model, dict[str, Any]]:
    """Fit a copy of the model so that it cannot learn its answers.

    Returns:
        The copy, and metrics: ``leak_check`` is false if it got the labels without a check.

    Raises:
        SettingError: If it needs the labels and does not vote, or if a query's own label sways it.
    """
    fitted = copy(model)
    if is_ours(model):
        fitted.fit(split.corpus, device)
        return fitted, {}
    trials = _Trials(model, split, device)
    if isinstance(model, HoldsOut) and trials.votes():
        fitted.fit(split.corpus, device)
        if leak_check:
            trials.check_own_label(fitted)
        return fitted, {"leak_check": leak_check}
    try:
        fitted.fit(Corpus(map(as_query, split.corpus), split.corpus.name), device)
    except Exception as error:
        if not trials.fits_with_labels():
            raise  # it has some other fault
        raise SettingError(
            f"model {type(model).__name__} fails in fit ({first_line(error)}), which gets the test "
            f"melodies without their families. {_REMEDY}. A model that votes gets the families "
            "if it has a score_held_out method"
        ) from error
    return fitted, {}


class _Trials:
    """Fits of throwaway copies of a model under other labels, all from the same random state."""

    def __init__(self, model: Model, split: QuerySplit, device: torch.device) -> None:
        self._unfitted = _independent(model) if isinstance(model, HoldsOut) else model
        self._split, self._device = split, device
        self._random_state = _RandomState.now(device)
        self._shuffled = np.random.default_rng(0).permutation(split.corpus.labels)

    def votes(self) -> bool:
        """Tell whether the model votes, without showing it the true labels."""
        scores, _ = self._batch_with(self._fitted(self._shuffled), 0)
        return scores.votes is not None

    def fits_with_labels(self) -> bool:
        """Tell whether ``fit`` succeeds if the melodies have families, though false ones."""
        with suppress(Exception):
            self._fitted(self._shuffled)
            return True
        return False

    def check_own_label(self, fitted: Model) -> None:
        """Raise if a query's scores move when it is put into another family."""
        queries, name = np.flatnonzero(self._split.is_query), type(fitted).__name__
        for query in np.unique(queries.take(_PROBES, mode="clip")).tolist():
            true = self._scores_of(fitted, query)
            if _agree(true, self._scores_of(self._fitted(self._relabelled(query)), query)):
                continue
            if not _agree(true, self._scores_of(self._fitted(self._split.corpus.labels), query)):
                raise SettingError(
                    f"model {name} votes, and gives other scores each time it is fitted, so it "
                    "cannot be checked for learning from the test labels. Take its random numbers "
                    "from torch, numpy.random or random, which seed= decides"
                )
            raise SettingError(
                f"model {name} uses the labels that it is tested on: the scores of "
                f"{self._split.corpus[query].id} change with its own family. score_held_out must "
                f"leave out the query's whole group, and fit may not learn from labels. {_REMEDY}"
            )

    def _relabelled(self, query: int) -> NDArray[np.int64]:
        """Move a query to the next family, with its relatives in its group. Others stay behind."""
        labels, groups = self._split.corpus.labels, self._split.groups
        is_moved = (groups == groups[query]) & (labels == labels[query])
        return np.where(is_moved, (labels + 1) % len(self._split.corpus.families), labels)

    def _fitted(self, labels: NDArray[np.int64]) -> Model:
        true, model = self._split.corpus, _independent(self._unfitted)
        pairs = zip(true, labels.tolist(), strict=True)
        corpus = Corpus((m.replace(family=true.families[label]) for m, label in pairs), true.name)
        with self._random_state.replayed():
            model.fit(corpus, self._device)
        return model

    def _batch_with(self, model: Model, melody: int) -> tuple[Scores, int]:
        """Score the references as far as this one, and return its batch and its row in that."""
        with self._random_state.replayed():
            for batch, scores in score_held_out(model, self._split.corpus, self._split.groups):
                if melody < batch.stop:
                    return scores, melody - batch.start
        raise SettingError(f"model {type(model).__name__}: score_held_out left references out")

    def _scores_of(self, model: Model, query: int) -> list[Floats]:
        scores, row = self._batch_with(model, query)
        fields = scores.similarity, scores.votes, scores.closest
        return [values[row].numpy() for values in fields if values is not None]


def _agree(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    """Tell whether two lists of scores are the same but for rounding."""

    def are_close(ours: Floats, theirs: Floats) -> bool:
        largest = np.abs(ours[np.abs(ours) < 1e30]).max(initial=0)  # the rest mean "ruled out"
        return np.allclose(ours, theirs, rtol=0, atol=_ROUNDING * largest)

    return len(first) == len(second) and all(map(are_close, first, second))


def _independent(model: Model) -> Model:
    """Make a copy that shares nothing, since ``fit`` may train a network of ``__init__``."""
    try:
        return deepcopy(model)
    except Exception:  # it holds a lock, a file or the like
        return copy(model)


class _RandomState(NamedTuple):
    """The states of all random generators that a model on this device may draw from."""

    device: torch.device
    python: Any
    numpy: Any
    cpu: torch.Tensor
    gpu: torch.Tensor | None

    @classmethod
    def now(cls, device: torch.device) -> "_RandomState":
        is_gpu = device.type in ("cuda", "mps")
        gpu = torch.get_device_module(device).get_rng_state(device) if is_gpu else None
        return cls(device, random.getstate(), np.random.get_state(), torch.get_rng_state(), gpu)

    @contextmanager
    def replayed(self) -> Iterator[None]:
        """Run a block from these states, and put the generators back as they were after it."""
        before = self.now(self.device)
        self._restore()
        try:
            yield
        finally:
            before._restore()

    def _restore(self) -> None:
        random.setstate(self.python)
        np.random.set_state(self.numpy)
        torch.set_rng_state(self.cpu)
        if self.gpu is not None:
            torch.get_device_module(self.device).set_rng_state(self.gpu, self.device)
