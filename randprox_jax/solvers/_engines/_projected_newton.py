"""A proximal gradient step, which finds a face of g, and then a Newton step within that face.

    p  = prox_{gamma g / d}(x - gamma grad f(x) / d),        with s in dg(p)
    (hess f + hess g + damping d) move = -(grad f(p) + s)
    x+ = p + t move, stopped at the kinks of g

d is the diagonal of the Hessian. The first step alone converges, and the second never undoes it.
Among correlated columns, to stop one entry spoils the step of the rest. So those that were stopped
are held, and the rest are solved for again, before t is shortened.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import dtypes, tree
from ..._core.numerics import safe_divide
from ..._core.types import Flag, Index, Scalar
from ..._core.xla.batching import either
from ...operators import Dense
from ._face import Direction, Face
from ._regression import Image, Point, Regression, Rows

# Conjugate gradients reduce the energy of the residual to this share, in at most so many steps.
_FORCING, _MOST_DIRECTIONS = 0.01, 1000
# Up to this many dense columns, a factorization costs less than they do.
_MOST_FACTORIZED = 512
_MOST_TRIALS, _MOST_SOLVES, _SHORTEST = 30, 10, 1 / 16
# With a step this many times longer, a prox projects onto the face that a subgradient belongs to.
_REACH = 1e3
# A descent ends after so many steps in a row whose gain is only rounding.
_IDLE_STEPS = 4


class Pace(NamedTuple):
    """The two step lengths, which carry over from one working set to the next."""

    gamma: Scalar
    damping: Scalar

    @classmethod
    def first(cls, dtype: jnp.dtype) -> "Pace":
        return cls(jnp.ones((), dtype), jnp.full((), 0.01, dtype))


class Descent(NamedTuple):
    """`products` counts those with A and with A' as pairs, and `idle` the steps without a gain."""

    point: Point
    curvature: Rows
    pace: Pace
    residual: Scalar
    products: Index
    idle: Index

    @property
    def is_stuck(self) -> Flag:
        return self.idle >= _IDLE_STEPS


def descend(
    regression: Regression, start: Descent, enough: Scalar, products: int, is_wanted: Flag
) -> Descent:
    """Steps until the residual is small enough, or so many products are spent."""
    loss, x = regression.loss, start.point.x
    is_small = isinstance(regression.matrix, Dense) and x.ndim == 1 and len(x) <= _MOST_FACTORIZED
    is_factorized = is_small and regression.penalty.is_separable and loss.is_separable
    kept = regression.hessian(start.point.image) if is_factorized and loss.is_quadratic else None

    def is_running(at: Descent) -> Flag:
        return is_wanted & (at.residual > enough) & (at.products < products) & ~at.is_stuck

    def step(at: Descent) -> Descent:
        point, subgradient, gamma, trials = _forward_backward(regression, at)
        curvature, damping, hessian = at.curvature, at.pace.damping, kept
        if not loss.is_quadratic:
            curvature = regression.curvature(point.x, point.image)
            hessian = regression.hessian(point.image) if is_factorized else None

        def solve(face: Face, r: Rows) -> Direction:
            if hessian is None:
                return face.solve(r, damping, _FORCING, _MOST_DIRECTIONS)
            return face.solve_by_factor(r, damping, hessian)

        end = _newton_step(regression, point, subgradient, curvature, solve)
        point = regression.at(*tree.where(end.gain >= 0, end[:2], point[:2]))
        damping = jnp.where((end.length == 1) & (end.gain >= 0), damping / 4, damping / end.length)
        epsilon, residual = dtypes.epsilon(x), regression.residual(point, curvature)
        has_gained = end.gain > 16 * epsilon**2 * tree.total(curvature * point.x**2)
        return Descent(
            point,
            curvature,
            Pace(gamma, jnp.clip(damping, epsilon, 1)),
            residual,
            at.products + trials + end.products + 1,
            jnp.where(has_gained | (residual < at.residual / 2), 0, at.idle + 1),
        )

    return lax.while_loop(is_running, step, start)


class _Forward(NamedTuple):
    """`shorter` is the gamma to try next, or this one if it will do."""

    x: Rows
    image: Image
    gamma: Scalar
    shorter: Scalar
    trials: Index


def _forward_backward(regression: Regression, at: Descent) -> tuple[Point, Rows, Scalar, Index]:
    """p, s, and a gamma for which the curvature along the step is at most d / gamma."""
    old, curvature = at.point, at.curvature

    def attempt(trial: _Forward) -> _Forward:
        gamma = trial.shorter
        x = regression.prox(old.x - gamma / curvature * old.gradient, gamma / curvature)
        move = x - old.x
        image = old.image + (change := regression.matrix(move))
        rise = tree.inner(regression.loss.grad(image) - old.slopes, change)
        rise = abs(rise + tree.total(regression.ridged(move) * move))
        longest = safe_divide(tree.total(curvature * move**2), rise, jnp.inf)
        longest = jnp.where(regression.is_inside(image) & jnp.isfinite(rise), longest, 0)
        shorter = jnp.clip(0.8 * longest, gamma / 1024, gamma / 2)
        return _Forward(x, image, gamma, jnp.where(gamma <= longest, gamma, shorter), trial[4] + 1)

    first = jnp.minimum(2 * at.pace.gamma, 1)
    end = lax.while_loop(
        lambda trial: (trial.shorter < trial.gamma) & (trial.trials < _MOST_TRIALS),
        attempt,
        _Forward(old.x, old.image, 2 * first, first, jnp.int32(0)),
    )
    subgradient = (old.x - end.x) * curvature / end.gamma - old.gradient
    return regression.at(end.x, end.image), subgradient, end.gamma, end.trials


class _Trial(NamedTuple):
    """`stops` is where the held entries go in a full step. If `is_stale`, more are held by now."""

    x: Rows
    image: Image
    gain: Scalar
    length: Scalar
    direction: Direction
    is_held: Array
    stops: Rows
    is_stale: Flag
    solves: Index
    products: Index


def _newton_step(
    regression: Regression,
    old: Point,
    subgradient: Rows,
    curvature: Rows,
    solve: Callable[[Face, Rows], Direction],
) -> _Trial:
    """The first trial that lowers the objective, or else the last."""
    g, face = regression.penalty, Face.at(regression, old, subgradient, curvature)
    gain_at, r = _gain_from(regression, old, subgradient), -(old.gradient + subgradient)

    def solved(at: _Trial) -> Direction:
        if not g.is_separable:
            return solve(face, r)
        left = either(at.solves > 0, lambda: r - face.hessian(at.stops - old.x), lambda: r)
        return solve(face.without(at.is_held), left)

    def attempt(at: _Trial) -> _Trial:
        unchanged = at.direction._replace(products=jnp.int32(0))
        direction = either(at.is_stale, lambda: solved(at), lambda: unchanged)
        length = jnp.where(at.is_stale, 1, at.length / 2)
        ahead = old.x + (subgradient + length * direction.push) / curvature
        x = regression.prox(ahead, 1 / curvature)
        reached, is_new = (ahead - x) * curvature, jnp.zeros_like(at.is_held)
        if g.is_separable:
            back = regression.prox(x + _REACH * subgradient / curvature, _REACH / curvature)
            x = jnp.where(reached * subgradient < 0, back, x)
            slack = abs(direction.move) / _REACH + 16 * dtypes.epsilon(x) * abs(ahead)
            is_stopped = abs(x - old.x - length * direction.move) > slack
            is_new = is_stopped & (length == 1) & (at.solves + 1 < _MOST_SOLVES)
            x = jnp.where(at.is_held, length * at.stops + (1 - length) * old.x, x)
            reached = jnp.where(is_stopped | at.is_held, subgradient, reached)
        image, gain = gain_at(x, reached)
        return _Trial(
            x=x,
            image=image,
            gain=gain,
            length=length,
            direction=direction,
            is_held=at.is_held | is_new,
            stops=jnp.where(is_new, x, at.stops),
            is_stale=jnp.any(is_new),
            solves=at.solves + at.is_stale,
            products=at.products + direction.products + 1,
        )

    one, zero, yes = jnp.ones((), r.dtype), jnp.int32(0), jnp.array(True)
    none, no_direction = jnp.zeros(r.shape, bool), Direction(r, r, yes, zero)
    start = _Trial(*old[:2], -one, one, no_direction, none, old.x, yes, zero, zero)
    return lax.while_loop(lambda at: ~(at.gain >= 0) & (at.length > _SHORTEST), attempt, start)


def _gain_from(
    regression: Regression, old: Point, subgradient: Rows
) -> Callable[[Rows, Rows], tuple[Image, Scalar]]:
    """From an x and a subgradient of g there: Ax, and how far the objective has fallen."""
    g, loss = regression.penalty, regression.loss
    values = jnp.stack([loss(old.image), g.finite_part(old.x)])
    sizes = [tree.total(abs(a * b)) for a, b in ((old.slopes, old.image), (subgradient, old.x))]
    noise = 16 * dtypes.epsilon(values) * (abs(values) + jnp.stack(sizes))

    def gain(x: Rows, reached: Rows) -> tuple[Image, Scalar]:
        move = x - old.x
        image = old.image + (change := regression.matrix(move))
        # The trapezoid rule keeps its digits where the values have lost them.
        pairs = (old.slopes + loss.grad(image), change), (subgradient + reached, move)
        by_slopes = jnp.stack([tree.inner(*pair) / 2 for pair in pairs])
        by_values = jnp.stack([loss(image), g.finite_part(x)]) - values
        rise = jnp.sum(jnp.clip(by_slopes, by_values - noise, by_values + noise))
        if regression.linear is not None:
            rise += tree.inner(regression.linear + regression.ridged(old.x + move / 2), move)
        return image, -rise

    return gain
