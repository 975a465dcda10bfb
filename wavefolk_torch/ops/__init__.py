"""Tensors in, tensors out.

Batches are packed, not padded: the melodies lie end to end in one tensor, beside their lengths.
Memory then follows the total length, however long the longest melody is.

``HaarTransform`` is public, as ``wavefolk_torch.HaarTransform``. The rest is internal.
"""
