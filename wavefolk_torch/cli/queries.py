"""The files that a command is asked about, which may be recordings."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from wavefolk_torch.audio.reading import QueryFiles, read_query_files
from wavefolk_torch.cli.console import warn
from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.paths import PathLike, as_paths, with_distinct_ids
from wavefolk_torch.io.voices.parts import Choice


def read_queries(paths: Iterable[PathLike], args: Namespace | None = None) -> QueryFiles:
    """``args`` gives the track, the channel, and the start and the end of a recording.

    A recording among a folder's tunes may be anything, so its failure is only a warning.
    """
    choice = Choice(args.track, args.channel) if args else Choice()
    span = {"start": args.start, "end": args.end} if args else {}
    files = read_query_files(as_paths(paths), choice, **span)
    reading = files.reading
    beside = read_query_files([Path(one.path) for one in reading.unheard], choice, **span)
    warn([f"skipped {problem}" for problem in beside.reading.problems])
    together = with_distinct_ids([*reading.melodies, *beside.reading.melodies])
    reading.melodies += together[len(reading.melodies) :]
    reading.unheard = []
    files.recordings |= beside.recordings
    if args and not reading.problems and not files.recordings:
        refuse_span(args)
    return files


def refuse_span(args: Namespace) -> None:
    """Refuse ``--start`` and ``--end``, in a command that has no recording to apply them to."""
    if args.start or args.end is not None:
        raise SettingError("--start and --end are times in a recording, and no query is one")
