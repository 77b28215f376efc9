"""The prox of h(Kx) for a K of few rows, from that of h (Appendix C of the paper)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.derivatives import constant
from ..._core.numerics import safe_divide, safe_sqrt
from ..._core.types import Constant, Flag, Scalar, Step, Vector
from ...functions import Function
from ...operators import Dense

# The iteration stops when it moves by this many rounding errors. It needs about 36 sqrt(cond G)
# steps for that, and never ends if the block's constraints have no solution.
_ROUNDING_ERRORS = 4
_MOST_ITERATIONS = 5000


class Gram(NamedTuple):
    """G = KK' = D C D, where D holds the lengths of the rows, and C = V diag(values) V'.

    In C a short row is not taken for rounding error. Eigenvalues that are lost in it count as 0.
    """

    lengths: Float[Array, " rows"]
    values: Float[Array, " rows"]
    vectors: Float[Array, "rows rows"]

    @classmethod
    def of(cls, matrix: Float[Array, "rows rows"]) -> "Gram":
        matrix = lax.stop_gradient(matrix)
        lengths = _row_lengths(matrix)
        values, vectors = jnp.linalg.eigh(matrix / lengths[:, None] / lengths[None])
        noise = (len(values) + 4) * dtypes.epsilon(values) * values[-1]
        return cls(lengths, jnp.where(values > noise, values, 0), vectors)

    def power(self, exponent: float, otherwise: float = 0) -> Float[Array, "rows rows"]:
        """That power of C on its range, and `otherwise` times the identity on its kernel."""
        is_kept = self.values > 0
        factors = jnp.where(is_kept, jnp.where(is_kept, self.values, 1) ** exponent, otherwise)
        return Dense(self.vectors * factors[None])(self.vectors.T)

    def inverse(self) -> Float[Array, "rows rows"]:
        """A matrix that solves Gu = r wherever that has a solution."""
        return self.power(-1) / self.lengths[:, None] / self.lengths[None]


def _row_lengths(gram: Float[Array, "rows rows"]) -> Float[Array, " rows"]:
    """A row of zeros is given the length of the longest, or 1."""
    lengths = safe_sqrt(jnp.diag(gram))
    return jnp.where(lengths > 0, lengths, jnp.where(lengths.max() > 0, lengths.max(), 1))


def diagonal_steps(gram: Float[Array, "rows rows"], together: Array) -> Float[Array, " rows"]:
    """Steps S with G <= 1/S that suit the rows' lengths, and are equal where `together` holds."""
    gram = lax.stop_gradient(gram)
    lengths = jnp.max(jnp.where(together, _row_lengths(gram)[None], 0), axis=1)
    top = jnp.linalg.eigvalsh(gram / lengths[:, None] / lengths[None])[-1]
    return safe_divide(1, top, 1) / lengths**2


def dual_prox(
    prox: Callable[[Array, Array], Array], G: Array, steps: Array, center: Array, image: Array
) -> Array:
    """argmin over u of h*(u) - <u, image> + <u - center, G (u - center)> / 2.

    It takes accelerated proximal gradient steps with restarts, from the center, until only rounding
    is left. `prox` is that of h*, and the steps satisfy G <= 1 / steps.
    """

    def forward_backward(u: Array) -> Array:
        return prox(u + steps * (image - Dense(G)(u - center)), steps)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, age, u, ahead, _ = carry
        new = forward_backward(ahead)
        move, weights = new - ahead, lax.rsqrt(steps)
        age = jnp.where(jnp.sum(move * (new - u) / steps) < 0, 0, age + 1)
        size = tree.norm(weights * (jnp.abs(new) + jnp.abs(center) + steps * jnp.abs(image)))
        is_moving = tree.norm(weights * move) > _ROUNDING_ERRORS * dtypes.epsilon(u) * size
        momentum = jnp.maximum(age - 1, 0).astype(u.dtype) / (age + 2).astype(u.dtype)
        return count + 1, age, new, new + momentum * (new - u), is_moving

    def solve(_: Any, u: Array) -> Array:
        start = jnp.int32(0), jnp.int32(0), u, u, jnp.array(True)
        return lax.while_loop(lambda c: c[4] & (c[0] < _MOST_ITERATIONS), iterate, start)[2]

    def tangent_solve(linear: Callable[[Array], Array], r: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(center)).reshape(r.size, r.size)
        # In these units the entries are at most 1, whatever the lengths of the rows.
        unit = jnp.broadcast_to(jnp.sqrt(steps), r.shape).ravel()
        inverse = jnp.linalg.pinv(matrix / unit[:, None] * unit[None])
        return (unit * Dense(inverse)(r.ravel() / unit)).reshape(r.shape)

    return lax.custom_root(lambda u: forward_backward(u) - u, center, solve, tangent_solve)


class Factors(NamedTuple):
    """K = root F and F = inverse K, for a tight frame F. The multiplier of F is root' u."""

    root: Any
    inverse: Any


class OfRoot(Function):
    """y -> fun(Ry), for an invertible matrix R."""

    function: Function
    conjugated: Function
    root: Dense
    gram: Float[Array, "rows rows"]
    steps: Float[Array, "*rows"]

    @classmethod
    def of(cls, h: Function, gram: Array) -> tuple["OfRoot", Factors, Scalar, Flag]:
        """The function with h(Kx) = it(Fx) and FF' = c I; c; and whether KK' allows that."""
        parts, bound = Gram.of(gram), jnp.linalg.eigvalsh(lax.stop_gradient(gram))[-1]
        lengths = parts.lengths * lax.rsqrt(jnp.where(bound > 0, bound, 1))
        root, inverse = lengths[:, None] * parts.power(0.5, 1), parts.power(-0.5, 1) / lengths[None]
        # The factors are constants. This term is 0, and keeps F tight as K varies.
        drift = Dense(inverse)(Dense(inverse)(gram - constant(gram)).T) * safe_divide(0.5, bound)
        root, inverse = root + Dense(root)(drift), inverse - Dense(drift)(inverse)
        square = Dense(root)(root.T)
        steps = diagonal_steps(square, jnp.eye(len(gram), dtype=bool) | (not h.is_separable))
        own = cls(h, h.conjugate(), Dense(root), square, steps if h.is_separable else steps[0])
        return (
            own,
            Factors(Dense(root), Dense(inverse)),
            bound,
            (parts.values[0] > 0) | (bound == 0),
        )

    def __call__(self, y: Vector) -> Scalar:
        return self.function(self.root(y))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        steps = self.steps.reshape(self.steps.shape + (1,) * (v.ndim - 1) * self.steps.ndim) / step
        u = dual_prox(self.conjugated.prox, step * self.gram, steps, 0 * v, self.root(v))
        return v - step * self.root.adjoint(u)

    @property
    def smoothness(self) -> Constant:
        # R has a norm of 1.
        return self.function.smoothness

    @property
    def is_smooth(self) -> bool:
        return self.function.is_smooth
