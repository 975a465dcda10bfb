"""Measurements and fits. Run each as ``python -m benchmarks.NAME``, or with ``--help``."""
