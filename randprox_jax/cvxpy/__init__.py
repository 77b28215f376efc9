"""A solver for CVXPY, and its problems as differentiable functions. They need the extra `cvxpy`."""

from .._core.extras import import_extra

import_extra("cvxpy", "cvxpy")

from ._layer import Layer
from ._solver import Solver

__all__ = ["Layer", "Solver"]
