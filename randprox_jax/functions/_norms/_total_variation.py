"""Functions of the differences between neighbors in a vector."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..._core.checks import Requirement, nonnegative
from ..._core.dtypes import as_inexact, epsilon
from ..._core.shapes import array_like, describe
from ..._core.types import Flag, Like, Scalar, Step, Vector
from .._calculus._sublinear import Sublinear, at_most, require_rank, require_real, rounding
from .._numerics._levels import corrected
from .._numerics._runs import monotone_runs, variation_runs
from .._numerics._scalar import indicator, magnitude


def _vector(function: Sublinear, x: Vector) -> Array:
    return require_rank(function, require_real(function, x), 1)


def _partial_sums_within(u: Array, lower: ArrayLike, upper: ArrayLike) -> Flag:
    """Whether the partial sums of u lie within the bounds and end at 0, up to rounding."""
    sums, slack = jnp.cumsum(u), 16 * epsilon(u) * jnp.abs(u).sum()
    within = (sums[:-1] >= lower - slack) & (sums[:-1] <= upper + slack)
    return within.all() & (abs(sums[-1]) <= slack) & (slack < jnp.inf)


class TotalVariation1D(Sublinear):
    """sum of weight_i |x[i + 1] - x[i]|, for a vector x. The prox is exact.

    For images, take `L21Norm` or `L1Norm` of a `Gradient`.
    """

    weight: Array

    def __init__(self, weight: ArrayLike = 1.0):
        self.weight = as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        if getattr(self.weight, "ndim", 2) > 1:
            raise ValueError(
                f"TotalVariation1D: weight must be a scalar or vector, got {describe(self.weight)}"
            )
        return nonnegative("TotalVariation1D: weight", self.weight)

    def _weights(self, x: Vector) -> Array:
        links = len(_vector(self, x)) - 1
        if self.weight.shape not in ((), (links,)):
            raise ValueError(
                f"TotalVariation1D: x has {links} differences, but weight has {len(self.weight)}"
            )
        return jnp.broadcast_to(self.weight, (links,))

    def __call__(self, x: Vector) -> Scalar:
        return jnp.sum(self._weights(x) * magnitude(jnp.diff(x)))

    def _decompose(self, v: Array, step: ArrayLike) -> tuple[Array, Array]:
        runs, multipliers = variation_runs(v, jnp.pad(step * self._weights(v), (0, 1)))
        relative = runs.relative(v)
        level = runs.mean(relative) + runs.push(multipliers)
        return v[runs.first] + level, relative - level

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return self._decompose(v, step)[0]

    def dual_contains(self, u: Vector) -> Flag:
        bound = self._weights(u) * (1 + rounding(u))
        return _partial_sums_within(u, -bound, bound)

    def dual_projection(self, v: Vector, step: Step) -> Vector:
        return self._decompose(v, 1.0)[1]

    def domain(self) -> Like | None:
        return array_like(len(self.weight) + 1) if self.weight.ndim else None


class MonotoneCone(Sublinear):
    """The indicator of x[0] <= x[1] <= ... <= x[n - 1]. Its prox is isotonic regression."""

    def __call__(self, x: Vector) -> Scalar:
        x = _vector(self, x)
        return indicator(at_most(x[:-1] - x[1:], rounding(x, 1) * abs(x[1:]), 0))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        runs = monotone_runs(_vector(self, v))
        x = v[runs.first] + runs.mean(runs.relative(v))
        return corrected(x, lax.cummax(lax.stop_gradient(x)))

    def dual_contains(self, u: Vector) -> Flag:
        return _partial_sums_within(_vector(self, u), 0, jnp.inf)

    def dual_projection(self, v: Vector, step: Step) -> Vector:
        runs = monotone_runs(_vector(self, v))
        return runs.relative(v) - runs.mean(runs.relative(v))

    @property
    def is_indicator(self) -> bool:
        return True
