"""Results as files, tables, figures, an HTML page and TensorBoard logs.

``jobs.py`` and ``mistakes.py`` write and read a job's folder, which ``draft.py`` keeps whole. All
else is made from that. ``variants.py`` finds the jobs that differ only in the seed. ``tables.py``,
``comparison.py`` and ``figures.py`` lay them out, for ``markup.py``, for the page in ``page.py``,
and for TensorBoard in ``board.py``. ``painters.py`` draws the page's figures side by side, and
``inspection.py`` draws single melodies and recordings.

``engraving.py`` draws a melody's staff, for the page and for ``notebook.py``. ``aligned_score.py``
sets a family note under note, ``tree.py`` draws its tree, and ``variation.py`` reports what changes
in a tradition.
"""
