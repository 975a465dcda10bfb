"""One tune family note under note, its tree, and what changes in it.

``alignment`` tells the aligner's method in order. Its steps are:

1. ``pairs``: for two melodies, the probability that each note of one answers each of the other.
2. ``merging``: from those probabilities to columns for the whole family.
3. ``consensus``: the melody that the columns agree on.
"""
