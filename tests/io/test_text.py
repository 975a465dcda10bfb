import os

from wavefolk_torch.io.saving import write_atomically
from wavefolk_torch.io.text import format_table


def test_one_long_title_pads_no_other_row_beyond_a_limit():
    rows = [{"title": title, "score": 1} for title in ("Reel", "Long " * 60, "Jig")]
    lines = format_table(rows).splitlines()
    assert max(map(len, lines)) <= len("  score") + 48
    assert "".join(lines).count("Long") == 60


def test_a_table_aligns_wide_letters_and_keeps_text_as_text():
    rows = [
        {"title": "茉莉花", "id": "0027", "none": None, "score": 0.5},
        {"title": "\x1b[2J", "id": "1e5", "none": "", "score": None},
    ]
    assert format_table(rows).splitlines() == [
        "title    id    score",
        "茉莉花   0027  0.5000",
        "\\x1b[2J  1e5",
    ]
    assert format_table([]) == ""


def test_a_write_clears_away_what_killed_writers_left(tmp_path):
    abandoned, busy, foreign = (tmp_path / f".{n}.partial" for n in ("a" * 32, "b" * 32, "mine"))
    for file in (abandoned, busy, foreign):
        file.touch()
    for file in (abandoned, foreign):
        os.utime(file, (0, 0))
    with write_atomically(tmp_path / "new") as file:
        file.write(b"1")
    assert [file.exists() for file in (abandoned, busy, foreign)] == [False, True, True]
