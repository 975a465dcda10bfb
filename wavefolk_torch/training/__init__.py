"""Training the learned model, and the contrastive losses that also fit the alignment constants."""
