"""The step that matches a collection with a catalogue: which tune is which, and what is new."""

from collections.abc import Sequence

from wavefolk_torch.catalogue.file import CatalogueFile
from wavefolk_torch.catalogue.identity import identify
from wavefolk_torch.catalogue.labelling import Labelling, Recognised
from wavefolk_torch.catalogue.relabelling import take_in_labels
from wavefolk_torch.catalogue.rows import Changes, Contents
from wavefolk_torch.melody import Corpus


def recognise(file: CatalogueFile, collection: Corpus) -> tuple[Recognised, list[str]]:
    """Bring the catalogue up to date with the collection. Also gives what to tell the person."""

    def plan(changes: Changes) -> tuple[list[int], list[str]]:
        keys = identify(collection, file.contents, file.state, changes)
        before = _with_labels(collection, keys, file.contents)
        return keys, take_in_labels(Labelling(before, file.contents, file.state), changes)

    keys, notices = file.change(plan)
    return _with_labels(collection, keys, file.contents), notices


def _with_labels(collection: Corpus, keys: Sequence[int], contents: Contents) -> Recognised:
    labels = {key: contents.labels.get((collection.labelled_by, key)) for key in keys}
    return Recognised(collection, dict(zip(keys, collection, strict=True)), labels)
