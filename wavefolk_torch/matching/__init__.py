"""The models that compare melodies by features of their notes, one folder each.

- ``alignment`` aligns two whole melodies in order, on fixed features or on learned ones.
- ``passages`` covers a query with passages of a reference, in any order.
- ``embedding`` takes the cosine of one vector for each melody, from any network.

All start from the notes' ``features``. Those with a network build on ``trainable``.
"""
