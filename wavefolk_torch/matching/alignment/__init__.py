"""The models ``alignment`` and ``learned``: two whole melodies aligned in order, note against note.

1. Each note becomes a vector and a weight. In ``fixed`` they are its features times fitted factors,
   and in ``learned`` a network's output. ``vectors`` holds what the two do alike with them.
2. ``chains`` finds the best chain of matching notes by dynamic programming, and ``backtrace``
   tells which notes those are. ``loops`` does both faster on a CPU.
3. Its score is divided by those of the melodies against themselves, which gives the similarity.

``learned`` aligns only a shortlist, which it draws by an embedding from the same network.
"""

from wavefolk_torch.matching.alignment.fixed import AlignmentModel

__all__ = ["AlignmentModel"]
