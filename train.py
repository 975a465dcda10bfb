"""The same as ``wavefolk train``."""

import sys

from wavefolk_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
