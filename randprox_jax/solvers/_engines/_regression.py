"""loss(Ax) + a ridge + g(x), for a stored matrix A, and its restriction to a few columns."""

from functools import reduce
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.flat import product
from ..._core.sizes import filled, finite
from ..._core.types import Flag, Indices, Scalar
from ...functions import Function
from ...operators import Dense, Operator, Sparse, Square, squares_of, with_trailing_axes
from ...problem import Problem, Structure, hessian_weights

Rows = Float[Array, "n *outputs"]
"""One row for each column of A."""

Image = Float[Array, "m *outputs"]

# No sample counts as flatter than this share of the mean.
_FLATTEST = 1e-3


class Point(NamedTuple):
    """x, Ax, and the gradients of the loss and of all that is smooth there."""

    x: Rows
    image: Image
    slopes: Image
    gradient: Rows


class Regression(eqx.Module):
    """loss(Ax) + <linear, x> + <x, ridge x> / 2 + penalty(x). `matrix` is A."""

    loss: Function
    matrix: Operator
    linear: Rows | None
    ridge: Rows | None
    penalty: Function

    @classmethod
    def of(cls, problem: Problem) -> "Regression":
        """For a problem without h, whose f is one loss of Ax beside entrywise quadratics."""
        terms, zero = [t for t in Structure(problem).terms if t.place == "f"], problem.start()[0]
        (loss,) = (term for term in terms if not term.is_entrywise)
        quadratics = [term.function for term in terms if term.is_entrywise]
        linear, ridge = None, None
        if quadratics:
            linear = reduce(jnp.add, (phi.grad(zero) for phi in quadratics))
            ridge = reduce(jnp.add, (_second_derivatives(phi, zero) for phi in quadratics))
        return cls(loss.function, loss.operator.as_matrix(), linear, ridge, problem.g)

    def on_columns(self, indices: Indices, entries: int, x: Rows) -> "Regression":
        """The problem in x[indices] alone. An index past the end is a slot without a column."""
        last = len(x) - 1
        if isinstance(self.matrix, Sparse):
            matrix = self.matrix.take_columns(indices, entries)[0]
        else:
            assert isinstance(self.matrix, Dense)
            columns = self.matrix.matrix.at[:, indices].get(mode="clip")
            matrix = Dense(jnp.where((indices <= last)[None], columns, 0))
        linear, ridge = (
            None if a is None else taken(a, indices) for a in (self.linear, self.ridge)
        )
        penalty = self.penalty.restricted(jnp.minimum(indices, last), x)
        assert penalty is not None
        return Regression(self.loss, matrix, linear, ridge, penalty)

    def at(self, x: Rows, image: Image) -> Point:
        slopes = self.loss.grad(image)
        gradient = self.matrix.adjoint(slopes) + self.ridged(x)
        return Point(x, image, slopes, gradient if self.linear is None else gradient + self.linear)

    def prox(self, v: Rows, step: Rows) -> Rows:
        """That of the penalty, for steps that are `pooled`."""
        if self.penalty.splits_by_rows(v):
            return self.penalty.prox(v, step)
        # A sum of norms scales with its argument, and with one step its prox has a closed form.
        return step * self.penalty.prox(v / step)

    def ridged(self, x: Rows) -> Rows | float:
        return 0.0 if self.ridge is None else self.ridge * x

    def is_inside(self, image: Image) -> Flag | bool:
        """Whether the loss is finite there. Outside its domain a gradient can still be."""
        return self.loss.is_quadratic or jnp.isfinite(self.loss(image))

    def curvature(self, x: Rows, image: Image) -> Rows:
        """About the diagonal of the Hessian: one number above 0 for each row of x."""
        weights = hessian_weights(self.loss, image)
        bound = finite(jnp.asarray(self.loss.smoothness, x.dtype))
        weights = jnp.full(len(image), bound) if callable(weights) else _by_row(finite(weights))
        mean = jnp.mean(weights)
        weights = jnp.where(mean > 0, jnp.maximum(weights, _FLATTEST * mean), filled(bound))
        diagonal = squares_of(self.matrix, self.matrix.domain())[1](weights)
        diagonal += 0 if self.ridge is None else _by_row(self.ridge)
        # An empty column gets the mean.
        mean = jnp.mean(diagonal)
        diagonal = jnp.where(diagonal > 0, diagonal, jnp.where(mean > 0, mean, 1))
        return with_trailing_axes(self.penalty.pooled(diagonal), x.ndim)

    def hessian(self, image: Image) -> Square:
        """That of the smooth terms, for a dense A, a separable loss and a vector x."""
        assert isinstance(self.matrix, Dense)
        A, weights = self.matrix.matrix, _second_derivatives(self.loss, image)
        gram = product(A.T * weights[None], A)
        return gram if self.ridge is None else gram + jnp.diag(self.ridge)

    def residual(self, point: Point, curvature: Rows) -> Scalar:
        """The energy of a proximal gradient step in which each entry moves as if it were alone."""
        x = point.x
        moved = self.prox(x - point.gradient / curvature, 1 / curvature)
        return tree.total(curvature * (moved - x) ** 2)

    def is_free(self, point: Point, curvature: Rows) -> Array:
        """Which entries of x lie at no kink of the penalty. A kink takes back a small push."""
        x, step = point.x, 1 / curvature
        push = dtypes.epsilon(x) ** 0.5 * jnp.maximum(abs(x), step * abs(point.gradient))
        return (self.prox(x + push, step) != x) & (self.prox(x - push, step) != x)


def taken(rows: Rows, indices: Indices) -> Rows:
    """rows[indices], with 0 for an index past the end."""
    return rows.at[indices].get(mode="fill", fill_value=0)


def _second_derivatives(separable: Function, at: Array) -> Array:
    return cast(Array, hessian_weights(separable, at))


def _by_row(numbers: Array) -> Array:
    return jnp.mean(numbers, range(1, numbers.ndim))
