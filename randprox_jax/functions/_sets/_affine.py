"""Indicators of the affine sets that a matrix defines."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..._core import tree
from ..._core.checks import Requirement
from ..._core.concrete import staying_concrete
from ..._core.dtypes import as_inexact, epsilon, precision
from ..._core.numerics import safe_divide
from ..._core.shapes import describe
from ..._core.types import Flag, Like, Numbers, Scalar, Step, Vector
from ...operators import (
    Dense,
    as_operator,
    matrix_domain,
    power_of_two,
    require_shapes,
    with_trailing_axes,
)
from .._base import Function
from .._calculus._elementary import Linear
from .._numerics._decompositions import adjoint
from .._numerics._refinement import refined
from .._numerics._resolvent import with_field
from .._numerics._scalar import indicator

# An operator is written out as a dense matrix only up to this many entries.
_MOST_ENTRIES = 1 << 22


def as_matrix(name: str, A: Any, advice: str) -> Array:
    K = as_operator(A)
    if isinstance(K, Dense):
        return K.matrix
    like = K.domain()
    image = None if like is None else K.image(like)
    are_vectors = all(getattr(side, "ndim", None) == 1 for side in (like, image))
    if not are_vectors or tree.size(like) * tree.size(image) > _MOST_ENTRIES:
        raise ValueError(
            f"{name}: A must be a dense matrix, or map vectors to vectors with at most "
            f"{_MOST_ENTRIES} entries in all, got one from shape {describe(like or ())}. {advice}"
        )
    with staying_concrete():
        zero = jax.tree.map(jnp.zeros_like, like)
        if tree.size(like) <= tree.size(image):
            return jax.vmap(K.__call__, out_axes=1)(jnp.eye(len(zero), dtype=zero.dtype))
        return jnp.conj(jax.vmap(K.adjoint)(jnp.eye(tree.size(image), dtype=zero.dtype)))


def _times(*factors: Array) -> Array:
    return jnp.linalg.multi_dot(factors, precision="highest")


def _rounding(matrix: Any) -> float:
    return 4 * math.sqrt(max(matrix.shape)) * epsilon(matrix)


def is_negligible(gap: Vector, size: Scalar, rounding: float) -> Flag:
    """Whether the gap is no more than the rounding error of terms of this size."""
    floor = jnp.finfo(precision(gap)).tiny / epsilon(gap)
    return (tree.norm(gap) <= 4 * rounding * size + floor) & jnp.isfinite(size)


class RowSpace(NamedTuple):
    """matrix / scales = left diag(values) right, all constants, with zeros beyond the rank.

    Each row is scaled to a size near 1 first, so that a small row is not taken for rounding error.
    """

    scales: Array
    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, matrix: Array) -> "RowSpace":
        matrix = jax.lax.stop_gradient(matrix)
        scales = power_of_two(jnp.max(jnp.abs(matrix), axis=1))
        left, values, right = jnp.linalg.svd(matrix / scales[:, None], full_matrices=False)
        kept = ~(values <= _rounding(matrix) * values[0])
        return cls(scales, left * kept[None], values * kept, right * kept[:, None])

    def scaled(self, rows: Array) -> Array:
        return rows / with_trailing_axes(self.scales, rows.ndim)

    def divided(self, coordinates: Array) -> Array:
        return safe_divide(coordinates, with_trailing_axes(self.values, coordinates.ndim))

    def expand(self, coordinates: Array) -> Array:
        return Dense(self.right).adjoint(coordinates)

    def coordinates(self, x: Array) -> Array:
        return Dense(self.right)(x)

    def solve(self, matrix: Array, b: Array) -> Array:
        """The shortest x with Ax = b, with derivatives in A and b that hold at constant rank."""
        inverse = _times(adjoint(self.right), self.divided(adjoint(self.left)))
        return Dense(_pseudoinverse(self.scaled(matrix), inverse))(self.scaled(b))


@jax.custom_jvp
def _pseudoinverse(matrix: Array, known: Array) -> Array:
    return known


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    """The formula of Golub and Pereyra (1973), with no n x n product for a wide matrix."""
    A, P, change = primals[0], _pseudoinverse(*primals), tangents[0]
    rows, columns = _times(P, adjoint(P), adjoint(change)), _times(adjoint(change), adjoint(P), P)
    rows, columns = rows - _times(rows, A, P), columns - _times(P, A, columns)
    return P, rows + columns - _times(P, change, P)


def _with_derivatives(fast: Any, plain: Any, *arguments: Any) -> Array:
    """fast(*arguments), with the derivatives of the equal, but less accurate, plain(*arguments)."""
    both = jax.custom_jvp(fast)
    both.defjvp(lambda primals, tangents: (both(*primals), jax.jvp(plain, primals, tangents)[1]))
    return both(*arguments)


class AffineSet(Function):
    """The indicator of Ax = b. Rows of A may depend on each other, if the equations agree."""

    matrix: Inexact[Array, "rows columns"]
    b: Inexact[Array, "rows ..."]
    row_space: RowSpace | None

    def __init__(self, A: Any, b: Numbers):
        self.matrix = as_matrix("AffineSet", A, "Use h=Point(b) and K=A in the problem.")
        self.b, self.row_space = as_inexact(b), None
        if getattr(self.b, "shape", None) == ():
            with staying_concrete():
                self.b = jnp.broadcast_to(self.b, self.matrix.shape[:1])
        if getattr(self.b, "shape", ())[:1] != self.matrix.shape[:1]:
            raise ValueError(
                f"AffineSet: b must have the {len(self.matrix)} rows of A, got {describe(self.b)}"
            )

    def requirements(self) -> Iterator[Requirement]:
        miss = _inconsistency(self.matrix, self.b, self.row_space)
        message = "AffineSet is empty: the equations Ax = b contradict each other, by a share of {}"
        coarsest = max(epsilon(self.matrix), epsilon(self.b))
        yield Requirement(miss <= np.sqrt(coarsest), message, miss)

    def _row_space(self) -> RowSpace:
        return self.row_space or RowSpace.of(self.matrix)

    def __call__(self, x: Vector) -> Scalar:
        require_shapes(self, x, self.domain())
        return indicator(_solves(self._row_space(), self.b, x))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        require_shapes(self, v, self.domain())

        def fast(space: RowSpace, matrix: Array, b: Array, v: Array) -> Array:
            target = space.divided(Dense(space.left).adjoint(space.scaled(b)))

            def project(x: Array) -> Array:
                return x - space.expand(space.coordinates(x) - target)

            return refined(project, lambda x: ~_solves(space, b, x, 0.5), project(v))

        def plain(space: RowSpace, matrix: Array, b: Array, v: Array) -> Array:
            return v - space.solve(matrix, Dense(matrix)(v) - b)

        return _with_derivatives(fast, plain, self._row_space(), self.matrix, self.b, v)

    def factorized(self) -> Self:
        return with_field(self, row_space=self._row_space())

    def conjugate(self) -> Function:
        return Range(adjoint(self.matrix)) + Linear(self._row_space().solve(self.matrix, self.b))

    @property
    def is_indicator(self) -> bool:
        return True

    def domain(self) -> Like:
        return matrix_domain(self.matrix.shape[1], self.matrix, self.b)


def _solves(space: RowSpace, b: Array, x: Array, share: float = 1.0) -> Flag:
    """Whether Ax = b, up to this share of the allowance for rounding."""
    image = with_trailing_axes(space.values, x.ndim) * space.coordinates(x)
    gap = image - Dense(space.left).adjoint(space.scaled(b))
    return is_negligible(gap, space.values[0] * tree.norm(x), share * _rounding(space.right))


@jax.jit
def _inconsistency(matrix: Array, b: Array, space: RowSpace | None) -> Scalar:
    space = space or RowSpace.of(matrix)
    b, left = space.scaled(jax.lax.stop_gradient(b)), Dense(space.left)
    return safe_divide(tree.norm(b - left(left.adjoint(b))), tree.norm(b))


class Range(Function):
    """The indicator of the vectors Ay, for a matrix A of any rank."""

    matrix: Inexact[Array, "rows columns"]
    column_space: RowSpace | None

    def __init__(self, A: Any):
        self.matrix = as_matrix("Range", A, "Solve for y instead, with K=A in the problem.")
        self.column_space = None

    def _column_space(self) -> RowSpace:
        return self.column_space or RowSpace.of(adjoint(self.matrix))

    def __call__(self, x: Vector) -> Scalar:
        require_shapes(self, x, self.domain())
        space = self._column_space()
        coordinates = space.coordinates(x)
        size = space.values[0] * tree.norm(space.divided(coordinates))
        gap = x - space.expand(coordinates)
        return indicator(is_negligible(gap, size, _rounding(self.matrix)))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        require_shapes(self, v, self.domain())
        return _with_derivatives(
            lambda space, rows, v: space.expand(space.coordinates(v)),
            lambda space, rows, v: space.solve(rows, Dense(rows)(v)),
            self._column_space(),
            adjoint(self.matrix),
            v,
        )

    def factorized(self) -> Self:
        return with_field(self, column_space=self._column_space())

    def conjugate(self) -> Function:
        return AffineSet(adjoint(self.matrix), 0.0)

    @property
    def is_indicator(self) -> bool:
        return True

    def domain(self) -> Like:
        return matrix_domain(len(self.matrix), self.matrix, None)
