"""Fitting the weights of a network, ours or a user's, and testing it on other families.

``loop.py`` trains: ``sampling.py`` draws a batch of pairs of relatives, ``augment.py`` varies them,
and ``losses.py`` turns them into a loss. Without labels, variants stand in for the relatives.
``pretrained.py`` reads the weights that a training may start from. ``folds.py`` cross-validates.

``registry.py`` describes a model as plain data, which ``checkpoint.py`` saves with its weights,
with paths as ``portable.py`` keeps them, and with ``provenance.py``'s hash of the user's code.
"""
