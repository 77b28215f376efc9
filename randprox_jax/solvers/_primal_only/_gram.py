"""Constraints that are known through W alone, which makes K its square root."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import dtypes, tree
from ..._core.checks import Requirement
from ..._core.derivatives import constant
from ..._core.flat import ravel_real
from ..._core.numerics import safe_divide
from ..._core.shapes import describe, same_shapes
from ..._core.types import Like, Scalar, Vector
from ...operators import (
    GRAM_SIZE,
    Dense,
    Operator,
    Sparse,
    Spectrum,
    estimate_eigenvalues,
    gram_spectrum,
    matrix_of,
    on_real_coordinates,
    real_size,
)
from ...problem import Problem
from ._equations import Equations, NormalEquations

# In exact arithmetic a projection takes at most one iteration for each unknown.
_ITERATIONS_PER_UNKNOWN = 20


class RootEquations(Equations):
    """Equations Wx = a that are lifted to sqrt(W) x = b."""

    @property
    @abc.abstractmethod
    def eigenvalues(self) -> Spectrum:
        """Bounds on the eigenvalues of W."""

    @abc.abstractmethod
    def power(self, of_eigenvalues: Callable[[Array], Array], x: Vector) -> Vector:
        """A function of W on its range, applied to x. It takes a dense eigendecomposition."""

    def multiplier(self, v: Vector) -> Vector:
        return self.power(lambda eigenvalues: eigenvalues**-0.5, v)

    def without_drift(self, v: Vector) -> Vector:
        return self.project(v)


class SquareRoot(Operator):
    """K = sqrt(W), in which the theorems are stated. No step applies it."""

    equations: RootEquations

    def __call__(self, x: Vector) -> Vector:
        return self.equations.power(jnp.sqrt, x)

    def adjoint(self, u: Vector) -> Vector:
        return self(u)

    def domain(self, output: Like | None = None) -> Like | None:
        return output

    def exact_spectrum(self) -> Spectrum:
        return self.equations.eigenvalues


class Gram(RootEquations):
    """Wx = a for a problem with h = Point(.): W is its K if `is_given`, and otherwise K'K."""

    problem: Problem
    bounds: Spectrum
    is_given: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, is_given: bool) -> tuple["Gram", list[Requirement]]:
        """The equations, and the conditions for a given W to be a Gram matrix."""
        W, like = problem.K, problem.like
        if not is_given:
            own = W.spectrum()
            bounds = Spectrum(
                own.largest, own.smallest_input, own.smallest_input, own.smallest_positive
            )
            return cls(problem, bounds, is_given), []
        if not same_shapes(problem.dual_like, like):
            raise ValueError(
                f"With gram=True, K is W and must be square, but it maps shape {describe(like)} "
                f"to {describe(problem.dual_like)}"
            )
        # A matrix acts on every column of x alike.
        like = W.domain() if isinstance(W, Dense | Sparse) else like
        if (n := real_size(like)) <= GRAM_SIZE:
            # The squares that `spectrum` goes by would lose the small eigenvalues.
            matrix = matrix_of(*on_real_coordinates(constant(W).__call__, tree.zeros(like)))
            bounds = gram_spectrum(matrix, n, n)
        else:
            bounds = jax.tree.map(jnp.sqrt, constant(W.spectrum()))
        conditions, _ = semidefinite_conditions("With gram=True, K is W and must", W, like)
        return cls(problem, bounds, is_given), conditions

    @property
    def eigenvalues(self) -> Spectrum:
        return self.bounds

    def times(self, x: Vector) -> Vector:
        """Wx."""
        image = self.problem.K(x)
        return image if self.is_given else self.problem.K.adjoint(image)

    def residual(self, x: Vector) -> Vector:
        if not self.is_given:
            return NormalEquations(self.problem).residual(x)
        image = self.times(x)
        return tree.subtract(image, self.problem.h.prox(image))

    def dual_step(self, tau: Scalar) -> Scalar:
        return safe_divide(tau, self.bounds.largest, tau) if self.is_given else tau

    def project(self, v: Vector) -> Vector:
        # The rounding of Wx - a is not in the range of W, and adds up in v from step to step.
        return tree.subtract(v, constant(self)._null_part(lax.stop_gradient(v)))

    def _null_part(self, v: Vector) -> Vector:
        """What the conjugate residual method for Wy = v leaves over."""
        size, n, epsilon = tree.norm(v), real_size(v), dtypes.epsilon(v)

        def times(r: Vector) -> Vector:
            return tree.scale(safe_divide(1, self.bounds.largest), self.times(r))

        def is_unfinished(carry: tuple[Any, ...]) -> Array:
            count, r, _, energy = carry
            square = tree.squared_norm(r)
            is_in_range = (energy > (4 + n**0.5) * epsilon * square) & (square > epsilon**2)
            return is_in_range & (count // _ITERATIONS_PER_UNKNOWN < n)

        def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, r, direction, energy = carry
            r = tree.subtract_scaled(r, energy / tree.squared_norm(direction), direction)
            following = tree.inner(r, image := times(r))
            return count + 1, r, tree.add_scaled(image, following / energy, direction), following

        r = tree.scale(safe_divide(1, size), v)
        start = jnp.int32(0), r, (image := times(r)), tree.inner(r, image)
        return tree.scale(size, lax.while_loop(is_unfinished, iterate, start)[1])

    def power(self, of_eigenvalues: Callable[[Array], Array], x: Vector) -> Vector:
        flat, join = ravel_real(x)
        matrix = matrix_of(lambda own: ravel_real(self.times(join(own)))[0], flat)
        values, vectors = jnp.linalg.eigh(matrix)
        is_kept = values > (len(flat) + 4) * dtypes.epsilon(values) * values[-1]
        factors = jnp.where(is_kept, of_eigenvalues(jnp.where(is_kept, values, 1)), 0)
        basis = Dense(vectors)
        return join(basis(factors * basis.adjoint(flat)))


def semidefinite_conditions(
    start: str, W: Operator, like: Like
) -> tuple[list[Requirement], Scalar]:
    """That W is symmetric and positive semidefinite; and the rounding error of a product."""
    W, eigenvalues = constant(W), estimate_eigenvalues(W, like)
    size = jnp.maximum(jnp.abs(eigenvalues.upper), jnp.abs(eigenvalues.witness))
    slack = 64 * dtypes.epsilon(like) * size
    zero, join = ravel_real(tree.zeros(like))
    probe = join(jnp.sin(jnp.arange(1, len(zero) + 1, dtype=zero.dtype) ** 2))
    skew = tree.peak(tree.subtract(W(probe), W.adjoint(probe)))
    message = f"{start} be positive semidefinite, but has an eigenvalue of at most {{}}"
    return [
        Requirement(skew <= slack, f"{start} be symmetric"),
        Requirement(eigenvalues.witness >= -slack, message, eigenvalues.witness),
    ], slack
