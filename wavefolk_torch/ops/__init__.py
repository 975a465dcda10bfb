"""Tensors in, tensors out.

Batches are packed, not padded: the melodies lie end to end in one tensor, beside their lengths.
Memory then follows the total length, however long the longest melody is.

``ragged`` is that packing, and ``notes`` a batch of melodies in it. ``haar`` and ``boundaries``
analyse such a batch, and ``expansion`` widens a ranking. ``devices`` says where and
in what pieces work runs, ``compiled`` and ``jit`` when a loop takes it over, and ``sharing`` keeps
it for the next job of a sweep.

``HaarTransform`` is public, as ``wavefolk_torch.HaarTransform``. The rest is internal.
"""
