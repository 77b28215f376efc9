"""Searches, decompositions and scalar maps from which the proxes are made."""
