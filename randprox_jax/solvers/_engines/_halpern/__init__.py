"""Halpern's iteration with restarts, in a diagonal or a factorized metric."""
