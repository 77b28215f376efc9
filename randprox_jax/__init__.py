"""Randomized proximal splitting in JAX: minimize f(x) + g(x) + h(Kx)."""

from . import functions, operators

__all__ = ["functions", "operators"]
