"""Results as files, tables, figures, an HTML page and TensorBoard logs.

``jobs.py`` writes and reads a job's folder, and all else is made from that: ``tables.py``,
``comparison.py`` and ``figures.py``, the page that shows them in ``page.py``, and ``board.py`` for
TensorBoard. ``inspection.py`` draws single melodies and recordings.
"""
