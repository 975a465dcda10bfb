"""Note against note: features, chains of matches, and the models built on them."""
