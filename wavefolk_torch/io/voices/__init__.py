"""Finding the melody in a score: ``parts`` chooses the part, and ``lines`` the notes in it."""
