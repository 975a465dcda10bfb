"""The Hydra configuration, installed as ``wavefolk_torch.conf``."""
