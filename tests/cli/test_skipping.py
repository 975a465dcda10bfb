"""What cannot be read is named once, in Python and in the commands."""

import pytest

from wavefolk_torch import Archive, read_corpus
from wavefolk_torch.errors import WavefolkWarning


@pytest.fixture
def damaged(tunes):
    for name in ("bad.mid", "worse.mid"):
        (tunes / name).write_bytes(b"MThd")
    return tunes


@pytest.mark.parametrize("read", [read_corpus, Archive.open])
def test_python_warns_once_at_the_callers_line(damaged, read):
    for _ in ("from the files", "from the cache"):
        with pytest.warns(WavefolkWarning, match="skipped 2 .*bad.mid.*worse.mid") as caught:
            read(damaged, skip_unreadable=True)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "words", [("search", "--notes", "GABc dedB"), ("evaluate", "report=false", "--data")]
)
def test_a_command_names_each_file_once(wavefolk, damaged, words):
    run = wavefolk(*words, damaged, "--skip-unreadable")
    assert (run.code, run.err.count("bad.mid"), run.err.count("worse.mid")) == (0, 1, 1)
