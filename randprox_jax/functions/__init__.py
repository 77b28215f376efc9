"""Convex functions: the f, g and h of f(x) + g(x) + h(Kx)."""

from ._base import Function
from ._elementary import Linear, Point, SquaredNorm, Zero

__all__ = ["Function", "Linear", "Point", "SquaredNorm", "Zero"]
