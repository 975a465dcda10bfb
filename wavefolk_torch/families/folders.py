"""Whether subfolders are tune families, or something else, such as collectors or years.

A few tunes are drawn from each of a few folders. If folders are families, nearly every tune finds
its closest relative in its own folder. So few tunes of one collector are seldom relatives, even if
that collector wrote down many variants. The sample also makes the test as cheap for any archive.
"""

import random
from collections import Counter, defaultdict

from wavefolk_torch.archive.archive import Archive
from wavefolk_torch.families.graph import neighbour_graph
from wavefolk_torch.melody import Corpus, Melody

ENOUGH_SUPPORT = 0.45

_FOLDERS, _TUNES = 12, 5  # in the sample, and of each
_RELATED = 0.3  # the strength of a tie that counts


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
    links = neighbour_graph(Archive(sample, device=archive.device)).links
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


def _sample(corpus: Corpus) -> list[Melody]:
    """Draw from the folders that hold several tunes, in the same way each time."""
    inside = defaultdict(list)
    for melody in corpus:
        if corpus.label_origins.get(melody.id) == "folder":
            inside[melody.family].append(melody)
    folders, lottery = [tunes for tunes in inside.values() if len(tunes) > 1], random.Random(0)
    drawn = lottery.sample(folders, min(len(folders), _FOLDERS))
    return [one for tunes in drawn for one in lottery.sample(tunes, min(len(tunes), _TUNES))]
