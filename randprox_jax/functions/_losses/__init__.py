"""Losses and other data terms."""
