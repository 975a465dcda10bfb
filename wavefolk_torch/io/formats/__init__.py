"""One module for each file format: bytes in, melodies out."""
