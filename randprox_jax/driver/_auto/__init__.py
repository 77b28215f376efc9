"""The method that `solve` uses when it is given none."""

from ._solver import Auto

__all__ = ["Auto"]
