"""Derivatives of solutions."""

from ._base import Adjoint, Run
from ._implicit import ImplicitAdjoint
from ._unrolled import UnrolledAdjoint

__all__ = ["Adjoint", "ImplicitAdjoint", "Run", "UnrolledAdjoint"]
