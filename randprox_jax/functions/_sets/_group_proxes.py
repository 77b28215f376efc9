"""The prox of a sum of 2-norms over groups, and the projection on a 2-ball in each group."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..._core import tree
from ..._core.dtypes import epsilon
from ..._core.numerics import safe_divide
from ..._core.roots import increasing_root
from ..._core.types import Flag, Step, Vector
from .._calculus._sublinear import at_most, rounding
from .._numerics._partitions import Partition


def shrink_groups(partition: Partition, v: Vector, weight: Array, step: Step) -> Vector:
    """argmin of sum over groups of weight_g |x_g| + sum over i of |x_i - v_i|^2 / (2 step_i)."""
    common = partition.common_step(step, v)
    if common is None:
        step = tree.spread(step, v)
        ratios = jax.tree.map(lambda a, s: jnp.where(a == 0, 0, abs(a) / s), v, step)
        vanishes = partition.norms(stop_gradient(ratios)) <= weight
        offsets = jax.tree.map(lambda s: s * partition.spread(weight, v), step)
        length, direction = _unit_quotient(partition, v, offsets, vanishes)
        x = partition.where(vanishes, tree.zeros(v), partition.scale(length, direction))
        return jax.tree.map(lambda d, a, b: jnp.where((d == 0) & (a == 0), a, b), offsets, v, x)
    threshold = common * weight
    entries, unit, _, length, is_zero = partition.measure(v)
    kept = jnp.maximum(unit - threshold / length, 0)
    return partition.scale(jnp.where(is_zero, threshold == 0, kept), entries)


def project_groups(partition: Partition, v: Vector, radius: Array, step: Step) -> Vector:
    """argmin of sum over i of |x_i - v_i|^2 / step_i subject to |x_g| <= radius_g."""
    _, _, inverse, length, is_zero = partition.measure(v)
    reach = radius * inverse
    inside = (length <= reach) | (is_zero & (radius > 0))
    # The division comes last, so that XLA stores one factor per group and updates v in place.
    factor = jnp.where(inside, 1, reach) / jnp.where(inside, 1, length)
    nearest = partition.scale(factor, v)
    if partition.common_step(step, v) is not None:
        return nearest
    step = jax.tree.map(lambda s, a: jnp.broadcast_to(s, a.shape), tree.spread(step, v), v)
    largest = partition.spread(partition.maxima(stop_gradient(step)), v)
    metric = jax.tree.map(lambda s: 1 / relative_step(s, largest), step)
    offsets = tree.scale(partition.spread(radius, v), metric)
    inside |= is_zero
    _, direction = _unit_quotient(partition, tree.scale(metric, v), offsets, inside)
    entries, _, _, length, _ = partition.measure(direction)
    return partition.where(inside, nearest, partition.scale(radius / length, entries))


def groups_within(partition: Partition, x: Vector, radius: Array) -> Flag:
    """Whether |x_g| <= radius_g in every group, up to rounding."""
    return at_most(partition.norms(x), radius, rounding(x, partition.largest_size(x)))


def relative_step(step: Array, largest: Array) -> Array:
    """step / largest, which is all that a projection depends on, kept above 0."""
    return jnp.maximum(safe_divide(step, largest, 1), epsilon(step) ** 2)


def _unit_quotient(
    partition: Partition, top: Vector, offsets: Vector, idle: Array
) -> tuple[Array, Vector]:
    """The t >= 0 of each group for which top / (t + offsets) has norm 1, and that quotient.

    Idle groups, which may have no such t, get a harmless equation in its place.
    """
    idle_entries = partition.spread(idle, top)
    top = jax.tree.map(lambda a: jnp.where(idle_entries, 1, a), top)
    offsets = jax.tree.map(lambda d: jnp.where(idle_entries, 0, d), offsets)
    reach = stop_gradient(partition.norms(top))
    # No entry of the quotient exceeds 1, which bounds t from below.
    least = partition.maxima(stop_gradient(jax.tree.map(lambda a, d: abs(a) - d, top, offsets)))

    def quotient(t: Array) -> Vector:
        shift = partition.spread(t, top)
        return jax.tree.map(lambda a, d: safe_divide(a, shift + d), top, offsets)

    # The reciprocal of the norm is concave and nearly linear in t, as in a trust-region step.
    def equation(t: Array) -> Array:
        return safe_divide(1, partition.norms(quotient(t)), 1) - 1

    least = jnp.maximum(least, 0)
    t = increasing_root(equation, least, 2 * reach, least, tolerance=epsilon(top) * least)
    return t, quotient(t)
