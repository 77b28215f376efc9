"""Pytree arithmetic, dtypes, safe numerics, and loops and tables that XLA runs well."""
