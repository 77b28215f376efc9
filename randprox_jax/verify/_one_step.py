"""Both sides of the one-step inequality at a state."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core import tree
from .._core.draws import Draw, Outcomes, TooManyOutcomesError
from .._core.types import Scalar
from ..solvers import State, Stepper
from ._chart import Chart
from ._claim import Claim
from ._compile import lightly_optimized

# The successors of one state hold at most this many numbers, unless that leaves too few of them.
_NUMBERS = 1 << 21
_SAMPLES = (1 << 8, 1 << 14)


class Sides(NamedTuple):
    """Psi at a state, and the mean and the variance of Psi(next) + descent over the draws."""

    before: Any
    after: Any
    variance: Any


class Inequality(eqx.Module):
    """E[lyapunov(next) + descent] <= rate * lyapunov + noise, ready to be evaluated.

    Attributes:
        keeps_descent: whether the guarantee's descent term counts. A user's rate replaces it.
    """

    claim: Claim
    chart: Chart
    noise: Scalar
    keeps_descent: Array

    def sides(self, state: State, outcomes: Outcomes) -> Sides:
        claim, (draws, weights) = self.claim, outcomes

        def after(draw: Draw) -> Scalar:
            following = claim.stepper.apply(state, draw)
            return claim.lyapunov(following) + claim.descent(state, following, self.keeps_descent)

        values = jnp.where(weights > 0, jax.vmap(after, axis_size=len(weights))(draws), 0)
        weights = weights.astype(values.dtype)
        mean = jnp.sum(weights * values)
        return Sides(claim.lyapunov(state), mean, jnp.sum(weights * (values - mean) ** 2))


def listed(stepper: Stepper, state: State) -> Outcomes | None:
    """Every outcome of a step; None if a sample has to stand in for them."""
    if not stepper.is_random:
        draw = stepper.draw(jax.random.key(0))
        return Outcomes(draw, jnp.ones(1))
    try:
        outcomes = Outcomes(*stepper.outcomes())
    except TooManyOutcomesError:
        return None
    is_affordable = len(outcomes.probabilities) <= max(_NUMBERS // tree.size(state), _SAMPLES[0])
    return outcomes if is_affordable else None


def sample_size(state: State) -> int:
    """How many draws stand in for outcomes that are not listed."""
    return min(max(_NUMBERS // tree.size(state), _SAMPLES[0]), _SAMPLES[1])


def sampled(stepper: Stepper, key: PRNGKeyArray, count: int) -> Outcomes:
    """Independent draws, equally weighted."""
    return Outcomes(
        jax.vmap(stepper.draw)(jax.random.split(key, count)), jnp.full(count, 1 / count)
    )


@lightly_optimized
def evaluate(
    inequality: Inequality, states: State, outcomes: Outcomes | int, key: PRNGKeyArray
) -> tuple[Sides, Array]:
    """The sides at each state and its squared offset, over these outcomes or this many draws."""
    claim, chart = inequality.claim, inequality.chart
    drawn = sampled(claim.stepper, key, outcomes) if isinstance(outcomes, int) else outcomes

    def at(state: State) -> tuple[Sides, Scalar]:
        return inequality.sides(state, drawn), jnp.sum(chart.offset(claim.coordinates(state)) ** 2)

    return lax.map(at, states)
