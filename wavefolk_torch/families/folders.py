"""Whether subfolders are tune families, or something else, such as collectors or years.

A few tunes are drawn from each of a few folders. If folders are families, nearly every tune finds
its closest relative in its own folder. So few tunes of one collector are seldom relatives, even if
that collector wrote down many variants. The sample also makes the test as cheap for any archive.
"""

import random
import warnings
from collections import Counter, defaultdict

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.errors import WavefolkWarning, check_flag, some_of
from wavefolk_torch.families.graph import neighbour_graph
from wavefolk_torch.io.corpus import folders_as_records, takes_folders
from wavefolk_torch.melody import Corpus, Melody

ENOUGH_SUPPORT = 0.45

_FOLDERS, _TUNES = 12, 5  # in the sample, and of each
_RELATED = 0.3  # the strength of a tie that counts


def with_folders_settled(
    archive: Archive, folder_families: bool = False, remembered: bool | None = None
) -> Archive:
    """Give the archive with its subfolders as families, or else as a field of the records.

    The first of these settles it: a label table or ``ignore_folders``, with which the archive was
    opened; ``folder_families``; what a catalogue has ``remembered``; the melodies. If the folders
    stay families, this is the archive itself. If not, a warning says so.
    """
    check_flag("folder_families", folder_families)
    corpus = archive.collection
    if not takes_folders(corpus) or folder_families or remembered:
        return archive
    folders = sorted({melody.family or "" for melody in _labelled_by_folders(corpus)})
    if remembered is None and (not folders or are_folders_families(archive)):
        return archive
    if folders:
        why = "the melodies do not bear them out" if remembered is None else "in the catalogue"
        message = (
            f"the subfolders ({some_of(folders, 3)}) are not taken for families, as {why}. "
            "They are the field folder of each record; --folder-families (in Python, "
            "folder_families=True) makes them families"
        )
        warnings.warn(message, WavefolkWarning, stacklevel=3)
    return without_folder_families(archive)


def without_folder_families(archive: Archive) -> Archive:
    """Give the archive as if it had been opened with ``ignore_folders``."""
    corpus = folders_as_records(archive.collection)
    return archive if corpus is archive.collection else archive.with_melodies(corpus)


def are_folders_families(archive: Archive) -> bool:
    """Whether the melodies bear out the families that subfolders gave them, far beyond chance."""
    return support_for_folders(archive) >= ENOUGH_SUPPORT


def support_for_folders(archive: Archive) -> float:
    """Measure how often a tune's closest relative is in its own folder, as Cohen's kappa.

    That is 1 if always, and about 0 for folders that were filled by chance. It is 0 too if no
    folder has two tunes. A single folder has no rival, so it gets the share of its pairs of tunes
    that are related.
    """
    if not (sample := _sample(archive.collection)):
        return 0.0
    drawn = Archive(sample, device=archive.device)
    drawn.cache_name = archive.cache_name and f"a sample of {archive.cache_name}"
    links = neighbour_graph(drawn).links
    sizes = Counter(melody.family for melody in sample)
    if len(sizes) == 1:
        related = sum(strength > _RELATED for ties in links for _, strength in ties)
        return related / (len(sample) * (len(sample) - 1))
    at_home, by_chance = 0, 0.0
    for melody, ties in zip(sample, links, strict=True):
        closest, strength = ties[0] if ties else (0, 0.0)
        if strength > _RELATED:
            at_home += sample[closest].family == melody.family
            by_chance += (sizes[melody.family] - 1) / (len(sample) - 1)
    return (at_home - by_chance) / (len(sample) - by_chance)


def _labelled_by_folders(corpus: Corpus) -> list[Melody]:
    return [one for one in corpus if one.family and corpus.label_origins.get(one.id) == "folder"]


def _sample(corpus: Corpus) -> list[Melody]:
    """Draw from the folders that hold several tunes, in the same way each time."""
    inside = defaultdict(list)
    for melody in _labelled_by_folders(corpus):
        inside[melody.family].append(melody)
    folders, lottery = [tunes for tunes in inside.values() if len(tunes) > 1], random.Random(0)
    drawn = lottery.sample(folders, min(len(folders), _FOLDERS))
    return [one for tunes in drawn for one in lottery.sample(tunes, min(len(tunes), _TUNES))]
