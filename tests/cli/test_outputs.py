"""No command replaces a file unasked, and none ever replaces one of its inputs."""

import errno
import os
from pathlib import Path

import pytest

from tests.helpers import write_midi
from wavefolk_torch import WavefolkError
from wavefolk_torch.io import saving

BOOK = "X:1\nK:C\nCCGG AAG2|FFEE DDC2|\n"


@pytest.fixture
def files(wavefolk, demo):
    write_midi(Path("song.mid"), demo[0])
    Path("books").mkdir()
    Path("books/book.abc").write_text(BOOK)
    Path("tunes.csv").write_text("id,volpiano\na,1---f-g-h-g-f-e-d-c---4\n")
    Path("labels.csv").write_text("id,family\nbook,Twinkle\n")
    assert wavefolk("synthesise", "hum.wav").code == 0


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("inspect song.mid", "song.png"),
        ("transcribe hum.wav", "hum.mid"),
        ("transcribe hum.wav -o old.abc", "old.abc"),
        ("segment song.mid --scale 1 -o old.csv", "old.csv"),
        ("timeline books hum.wav -o old.csv", "old.csv"),
        ("timeline books hum.wav --audacity .", "hum labels.txt"),
        ("synthesise old.wav", "old.wav"),
    ],
)
def test_a_file_is_replaced_only_if_asked(wavefolk, command, output):
    Path(output).write_bytes(b"mine")
    refused = wavefolk(*command.split())
    assert (refused.code, refused.out, Path(output).read_bytes()) == (1, "", b"mine")
    assert f"{output} exists" in refused.err
    assert wavefolk(*command.split(), "--overwrite").code == 0
    assert Path(output).read_bytes() != b"mine"


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    "command",
    [
        "segment tunes.csv -o tunes.csv",
        "segment . -o books/../tunes.csv",
        "timeline books hum.wav --labels labels.csv -o labels.csv",
        "transcribe hum.wav --collection books -o books/book.abc",
    ],
)
def test_an_input_is_never_replaced(wavefolk, command):
    before = (output := Path(command.split()[-1])).read_bytes()
    assert "is an input" in wavefolk(*command.split(), "--overwrite").err
    assert output.read_bytes() == before


def test_a_full_disk_is_named_and_the_old_file_stays(tmp_path):
    (path := tmp_path / "a.csv").write_text("mine")
    with pytest.raises(WavefolkError, match="the disk is full"), saving.write_atomically(path):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(("refusals", "content"), [(2, "new"), (99, "old")])
def test_on_windows_a_reader_is_waited_for(tmp_path, monkeypatch, refusals, content):
    (path := tmp_path / "a.csv").write_text("old")
    replace, errors = Path.replace, []

    def blocked(self, target):
        errors.append(PermissionError(errno.EACCES, "Access is denied"))
        if len(errors) <= refusals:
            raise errors[-1]
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", blocked)
    monkeypatch.setattr(saving, "_IS_WINDOWS", True)
    monkeypatch.setattr(saving, "_PAUSES", (0, 0, 0))
    try:
        with saving.write_atomically(path) as file:
            file.write(b"new")
    except WavefolkError as error:
        errors.append(error)
    assert path.read_text() == content
    assert ("may have it open" in str(errors[-1])) == (content == "old")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (path := tmp_path / "a.pt").touch(0o600)
    with saving.write_atomically(path) as file:
        file.write(b"new")
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (0o600, b"new")
