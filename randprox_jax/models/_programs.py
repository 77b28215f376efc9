"""Problems with constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .. import functions as fn
from .._core import tree
from .._core.checks import require_scalar
from .._core.dtypes import as_inexact
from .._core.types import Constant, Numbers, Scalar, Vector
from ..problem import Problem
from ._arguments import Matrix, is_left_out
from ._design import Design

Bounds = tuple[Numbers | None, Numbers | None]


def quadratic_program(
    P: Matrix,
    q: Numbers,
    A: Matrix,
    lower: Numbers | None,
    upper: Numbers | None,
    bounds: Bounds | None = None,
    offset: ArrayLike = 0,
) -> Problem:
    """x'Px / 2 + q.x + offset, subject to lower <= Ax <= upper and bounds[0] <= x <= bounds[1].

    A bound may be infinite or None, and A may have no rows.
    """
    return _program(fn.Quadratic(P, q), A, (lower, upper), bounds, offset)


def linear_program(
    c: Numbers,
    A: Matrix,
    lower: Numbers | None,
    upper: Numbers | None,
    bounds: Bounds | None = None,
    offset: ArrayLike = 0,
) -> Problem:
    """c.x + offset, subject to lower <= Ax <= upper and bounds[0] <= x <= bounds[1].

    A bound may be infinite or None, and A may have no rows. Without `bounds`, x is free.
    """
    return _program(fn.Linear(c), A, (lower, upper), bounds, offset)


def constrained_least_squares(
    A: Matrix,
    b: Numbers,
    C: Matrix,
    d: Numbers,
    intercept: bool = False,
    *,
    sample_weight: Numbers | None = None,
) -> Problem:
    """|Ax - b|^2 / 2, subject to Cx = d. An intercept is the last entry of x, and is free."""
    data = Design.of(A, b, intercept, sample_weight)
    return Problem(f=data.least_squares(b), h=fn.Point(d), K=data.on_w(C))


def intersection_projection(point: Numbers, sets: Sequence[fn.Function]) -> Problem:
    """|x - point|^2 / 2, subject to x lying in each of the sets, which are indicator functions."""
    return Problem(f=fn.SquaredNorm(center=point), h=tuple(sets), like=as_inexact(point))


def _program(
    cost: fn.Function, A: Matrix, rows: Bounds, bounds: Bounds | None, offset: ArrayLike
) -> Problem:
    f = cost if is_left_out(offset) else cost + Offset(as_inexact(offset))
    g = None if bounds is None else _box(*_as_pair(bounds))
    if not _has_rows(A):
        if any(np.ndim(side) and np.size(side) for side in rows if side is not None):
            raise ValueError("A has no rows, so lower and upper must be empty or None.")
        return Problem(f, g)
    return Problem(f, g, _box(*rows), A)


def _has_rows(A: Matrix) -> bool:
    shape = (len(A),) if isinstance(A, list) else getattr(A, "shape", ())
    return tuple(shape[:1]) != (0,)


def _as_pair(bounds: Any) -> Bounds:
    # For two variables, SciPy's list of pairs would otherwise be taken for (low, high).
    is_by_variable = isinstance(bounds, list) and all(isinstance(own, tuple) for own in bounds)
    if is_by_variable or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be one pair (low, high) of numbers or arrays, not a pair for each "
            f"variable, got {bounds!r:.60}"
        )
    return bounds


def _box(lower: Numbers | None, upper: Numbers | None) -> fn.Box:
    given = {"lower": lower, "upper": upper}
    return fn.Box(**{name: bound for name, bound in given.items() if bound is not None})


class Offset(fn.Function):
    """A constant."""

    value: Scalar

    def __check_init__(self) -> None:
        require_scalar("offset", self.value)

    def __call__(self, x: Vector) -> Scalar:
        return self.value

    def grad(self, x: Vector) -> Vector:
        return tree.zeros(x)

    @property
    def smoothness(self) -> Constant:
        return 0.0
