"""Files to melodies: the formats, the melody among parts, and labels."""
