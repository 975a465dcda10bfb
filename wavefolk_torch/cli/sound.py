"""``wavefolk transcribe`` and ``wavefolk synthesise``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.cli.outputs import check_outputs, write_output
from wavefolk_torch.errors import (
    DataError,
    SettingError,
    check_choice,
)
from wavefolk_torch.io.text import format_time, visible


def add_commands(commands: options.Commands) -> None:
    _add_transcribe(commands)
    _add_synthesise(commands)


def _add_transcribe(commands: options.Commands) -> None:
    command = options.add_command(
        commands, transcribe, "write the notes of a recording as MIDI or ABC"
    )
    command.add_argument("path", type=Path, metavar="FILE")
    command.add_argument("-o", "--output", type=Path, help="a .mid or .abc file (NAME.mid)")
    options.add_overwrite(command)
    options.add_span(command)
    command.add_argument(
        "--collection", help="find the tune here, and take its metre, bars and octave"
    )
    command.add_argument("--tune", metavar="ID", help="take them from this tune of it")
    options.add_opening(command)


def _add_synthesise(commands: options.Commands) -> None:
    command = options.add_command(
        commands, synthesise, "write a synthetic hum or tape, to try listening with"
    )
    command.add_argument("file", type=Path, help="a .wav file")
    options.add_overwrite(command)
    content = command.add_mutually_exclusive_group()
    content.add_argument("--notes", help=f"{options.NOTES} (a tune of the demo)")
    content.add_argument(
        "--tape", action="store_true", help="several tunes and some talk, to try a timeline with"
    )


def transcribe(args: Namespace) -> int:
    from wavefolk_torch.archive import transcription
    from wavefolk_torch.audio.recording import QUARTER, listen
    from wavefolk_torch.io.files import open_file
    from wavefolk_torch.io.writing.abc import to_abc
    from wavefolk_torch.io.writing.midi import to_midi

    output = args.output or Path(f"{args.path.stem}.mid")
    check_choice("--output", kind := output.suffix.lower(), (".mid", ".midi", ".abc"))
    check_outputs([output], args)
    if args.tune and not args.collection:
        raise SettingError("--tune names a tune of a collection: give --collection too")
    try:
        with open_file(args.path.expanduser()) as file:
            heard = listen(args.path, file, start=args.start, end=args.end)
    except DataError as error:
        raise DataError(f"{args.path}: {error}") from None
    archive = inputs.open_archive(args.collection, args) if args.collection else None
    check_outputs([output], args, archive)
    written = transcription.transcribe(heard, archive, tune=args.tune)
    if args.collection and not written.tune:
        warn([f"{args.path}: the tune was not found, so it gets no bars (--tune ID names it)"])
    # Without a tune's bars, MIDI keeps the times and pitches as they were sung.
    if kind != ".abc" and not written.tune:
        return _write(output, to_midi(heard.transcription, QUARTER))
    if written.melody.remark:
        say(written.melody.remark)
    if kind == ".abc":
        return _write(output, to_abc([written.melody]).encode())
    return _write(output, to_midi(written.melody, written.quarter_seconds))


def synthesise(args: Namespace) -> int:
    from wavefolk_torch.datasets.sounds import DEMO_NOTES, demo_tape, hummed
    from wavefolk_torch.io.typed import parse_notes

    check_choice("the file's extension", args.file.suffix.lower(), (".wav",))
    check_outputs([args.file], args)
    if not args.tape:
        return _write(args.file, hummed(parse_notes(args.notes or DEMO_NOTES)))
    sound, items = demo_tape()
    _write(args.file, sound)
    for item in items:
        say(f"{format_time(item.start)}-{format_time(item.end)}  {item.description}")
    return 0


def _write(path: Path, content: bytes) -> int:
    write_output(path, content)
    print(visible(path))
    return 0
