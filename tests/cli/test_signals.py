"""A signal that asks a command to end lets it clear up first."""

import os
import subprocess
import sys

import pytest

COMMAND = """
import signal, sys
from wavefolk_torch.cli import main, segment

def check(args):
    try:
        signal.raise_signal(number)
    finally:
        signal.raise_signal(number)  # its echo
        print("cleared up")
    return 0

number = getattr(signal, sys.argv[1])
signal.signal(number, getattr(signal, sys.argv[2]))
segment.check = check
sys.exit(main.main(["check"]))
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows has neither signal")
@pytest.mark.parametrize(
    ("name", "inherited", "status"),
    [("SIGTERM", "SIG_DFL", 143), ("SIGHUP", "SIG_DFL", 129), ("SIGHUP", "SIG_IGN", 0)],
)
def test_it_clears_up_and_gives_the_signals_status(name, inherited, status):
    words = [sys.executable, "-c", COMMAND, name, inherited]
    run = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stdout) == (status, "cleared up\n")
    assert run.stderr == ("interrupted\n" if status else "")
