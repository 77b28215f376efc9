"""The point of the central path at a given mu, as a smooth function of the problem."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._core import dtypes, tree
from .._core.derivatives import constant
from .._core.sizes import finite
from .._core.types import Flag, Index, Scalar, Vector
from ..problem import Problem, Structure, multiplier
from ._barrier import Barrier
from ._barrier_step import Linearized
from ._pieces import SIGNS, Interior, Rows
from ._refinement import TRUSTED, refined
from ._splitting import Scales

_MOST_STEPS = 100


def center(problem: Problem, x: Vector, u: Vector, mu: Scalar) -> tuple[Interior, Scales, Flag]:
    """The point, by Newton steps from a solution; its scales; and whether it was reached."""
    barrier = Barrier.of(Structure(problem))
    duals = barrier.duals(problem, x, u)
    scales, aim = barrier.scales(x, duals), dtypes.epsilon(x) ** 0.4

    def step(at: tuple[Interior, Scalar, Index]) -> tuple[Interior, Scalar, Index]:
        local = Linearized.of(barrier, at[0], scales)
        direction, curvature = local.direction(jnp.maximum(mu, barrier.mean(at[0].products) / 10))
        room = local.longest(direction)
        length = local.trusted(direction.x, curvature, jnp.minimum(0.9 * room, 1))
        point = local.moved(direction, length)
        off = jnp.max(jnp.where(barrier.is_bounded, abs(point.products / mu - 1), 0), initial=0)
        return point, jnp.maximum(off, 1 - length), at[2] + 1

    start = barrier.start(x, duals, scales, mu), jnp.ones_like(mu), jnp.int32(0)
    point, off, _ = lax.while_loop(lambda at: (at[1] > aim) & (at[2] < _MOST_STEPS), step, start)
    return point, scales, off <= aim


def central_pair(
    problem: Problem,
    point: Interior,
    scales: Scales,
    mu: Scalar,
    check: Callable[[Array, Flag], Array],
) -> tuple[Vector, Vector]:
    """(x, u) at that point, with derivatives. `check` gets each linear solve, and if it failed."""
    structure = Structure(problem)
    barrier = Barrier.of(structure, keep=False)
    # Along dependent equations D multiplies the rounding, which would pass for an error.
    most = dtypes.epsilon(point.x) ** (-1 / 3)
    splitting, local = barrier.splitting, Linearized.of(constant(barrier), point, scales, most)
    sigma = barrier.steps(scales.steps, local.images)
    units = ravel_pytree((tree.reciprocal(scales.curvature), sigma))[0] ** 0.5
    start, unravel = ravel_pytree((point.x, point.duals))

    def free(duals: Rows) -> Rows:
        return jnp.where(barrier.is_free, duals, barrier.bounds[0])

    def conditions(scaled: Array) -> Array:
        x, duals = unravel(units * scaled)
        images, room = splitting.images(x), SIGNS * (finite(barrier.bounds) - duals[None])
        slacks = point.slacks + (room - constant(room))
        walls = jnp.sum(jnp.where(barrier.is_bounded, SIGNS * mu / slacks, 0), axis=0)
        offset = barrier.spread(images) - barrier.center - barrier.curvature * duals - walls
        gradient = splitting.gradient(barrier.slopes(images, free(duals)))
        return (
            units * ravel_pytree((gradient, jnp.where(barrier.is_free, offset, duals / sigma)))[0]
        )

    def invert(scaled: Array) -> Array:
        of_x, of_u = unravel(scaled / units)
        fixed = local.barrier
        pushes = fixed.splitting.gradient(fixed.gathered(local.weights * of_u, local.images))
        dx = local.system.precondition(tree.add(of_x, pushes))
        du = local.weights * (fixed.spread(fixed.splitting.images(dx)) - of_u)
        return ravel_pytree((dx, jnp.where(fixed.is_free, du, sigma * of_u)))[0] / units

    def solve(apply: Callable[[Array], Array], r: Array) -> Array:
        answer = refined(apply, invert, r, most)
        return check(answer.w, ~(answer.error <= TRUSTED) & jnp.any(r != 0))

    def tangent_solve(apply: Callable[[Array], Array], r: Array) -> Array:
        return lax.custom_linear_solve(apply, r, solve, symmetric=True)

    x, duals = unravel(
        units * lax.custom_root(conditions, start / units, lambda _, at: at, tangent_solve)
    )
    return x, multiplier(problem, structure.terms, barrier.slopes(splitting.images(x), free(duals)))
