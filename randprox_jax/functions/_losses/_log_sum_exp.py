"""Log-sum-exp, and its conjugate, the negative entropy on the simplex."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.dtypes import epsilon
from ..._core.roots import increasing_root
from ..._core.types import Constant, Like, Scalar, Step, Vector
from .._base import Function
from .._numerics._scalar import indicator, x_log_ratio
from .._sets._cone import Column, Points, has_batch_axis, require_points


def _total(x: Points) -> Column:
    return jnp.sum(x, -1, keepdims=True)


def _below_peak(v: Points) -> Points:
    peak = lax.stop_gradient(jnp.max(v, -1, keepdims=True))
    # The choice keeps XLA from fusing the subtraction with a product that made v, which would
    # leave that product's rounding error where 0 is due.
    return jnp.where(v > peak, peak, v) - peak


@jax.custom_jvp
@jax.jit
def _share(level: Array, step: Array) -> Array:
    """The p with log(p) + step p = level. Then step p is Wright's omega function."""
    argument = jnp.maximum(level + jnp.log(step), -60)
    # Softplus is within 35% of omega, from where five Newton steps reach double precision.
    omega = jax.nn.softplus(argument)
    for _ in range(5 if epsilon(level) < 1e-10 else 4):
        omega *= (1 + argument - jnp.log(omega)) / (1 + omega)
    return jnp.where(omega > 1, omega / step, jnp.exp(level - omega))


@_share.defjvp
def _share_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    share = _share(*primals)
    return share, share / (1 + primals[1] * share) * (tangents[0] - share * tangents[1])


@jax.jit
def _probabilities(gaps: Points, step: Array) -> Points:
    """The p with p = softmax(gaps - step p), where the largest gap is 0."""
    count, step = gaps.shape[-1], jnp.broadcast_to(step, (*gaps.shape[:-1], 1))

    def excess(level: Column) -> Column:
        # The logarithm is linear in the level when the step is small.
        return jnp.log(_total(_share(gaps + level, step)))

    # The largest probability lies between 1 / count and 1.
    lower = step / count - math.log(count)
    level = increasing_root(excess, lower, step, lower, tolerance=4 * epsilon(gaps))
    shares = _share(gaps + level, step)
    return shares / _total(shares)


class LogSumExp(Function):
    """log(sum of exp(x_i)) along the last axis, summed over the other axes."""

    def __call__(self, x: Vector) -> Scalar:
        require_points("LogSumExp", x, 1)
        return jnp.sum(jax.nn.logsumexp(x, -1))

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        require_points("LogSumExp", v, 1)
        return v - step * _probabilities(_below_peak(v), step)

    def grad(self, x: Vector) -> Vector:
        require_points("LogSumExp", x, 1)
        return jax.nn.softmax(x, -1)

    def conjugate(self) -> Function:
        return SimplexEntropy()

    @property
    def smoothness(self) -> Constant:
        return 0.5

    def splits_by_rows(self, like: Like) -> bool:
        return has_batch_axis(like)


class SimplexEntropy(Function):
    """sum of u_i log(u_i) if every vector along the last axis lies in the simplex, else `inf`."""

    def __call__(self, x: Vector) -> Scalar:
        require_points("The conjugate of LogSumExp", x, 1)
        slack = (4 + 2 * math.log2(x.shape[-1])) * epsilon(x)
        inside = jnp.all(x >= 0) & jnp.all(jnp.abs(_total(x) - 1) <= slack)
        return jnp.sum(x_log_ratio(x, 1.0)) + indicator(inside)

    def prox(self, v: Vector, step: Step = 1.0) -> Vector:
        require_points("The conjugate of LogSumExp", v, 1)
        # A smaller step gives the projection on the simplex too, to within rounding.
        step = jnp.maximum(step, epsilon(v) / 64)
        # An entry this far below the largest gets exactly 0, and the quotient cannot overflow.
        gaps = jnp.maximum(_below_peak(v), -2 - 1000 * lax.stop_gradient(step))
        return _probabilities(gaps / step, 1 / step)

    def conjugate(self) -> Function:
        return LogSumExp()

    @property
    def strong_convexity(self) -> Constant:
        return 2.0

    def splits_by_rows(self, like: Like) -> bool:
        return has_batch_axis(like)
