# The jobs and the options of hydra/sweeper=basic, composed faster.
defaults:
  - basic

_target_: hydra_plugins.wavefolk_sweeper.WavefolkSweeper
