"""What ``wavefolk train`` keeps of a collection."""

from pathlib import Path

from wavefolk_torch import Archive, parse_notes
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed


def test_recordings_stay_recordings_from_a_folder_and_from_a_checkpoint(wavefolk):
    Path("box").mkdir()
    Path("box/hum.wav").write_bytes(hummed(parse_notes(DEMO_NOTES)))
    for source, saved in (("box", "first.pt"), ("first.pt", "second.pt")):
        run = wavefolk("train", "--data", source, "--checkpoint", saved)
        assert run.code == 0, run.err
        archive = Archive.load(saved)
        assert list(archive.recordings) == [archive.collection[0].id]
