"""One Hydra job's settings, checked, and turned into a device, a collection and a model."""

import os
import platform
import random
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from hydra.conf import HydraConf
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from wavefolk_torch import __version__
from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.archive.opening import CORPUS_NAMES, CorpusName, is_corpus_name
from wavefolk_torch.cli.composing import parse_override
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.cli.gpus import VISIBLE, chooses_its_gpus, require_gpus_to_spread
from wavefolk_torch.errors import (
    DataError,
    SettingError,
    WavefolkWarning,
    check_choice,
    check_flag,
    check_integer,
)
from wavefolk_torch.evaluation.run import check_keep_similarity
from wavefolk_torch.io.corpus import ReadingOptions
from wavefolk_torch.io.labels.releases import release_table
from wavefolk_torch.io.sources import as_paths, printable
from wavefolk_torch.matching.embedding.model import targets_in
from wavefolk_torch.matching.trainable import TrainableModel
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.report.draft import Draft
from wavefolk_torch.report.jobs import METRICS_FILE, SETTING_COLUMNS
from wavefolk_torch.training.checkpoint import Checkpoint, load_checkpoint
from wavefolk_torch.training.provenance import our_commit, own_commit, source_hashes
from wavefolk_torch.training.registry import (
    BUILT_IN,
    build_model,
    built_in_target,
    default_settings,
    model_name,
    recipe_of,
    settings_not_taken,
)

if TYPE_CHECKING:
    from wavefolk_torch.catalogue.catalogue import Catalogue

SEARCH_KEYS = ("shortlist", "expansion")  # they change how a model searches, not what it learns

_MODEL_KEYS = (*SETTING_COLUMNS, "rate", "vote", "padding", "song_scale")
_INPUT_KEYS = ("weights", "init_from", "train_on", "train_labels")
_CATALOGUE_KEYS = ("catalogue", "decisions")
_FLAGS = ("report", "spread_gpus", "export_embeddings", "leak_check", "resume", "overwrite")
_READING_OPTIONS = [field.name for field in fields(ReadingOptions)]

_Source = CorpusName | tuple[Path, ...]


class Outcome(NamedTuple):
    """What a job hands back when it has written its draft."""

    objective: float | None  # for sweepers that optimise
    announce: Callable[[], None]  # prints its result, once that is in place


class Settings:
    """A job's configuration, checked. Index it by key.

    Attributes:
        draft: Where the job writes. Its ``folder`` is the job's own.
        checkpoint: The one that the model came from, if it did.
        progress_files: Those of its trainings, which are deleted when it has succeeded.
        number: The job's place in its sweep, or ``None`` if it runs alone.
        device: Where the model computes. For ``auto``, ``choose_device`` may yet make it a GPU.
        overrides: What the command line set, as text.
        notices: The warnings so far, for ``metrics.json``.
    """

    def __init__(self, config: DictConfig, runtime: HydraConf, draft: Draft) -> None:
        self._values = cast(
            dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )
        self.draft = draft
        self.checkpoint: Checkpoint | None = None
        self._our_commit = our_commit()
        self.progress_files: list[Path] = []
        self._code: dict[str, Any] = {"source_hashes": {}, "own_commit": None}
        self.number: int | None = runtime.job.num if runtime.mode == RunMode.MULTIRUN else None
        self.overrides = {
            item.key_or_group: _value_as_text(item)
            for item in map(parse_override, runtime.overrides.task)
        }
        self.notices: list[str] = []
        if self.number is not None:
            self._drop_settings_of_other_models(runtime)
        check_keep_similarity("export_similarity", self._values.get("export_similarity", False))
        for name in _FLAGS:
            check_flag(name, self._values.get(name, False))
        check_integer("seed", self["seed"], 0, 2**32 - 1)
        for seed_with in (random.seed, np.random.seed, torch.manual_seed):  # for a user's own model
            seed_with(self["seed"])
        if self["spread_gpus"] and not chooses_its_gpus(runtime):
            self.warn(
                "spread_gpus has no effect: it needs a sweep with hydra/launcher=processes or "
                f"submitit_local, that sets no {VISIBLE} for its jobs"
            )
            self._values["spread_gpus"] = False
        self._take(self._first_device())

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def path(self, key: str) -> Path | None:
        """Read a setting that names one file or folder."""
        if isinstance(value := self[key], list | dict) or value == "":
            raise SettingError(f"{key}={value}: expected one path")
        return None if value is None else Path(str(value)).expanduser()

    def inputs(self) -> list[Path]:
        """List the files and folders that the job reads, apart from a ``checkpoint``."""
        data = self["data"] if isinstance(self["data"], dict) else {}
        given = [data.get(key) for key in ("path", "labels", "decisions")]
        given += [self._values.get(key) for key in _INPUT_KEYS]
        lists = (value if isinstance(value, list) else [value] for value in given)
        return as_paths(str(path) for paths in lists for path in paths if path is not None)

    def trusted(self) -> tuple[str, ...]:
        """List the classes of the user's own that a checkpoint may import."""
        names = self["trust"] if isinstance(self["trust"], list) else [self["trust"]]
        return tuple(str(name) for name in names if name is not None)

    def choose_device(self, notes: float) -> None:
        """Let ``auto`` take a GPU for a step of this size. The rest of the job then stays there."""
        if self.device.type == "cpu":
            self._take(resolve_device(self["device"], notes))

    def _take(self, device: torch.device) -> None:
        self.device = device
        if device.type != "cpu":
            job = "the job" if self.number is None else f"job {self.number}"
            say(f"{job} runs on the GPU ({device})")

    def _first_device(self) -> torch.device:
        if not self["spread_gpus"]:
            return resolve_device(self["device"])
        require_gpus_to_spread()
        if self["device"] not in ("auto", "cuda"):
            raise SettingError(f"spread_gpus=true needs device=auto or cuda, not {self['device']}")
        return resolve_device("cuda")  # ``take_gpus`` has hidden the others from a worker

    # Warnings

    def warn(self, *notices: str) -> None:
        """Print the notices, and keep them for ``metrics.json``."""
        warn(notices, METRICS_FILE)
        self.notices += notices

    def warn_of_no_effect(self, key: str, model: Model) -> None:
        """Warn that the model ignores a setting, unless a sweep runs it beside other models."""
        if self.number is None or type(model) not in BUILT_IN.values():
            self.warn(f"{key} has no effect on model={model_name(model)}")

    @contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Turn the Python warnings of a block into notices of the job."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", WavefolkWarning)
            yield
        self.warn(*dict.fromkeys(str(warning.message) for warning in caught))

    # The collection

    def collection(self, for_saving: bool = False) -> Archive:
        """Open what ``data`` names, with the families of its catalogue if that is asked for.

        ``for_saving`` has the catalogue note that its labels are handed out, and may come back.
        """
        source, options = _source_and_options(self["data"])
        is_asked, file = (self["data"].get(key) for key in _CATALOGUE_KEYS)
        check_flag("data.catalogue", is_asked or False)
        archive = open_collection(source, options, self.trusted())
        if is_asked or file:
            catalogue = _catalogue_of(archive, source, Path(str(file)) if file else None)
            decided = catalogue.export() if for_saving else catalogue.corpus()
            archive = archive.with_melodies(decided)
        self.warn(*_notices_of(archive.collection))
        return archive

    def training_corpus(self, model: Model) -> Corpus:
        """Open what ``train_on`` names. Its files are read with the options that ``data`` has."""
        given, labels = self["train_on"], self["train_labels"]
        if isinstance(given, dict) or given in ("", []):
            raise SettingError(
                f"train_on={given}: expected a path, or one of {', '.join(CORPUS_NAMES)}"
            )
        place = "name" if is_corpus_name(given) else "path"
        source, options = _source_and_options({place: given, "labels": labels})
        if place == "path":
            _, of_data = _source_and_options(self["data"])
            # Which melodies are left out of the test data has no bearing on the training data.
            options = replace(
                of_data, labels=options.labels, exclude_ann=None, keep_unlabelled=False
            )
        corpus = open_collection(source, options, self.trusted()).collection
        self.warn(*(f"train_on: {notice}" for notice in _notices_of(corpus)))
        if not corpus.families and isinstance(model, TrainableModel) and model.needs_labels:
            raise DataError(
                f"train_on={given}: no melody has a family, and model={model_name(model)} needs "
                "them; give a label table (train_labels=) or put each family in its own subfolder"
            )
        return corpus

    # The model

    def model(self, checkpoint_key: str, expands: bool = False) -> Model:
        """Load the model of the checkpoint that ``checkpoint_key`` names, or build ``model=``.

        ``expands`` says that the caller applies ``expansion`` to a model that lacks its own.
        """
        with self.noting_warnings():
            model = self._stored_or_new_model(checkpoint_key)
        self._note_code(model)
        for key in (key for key in SEARCH_KEYS if self[key] is not None):
            if hasattr(model, "searching"):
                model = model.searching(**{key: self[key]})
            elif not (expands and key == "expansion"):
                self.warn(f"{key} has no effect on model={model_name(model)}")
        return model

    def model_overrides(self) -> list[str]:
        """List the overrides that choose or change the model."""
        keys = ("model", "experiment", *_MODEL_KEYS)
        return [key for key in self.overrides if key.split(".")[0] in keys]

    def settings_of(self, model: Model) -> dict[str, Any]:
        """Return all of a model's settings, or if it does not keep them, those it was given."""
        try:
            return recipe_of(model)
        except SettingError:
            return self["model"]

    def _stored_or_new_model(self, checkpoint_key: str) -> Model:
        if path := self.path(checkpoint_key):
            if given := self.model_overrides():
                raise SettingError(f"{given[0]} cannot be set: the model comes from {path}")
            self.checkpoint = load_checkpoint(path, self.trusted())
            return self.checkpoint.model
        if not isinstance(recipe := self["model"], dict) or "_target_" not in recipe:
            raise SettingError(f"model={recipe}: it needs a _target_")
        model = build_model(recipe)
        for key in _MODEL_KEYS:
            if key in self.overrides and key not in recipe:
                self.warn(f"{key} has no effect on model={model_name(model)}")
        return model

    def _note_code(self, model: Model) -> None:
        """Identify the user's code before the work, during which they may well edit it."""
        named = [*targets_in(self["model"]), *targets_in(self.settings_of(model))]
        targets = [target for target in named if target not in getattr(model, "untrusted", ())]
        self._code = {"source_hashes": source_hashes(targets), "own_commit": own_commit(targets)}
        if self.checkpoint and self.checkpoint.code_has_changed:
            self._code["has_changed"] = True

    def _drop_settings_of_other_models(self, runtime: HydraConf) -> None:
        """In a sweep over models, keep those ``model.KEY=`` that are meant for this job's model.

        ``model.epochs=3`` is for the models that have epochs. ``model._target_`` is for ``custom``
        alone, and so is any key that no built-in model takes.
        """
        # launch.py marks them with ++.
        marked = (re.match(r"\+\+model\.(\w+)", word) for word in runtime.overrides.task)
        forced = {match[1] for match in marked if match}
        if not forced or not isinstance(recipe := self["model"], dict):
            return
        own_target = built_in_target(runtime.runtime.choices.get("model"))
        if own_target and "_target_" in forced:
            recipe["_target_"] = own_target
            del self.overrides["model._target_"]
            dropped = forced.intersection(settings_not_taken(recipe))
        else:  # a key that no model takes is a slip, and stays so that the job names it
            dropped = forced.intersection(settings_not_taken(recipe), default_settings())
        for name in dropped:
            del recipe[name]
            self.overrides = {
                key: value
                for key, value in self.overrides.items()
                if key.split(".")[:2] != ["model", name]
            }

    # The record of the job

    def record(self, corpus: Corpus, name: str, settings: dict[str, Any]) -> dict[str, Any]:
        """Gather what ``metrics.json`` needs to tell this job from others, and to repeat it."""
        return {
            "model": name,
            "settings": {key: value for key, value in settings.items() if key != "_target_"},
            "overrides": self.overrides,
            "seed": self["seed"],
            "corpus": {
                "name": corpus.name,
                "fingerprint": corpus.fingerprint,
                "data": self._recorded_data(),
            },
            "skipped": corpus.skipped,
            "notices": self.notices,
            "device": str(self.device),
            **({"visible_gpus": os.environ.get(VISIBLE)} if self.device.type == "cuda" else {}),
            "code": {"wavefolk_commit": self._our_commit, **self._code},
            "versions": {
                "wavefolk": __version__,
                "torch": str(torch.__version__),
                "numpy": np.__version__,
                "python": platform.python_version(),
            },
        }

    def _recorded_data(self) -> dict[str, Any]:
        """Return the keys of ``data``, with those of the catalogue only if one was used."""
        data = {key: value for key, value in self["data"].items() if key not in _CATALOGUE_KEYS}
        if data.get("path") is not None:
            data["name"] = None  # the path took the place of the named corpus
        catalogue = {key: self["data"].get(key) for key in _CATALOGUE_KEYS}
        return data | catalogue if any(catalogue.values()) else data

    def publish(self) -> None:
        """Put the job's results in their place, and say where an earlier job's have gone."""
        for file in self.progress_files:  # only now, so that an interrupted job repeats no fold
            file.unlink(missing_ok=True)
            if file.parent.parent == self.draft.folder:
                with suppress(OSError):  # a fold's folder, unless it has more in it
                    file.parent.rmdir()
        checkpoint = [path] if (path := self.path("checkpoint")) else []
        if aside := self.draft.publish([*self.inputs(), *checkpoint]):
            say(f"moved the earlier job to {aside}")


@lru_cache(maxsize=4)
def open_collection(source: _Source, options: ReadingOptions, trust: tuple[str, ...]) -> Archive:
    """Open a collection once for all jobs of a process."""
    archive = Archive.open(source, device="cpu", trust=trust, **options.given())
    if not isinstance(source, str) and len(source) == 1:
        folder = Path(os.path.abspath(source[0].expanduser()))
        if folder.is_dir() and release_table(folder.parent):  # "mid" or "krn" names no corpus
            archive.collection.name = printable(f"{folder.parent.name}/{folder.name}")
    return archive


def _source_and_options(data: Any) -> tuple[_Source, ReadingOptions]:
    """Check the keys of ``data``, and return the name or the paths, and how to read them."""
    if not isinstance(data, dict):
        raise SettingError(f"data={data}: expected one of {', '.join(CORPUS_NAMES)}")
    for key, value in data.items():
        if key not in ("name", "path", *_CATALOGUE_KEYS, *_READING_OPTIONS):
            raise SettingError(f"data.{key}: there is no such setting")
        if isinstance(value, dict) or (isinstance(value, list) and key != "path") or value == "":
            raise SettingError(f"data.{key}={value}: expected one value")
    given = {key: data[key] for key in _READING_OPTIONS if data.get(key) is not None}
    for key in given.keys() & {"labels", "group", "encoding", "family"}:
        given[key] = str(given[key])  # Hydra reads a file or a column called 2024 as a number
    if (path := data.get("path")) is not None:
        paths = path if isinstance(path, list) else [path]
        return tuple(Path(str(one)) for one in paths), ReadingOptions(**given)
    check_choice("data", data.get("name"), CORPUS_NAMES)
    return CorpusName(data["name"]), ReadingOptions(**given)


def _catalogue_of(archive: Archive, source: _Source, file: Path | None) -> "Catalogue":
    """Open the catalogue in ``file``, or else the collection's own."""
    from wavefolk_torch.cli.inputs import open_catalogue

    places = [source] if isinstance(source, str) else [str(path) for path in source]
    if len(places) > 1 and not file:
        raise SettingError("data.catalogue: with several paths, name it with --decisions")
    return open_catalogue(places[0], archive.collection, file)


def _notices_of(corpus: Corpus) -> list[str]:
    return [*(f"skipped {problem}" for problem in corpus.skipped), *corpus.notices]


def _value_as_text(override: Override) -> str:
    if override.is_delete():
        return ""
    value = override.value()  # text comes without the quotes that the command line needed
    return value if isinstance(value, str) else override.get_value_string()
