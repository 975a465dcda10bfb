"""A model with its melodies: checkpoints, and the questions that they answer."""
