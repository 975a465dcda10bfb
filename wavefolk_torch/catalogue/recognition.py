"""The step that matches a collection with a catalogue: which tune is which, and what is new."""

from collections.abc import Sequence

from wavefolk_torch.archive.snapshot import Snapshot
from wavefolk_torch.catalogue.file import CatalogueFile
from wavefolk_torch.catalogue.identity import identify
from wavefolk_torch.catalogue.labelling import Labelling, Recognised
from wavefolk_torch.catalogue.relabelling import take_in_labels
from wavefolk_torch.catalogue.rows import Changes, Contents
from wavefolk_torch.melody import Corpus, Melody


def recognise(file: CatalogueFile, collection: Corpus) -> tuple[Recognised, list[str]]:
    """Bring the catalogue up to date with the collection. Also gives what to tell the person."""

    def plan(changes: Changes) -> tuple[list[int], list[str]]:
        keys = identify(collection, file.contents, file.state, changes)
        before = _with_labels(collection, keys, file.contents)
        return keys, take_in_labels(Labelling(before, file.contents, file.state), changes)

    keys, notices = file.change(plan)
    return _with_labels(collection, keys, file.contents), notices


def with_labels_as_given(collection: Corpus, earlier: Snapshot, before: Labelling) -> Corpus:
    """For an archive that a program has changed. It may have put the catalogue's own ``corpus``
    there, whose labels must not be taken for those of the table or the folders."""
    given, decided = before.recognised.collection, before.labels()
    originals = {melody.id: melody.family for melody in given}
    last_seen = {melody.id: melody.family for melody in earlier.collection}

    def as_given(melody: Melody) -> Melody:
        is_ours = melody.id in originals and melody.family in (
            decided[melody.id],
            last_seen[melody.id],
        )
        return melody.replace(family=originals[melody.id]) if is_ours else melody

    return Corpus(
        map(as_given, collection),
        collection.name,
        notices=collection.notices,
        skipped=collection.skipped,
        labelled_by=collection.labelled_by or given.labelled_by,
        label_origins={**given.label_origins, **collection.label_origins},
    )


def _with_labels(collection: Corpus, keys: Sequence[int], contents: Contents) -> Recognised:
    labels = {key: contents.labels.get((collection.labelled_by, key)) for key in keys}
    return Recognised(collection, dict(zip(keys, collection, strict=True)), labels)
