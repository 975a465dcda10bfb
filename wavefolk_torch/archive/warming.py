"""Doing beforehand what the first search with sound would have to do."""

import io
from contextlib import suppress
from pathlib import Path

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.audio.recording import listen
from wavefolk_torch.datasets.sounds import DEMO_NOTES, hummed
from wavefolk_torch.errors import DataError
from wavefolk_torch.io.typed import parse_notes


def prepare_for_sound(archive: Archive) -> None:
    """Search once with a synthetic hum, which loads the pitch tracker and the compiled loops.

    A server calls this while nobody is waiting. Without the ``audio`` extra it does nothing.
    """
    with suppress(DataError):
        archive.search(listen(Path("hum.wav"), io.BytesIO(hummed(parse_notes(DEMO_NOTES)))))
