"""The Newton system within a face of the penalty: (hess f + hess g + damping d) move = r.

d is the diagonal of hess f. The derivative of the prox gives (d + hess g)^-1, which is 0 across a
kink. So g may be any function with a prox, and that derivative is also the preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import dtypes, tree
from ..._core.derivatives import constant, symmetric_derivative
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Index, Scalar
from ...operators import Square, weighted
from ...problem import hessian_weights
from ._regression import Point, Regression, Rows

Map: TypeAlias = Callable[[Rows], Rows]

# A factorization counts as so many products with A and A'.
_FACTOR_PRODUCTS = 16


class Direction(NamedTuple):
    """`push` is (d + hess g) move: what the argument of the prox needs, times d, to move x so."""

    move: Rows
    push: Rows
    is_solved: Flag
    products: Index


class _Search(NamedTuple):
    found: tuple[Rows, Rows]
    along: tuple[Rows, Rows]
    residual: Rows
    energy: Scalar
    steps: Index


class Face(NamedTuple):
    """`hessian` is that of f, and `inverse` is (d + hess g)^-1."""

    hessian: Map
    inverse: Map
    curvature: Rows

    @classmethod
    def at(cls, regression: Regression, point: Point, subgradient: Rows, curvature: Rows) -> "Face":
        A, g = regression.matrix, regression.penalty
        weights = hessian_weights(regression.loss, point.image)
        _, inverse = symmetric_derivative(
            lambda r: regression.prox(point.x + r / curvature, 1 / curvature), subgradient
        )
        if g.is_separable:
            inverse = inverse(jnp.ones_like(point.x)).__mul__
        return cls(
            lambda v: A.adjoint(weighted(weights, A(v))) + regression.ridged(v), inverse, curvature
        )

    def without(self, is_held: Array) -> "Face":
        """The smaller face on which these entries of a separable g do not move."""
        return self._replace(inverse=lambda r: jnp.where(is_held, 0, self.inverse(r)))

    def solve(self, r: Rows, damping: Scalar | float, share: float, most: int) -> Direction:
        """By conjugate gradients, until the residual's energy has fallen to a share."""

        def step(at: _Search) -> _Search:
            move, push = at.along
            image = self.hessian(move) + push + (damping - 1) * self.curvature * move
            length = safe_divide(at.energy, jnp.maximum(tree.inner(move, image), 0))
            residual = at.residual - length * image
            z = self.inverse(residual)
            energy = jnp.where(length > 0, tree.inner(residual, z), jnp.nan)
            along = tree.add_scaled((z, residual), energy / at.energy, at.along)
            found = tree.add_scaled(at.found, length, at.along)
            return _Search(found, along, residual, energy, at.steps + 1)

        first = tree.inner(r, z := self.inverse(r))
        end = lax.while_loop(
            lambda at: (at.energy > share * first) & (at.steps < most),
            step,
            _Search(tree.zeros((r, r)), (z, r), r, first, jnp.int32(0)),
        )
        move, push = end.found
        return Direction(
            move, jnp.where(move == 0, 0, push), end.energy <= share * first, end.steps
        )

    def solve_by_factor(self, r: Rows, damping: Scalar, hessian: Square) -> Direction:
        """For a separable g, from the Hessian of f as a matrix."""
        steps = self.inverse(jnp.ones_like(r))
        units, share = jnp.sqrt(steps), steps * self.curvature
        # Rounding must not make the matrix indefinite.
        diagonal = jnp.maximum(1 - share, 0) + jnp.maximum(damping, 16 * dtypes.epsilon(r)) * share
        matrix = units[:, None] * hessian * units[None] + jnp.diag(diagonal)
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        answer = jax.scipy.linalg.cho_solve((factor, True), units * r)
        is_solved, products = jnp.all(jnp.isfinite(answer)), jnp.int32(_FACTOR_PRODUCTS)
        return Direction(units * answer, safe_divide(answer, units), is_solved, products)


def newton_tangent(regression: Regression, x: Rows) -> Rows:
    """0, with the derivative of the x at which a proximal gradient step rests."""
    fixed, x = constant((regression, x))
    point = fixed.at(x, fixed.matrix(x))
    curvature = fixed.curvature(x, point.image)
    face = Face.at(fixed, point, -point.gradient, curvature)
    gradient = regression.at(x, regression.matrix(x)).gradient
    step = regression.prox(x - gradient / curvature, 1 / curvature)
    step -= constant(step)

    def solve(_: Map, r: Rows) -> Rows:
        direction = face.solve(r, 0.0, dtypes.epsilon(x) ** 1.5, 10 * x.size)
        return jnp.where(direction.is_solved, direction.move, jnp.nan)

    # Only the transpose of this solve is wanted of JAX, so its matrix need not be stated.
    r = curvature * step - face.hessian(step)
    return step + lax.custom_linear_solve(lambda v: v, r, solve, symmetric=True)
