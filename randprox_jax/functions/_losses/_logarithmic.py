"""Functions of positive numbers that are made of logarithms."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._core.checks import Requirement, nonnegative, positive
from ..._core.dtypes import as_inexact
from ..._core.numerics import safe_divide, safe_sqrt
from ..._core.roots import increasing_root
from ..._core.types import Numbers, Vector
from .._calculus._paired import Paired
from .._calculus._spectral import HermitianSpectral
from .._calculus._sublinear import inner_parameter
from .._numerics._scalar import divisible_step, indicator, magnitude, x_log_ratio


class LogBarrier(Paired):
    """sum of -weight_i log(x_i), for x > 0."""

    weight: Vector
    takes_complex = False

    def __init__(self, weight: Numbers = 1.0):
        self.weight = as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        return positive("LogBarrier: weight", self.weight)

    def entry_values(self, x: Array) -> Array:
        return indicator(x > 0) - self.weight * jnp.log(jnp.where(x > 0, x, 1))

    def entry_prox(self, v: Array, step: Array) -> Array:
        return _larger_root(v, step * self.weight)

    def conjugate_values(self, u: Array) -> Array:
        return self.entry_values(-u / self.weight) - self.weight

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return -self.entry_prox(-v, step)


class KullbackLeibler(Paired):
    """sum of x_i - counts_i + counts_i log(counts_i / x_i), for x >= 0: the Poisson loss.

    Where a count is 0 the term is x_i; elsewhere x_i must be above 0.
    """

    counts: Vector
    takes_complex = False

    def __init__(self, counts: Numbers):
        self.counts = as_inexact(counts)

    def requirements(self) -> Iterator[Requirement]:
        return nonnegative("KullbackLeibler: counts", self.counts)

    def entry_values(self, x: Array) -> Array:
        excess = x - self.counts
        # Near the minimum the two terms cancel, and log1p keeps what is left.
        near = 2 * jnp.abs(excess) < self.counts
        relative = safe_divide(jnp.where(near, excess, 0), self.counts)
        logarithm = jnp.where(near, -self.counts * jnp.log1p(relative), x_log_ratio(self.counts, x))
        return indicator((x > 0) | (excess == 0)) + excess + logarithm

    def entry_prox(self, v: Array, step: Array) -> Array:
        return _larger_root(v - step, step * self.counts)

    def conjugate_values(self, u: Array) -> Array:
        inside = (u < 1) | ((u == 1) & (self.counts == 0))
        return indicator(inside) - self.counts * jnp.log1p(-jnp.where(u < 1, u, 0))

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        strength = step * self.counts
        room = _larger_root(1 - v, strength)
        # The answer is 1 - room, which must neither cancel near 0 nor round to the pole at 1.
        near_pole = room < 0.5
        away = (v - strength) / (1 + strength / jnp.where(near_pole, 1, room))
        least = jnp.where(strength > 0, jnp.finfo(v.dtype).epsneg, 0)
        return jnp.where(near_pole, 1 - jnp.where(room < least, least, room), away)


class NegativeEntropy(Paired):
    """sum of x_i log(x_i), for x >= 0, with 0 log(0) = 0."""

    takes_complex = False
    conjugate_is_smooth = True

    def entry_values(self, x: Array) -> Array:
        return indicator(x >= 0) + x_log_ratio(x, 1.0)

    def entry_prox(self, v: Array, step: Array) -> Array:
        step = divisible_step(step, jnp.abs(v))
        offset = 1 + jnp.log(step)
        root = _exponential_root(v / step - offset)
        # Both forms equal step * exp(root); each is accurate on its own side.
        large = root > 0
        small = jnp.exp(jnp.where(large, 0, v / step - 1 - jnp.exp(jnp.where(large, 0, root))))
        return jnp.where(large, v - step * (offset + root), small)

    def conjugate_values(self, u: Array) -> Array:
        return jnp.exp(u - 1)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        offset = 1 - jnp.log(jnp.where(step == 0, 1, step))
        root = _exponential_root(v - offset)
        large = root > 0
        moved = jnp.where(large, root + offset, v - jnp.exp(jnp.where(large, 0, root)))
        # The first-order term is 0 there, and carries the derivative in the step.
        slope = jnp.exp(jnp.minimum(v, jnp.log(jnp.finfo(v.dtype).max)) - 1)
        return jnp.where(step == 0, v - jnp.where(step == 0, step, 0) * slope, moved)


def _larger_root(b: Array, c: Array) -> Array:
    """The x >= 0 with x^2 - b x = c, for c >= 0, without cancellation or overflow."""
    half = magnitude(b) / 2
    size = jax.lax.stop_gradient(jnp.maximum(half, jnp.sqrt(c)))
    unit = jnp.where(size == 0, 1, size)
    farther = half + unit * safe_sqrt((half / unit) ** 2 + c / unit / unit)
    return jnp.where(size == 0, 0, jnp.where(b < 0, safe_divide(c, farther), farther))


@jax.jit
def _exponential_root(target: Array) -> Array:
    """The t with t + exp(t) = target."""
    # An upper bound, within 0.6 of the root.
    start = jnp.minimum(target, jnp.log(jnp.maximum(target, 1)))
    return increasing_root(
        lambda t: t - target + jnp.exp(t),
        start - 1,
        start + 1,
        start,
        tolerance=float(jnp.finfo(start.dtype).eps) ** (1 / 3),
        halley=True,
    )


class NegativeLogDet(HermitianSpectral):
    """-weight log det(X), for a symmetric or Hermitian X that is positive definite."""

    function: LogBarrier

    def __init__(self, weight: ArrayLike = 1.0):
        self.function = LogBarrier(inner_parameter("NegativeLogDet: weight", weight, positive))

    @property
    def weight(self) -> Array:
        return self.function.weight
