"""Methods for linear constraints that keep v = K'u and never u itself."""

from ._solvers import DESTROY, PriLiCoSGD, RandPriLiCo

__all__ = ["DESTROY", "PriLiCoSGD", "RandPriLiCo"]
