"""Two ways to hold x and v = K'u while stepping."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide
from ..._core.types import Scalar, Step, Vector
from ...operators import Operator, Scaled as ScaledOperator, Sparse, SparseRows, WithNorm
from ...problem import Problem

# Rows with fewer entries than this stay in one kernel with the rest of their step.
_FEW_ENTRIES = 1 << 10


class Primal(eqx.Module):
    """x and v as they are."""

    x: Vector
    v: Vector

    def image(self, K: Operator) -> Vector:
        """Kx."""
        return K(self.x)

    def absorb(self, K: Operator, change: Vector, feedback: Step) -> "Primal":
        """x - K'(feedback * change) and v + K'change."""
        if isinstance(feedback, Array) and feedback.ndim == 0 and not _touches_few(K):
            shift = K.adjoint(change)
            return Primal(tree.subtract_scaled(self.x, feedback, shift), tree.add(self.v, shift))
        kick = tree.scale(-1.0, tree.scale(feedback, change))
        return Primal(K.add_adjoint(self.x, kick), K.add_adjoint(self.v, change))

    def plain(self) -> "Primal":
        return self


class LazyPrimal(eqx.Module):
    """x = a y + b w and v = w - offset, so that a step touches only the entries of its rows.

    When f and g are multiples of the squared norm plus linear terms, the forward-backward step is
    x <- x - gain (mu x + w), and changes nothing but the scalars a and b. That also keeps float32
    accurate, where a short step added to x itself would be lost to rounding.

    Attributes:
        vectors: y and w. For sparse rows they lie side by side, so that one loop serves both.
        coefficients: a and b, with a = 1 + mu b.
    """

    vectors: tuple[Vector, Vector] | Inexact[Array, "d 2 ..."]
    coefficients: tuple[Scalar, Scalar]
    offset: Vector

    @classmethod
    def of(cls, primal: Primal, problem: Problem) -> "LazyPrimal":
        zero = tree.zeros(problem.like)
        offset = tree.add(problem.f.grad(zero), problem.g.grad(zero))
        vectors = (primal.x, tree.add(primal.v, offset))
        coefficients = (jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype))
        return cls(jnp.stack(vectors, 1) if is_sparse(problem.K) else vectors, coefficients, offset)

    def forward_backward(self, problem: Problem, gamma: Scalar) -> "LazyPrimal":
        mu, gain, decay = _shrinkage(problem, gamma)
        a, b = self.coefficients
        # One coefficient follows from the other, so that rounding cannot move the fixed point.
        # Whichever is further from its limit leads.
        near, far = b - gain * a, decay * a
        is_far = far < 0.5
        a = jnp.where(is_far, far, 1 + mu * near)
        b = jnp.where(is_far, (far - 1) * safe_divide(1, mu), near)
        return LazyPrimal(self.vectors, (a, b), self.offset)

    def image(self, K: Operator) -> Vector:
        if isinstance(self.vectors, tuple):
            return K(self._combine(*self.vectors))
        return self._combine(*jnp.unstack(K(self.vectors), axis=1))

    def absorb(self, K: Operator, change: Vector, feedback: Step) -> "LazyPrimal":
        a, b = self.coefficients
        kick = tree.scale(jax.tree.map(lambda feedback: -(feedback + b) / a, feedback), change)
        if isinstance(self.vectors, tuple):
            vectors = (K.add_adjoint(self.vectors[0], kick), K.add_adjoint(self.vectors[1], change))
            return LazyPrimal(vectors, self.coefficients, self.offset)
        pair = K.add_adjoint(self.vectors, jnp.stack([kick, change], axis=1))
        return LazyPrimal(pair, self.coefficients, self.offset)

    def plain(self) -> Primal:
        vectors = self.vectors
        y, w = vectors if isinstance(vectors, tuple) else jnp.unstack(vectors, axis=1)
        return Primal(self._combine(y, w), tree.subtract(w, self.offset))

    def _combine(self, y: Vector, w: Vector) -> Vector:
        a, b = self.coefficients
        return tree.add_scaled(tree.scale(a, y), b, w)


def longest_lazy_run(problem: Problem, gamma: Scalar) -> Scalar:
    """The number of steps after which a has shrunk so far that y could soon overflow."""
    *_, decay = _shrinkage(problem, gamma)
    room = jnp.log(jnp.finfo(problem.dtype).max) / 4
    return room / jnp.abs(jnp.log(jnp.abs(decay)))


def _shrinkage(problem: Problem, gamma: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """mu, gain, and the factor 1 - gain mu by which a step shrinks x."""
    mu = jnp.asarray(problem.f.smoothness + problem.g.smoothness, problem.dtype)
    gain = gamma / (1 + gamma * problem.g.smoothness)
    decay = 1 - gain * mu
    # y is divided by the decay, so an exact 0 becomes something below rounding.
    least = dtypes.epsilon(gamma) / 16
    return mu, gain, jnp.where(jnp.abs(decay) < least, least, decay)


def is_sparse(K: Operator) -> bool:
    """Whether K is a sparse matrix or some of its rows."""
    return isinstance(_bare(K), Sparse | SparseRows)


def _touches_few(K: Operator) -> bool:
    """Whether adding K'u in place twice costs less than forming it once."""
    K = _bare(K)
    if isinstance(K, Sparse):
        return len(K.values) < K.shape[1]
    return isinstance(K, SparseRows) and K.typical < max(K.columns, _FEW_ENTRIES)


def _bare(K: Operator) -> Operator:
    return _bare(K.operator) if isinstance(K, WithNorm | ScaledOperator) else K
