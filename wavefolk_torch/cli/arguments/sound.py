"""``timeline``, ``transcribe`` and ``synthesise``."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from wavefolk_torch.cli.arguments import common
from wavefolk_torch.errors import SettingError
from wavefolk_torch.io.text import parse_time


def add_commands(commands: common.Commands) -> None:
    _add_timeline(commands)
    _add_transcribe(commands)
    _add_synthesise(commands)


def _add_timeline(commands: common.Commands) -> None:
    timeline = common.add_command(
        commands, "timeline.timeline", "list which tunes are played when on a long recording"
    )
    timeline.add_argument("collection", help=common.COLLECTION)
    timeline.add_argument("paths", nargs="+", metavar="TAPE", help="recordings, or folders of them")
    add_span(timeline)
    common.add_output(timeline)
    timeline.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="also write it as a .csv or .json file"
    )
    timeline.add_argument(
        "--audacity",
        type=Path,
        metavar="PATH",
        help="also write Audacity's labels: to this .txt file, or into this folder",
    )
    common.add_where(timeline)
    common.add_catalogue(timeline)
    common.add_opening(timeline)


def _add_transcribe(commands: common.Commands) -> None:
    transcribe = common.add_command(
        commands, "sound.transcribe", "write the notes of a recording as MIDI or ABC"
    )
    transcribe.add_argument("path", type=Path, metavar="FILE")
    transcribe.add_argument("-o", "--output", type=Path, help="a .mid or .abc file (NAME.mid)")
    add_span(transcribe)
    transcribe.add_argument(
        "--collection", help="find the tune here, and take its metre, bars and octave"
    )
    transcribe.add_argument("--tune", metavar="ID", help="take them from this tune of it")
    common.add_opening(transcribe)


def _add_synthesise(commands: common.Commands) -> None:
    synthesise = common.add_command(
        commands, "sound.synthesise", "write a synthetic hum or tape, to try listening with"
    )
    synthesise.add_argument("file", type=Path, help="a new .wav file")
    content = synthesise.add_mutually_exclusive_group()
    content.add_argument("--notes", help=f"{common.NOTES} (a tune of the demo)")
    content.add_argument(
        "--tape", action="store_true", help="several tunes and some talk, to try a timeline with"
    )


def add_span(command: ArgumentParser) -> None:
    """``args.start`` and ``args.end``, in seconds. The end is ``None`` unless it is given."""
    command.add_argument(
        "--start",
        type=_time,
        default=0.0,
        metavar="TIME",
        help="listen to a recording from here: seconds, or minutes:seconds",
    )
    command.add_argument("--end", type=_time, metavar="TIME", help="and up to here")


def _time(text: str) -> float:
    try:
        return parse_time(text)
    except SettingError as error:
        raise ArgumentTypeError(str(error)) from None
