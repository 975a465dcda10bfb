"""``wavefolk search`` and ``wavefolk add``."""

from __future__ import annotations

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import report_reading, say
from wavefolk_torch.errors import (
    DataError,
    SettingError,
    some_of,
)
from wavefolk_torch.io.text import columns_of, format_csv, format_table, format_time, visible

if TYPE_CHECKING:
    from wavefolk_torch.archive.answers import Match, Passage, SearchResult, Seconds
    from wavefolk_torch.audio.reading import QueryFiles
    from wavefolk_torch.melody import Melody

_CSV_COLUMNS = (
    *("id", "title", "file", "weak", "rank", "match", "match_title", "match_file", "family"),
    *("score", "transposition", "query_first_note", "query_last_note"),
    *("match_first_note", "match_last_note"),
)
_TIME_COLUMNS = ("start_seconds", "end_seconds")  # in a query that is a recording
_MATCH_TIME_COLUMNS = ("match_start_seconds", "match_end_seconds")
_RECORD = "record_"  # before the name of each field


def add_commands(commands: options.Commands) -> None:
    search_command = options.add_command(
        commands, search, "find a tune, or a part of one, in any collection"
    )
    search_command.add_argument("collection", help=options.COLLECTION)
    search_command.add_argument(
        "paths", nargs="*", metavar="PATH", help="the queries: files, recordings or folders"
    )
    search_command.add_argument("--notes", action="append", default=[], help=options.NOTES)
    search_command.add_argument("--top", type=int, default=5, help="matches to list (5)")
    options.add_from_start(search_command)
    options.add_where(search_command)
    options.add_recordings(search_command)
    options.add_span(search_command)
    options.add_output(search_command)
    options.add_catalogue(search_command)
    options.add_opening(search_command)

    add_command = options.add_command(commands, add, "add tunes to a checkpoint")
    add_command.add_argument("checkpoint", type=Path, help="from wavefolk train")
    add_command.add_argument("paths", nargs="+", metavar="PATH", help="files or folders")
    options.add_recordings(add_command)
    options.add_opening(add_command)


def search(args: Namespace) -> int:
    from wavefolk_torch.archive.search import search_readings

    files, typed = _queries(args)
    reading = files.reading
    results, understood = [], []
    if reading.melodies or typed:
        archive = inputs.open_archive(args.collection, args)
        asked = {"top": args.top, "from_start": args.from_start, "where": args.where}
        results = archive.search(files.queries(), **asked)
        for readings in typed:
            best, result = search_readings(archive, readings, **asked)[0]
            results.append(result)
            understood.append(visible(f"{best.id}: {best.remark}"))
    if args.json:
        print(json.dumps([asdict(result) for result in results], indent=2))
    elif args.csv:
        print(_as_csv(results), end="")
    elif results:
        print("\n\n".join(_describe(result, args.where) for result in results))
    for line in understood:
        (say if args.json or args.csv else print)(line)
    # Typed queries count as read, so that --skip-unreadable succeeds with them alone.
    reading.melodies += [readings[0].replace(remark="") for readings in typed]
    return report_reading(reading, args.skip_unreadable)


def _queries(args: Namespace) -> tuple[QueryFiles, list[list[Melody]]]:
    """The queries from files, and the likely readings of each that was typed."""
    from wavefolk_torch.archive.search import check_query
    from wavefolk_torch.io.typed import likely_readings

    if not args.paths and not args.notes:
        raise SettingError('give a tune to look for: a file, a folder, or --notes "GABc dedB"')
    files = inputs.read_queries(args.paths, args)
    reading = files.reading
    names = (
        ["notes"] if len(args.notes) == 1 else [f"notes {i + 1}" for i in range(len(args.notes))]
    )

    def is_long_enough(query: Melody) -> bool:
        try:
            check_query(query)
        except DataError as error:
            reading.problems.append(str(error))
            return False
        return True

    typed = list(map(likely_readings, args.notes, names))
    reading.melodies = list(filter(is_long_enough, reading.melodies))
    return files, [readings for readings in typed if is_long_enough(readings[0])]


def _as_csv(results: list[SearchResult]) -> str:
    """Format results as CSV. Optional columns come last, so that the others keep their places."""
    rows = [row for result in results for row in _rows(result)]
    present = columns_of(rows)
    times = [name for name in (*_TIME_COLUMNS, *_MATCH_TIME_COLUMNS) if name in present]
    records = [name for name in present if name.startswith(_RECORD)]
    return format_csv(rows, [*_CSV_COLUMNS, *times, *records])


def _rows(result: SearchResult) -> list[dict[str, Any]]:
    query = {
        "id": result.id,
        "title": result.title,
        "file": result.file,
        "weak": str(result.weak).lower(),
    }
    return [
        query
        | {"rank": rank, "match": match.id, "match_title": match.title, "match_file": match.file}
        | {"family": match.family, "score": match.score, "transposition": match.transposition}
        | (_place_of(match.passages[0]) if match.passages else {})
        | _seconds_of(match)
        | {_RECORD + name: value for name, value in match.record.items()}
        for rank, match in enumerate(result.matches, 1)
    ]


def _place_of(passage: Passage) -> dict[str, Any]:
    spans = {"query": vars(passage.query), "match": vars(passage.match)}
    row = {
        f"{side}_{end}": spans[side][end] for side in spans for end in ("first_note", "last_note")
    }
    if hasattr(passage, "seconds"):
        row |= zip(_TIME_COLUMNS, (passage.seconds.start, passage.seconds.end), strict=True)
    return row


def _seconds_of(match: Match) -> dict[str, float]:
    if not hasattr(match, "seconds"):
        return {}
    return dict(zip(_MATCH_TIME_COLUMNS, (match.seconds.start, match.seconds.end), strict=True))


def _describe(result: SearchResult, conditions: list[str]) -> str:
    from wavefolk_torch.archive.where import field_in

    title = f" ({result.title})" if result.title else ""
    doubt = ": weak evidence, the tune may not be in the collection" if result.weak else ""
    table = format_table(
        [_line(match, list(map(field_in, conditions))) for match in result.matches]
    )
    return visible(f"{result.id}{title}{doubt}") + "\n  " + table.replace("\n", "\n  ")


def _line(match: Match, fields: list[str]) -> dict[str, Any]:
    """One row of the table, which also shows these ``fields`` of the match's record."""
    line = {
        "score": f"{match.score:.2f}",
        "match": match.id,
        "title": match.title,
        "family": match.family,
    }
    line |= {name: match.record.get(name) for name in fields if name not in line}
    line["at"] = _clock_times(match.seconds) if hasattr(match, "seconds") else None
    for passage in match.passages[:1]:
        line["your notes"] = f"{passage.query.first_note}-{passage.query.last_note}"
        if hasattr(passage, "seconds"):
            line["seconds"] = f"{passage.seconds.start:.1f}-{passage.seconds.end:.1f}"
        line["its notes"] = f"{passage.match.first_note}-{passage.match.last_note}"
        line["semitones"] = f"{match.transposition:+d}"
    return line | {"file": match.file}


def _clock_times(seconds: Seconds) -> str:
    return f"{format_time(seconds.start)}-{format_time(seconds.end)}"


def add(args: Namespace) -> int:
    from wavefolk_torch.archive.archive import Archive

    source = inputs.open_paths(args.paths, args)
    new = source.collection
    with Archive.updating(args.checkpoint, device=args.device, trust=args.trust) as archive:
        if taken := sorted({m.id for m in new} & {m.id for m in archive.collection}):
            raise DataError(
                f"{args.checkpoint} already holds {some_of(taken)}, so nothing was added; "
                "leave those out, rename their files if they are other tunes, "
                "or make the checkpoint anew with wavefolk train to replace them"
            )
        archive.add(source)
    print(
        visible(
            f"added {len(new):,} melodies: {args.checkpoint} now holds {len(archive.collection):,}"
        )
    )
    return 0
