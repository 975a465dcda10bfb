"""The old place of ``models.nearest``, until the one test that patches it names ``models``."""

import sys
from types import ModuleType

from wavefolk_torch.paper import models, search

nearest = search.nearest


class _Forwarding(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        setattr(models, name, value)


sys.modules[__name__].__class__ = _Forwarding
