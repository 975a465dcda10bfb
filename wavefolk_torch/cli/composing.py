"""Composing the configurations of a sweep's jobs without reading the config files for each.

Hydra composes each job from the files twice, once to check it and once to run it, which takes
longer than many of our jobs do. Most sweeps differ only in plain values such as ``k=3``. So the
files are composed once for all the other overrides, and each job gets a copy with its values set.

This reaches into Hydra, whose version is pinned. A test holds the outcome equal to Hydra's own.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from unittest.mock import patch

from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

_compose = ConfigLoaderImpl.load_sweep_config


@contextmanager
def composing_once() -> Iterator[None]:
    composed: dict[tuple[str, ...], bytes] = {}  # pickled, which is the fastest way to copy one
    checked: dict[tuple[str, ...], DictConfig] = {}  # jobs that wait to be run

    def load(
        loader: ConfigLoaderImpl, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        if (job := tuple(sweep_overrides)) in checked:
            return checked.pop(job)
        overrides = list(map(parse_override, sweep_overrides))
        plain = [item for item in overrides if _is_plain(item, overrides, master_config)]
        others = tuple(item.input_line or "" for item in overrides if item not in plain)
        if others not in composed:
            composed[others] = pickle.dumps(_compose(loader, master_config, list(others)))
        config: DictConfig = pickle.loads(composed[others])
        loader._apply_overrides_to_config(plain, config)
        _record(overrides, config)
        OmegaConf.copy_cache(from_config=master_config, to_config=config)  # keeps ${now:...} fixed
        checked[job] = config
        return config

    with patch.object(ConfigLoaderImpl, "load_sweep_config", load):
        yield


@lru_cache(maxsize=1024)
def parse_override(word: str) -> Override:
    """Hydra's parser is slow, and a sweep's jobs share a few words. Leave the result as is."""
    return OverridesParser.create().parse_overrides([word])[0]


def _is_plain(override: Override, overrides: list[Override], config: DictConfig) -> bool:
    """Whether it gives a simple value to a key at the top, which no other override touches."""
    key = override.key_or_group
    return (
        override.get_key_element() == key  # no +, ~ or @
        and key in config.keys()  # noqa: SIM118 (`in config` would resolve the value)
        and not OmegaConf.is_config(config._get_node(key))
        and isinstance(override.value(), int | float | str)
        and sum(other.key_or_group.split(".")[0] == key for other in overrides) == 1
    )


def _record(overrides: list[Override], config: DictConfig) -> None:
    """Hydra keeps the overrides in the configuration, and may name the job's folder by them."""
    task = [override for override in overrides if not override.is_hydra_override()]
    config.hydra.overrides.task = [override.input_line for override in task]
    form = config.hydra.job.config.override_dirname
    config.hydra.job.override_dirname = get_overrides_dirname(
        task, form.exclude_keys, form.item_sep, form.kv_sep
    )
