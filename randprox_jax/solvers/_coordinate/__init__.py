"""Coordinate primal-dual descent (Fercoq and Bianchi, 2019)."""

from ._solver import CoordinatePrimalDual

__all__ = ["CoordinatePrimalDual"]
