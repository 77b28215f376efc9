"""One function applied to every slice of the argument."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core import tree
from ..._core.shapes import describe, leading_length
from ..._core.types import Constant, Indices, Like, Scalar, Step, Vector
from .._base import Function, Piece, full_pieces, require_function
from ._rule import Rule, is_scalar
from ._stacked import steps_by_row


class SumAlongAxis(Rule):
    """sum over i of fun(the slice of x at index i of `axis`).

    `SumAlongAxis(Simplex())` puts each row of a matrix on the simplex; with `axis=1`, each column.
    """

    function: Function
    axis: int = eqx.field(static=True)
    _forwards_steps = False
    _sums_parts = True

    def __init__(self, fun: Function, axis: int = 0):
        if isinstance(axis, bool) or not isinstance(axis, int):
            raise ValueError(f"SumAlongAxis: axis must be a Python integer, got {axis!r}")
        self.function, self.axis = require_function("SumAlongAxis: fun", fun), axis

    def _as_rows(self, x: Vector) -> Vector:
        if all(-leaf.ndim <= self.axis < leaf.ndim for leaf in jax.tree.leaves(x)):
            rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, self.axis, 0), x)
            if leading_length(rows) is not None:
                return rows
        raise ValueError(
            f"SumAlongAxis: every leaf needs an axis {self.axis} of one length, "
            f"got shape {describe(x)}"
        )

    def _slicewise(self, method: Callable[..., Vector], x: Vector, *rest: Any) -> Vector:
        return jax.vmap(method, out_axes=self.axis)(self._as_rows(x), *rest)

    def __call__(self, x: Vector) -> Scalar:
        return jnp.sum(jax.vmap(lambda row: self.function(row))(self._as_rows(x)))

    def finite_part(self, x: Vector) -> Scalar:
        return jnp.sum(jax.vmap(lambda row: self.function.finite_part(row))(self._as_rows(x)))

    def grad(self, x: Vector) -> Vector:
        return self._slicewise(lambda row: self.function.grad(row), x)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        if is_scalar(step):
            return self._slicewise(lambda row: self.function.prox(row, step), v)

        def aligned(own: Array, leaf: Array) -> Array:
            return jnp.moveaxis(jnp.expand_dims(own, range(leaf.ndim - own.ndim)), self.axis, 0)

        rows = self._as_rows(v)
        steps = steps_by_row(jax.tree.map(aligned, step, v), rows, self.has_weighted_prox)
        return self._slicewise(lambda row, own: self.function.prox(row, own), v, steps)

    def conjugate(self) -> Function:
        return SumAlongAxis(self.function.conjugate(), self.axis)

    @property
    def smoothness(self) -> Constant:
        return self.function.smoothness

    @property
    def strong_convexity(self) -> Constant:
        return self.function.strong_convexity

    @property
    def is_separable(self) -> bool:
        return False

    def domain(self) -> Like | None:
        return None

    def splits_by_rows(self, like: Like) -> bool:
        leads = all(self.axis in (0, -leaf.ndim) for leaf in jax.tree.leaves(like))
        return leads and leading_length(like) is not None

    def rows(self, indices: Indices, like: Like) -> Function:
        return self

    def as_pieces(self, like: Like) -> tuple[Piece, ...] | None:
        return self._slicewise(lambda row: full_pieces(self.function, row), tree.zeros(like))
