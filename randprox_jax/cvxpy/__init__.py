"""A solver for CVXPY, and its problems as differentiable functions. They need the extra `cvxpy`."""

from .._core.extras import import_extra

import_extra("cvxpy", "cvxpy")

from ._layer import Layer  # noqa: E402
from ._solver import Solver  # noqa: E402

__all__ = ["Layer", "Solver"]
