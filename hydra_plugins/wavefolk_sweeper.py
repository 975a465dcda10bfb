"""The sweeper of ``wavefolk evaluate -m`` and ``wavefolk train -m``.

Hydra takes plugins only from the namespace package ``hydra_plugins``, which therefore has no
``__init__.py``. Every Hydra program imports all that is in there, so this file imports little.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.types import HydraContext
from omegaconf import DictConfig


class WavefolkSweeper(BasicSweeper):
    """Hydra's default sweeper, with a loader that does not read the config files for each job."""

    def setup(self, *, hydra_context: HydraContext, **arguments: Any) -> None:
        from wavefolk_torch.cli.composing import SweepLoader

        self._loader = SweepLoader(hydra_context.config_loader)
        loader = cast(ConfigLoader, self._loader)
        super().setup(hydra_context=replace(hydra_context, config_loader=loader), **arguments)

    def validate_batch_is_legal(self, batch: Sequence[Sequence[str]]) -> None:
        for overrides in batch:
            self._loader.check(cast(DictConfig, self.config), list(overrides))
