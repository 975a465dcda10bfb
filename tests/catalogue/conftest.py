import pytest

from tests.helpers import write_midi


@pytest.fixture
def heap(tmp_path, demo):
    """Variants 0 to 3 of five tunes, as a0.mid to e3.mid."""
    for letter, first in zip("abcde", range(0, 120, 24), strict=True):
        for n in range(4):
            write_midi(tmp_path / "heap" / f"{letter}{n}.mid", demo[first + n])
    return tmp_path / "heap"


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    """These tests write label tables by relative names."""
    monkeypatch.chdir(tmp_path)
