"""What the person should know about the files, where there is nothing to answer.

Like a question, each notice follows from the state of now, and goes when its cause does.
"""

from collections.abc import Iterator

from wavefolk_torch.catalogue.labelling import Labelling
from wavefolk_torch.errors import counted, some_of
from wavefolk_torch.io.sources import printable
from wavefolk_torch.io.text import format_time


def notices_on(now: Labelling) -> list[str]:
    return [*on_the_last_table(now), *_on_renamed_tunes(now), *_on_cut_recordings(now)]


def on_the_last_table(now: Labelling) -> Iterator[str]:
    if (table := now.contents.table) and not now.recognised.is_labelled_by_table:
        yield (
            f"this catalogue was last used with --labels {printable(table['labels'])}. "
            "The families from that table are left out now"
        )


def _on_renamed_tunes(now: Labelling) -> Iterator[str]:
    labels = now.recognised.labels.items()
    if keys := [key for key, label in labels if label and label.misplaced is not None]:
        yield (
            f"{now.recognised.source} still has the earlier ids of {counted(len(keys), 'tune')}: "
            f"{some_of(now.recognised.ids(keys))}. Families follow the notes, but the other "
            "columns go by the id, so change the ids in the table too"
        )


def _on_cut_recordings(now: Labelling) -> Iterator[str]:
    """Name the stretches that no longer hold, until their recording has been marked anew."""
    for key, marks in now.state.stretches.items():
        if key in now.family_of and not now.marks(key) and (stretches := now.as_stretches(marks)):
            listed = [
                f"{one.family} from {format_time(int(one.start))} to {format_time(int(one.end))}"
                for one in stretches
            ]
            yield (
                f"{now.recognised.melodies[key].id} has changed in length, so its stretches are "
                f"set aside: {some_of(listed)}. Mark them anew, or put the earlier recording back"
            )
