"""One tune family note under note, its tree, and what changes in it.

Read ``alignment`` first, which tells the aligner's method in order. Its steps are:

1. ``scoring``: what speaks for and against two notes being the same, by ``constants.csv``.
2. ``pairs``: for two melodies, the probability of each match. ``loops`` is its compiled twin.
3. ``merging``: from those probabilities to columns for the whole family.
4. ``consensus``: the melody that the columns agree on.

The other files study a family that is aligned:

5. ``table``: a row for each note, with its column, degree, beat and place in the phrase.
6. ``core``: the passages that the variants keep, and how rare those are elsewhere.
7. ``fates``: whether each other melody keeps, replaces or drops a note. The last two count these.
8. ``tree``: the distances between the variants, and their tree with its support.
9. ``changes``: how often each kind of note changes, in all families of a collection.
"""
