"""The model ``passages``: how much of a query the passages of a reference cover, in any order.

``model`` takes each query through these steps:

1. ``features`` drops the repeats that the query plays out, and describes each note by its
   surroundings alone, so that a fragment looks as it does in its whole tune.
2. ``shortlist`` picks the references that share rare n-grams with the query, or its outline.
3. ``cover`` follows the query through each of those by dynamic programming. It may wait, skip or
   jump, each at a cost. ``backtrace`` gives the notes that match. A reference that is a copy of
   the query has the same repeats, so a search also tries the query as it is written.
4. To rank a whole collection, the query is also credited with the likeness of its nearest
   references to the others, which is query expansion.

The other two files are only for speed: ``pairs`` does step 3 in batches, and ``loops`` holds
compiled twins of steps 2 and 3.
"""

from wavefolk_torch.matching.passages.model import PassagesModel

__all__ = ["PassagesModel"]
