"""``wavefolk compare``, under the name that ``arguments/`` gives it."""

from wavefolk_torch.cli.results import compare as compare
