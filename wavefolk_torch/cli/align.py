"""``wavefolk align``: one family note under note, as a summary, a table, a score and a tree."""

from __future__ import annotations

import json
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import say, warn
from wavefolk_torch.cli.outputs import check_outputs, write_output
from wavefolk_torch.errors import DataError, SettingError, counted, some_of
from wavefolk_torch.io.text import folded, format_csv, format_table, visible

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive
    from wavefolk_torch.catalogue.catalogue import Catalogue
    from wavefolk_torch.melody import Melody
    from wavefolk_torch.variation.alignment import FamilyAlignment
    from wavefolk_torch.variation.core import StablePassage

_PURPOSE = "set the variants of a family note under note, with their stable core and their tree"
_PAPERS_MM = {"a4": (210.0, 297.0), "a3": (297.0, 420.0), "letter": (215.9, 279.4)}


def add_commands(commands: options.Commands) -> None:
    # Here --family names a family, and so takes the place of the option that names a column.
    command = commands.add_parser(
        "align", help=_PURPOSE, description=_PURPOSE, conflict_handler="resolve"
    )
    command.set_defaults(handler=align)
    command.add_argument(
        "paths", nargs="+", metavar="PATH", help=f"a few files of tunes, or {options.COLLECTION}"
    )
    options.add_opening(command)
    command.add_argument(
        "--family-column", dest="family", metavar="COLUMN", help="of the table, with the families"
    )
    command.add_argument("--family", dest="chosen", metavar="NAME", help="the family to align")
    command.add_argument("--device", default="auto", help="not used: the CPU aligns a family")
    options.add_where(command)
    options.add_catalogue(command)
    options.add_recordings(command)
    options.add_output(command)
    command.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="the aligned score, as .pdf or .svg"
    )
    command.add_argument(
        "--page",
        type=_page_size,
        default="a4",
        metavar="SIZE",
        help="of the score: a4, a3, letter, or width and height in mm, such as 297x210 (a4)",
    )
    command.add_argument(
        "--tree",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="the tree as .pdf, .svg, .png, .nwk or .nex, or the distances as .csv (repeatable)",
    )
    options.add_overwrite(command)


def align(args: Namespace) -> int:
    from wavefolk_torch.variation import alignment
    from wavefolk_torch.variation.core import stable_passages
    from wavefolk_torch.variation.table import note_rows

    outputs = [*filter(None, [args.output]), *args.tree]
    _check_suffixes(args)
    check_outputs(outputs, args)
    archive = inputs.open_paths(args.paths, args)
    inputs.say_if_demo(archive)
    check_outputs(outputs, args, archive)
    collection = _members(archive, args)
    aligned = alignment.align(_chosen(collection, archive.collection.name, args))

    files = _files(aligned, args)
    check_outputs(files, args, archive)  # only now is it known how many pages there are
    for path, content in files.items():
        write_output(path, content)
    if args.csv:
        print(format_csv(note_rows(aligned)), end="")
    elif args.json:
        print(json.dumps(_as_json(aligned, stable_passages(aligned, collection)), indent=2))
    else:
        print("\n\n".join(_summary(aligned, stable_passages(aligned, collection))))
    if aligned.misfits and (args.csv or args.json):
        warn([f"these do not fit the others: {some_of(aligned.misfits)}"])
    if files:
        say(f"wrote {some_of([str(path) for path in files], 8)}")
    return 0


# Which melodies


def _members(archive: Archive, args: Namespace) -> list[Melody]:
    """List the collection's melodies, with the families of its catalogue if that is asked for."""
    if not (args.catalogue or args.decisions):
        return list(archive.collection)
    if len(args.paths) > 1 and not args.decisions:
        raise SettingError("a catalogue belongs to one collection: give its folder, not its files")
    catalogue = inputs.open_catalogue(args.paths[0], archive, args.decisions, args.folder_families)
    return [*catalogue.corpus(), *_stretches(catalogue, archive)]


def _stretches(catalogue: Catalogue, archive: Archive) -> Iterator[Melody]:
    """Give the notes of each stretch of a recording that has a family."""
    from wavefolk_torch.audio.recording import heard_between, times_in_name, unused_name

    taken = {melody.id for melody in archive.collection}
    for id, stretches in catalogue.stretches().items():
        whole, frames = archive.melody(id), archive.recordings.get(id)
        for one in stretches:
            name = unused_name(id + times_in_name(one.start, one.end), taken)
            taken.add(name)
            if heard := heard_between(frames, one.start, one.end, name, whole.source):
                yield heard.transcription.replace(family=one.family, record=whole.record)
            else:
                warn([f"too few notes can be heard in {name}, so it is left out"])


def _chosen(collection: Sequence[Melody], name: str, args: Namespace) -> Sequence[Melody]:
    """Pick the melodies that ``--family`` and ``--where`` ask for."""
    from wavefolk_torch.archive.where import narrow

    families = sorted({melody.family for melody in collection if melody.family})
    if args.chosen is None and not args.where:
        is_one_tune_a_file = len(collection) <= len(args.paths)
        if len({melody.family for melody in collection}) > 1 and not is_one_tune_a_file:
            raise SettingError(f"{name}: choose a family with --family: {some_of(families)}")
    family = None if args.chosen is None else _family_named(args.chosen, families, name)
    fitting = narrow(collection, args.where) if args.where else collection
    if not (chosen := [melody for melody in fitting if family in (None, melody.family)]):
        raise DataError(f"{family or name}: no tune has {' and '.join(args.where)}")
    return chosen


def _family_named(asked: str, families: Sequence[str], collection: str) -> str:
    """Find a family by its name. Case, accents and underscores count only to tell two apart."""

    def plain(name: str) -> str:
        return folded(name).replace("_", " ").strip()

    if asked in families:
        return asked
    if not families:
        raise DataError(
            f"{collection}: no melody has a family; give a label table with --labels, "
            "or use your decisions with --catalogue, or leave --family out to align them all"
        )
    if len(same := [family for family in families if plain(family) == plain(asked)]) == 1:
        return same[0]
    close = get_close_matches(plain(asked), map(plain, families))
    near = [one for one in families if plain(asked) in plain(one) or plain(one) in close]
    hint = f"did you mean {some_of(near)}?" if near else f"it has {some_of(families)}"
    raise DataError(f"{collection}: there is no family {asked}; {hint}")


# Files


def _page_size(text: str) -> tuple[float, float]:
    if found := re.fullmatch(r"(\d+(?:\.\d+)?)x(\d+(?:\.\d+)?)", text.lower()):
        return float(found[1]), float(found[2])
    if text.lower() not in _PAPERS_MM:
        raise ArgumentTypeError(f"{text}: expected a4, a3, letter, or mm such as 297x210")
    return _PAPERS_MM[text.lower()]


def _check_suffixes(args: Namespace) -> None:
    from wavefolk_torch.variation.tree import TREE_SUFFIXES

    if args.output:
        from wavefolk_torch.report.aligned_score import check_score_suffix

        check_score_suffix(args.output)
    for path in args.tree:
        if path.suffix.lower() not in TREE_SUFFIXES:
            raise SettingError(f"{path}: a tree's file ends in one of {', '.join(TREE_SUFFIXES)}")


def _files(aligned: FamilyAlignment, args: Namespace) -> dict[Path, bytes]:
    """Make all files before any is written, so that a failure leaves none."""
    files = {}
    if args.output:
        from wavefolk_torch.report.aligned_score import aligned_score

        files = aligned_score(aligned, page_mm=args.page).files(args.output)
    if args.tree:
        from wavefolk_torch.variation.tree import family_tree

        tree, pages = family_tree(aligned), {path.resolve() for path in files}
        for path in args.tree:
            if path.expanduser().resolve() in pages:
                raise SettingError(f"{path} would hold both the score and the tree: rename one")
            files[path] = tree.content(path.suffix)
    return files


# What is printed


def _summary(aligned: FamilyAlignment, passages: Sequence[StablePassage]) -> Iterator[str]:
    """Give the paragraphs of the summary for people."""
    melodies = aligned.melodies
    families = {melody.family for melody in melodies}
    name = f"{melodies[0].family}: " if len(families) == 1 and melodies[0].family else ""
    yield visible(
        f"{name}{counted(len(melodies), 'tune')} in {counted(aligned.width, 'column')}; "
        f"the most typical is {aligned.typical}"
    )
    have_own_titles = len({melody.title for melody in melodies}) > 1
    remarks = dict.fromkeys(aligned.misfits, "does not fit") | {aligned.typical: "typical"}
    yield format_table(
        [
            {
                "id": melody.id,
                "title": melody.title if have_own_titles else None,
                "notes": len(melody),
                "transposed by": f"{shift:+}" if shift else "0",
                "remark": remarks.get(melody.id),
            }
            for melody, shift in zip(melodies, aligned.transpositions.tolist(), strict=True)
        ]
    )
    if passages:
        yield "Stable passages, and how many melodies have each:"
        yield format_table([_passage_row(passage) for passage in passages])
    else:
        yield "No passage is stable."


def _passage_row(passage: StablePassage) -> dict[str, object]:
    return {
        "columns": f"{passage.first_column} to {passage.last_column}",
        "notes": passage.notes,
        "stability": f"{passage.stability:.2f}",
        "in the family": f"{passage.in_family} of {passage.variants}",
        "elsewhere": f"{passage.elsewhere:,} of {passage.others:,}" if passage.others else None,
    }


def _as_json(aligned: FamilyAlignment, passages: Sequence[StablePassage]) -> dict[str, Any]:
    consensus = aligned.consensus
    return {
        "width": aligned.width,
        "typical": aligned.typical,
        "misfits": aligned.misfits,
        "melodies": [
            {
                "id": melody.id,
                "title": melody.title,
                "family": melody.family,
                "transposition": int(aligned.transpositions[place]),
                "weight": float(aligned.weights[place]),
                "columns": aligned.columns[place].tolist(),
            }
            for place, melody in enumerate(aligned.melodies)
        ],
        "stability": aligned.stability.tolist(),
        "consensus": {
            "columns": aligned.consensus_columns.tolist(),
            "onset": consensus.onset.tolist(),
            "duration": consensus.duration.tolist(),
            "pitch": consensus.pitch.tolist(),
        },
        "passages": list(map(asdict, passages)),
    }
