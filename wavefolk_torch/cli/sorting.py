"""``wavefolk discover``, ``wavefolk audit`` and ``wavefolk restore``."""

from __future__ import annotations

import json
from argparse import Namespace
from collections import Counter, defaultdict
from dataclasses import asdict, fields
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import say
from wavefolk_torch.errors import SettingError, counted, some_of
from wavefolk_torch.io.text import format_csv, format_table, visible

if TYPE_CHECKING:
    from wavefolk_torch.archive.archive import Archive
    from wavefolk_torch.families.auditing import Doubt
    from wavefolk_torch.families.discovery import Membership


def add_commands(commands: options.Commands) -> None:
    discover_command = options.add_command(
        commands, discover, "propose families for melodies that have none"
    )
    discover_command.add_argument(
        "--ignore-labels", action="store_true", help="start from no families"
    )
    options.add_strictness(discover_command)
    audit_command = options.add_command(
        commands, audit, "list the labels that the melodies contradict"
    )
    for command in (discover_command, audit_command):
        command.add_argument("collection", help=options.COLLECTION)
        options.add_where(command)
        options.add_recordings(command)
        options.add_output(command)
        options.add_catalogue(command)
        options.add_opening(command)

    restore_command = options.add_command(
        commands, restore, "put an automatic copy in place of a damaged catalogue"
    )
    restore_command.add_argument("file", type=Path, help="the catalogue, as the error names it")


def discover(args: Namespace) -> int:
    from wavefolk_torch.families import discovery
    from wavefolk_torch.melody import Corpus

    if args.ignore_labels and (args.catalogue or args.decisions):
        raise SettingError("--ignore-labels starts from no families, so it takes no catalogue")
    archive, catalogue = inputs.open_for_sorting(args.collection, args)
    where = args.where
    if args.ignore_labels:  # narrowed first, since a condition may name a family
        archive, where = archive.narrowed(where), []
        unlabelled = (melody.replace(family=None) for melody in archive.collection)
        archive = archive.with_melodies(Corpus(unlabelled, archive.collection.name))
    as_labelled = partial(discovery.discover, archive, folder_families=True)  # settled on opening
    propose = catalogue.discover if catalogue else as_labelled
    found = propose(strictness=args.strictness, progress=True, where=where)
    if args.json:
        print(json.dumps([_with_record(member, archive) for member in found], indent=2))
    elif args.csv:
        print(format_csv([vars(member) for member in found]), end="")
    elif rows := _family_rows(found):
        print(format_table(rows))
    counts = Counter(member.status for member in found)
    families = {member.family for member in found if member.status == "proposed"}
    say(
        f"{counts['proposed']:,} melodies in {len(families):,} proposed families, "
        f"{counts['added']:,} added to given ones, {counts['given']:,} already labelled, "
        f"{counts['alone']:,} alone; {sum(bool(m.duplicate_of) for m in found):,} are duplicates"
    )
    return 0


def _with_record(row: Membership | Doubt, archive: Archive) -> dict[str, Any]:
    return vars(row) | {"record": dict(archive.melody(row.id).record)}


def _family_rows(found: list[Membership]) -> list[dict[str, object]]:
    titles, families = {member.id: member.title for member in found}, defaultdict(list)
    for member in found:
        if member.status in ("added", "proposed"):
            families[member.family].append(member)
    return [
        {
            "family": family,
            "new members": len(members),
            "typical title": titles[members[0].typical or ""],
            "least firm": f"{min(member.firmness or 0 for member in members):.2f}",
            "ids": some_of([member.id for member in members], 4),
        }
        for family, members in sorted(families.items(), key=lambda item: -len(item[1]))
    ]


def audit(args: Namespace) -> int:
    from wavefolk_torch.families import auditing

    archive, catalogue = inputs.open_for_sorting(args.collection, args)
    as_labelled = partial(auditing.audit, archive, folder_families=True)  # settled on opening
    check = catalogue.audit if catalogue else as_labelled
    found = check(progress=True, where=args.where)
    if args.json:
        doubts = [_with_record(doubt, archive) for doubt in found.doubts]
        print(json.dumps(asdict(found) | {"doubts": doubts}, indent=2))
        return 0
    rows = [asdict(doubt) | {"neighbours": "; ".join(doubt.neighbours)} for doubt in found.doubts]
    if args.csv:
        print(format_csv(rows, [field.name for field in fields(auditing.Doubt)]), end="")
    else:
        print(format_table(rows) if rows else "the melodies contradict no label")
    lines = [f"these look like one family: {first}; {second}" for first, second in found.merges]
    lines += [f"the same notes have different labels: {some_of(ids)}" for ids in found.identical]
    for split in found.splits:
        parts = " | ".join(some_of(part, 3) for part in split.parts)
        lines.append(f"{split.family} looks like {len(split.parts)} families: {parts}")
    for line in lines:
        say(line) if args.csv else print(visible(line))
    return 0


def restore(args: Namespace) -> int:
    from wavefolk_torch.catalogue import copies, finding

    restored = copies.restore(finding.named(args.file.expanduser()).file)
    print(visible(f"restored {args.file} from {restored.copy}"))
    holds = f"that copy holds {counted(len(restored.decisions), 'decision')}"
    for last in restored.decisions[-1:]:
        when = datetime.fromisoformat(last.time).astimezone()
        holds += f", the last from {when:%Y-%m-%d %H:%M}: “{last.summary}”"
    print(visible(f"{holds}. Any that you made after that are not in it"))
    if restored.only_there is not None:
        others = counted(restored.only_there, "other decision")
        say(f"the file that had taken its place, with {others}, is kept as {restored.set_aside}")
    elif restored.set_aside:
        say(f"the damaged file is kept as {restored.set_aside}")
    return 0
