"""Two ways in which a model may know the answers of its test, so that its figures run high.

It may have been trained on some of the test's melodies or families. ``check_overlap`` counts them.

Or a user's model may learn from the labels that it is then tested on, which ``LeakCheck`` finds
out. ``fit`` is given the test melodies with their families, since a model that votes needs them.
Most models never look, and that is seen at no cost. One that does look is fitted again under false
labels. An honest model's similarities stay as they were.
"""

import random
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy, deepcopy
from functools import cache
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from numpy.typing import NDArray

from wavefolk_torch.errors import WavefolkWarning, some_of
from wavefolk_torch.evaluation.metrics import Floats
from wavefolk_torch.evaluation.protocols import QuerySplit, as_query, score_held_out
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import HoldsOut, Model, score_in_batches

_PROBES = 64  # melodies whose scores are compared
_RELABELLED = 2  # queries that are given a false label, one at a time
_ROUNDING = 1e-5  # of the scores' spread
_NOISE_MARGIN = 1.25  # by which false labels must move the scores more than a second fit does


# Overlap with the training data


class TrainingOverlapWarning(WavefolkWarning):
    """A model is evaluated on melodies or families that it was trained on."""


@runtime_checkable
class _NamesTrainingData(Protocol):
    def training_data(self) -> tuple[Sequence[str], Sequence[str]]:
        """Return the fingerprints of the melodies that training saw, and their families."""


def check_overlap(model: Model, corpus: Corpus, trained_on: Corpus | None) -> dict[str, Any]:
    """Warn of overlap, and return it as metrics. Melodies match by notes, families by name."""
    if trained_on is not None:
        fingerprints = {melody.fingerprint for melody in trained_on.labelled()}
        known_families = set(trained_on.families)
    elif isinstance(model, _NamesTrainingData):
        fingerprints, known_families = map(set, model.training_data())
    elif hasattr(model, "seen_in_training"):  # it can count them, but not name them
        n_melodies, n_families = model.seen_in_training(corpus)
        return _warn_and_count(corpus, n_melodies, n_families, {})
    else:
        return {}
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


class LabelLeakWarning(WavefolkWarning):
    """A model's scores depend on the labels that it is tested on."""


class LeakCheck:
    """A check of whether a model learns from the labels of its references.

    Make it before the model is fitted, fit the model to ``references``, and then call ``finish``.
    """

    def __init__(self, model: Model, split: QuerySplit, device: torch.device) -> None:
        self._unfitted, self._random_state = _independent(model), _random_state()
        self._split, self._device = split, device
        self._reads: list[bool] = []
        self.references = _watched_corpus(split.corpus, self._reads)

    def finish(self, fitted: Model) -> bool:
        """Warn if the model leaks, and say whether it does. It must have given its scores."""
        if not self._reads:
            return False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the model has given its own already
            is_leak = self._depends_on_labels(fitted)
        if is_leak:
            warnings.warn(
                f"model {type(fitted).__name__} learns from the labels that it is tested on, so "
                "its figures are too high: its scores change with the families that fit() is "
                "given. Train on other families with train_on=FILE or folds=5, either as "
                "model=embedding or by moving the learning into a method train_on(corpus, device)",
                LabelLeakWarning,
                stacklevel=3,
            )
        return is_leak

    def _depends_on_labels(self, fitted: Model) -> bool:
        """Fit the model again under false labels, and tell whether its scores move."""
        labels = self._split.corpus.labels
        queries = np.flatnonzero(self._split.is_query)
        probes = queries[:_PROBES]
        with _from_random_state(self._random_state):
            similarity, votes = self._scores(fitted, self._split.corpus, probes)

        @cache
        def noise() -> float:
            """Measure how far the scores move with no change at all, as an unseeded model's do."""
            return _distance(similarity, self._refitted(labels, probes)[0])

        if isinstance(fitted, HoldsOut) and noise() <= _ROUNDING:
            # It may use the labels of the others, as a vote does, but not the query's own.
            for row in np.linspace(0, len(probes) - 1, _RELABELLED).astype(int).tolist():
                other_similarity, other_votes = self._refitted(
                    self._relabel(int(probes[row])), probes
                )
                moved = _distance(similarity[row], other_similarity[row])
                if max(moved, _distance(votes[row], other_votes[row])) > _ROUNDING:
                    return True
            return False
        shuffled = np.random.default_rng(0).permutation(labels)
        moved = _distance(similarity, self._refitted(shuffled, probes)[0])
        return moved > _ROUNDING and moved > _NOISE_MARGIN * noise()

    def _relabel(self, query: int) -> NDArray[np.int64]:
        """Return the labels with one query in the next family. Its own has other members."""
        labels = self._split.corpus.labels.copy()
        labels[query] = (labels[query] + 1) % len(self._split.corpus.families)
        return labels

    def _refitted(
        self, labels: NDArray[np.int64], probes: NDArray[np.intp]
    ) -> tuple[Floats, Floats]:
        """Fit a fresh copy of the model under these labels, and score the probes."""
        true = self._split.corpus
        pairs = zip(true, labels.tolist(), strict=True)
        corpus = Corpus((m.replace(family=true.families[label]) for m, label in pairs), true.name)
        model = _independent(self._unfitted)
        with _from_random_state(self._random_state):
            model.fit(corpus, self._device)
        with _from_random_state(self._random_state):
            return self._scores(model, corpus, probes)

    def _scores(
        self, model: Model, corpus: Corpus, probes: NDArray[np.intp]
    ) -> tuple[Floats, Floats]:
        """Return the probes' similarities, with NaN for their own groups, and any votes."""
        groups = self._split.groups
        if isinstance(model, HoldsOut):
            batches = []
            for span, scores in score_held_out(model, corpus, groups):
                batches.append(scores)
                if span.stop > probes[-1]:
                    break
            rows = probes
        else:
            queries = [as_query(corpus[i]) for i in probes.tolist()]
            batches, rows = list(score_in_batches(model, queries, corpus)), np.arange(len(probes))
        similarity = np.concatenate([batch.similarity.numpy() for batch in batches])[rows]
        similarity[groups[probes, None] == groups] = np.nan
        votes = [np.zeros((len(b), 1)) if b.votes is None else b.votes.numpy() for b in batches]
        return similarity, np.concatenate(votes)[rows]


def _distance(first: Floats, second: Floats) -> float:
    """Give the root mean square difference of two sets of scores, each in units of its spread."""
    is_scored = (np.abs(first) < 1e30) & (np.abs(second) < 1e30)  # neither NaN nor "ruled out"
    ruled_out = float(np.mean((first < -1e30) != (second < -1e30)))
    if not is_scored.any():
        return ruled_out
    a, b = ((x - x.mean()) / (x.std() or 1) for x in (first[is_scored], second[is_scored]))
    return float(np.sqrt(np.mean((a - b) ** 2))) + ruled_out


def _independent(model: Model) -> Model:
    """Make a copy that shares nothing, since ``fit`` may train a network of ``__init__``."""
    try:
        return deepcopy(model)
    except Exception:  # it holds a lock, a file or the like
        return copy(model)


def _random_state() -> tuple[Any, Any, torch.Tensor]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


@contextmanager
def _from_random_state(state: tuple[Any, Any, torch.Tensor]) -> Iterator[None]:
    """Run a block from these states of the random generators, and put theirs back after it."""

    def restore(python: Any, numpy: Any, tensors: torch.Tensor) -> None:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(tensors)

    before = _random_state()
    restore(*state)
    try:
        yield
    finally:
        restore(*before)


def _watched_corpus(corpus: Corpus, reads: list[bool]) -> Corpus:
    """Copy the corpus so that reading its labels, or a melody's family, is noted in ``reads``."""
    melodies = [_watched(melody, "family", reads) for melody in corpus]
    twin = _watched(corpus, "labels", reads)
    vars(twin)["_melodies"] = tuple(melodies)
    return twin


def _watched(original: Any, attribute: str, reads: list[bool]) -> Any:
    """Copy an object so that reading this attribute is noted in ``reads``."""
    kind: type = type(original)
    twin: Any = object.__new__(_watching(kind, attribute))
    vars(twin).update(vars(original), _reads=reads)
    return twin


@cache
def _watching(kind: type, attribute: str) -> type:
    """Make a subclass in which the attribute is a property that notes each read."""

    def read(self: Any) -> Any:
        vars(self).get("_reads", [])[:] = [True]
        return vars(self)[attribute]

    def write(self: Any, value: object) -> None:
        vars(self)[attribute] = value

    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        read(self)  # a copy is a plain one, and may be read where we cannot see
        state = {name: value for name, value in vars(self).items() if name != "_reads"}
        return object.__new__, (kind,), state

    members = {attribute: property(read, write), "__reduce_ex__": reduce}
    return type(kind.__name__, (kind,), members)
