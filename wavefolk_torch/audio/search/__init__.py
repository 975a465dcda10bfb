"""How a clip, a tape or a box of recordings meets written melodies."""
