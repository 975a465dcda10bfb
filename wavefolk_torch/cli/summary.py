"""``wavefolk report``, under the name that ``arguments/`` gives it."""

from wavefolk_torch.cli.results import report as report
