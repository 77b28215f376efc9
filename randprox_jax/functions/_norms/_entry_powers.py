"""Powers of the entries."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.checks import Requirement, positive
from ..._core.dtypes import as_inexact
from ..._core.roots import increasing_root
from ..._core.types import Numbers, Vector
from .._base import Function
from .._calculus._entrywise import Entrywise
from .._numerics._scalar import magnitude, radially


class PowerSum(Entrywise):
    """sum of |x_i|^p / p, for an exponent p above 1: the p-th power of the p-norm, over p."""

    exponent: Vector

    def __init__(self, exponent: Numbers):
        self.exponent = as_inexact(exponent)

    def requirements(self) -> Iterator[Requirement]:
        message = "PowerSum: exponent must be above 1 (for 1, use L1Norm), got {}"
        yield from positive("PowerSum: exponent", self.exponent)
        for leaf in jax.tree.leaves(self.exponent):
            yield Requirement(leaf > 1, message, leaf)

    def entry_values(self, x: Array) -> Array:
        return magnitude(x) ** self.exponent / self.exponent

    def entry_prox(self, v: Array, step: Array) -> Array:
        return radially(lambda size: _power_root(size, step, self.exponent - 1), v)

    def conjugate(self) -> Function:
        return PowerSum(jax.tree.map(lambda p: p / (p - 1), self.exponent))


@jax.jit
def _power_root(target: Array, step: Array, power: Array) -> Array:
    """The r >= 0 with r + step * r^power = target."""
    numbers = jnp.finfo(target.dtype)
    # Either term alone gives an upper bound. In units of the smaller, both are of order 1.
    unit = jax.lax.stop_gradient(jnp.fmin(target, (target / step) ** (1 / power)))
    vanishes = unit == 0
    unit, total = jnp.where(vanishes, 1, unit), jnp.where(vanishes, 1, target)
    linear, curved = unit / total, step * jnp.minimum(unit**power, numbers.max) / total
    reach = jnp.broadcast_to(2 * math.log(2) / jnp.minimum(power, 1), unit.shape)
    root = increasing_root(
        lambda t: jnp.log(linear * jnp.exp(t) + curved * jnp.exp(power * t)),
        -reach,
        1 / jnp.maximum(power, 1),
        0.0,
        tolerance=jnp.sqrt(numbers.eps / jnp.maximum(power, 1)) / 2,
    )
    slope_at_zero = jnp.where(power == 1, 1 / (1 + step), (power > 1) | (step == 0))
    return jnp.where(vanishes, slope_at_zero * target, unit * jnp.exp(root))
