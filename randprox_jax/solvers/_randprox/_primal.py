"""Two ways to hold x and v = K'u while stepping."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._core import dtypes, tree
from ..._core.types import Scalar, Step, Vector
from ...functions import Function, Linear, SquaredNorm, Zero
from ...functions._scaled import Scaled
from ...functions._sum import Sum
from ...operators import Operator, _algebra
from ...operators._sparse import Sparse, SparseRows
from ...operators._stated import WithNorm
from ...problem import Problem


class Primal(eqx.Module):
    """x and v as they are."""

    x: Vector
    v: Vector

    def image(self, K: Operator) -> Vector:
        """Kx."""
        return K(self.x)

    def absorb(self, K: Operator, change: Vector, pull: Step) -> "Primal":
        """x - K'(pull * change) and v + K'change."""
        if isinstance(pull, Array) and pull.ndim == 0 and not is_sparse(K):
            shift = K.adjoint(change)
            return Primal(tree.subtract_scaled(self.x, pull, shift), tree.add(self.v, shift))
        kick = tree.scale(-1.0, tree.scale(pull, change))
        return Primal(K.add_adjoint(self.x, kick), K.add_adjoint(self.v, change))

    def plain(self) -> "Primal":
        return self


class LazyPrimal(eqx.Module):
    """x = a y + b w and v = w - offset, so that a step on a sparse row costs only its nonzeros.

    When f and g are multiples of the squared norm plus linear terms, the forward-backward step is
    x <- decay x - gain w, and changes nothing but the scalars a and b.

    Attributes:
        vectors: y and w side by side, so that one cache line serves both.
        coefficients: a and b.
    """

    vectors: Inexact[Array, "d 2 ..."]
    coefficients: tuple[Scalar, Scalar]
    offset: Inexact[Array, "d ..."]

    @classmethod
    def of(cls, primal: Primal, problem: Problem) -> "LazyPrimal":
        zero = tree.zeros(problem.like)
        offset = problem.f.grad(zero) + problem.g.grad(zero)
        coefficients = (jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype))
        return cls(jnp.stack([primal.x, primal.v + offset], axis=1), coefficients, offset)

    def forward_backward(self, problem: Problem, gamma: Scalar) -> "LazyPrimal":
        decay, gain = _decay_and_gain(problem, gamma)
        a, b = self.coefficients
        return LazyPrimal(self.vectors, (decay * a, decay * b - gain), self.offset)

    def image(self, K: Operator) -> Vector:
        return self._combine(K(self.vectors))

    def absorb(self, K: Operator, change: Vector, pull: Step) -> "LazyPrimal":
        a, b = self.coefficients
        weights = jnp.stack([-(pull + b) / a * change, change], axis=1)
        return LazyPrimal(K.add_adjoint(self.vectors, weights), self.coefficients, self.offset)

    def plain(self) -> Primal:
        return Primal(self._combine(self.vectors), self.vectors[:, 1] - self.offset)

    def _combine(self, pair: Array) -> Array:
        a, b = self.coefficients
        return a * pair[:, 0] + b * pair[:, 1]


def longest_lazy_run(problem: Problem, gamma: Scalar) -> Scalar:
    """The number of steps after which a has shrunk so far that y could soon overflow."""
    decay, _ = _decay_and_gain(problem, gamma)
    room = jnp.log(jnp.finfo(problem.dtype).max) / 4
    return room / jnp.abs(jnp.log(jnp.abs(decay)))


def _decay_and_gain(problem: Problem, gamma: Scalar) -> tuple[Scalar, Scalar]:
    shrink = 1 / (1 + gamma * problem.g.smoothness)
    decay = (1 - gamma * problem.f.smoothness) * shrink
    # y is divided by the decay, so an exact 0 becomes something below rounding.
    least = dtypes.epsilon(gamma) / 16
    return jnp.where(jnp.abs(decay) < least, least, decay), gamma * shrink


def is_round(function: Function) -> bool:
    """Whether the function is a multiple of the squared norm plus an affine one."""
    match function:
        case Scaled():
            return is_round(function.function)
        case Sum():
            return all(map(is_round, function.functions))
        case SquaredNorm():
            return isinstance(function.weight, Array) and function.weight.ndim == 0
    return isinstance(function, Zero | Linear)


def is_sparse(K: Operator) -> bool:
    """Whether K is a sparse matrix or some of its rows."""
    if isinstance(K, WithNorm | _algebra.Scaled):
        return is_sparse(K.operator)
    return isinstance(K, Sparse | SparseRows)
