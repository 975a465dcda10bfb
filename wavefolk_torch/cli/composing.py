"""Composing the configurations of a sweep's jobs without reading the config files for each.

Hydra composes each job from the files twice, once to check it and once to run it, which takes
longer than many of our jobs do. Most sweeps differ only in plain values such as ``k=3``. So the
files are composed once for all the other overrides, and each job gets a copy with its values set.

Our sweeper plugin, ``hydra_plugins/wavefolk_sweeper.py``, hands this loader to the launcher. A test
holds the outcome equal to Hydra's own.
"""

import pickle
from copy import copy
from functools import lru_cache
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf


class SweepLoader:
    """A ``ConfigLoader`` for one sweep. It passes all but ``load_sweep_config`` on to Hydra's."""

    def __init__(self, loader: ConfigLoader) -> None:
        self._loader = loader
        # By the overrides that are not plain. Unpickling is the fastest way to copy one.
        self._composed: dict[tuple[str, ...], bytes] = {}
        # Jobs that wait to be run. Hydra locks a job's configuration, so each serves only once.
        self._checked: dict[tuple[str, ...], DictConfig] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send another process only Hydra's loader. It needs none of the other jobs' configs."""
        return copy, (self._loader,)

    def check(self, master_config: DictConfig, sweep_overrides: list[str]) -> None:
        """Compose a job before the sweep starts, to find its mistakes, and keep it for its run."""
        config = self.load_sweep_config(master_config, sweep_overrides)
        self._checked[tuple(sweep_overrides)] = config

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        """Compose the configuration of the job that has these overrides."""
        if (job := tuple(sweep_overrides)) in self._checked:
            return self._checked.pop(job)
        overrides = [parse_override(word) for word in sweep_overrides]
        plain = _plain_overrides(overrides, master_config)
        others = tuple(item.input_line or "" for item in overrides if item not in plain)
        if others not in self._composed:
            common = self._loader.load_sweep_config(master_config, list(others))
            self._composed[others] = pickle.dumps(common)
        config: DictConfig = pickle.loads(self._composed[others])
        for override in plain:
            config[override.key_or_group] = override.value()
        _record_overrides(overrides, config)
        OmegaConf.copy_cache(from_config=master_config, to_config=config)  # keeps ${now:...} fixed
        return config


@lru_cache(maxsize=1024)
def parse_override(word: str) -> Override:
    """Parse a word once, since Hydra's parser is slow. The result is shared: leave it as it is."""
    return OverridesParser.create().parse_overrides([word])[0]


def _plain_overrides(overrides: list[Override], config: DictConfig) -> list[Override]:
    """Pick those that give a simple value to a key at the top, which no other override touches."""
    top = config.items_ex(resolve=False)
    simple_keys = {key for key, value in top if not OmegaConf.is_config(value)}
    touched = [override.key_or_group.split(".")[0] for override in overrides]
    return [
        override
        for override in overrides
        if override.get_key_element() in simple_keys  # so it has no +, ~ or @
        and isinstance(override.value(), int | float | str)
        and touched.count(override.key_or_group) == 1
    ]


def _record_overrides(overrides: list[Override], config: DictConfig) -> None:
    """Hydra keeps the overrides in the configuration, and may name the job's folder by them."""
    task = [override for override in overrides if not override.is_hydra_override()]
    config.hydra.overrides.task = [override.input_line for override in task]
    form = config.hydra.job.config.override_dirname
    named = [item.input_line for item in task if item.key_or_group not in form.exclude_keys]
    dirname = form.item_sep.join(sorted(filter(None, named)))
    config.hydra.job.override_dirname = dirname.replace("=", form.kv_sep)
