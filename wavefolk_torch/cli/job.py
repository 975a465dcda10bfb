"""One Hydra job's settings, turned into a corpus, a model and a device."""

import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from hydra.conf import HydraConf
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from wavefolk_torch import __version__
from wavefolk_torch.archive.opening import CORPUS_NAMES, is_corpus_name
from wavefolk_torch.cli.composing import parse_override
from wavefolk_torch.cli.console import warn
from wavefolk_torch.cli.corpora import data_source, open_data
from wavefolk_torch.errors import (
    DataError,
    SettingError,
    WavefolkWarning,
    check_flag,
    check_integer,
)
from wavefolk_torch.evaluation.run import check_keep_similarity
from wavefolk_torch.melody import Corpus
from wavefolk_torch.model import Model
from wavefolk_torch.ops.devices import resolve_device
from wavefolk_torch.report.jobs import METRICS_FILE, SETTING_COLUMNS
from wavefolk_torch.training.checkpoint import load_checkpoint
from wavefolk_torch.training.registry import (
    BUILT_IN,
    build_model,
    model_name,
    recipe_of,
    settings_for_others,
)

_MODEL_KEYS = (*SETTING_COLUMNS, "rate", "vote", "padding", "song_scale")
_SEARCH_KEYS = ("shortlist", "expansion")
_CATALOGUE_KEYS = ("catalogue", "decisions")
_FLAGS = ("report", "spread_gpus", "export_embeddings", "leak_check", "resume")
_READING_KEYS = ("family", "group", "track", "channel", "skip_unreadable", "encoding")


class Settings:
    """A job's configuration, checked. Index it by key.

    Attributes:
        overrides: What the command line set, as text.
        notices: The warnings so far, for ``metrics.json``.
    """

    def __init__(self, config: DictConfig, runtime: HydraConf) -> None:
        self._values = cast(
            dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )
        self.folder = Path(runtime.runtime.output_dir)
        self.number: int | None = runtime.job.num if runtime.mode == RunMode.MULTIRUN else None
        self.overrides = {
            item.key_or_group: getattr(item.value(), "text", None) or _as_text(item)
            for item in map(parse_override, runtime.overrides.task)
        }
        self.notices: list[str] = []
        if self.number is not None:
            self._drop_settings_of_other_models(runtime)
        check_keep_similarity("export_similarity", self._values.get("export_similarity", False))
        for name in _FLAGS:
            check_flag(name, self._values.get(name, False))
        check_integer("seed", self["seed"], 0, 2**32 - 1)
        torch.manual_seed(self["seed"])  # for a user's own model
        self.device = self._choose_device()

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def path(self, key: str) -> Path | None:
        if isinstance(value := self[key], list | dict) or value == "":
            raise SettingError(f"{key}={value}: expected one path")
        return None if value is None else Path(str(value)).expanduser()

    def warn(self, *notices: str) -> None:
        warn(notices, METRICS_FILE)
        self.notices += notices

    def warn_of_no_effect(self, key: str, model: Model) -> None:
        """A sweep runs our untrained models beside others, which is no mistake."""
        if self.number is None or type(model) not in BUILT_IN.values():
            self.warn(f"{key} has no effect on model={model_name(model)}")

    @contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Python's warnings belong in the job's files too."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", WavefolkWarning)
            yield
        self.warn(*dict.fromkeys(str(warning.message) for warning in caught))

    def corpus(self) -> Corpus:
        data = self["data"]
        is_asked, file = (
            data.pop(key, None) if isinstance(data, dict) else None for key in _CATALOGUE_KEYS
        )
        check_flag("data.catalogue", is_asked or False)
        source, options = data_source(data)
        corpus = open_data(source, options).collection
        if is_asked or file:
            from wavefolk_torch.cli.archives import open_catalogue

            if (
                len(places := [source] if isinstance(source, str) else list(map(str, source))) > 1
                and not file
            ):
                raise SettingError("data.catalogue: with several paths, name it with --decisions")
            named = Path(str(file)) if file else None
            corpus = open_catalogue(places[0], corpus, named, must_exist=True).export()
            data |= {"catalogue": is_asked, "decisions": file}
        self.warn(*(f"skipped {problem}" for problem in corpus.skipped), *corpus.notices)
        return corpus

    def training_corpus(self) -> Corpus:
        """What ``train_on`` names. Its files are read with the options that ``data`` has."""
        given, labels = self["train_on"], self["train_labels"]
        if isinstance(given, dict) or given in ("", []):
            raise SettingError(
                f"train_on={given}: expected a path, or one of {', '.join(CORPUS_NAMES)}"
            )
        if is_corpus_name(given):
            data = {"name": given}
        else:
            data = {"path": given} | {key: self["data"].get(key) for key in _READING_KEYS}
        corpus = open_data(*data_source(data | {"labels": labels})).collection
        notices = [*(f"skipped {problem}" for problem in corpus.skipped), *corpus.notices]
        self.warn(*(f"train_on: {notice}" for notice in notices))
        if not corpus.families:
            raise DataError(
                f"train_on={given}: no melody has a family; "
                "give a label table (train_labels=) or put each family in its own subfolder"
            )
        return corpus

    def model(self, checkpoint_key: str, expands: bool = False) -> Model:
        """The model of the checkpoint that ``checkpoint_key`` names, or else of ``model=``.

        ``expands`` says that the caller applies ``expansion`` to a model that lacks its own.
        """
        model = self._stored_or_new_model(checkpoint_key)
        for key in (key for key in _SEARCH_KEYS if self[key] is not None):
            if hasattr(model, "searching"):
                model = model.searching(**{key: self[key]})
            elif not (expands and key == "expansion"):
                self.warn(f"{key} has no effect on model={model_name(model)}")
        return model

    def sets_model(self) -> list[str]:
        """The overrides that choose or change the model."""
        keys = ("model", "experiment", *_MODEL_KEYS)
        return [key for key in self.overrides if key.split(".")[0] in keys]

    def _drop_settings_of_other_models(self, runtime: HydraConf) -> None:
        """In a sweep over models, ``model.epochs=3`` is for those of them that have epochs."""
        if not isinstance(recipe := self["model"], dict):
            return
        for name in settings_for_others(recipe):
            forced = (f"++model.{name}=", f"++model.{name}.")  # see overrides.for_several_models
            if any(word.startswith(forced) for word in runtime.overrides.task):
                del recipe[name]
                self.overrides = {
                    key: value
                    for key, value in self.overrides.items()
                    if key.split(".")[:2] != ["model", name]
                }

    def _stored_or_new_model(self, checkpoint_key: str) -> Model:
        if path := self.path(checkpoint_key):
            if given := self.sets_model():
                raise SettingError(f"{given[0]} cannot be set: the model comes from {path}")
            trust = self["trust"] if isinstance(self["trust"], list) else [self["trust"]]
            return load_checkpoint(path, [str(name) for name in trust]).model
        if not isinstance(recipe := self["model"], dict) or "_target_" not in recipe:
            raise SettingError(f"model={recipe}: it needs a _target_")
        model = build_model(recipe)
        for key in _MODEL_KEYS:
            if key in self.overrides and key not in recipe:
                self.warn(f"{key} has no effect on model={model_name(model)}")
        return model

    def record(self, corpus: Corpus, name: str, settings: dict[str, Any]) -> dict[str, Any]:
        """What ``metrics.json`` keeps so that a job can be told from others, and repeated."""
        return {
            "model": name,
            "settings": {key: value for key, value in settings.items() if key != "_target_"},
            "overrides": self.overrides,
            "seed": self["seed"],
            "corpus": {
                "name": corpus.name,
                "fingerprint": corpus.fingerprint,
                "data": self["data"],
            },
            "skipped": corpus.skipped,
            "notices": self.notices,
            "device": str(self.device),
            "versions": {
                "wavefolk": __version__,
                "torch": str(torch.__version__),
                "numpy": np.__version__,
                "python": platform.python_version(),
            },
        }

    def settings_of(self, model: Model) -> dict[str, Any]:
        """All of a model's settings, or for one that does not keep them, those it was given."""
        try:
            return recipe_of(model)
        except SettingError:
            return self["model"]

    def _choose_device(self) -> torch.device:
        if not self["spread_gpus"]:
            return resolve_device(self["device"])
        if self["device"] not in ("auto", "cuda") or not torch.cuda.device_count():
            raise SettingError("spread_gpus=true needs CUDA devices, and device=auto or cuda")
        return resolve_device(f"cuda:{(self.number or 0) % torch.cuda.device_count()}")


def _as_text(override: Any) -> str:
    return "" if override.is_delete() else override.get_value_string()
