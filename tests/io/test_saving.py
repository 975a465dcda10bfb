"""Taking turns on a disk that has no locks, as some network disks do."""

import errno
import os

import pytest

from wavefolk_torch.errors import WavefolkError
from wavefolk_torch.io.saving import taking_turns

fcntl = pytest.importorskip("fcntl")


def refuse_locks(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.filterwarnings("ignore:flock")
def test_a_file_stands_in_where_locks_are_not_implemented(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.ENOSYS)
    for _ in range(2):
        with taking_turns(tmp_path / "a.pt"):
            assert len(list(tmp_path.iterdir())) == 1
        assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_that_refuses_locks_is_named(tmp_path, monkeypatch, number):
    refuse_locks(monkeypatch, number)
    with pytest.raises(WavefolkError, match=r"a\.pt: .* no file locks"):
        taking_turns(tmp_path / "a.pt").__enter__()
