"""Loops, tables and branches that XLA runs well. Each module says which trait of XLA it answers."""
