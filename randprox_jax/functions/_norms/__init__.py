"""Norms, their powers and their balls."""
