# Synthetic variants of traditional tunes. Needs no network.
name: demo
