"""From melodies and their labels to proposed families, and to doubts about the labels.

Read in this order:

1. ``graph``: each melody's nearest neighbours, and how far their scores lie above chance.
2. ``discovery``: families as groups in that graph, by average linkage. ``duplicates`` never part.
3. ``auditing``: the labels that the graph contradicts.
4. ``suggesting``: the outcome of both as suggestions, which a person accepts or rejects.
5. ``provisional``: a quick, rough graph around a few new melodies.
6. ``folders``: whether the subfolders of a collection are families at all.

Nothing is stored here. ``archive`` caches the comparisons, and ``catalogue`` keeps the decisions.
"""
