"""How far the objective at a point is from the optimum.

The minimum of the augmented Lagrangian Phi is a lower bound on the optimum, and a tight one if the
multipliers are good. So the error is F(x) - Phi(x), which is computed, plus what minimizing Phi
gains, which Newton steps find out. Unlike a residual, they see conditioning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core import dtypes, tree
from .._core.probes import irregular
from .._core.sizes import energy, finite, inverted
from .._core.types import Flag, Index, Scalar, Step, Vector
from .._core.xla.batching import batched_with, either
from ..problem import Problem, Structure
from ._check import Trial, finite_objective
from ._costs import is_newton_cheap
from ._gap import duality_gap
from ._lagrangian import REFINEMENTS, Lagrangian, PerTerm
from ._tolerance import Tolerance

_MOST_NEWTON_STEPS = 10
# Without a factor, a larger penalty would slow conjugate gradients more than it sharpens the bound.
_MILD_PENALTY = 4.0
# They aim at a residual this much below the one that would pass by itself, in this many steps at
# least, or in this share of the passes that the solve has taken.
_MARGIN, _FEWEST_STEPS, _SHARE_OF_PASSES = 1e3, 200, 0.5


class Estimate(NamedTuple):
    """The estimated error of the objective, and what the tolerance allows it."""

    error: Scalar
    allowed: Scalar

    @classmethod
    def unknown(cls, dtype: jnp.dtype) -> "Estimate":
        return cls(jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype))

    @property
    def is_small(self) -> Flag:
        return (self.error <= self.allowed) & jnp.isfinite(self.error)


@jax.named_scope("error_estimate")
def estimate_error(
    problem: Problem, trial: Trial, tolerance: Tolerance, passes: Scalar, is_wanted: Flag
) -> Estimate:
    """The estimate at the point of a trial, after a solve of so many passes over the data."""
    structure, zero = Structure(problem), jnp.zeros((), problem.dtype)
    if all(term.function.is_indicator for term in structure.terms):
        return Estimate(zero, zero)
    factorize = is_newton_cheap(structure)

    def by_newton() -> Estimate:
        return _by_newton(problem, trial, tolerance, passes, factorize, is_wanted)

    # On many rows even Newton steps with a factor cost more than a bound, which a constraint voids.
    prefers_gap = structure.is_tall and not any(t.function.has_constraint for t in structure.terms)
    if (factorize and not prefers_gap) or (gap := duality_gap(structure, trial)) is None:
        return by_newton()
    bound = Estimate(gap, tolerance.allowed_error(problem, trial))
    return either(is_wanted & ~bound.is_small, by_newton, lambda: bound)


class _Descent(NamedTuple):
    x: Vector
    gain: Scalar
    doubt: Scalar
    noise: Scalar
    steps: Index
    is_open: Flag


def _by_newton(
    problem: Problem,
    trial: Trial,
    tolerance: Tolerance,
    passes: Scalar,
    factorize: bool,
    is_wanted: Flag,
) -> Estimate:
    lagrangian, x, epsilon = Lagrangian.of(problem, factorize), trial.x, dtypes.epsilon(trial.x)
    # A method that keeps only K'u enters with that as a linear term.
    u, tilt = (tree.zeros(problem.dual_like), trial.v) if trial.u is None else (trial.u, None)
    anchors = lagrangian.multipliers(problem, x, u, tilt)
    scales, terms = lagrangian.splitting.scales(x, anchors), lagrangian.splitting.terms
    is_stiff = [factorize or (t.coupling.is_diagonal and t.function.is_separable) for t in terms]
    sigmas = [
        tree.scale(epsilon ** (-1 / 3) if stiff else _MILD_PENALTY, steps)
        for stiff, steps in zip(is_stiff, scales.steps, strict=True)
    ]
    gap, penalty = _gap(lagrangian, x, anchors, sigmas)
    floor = _rounding(problem, lagrangian, x, anchors, scales.curvature, tolerance)
    allowed = tolerance.allowed_error(problem, trial) + floor
    # What is not searched counts as if its curvature were this share of the diagonal.
    flattest = epsilon**0.75 if factorize else jnp.maximum(tolerance.rtol, epsilon)
    damping = tree.scale(epsilon**1.5 if factorize else flattest**2, scales.curvature)
    enough = 0.0 if factorize else allowed * flattest / _MARGIN
    budget = jnp.maximum(_FEWEST_STEPS, _SHARE_OF_PASSES * passes).astype(jnp.int32)

    def descend(at: _Descent) -> _Descent:
        move = lagrangian.newton_step(
            at.x, anchors, sigmas, damping, enough, REFINEMENTS if factorize else budget, tilt
        )
        gain = at.gain + move.gain
        if tilt is not None:
            gain += abs(tree.inner(tilt, tree.subtract(move.x, at.x)))
        doubt = energy(inverted(scales.curvature), move.products.gradient) / flattest
        promised = jnp.minimum(doubt, move.decrement)
        if factorize:
            doubt = jnp.where(at.steps > 0, promised, doubt)
        else:
            # A step that kinks have cut short says nothing of the rest of its way.
            doubt = move.residual / flattest + jnp.where(move.length < 1, promised, 0)
        has_decided = (doubt <= allowed / 10 + move.noise) | (gain - penalty > allowed + move.noise)
        goes_on = ~has_decided & (at.steps + 1 < _MOST_NEWTON_STEPS) & factorize
        doubt = jnp.where(gain - penalty > allowed + move.noise, 0, doubt)
        return _Descent(move.x, gain, doubt, move.noise, at.steps + 1, goes_on)

    zero = jnp.zeros_like(gap)
    start = _Descent(x, zero, zero, zero, jnp.int32(0), is_wanted)
    end = lax.while_loop(lambda at: at.is_open, descend, batched_with(allowed > 0, start))
    error = abs(gap) + abs(end.gain - penalty) + end.doubt
    # No relative error is small at an optimum of 0, which shows in an error as large as the value.
    value = abs(finite_objective(problem, x))
    vanishing = tolerance.vanishing * energy(scales.curvature, x)
    is_zero = (error >= 0.95 * value) & (value <= vanishing)
    return Estimate(error, allowed + end.noise + jnp.where(is_zero, vanishing, 0))


def _gap(
    lagrangian: Lagrangian, x: Vector, anchors: PerTerm, sigmas: list[Step]
) -> tuple[Scalar, Scalar]:
    """F(x) - Phi(x), as its part that is linear in Kx - z, and the penalty to take from that."""
    gap = penalty = jnp.zeros((), dtypes.precision(x))
    for i in lagrangian.kinked:
        term, anchor, sigma = lagrangian.splitting.terms[i], anchors[i], sigmas[i]
        phi, image = term.function, term.image(x)
        z = phi.prox(tree.add(image, tree.divide(anchor, sigma)), tree.reciprocal(sigma))
        offset = tree.subtract(image, z)
        gap += finite(phi.finite_part(image) - phi.finite_part(z)) - tree.inner(anchor, offset)
        penalty += energy(sigma, offset) / 2
    return gap, penalty


def _rounding(
    problem: Problem,
    lagrangian: Lagrangian,
    x: Vector,
    slopes: PerTerm,
    curvature: Vector,
    tolerance: Tolerance,
) -> Scalar:
    """What errors in the last digits of x and of the terms would do to the objective."""
    share, splitting = tolerance.last_digits, lagrangian.splitting
    wobble = tree.scale(irregular(x), x)
    values = lax.map(
        lambda sign: finite_objective(problem, tree.add_scaled(x, sign, wobble)),
        share * jnp.array([0, 1, -1], problem.dtype),
    )
    by_values = jnp.max(finite(abs(values[1:] - values[0])))
    by_slopes = share * jnp.sqrt(energy(splitting.gradient_squares(slopes), x))
    by_curvature = share**2 * energy(curvature, x) / 2
    return tolerance.looseness * finite(jnp.maximum(by_values, by_slopes) + by_curvature)
