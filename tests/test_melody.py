"""A corpus by id."""

import pytest

from wavefolk_torch import DataError


def test_a_corpus_finds_a_melody_by_its_id(demo):
    assert demo[demo[3].id] is demo[3]
    assert demo[3].id in demo
    assert demo[3] in demo
    assert "3" not in demo
    for kind in (KeyError, DataError):
        with pytest.raises(kind, match=r"there is no melody 3$"):
            demo["3"]
