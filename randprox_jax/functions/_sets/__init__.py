"""Indicators of sets, and their conjugates."""
