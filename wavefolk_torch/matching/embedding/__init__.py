"""The model ``embedding``: one vector for each melody, from any network.

1. ``batch`` pads some melodies to one length, and gives their notes, features or pitch signal.
2. An encoder turns the batch into one vector for each: ``conv``, ``gru``, or the user's own.
3. ``model`` brings the vectors to unit length. The similarity of two melodies is their cosine.
"""
