"""Fitting the weights of a network, ours or a user's, and testing it on other families.

``loop.py`` trains: ``sampling.py`` draws a batch of pairs of relatives, ``augment.py`` varies them,
and ``losses.py`` turns them into a loss. ``folds.py`` cross-validates. ``registry.py`` describes a
model as plain data, which ``checkpoint.py`` saves with its weights.
"""
