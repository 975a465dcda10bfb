"""One tune family note under note, its tree, and what changes in it.

``alignment`` tells the aligner's method in order. Its steps are:

1. ``scoring``: what speaks for and against two notes being the same, by ``constants.csv``.
2. ``pairs``: for two melodies, the probability of each match. ``loops`` is its compiled twin.
3. ``merging``: from those probabilities to columns for the whole family.
4. ``consensus``: the melody that the columns agree on.
"""
