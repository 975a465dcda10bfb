from wavefolk_torch.cli.inputs import open_catalogue

__all__ = ["open_catalogue"]
