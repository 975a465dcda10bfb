"""Tensors in, tensors out.

Batches are packed, not padded: the melodies lie end to end in one tensor, beside their lengths.
Memory then follows the total length, however long the longest melody is.

``ragged`` is that packing, and ``notes`` a batch of melodies in it. ``haar`` and ``boundaries``
analyse such a batch, and ``expansion`` widens a ranking. ``devices`` says where work runs,
``plans`` in what pieces, and ``threads`` runs them side by side. ``compiled`` and ``jit`` say when
a loop takes work over, and ``sharing`` keeps it for the next job of a sweep.

``HaarTransform`` is public, as ``wavefolk_torch.HaarTransform``. The rest is internal.
"""
