"""The files that a command is asked about, which may be recordings."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from wavefolk_torch.audio.reading import read_with_recordings
from wavefolk_torch.audio.recording import clip_of
from wavefolk_torch.cli.console import warn
from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.paths import PathLike, as_paths, with_distinct_ids
from wavefolk_torch.io.reading import Reading
from wavefolk_torch.io.voices.parts import Choice
from wavefolk_torch.melody import Melody


def read_queries(paths: Iterable[PathLike], args: Namespace | None = None) -> Reading:
    """``args`` gives the track, the channel, and the start and the end of a recording.

    A recording among a folder's tunes may be anything, so its failure is only a warning.
    """
    choice = Choice(args.track, args.channel) if args else Choice()
    span = {"start": args.start, "end": args.end} if args else {}
    reading = read_with_recordings(as_paths(paths), choice, **span)
    heard = read_with_recordings([Path(one.path) for one in reading.unheard], choice, **span)
    warn([f"skipped {problem}" for problem in heard.problems])
    together = with_distinct_ids([*reading.melodies, *heard.melodies])
    reading.melodies += together[len(reading.melodies) :]
    reading.unheard = []
    if args and not reading.problems:
        check_span(args, reading.melodies)
    return reading


def check_span(args: Namespace, queries: Iterable[Melody]) -> None:
    if (args.start or args.end is not None) and not any(map(clip_of, queries)):
        raise SettingError("--start and --end are times in a recording, and no query is one")
