from argparse import ArgumentParser

from wavefolk_torch import Catalogue
from wavefolk_torch.cli import inputs, options


def about(catalogue, id):
    return [one for one in catalogue.suggestions() if id in one.members]


def decided(catalogue):
    return {id: family for id, family in catalogue.labels().items() if family}


def sort(heap, **families):
    catalogue = Catalogue.of(heap)
    for id, family in families.items():
        catalogue.assign(id, family)
    return catalogue


def move(heap, folder, *ids):
    """Into a subfolder, or with "" back to the top."""
    (heap / folder).mkdir(exist_ok=True)
    for id in ids:
        next(heap.rglob(f"{id}.mid")).rename(heap / folder / f"{id}.mid")


def agree(heap):
    """The catalogue, after a yes to its only question."""
    catalogue = Catalogue.of(heap)
    (question,) = catalogue.questions()
    catalogue.answer(question, True)
    return catalogue


def swap(a, b):
    first = a.read_bytes()
    a.write_bytes(b.read_bytes())
    b.write_bytes(first)


def served(folder, *flags):
    """The catalogue, opened as ``wavefolk serve`` does it."""
    options.add_opening(parser := ArgumentParser())
    options.add_catalogue(parser)
    return inputs.open_for_serving(str(folder), parser.parse_args(flags))[1]
