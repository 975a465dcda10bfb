"""Files to melodies: one module for each format, and labels."""
