"""MEI 2 to 5, in common, mensural and neume notation.

A document goes through these steps:

1. ``editorial`` settles on one reading, and writes out the elements that are copies of others.
2. ``structure`` goes through the movements and bars, with ``definitions`` for what holds on each
   staff. ``layers`` gives every event of a voice its time, and ``lengths`` its length.
3. ``sounding`` gives each note its pitch. That needs all voices of a staff in the order of time.

``header`` reads the title and the record.
"""

from wavefolk_torch.io.formats.mei.structure import read_mei

__all__ = ["read_mei"]
