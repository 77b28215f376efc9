"""Powers of norms."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._core import tree
from ..._core.checks import Requirement
from ..._core.dtypes import as_inexact
from ..._core.numerics import safe_divide, safe_sqrt
from ..._core.types import Scalar, Step, Vector
from .._base import Function
from .._calculus._sublinear import one_nonnegative
from .._numerics._levels import cut
from .._numerics._magnitudes import magnitudes, map_magnitudes
from .._numerics._scalar import indicator


class NormPower(Function):
    """A power of a norm, with one weight."""

    weight: Array

    def __init__(self, weight: ArrayLike = 1.0):
        self.weight = as_inexact(weight)

    def requirements(self) -> Iterator[Requirement]:
        return one_nonnegative(f"{type(self).__name__}: weight", self.weight)

    def _over_weight(self, size: Array) -> Scalar:
        """size / weight. A weight of 0 leaves the indicator of size = 0."""
        return safe_divide(size, self.weight, indicator(size == 0))


class SquaredL1Norm(NormPower):
    """weight (sum of |x_i|)^2 / 2."""

    def __call__(self, x: Vector) -> Scalar:
        return self.weight * magnitudes(x).sum() ** 2 / 2

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        strength = step * self.weight
        return map_magnitudes(lambda sizes: cut(sizes, 0 * strength, strength, 1.0).above, v)

    def conjugate(self) -> Function:
        return SquaredL1Conjugate(self.weight)


class SquaredL1Conjugate(NormPower):
    """(largest |u_i|)^2 / (2 weight)."""

    def __call__(self, x: Vector) -> Scalar:
        return self._over_weight(magnitudes(x).max() ** 2 / 2)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        leak = jnp.where(self.weight > 0, step, 1)
        return map_magnitudes(lambda sizes: cut(sizes, 0 * leak, self.weight, leak).below, v)

    def conjugate(self) -> Function:
        return SquaredL1Norm(self.weight)


class CubedNorm(NormPower):
    """weight |x|^3 / 3, in the 2-norm of all entries together."""

    def __call__(self, x: Vector) -> Scalar:
        return self.weight * tree.norm(x) ** 3 / 3

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        return tree.scale(1 / (0.5 + jnp.sqrt(0.25 + step * self.weight * tree.norm(v))), v)

    def conjugate(self) -> Function:
        return CubedNormConjugate(self.weight)


class CubedNormConjugate(NormPower):
    """(2 / 3) |u|^(3/2) / sqrt(weight)."""

    def __call__(self, x: Vector) -> Scalar:
        length = tree.norm(x)
        return 2 / 3 * length * safe_sqrt(self._over_weight(length))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        strength = self.weight * tree.norm(v)
        divisor = (step / 2 + safe_sqrt(step**2 / 4 + strength)) ** 2
        return tree.scale(safe_divide(strength, divisor, 0), v)

    def conjugate(self) -> Function:
        return CubedNorm(self.weight)
