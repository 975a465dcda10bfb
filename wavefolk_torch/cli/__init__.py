"""The ``wavefolk`` command. Only this package imports Hydra."""
