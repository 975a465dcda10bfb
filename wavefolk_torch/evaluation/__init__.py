"""How well a model finds the families of a corpus.

``run.py`` tests one model: ``protocols.py`` says which melodies are queries, ``metrics.py``
measures the answers, ``intervals.py`` says how sure a figure is, and ``leaks.py`` keeps the test
fair. ``grid.py`` tests many of the paper's settings at once, ``comparison.py`` sets models side by
side, and ``boundaries.py`` scores a segmentation.
"""
