"""Files to melodies, and melodies to files. Nothing here knows of torch or of models.

``reading.py`` tells how a path becomes melodies, and ``corpus.py`` how they get their families.
``formats/`` has a reader for each format, ``voices/`` finds the melody among a score's parts,
``labels/`` reads tables of families, and ``writing/`` writes ABC and MIDI.
"""
