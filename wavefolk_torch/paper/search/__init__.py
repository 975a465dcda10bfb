"""Exact nearest neighbours among segments, with all their ties.

``plain`` is the definition: every distance, sorted. The fast searches pick a few candidates for
each query by the lower bounds in ``rows``, and ``distances`` measures those with ``torch.cdist``.
``tiled`` picks them with tensors, on any device, and ``kdtree`` with the compiled ``loops``, on a
CPU. ``nearest`` chooses between the two. ``holders`` is the bookkeeping for leaving groups out.
"""
