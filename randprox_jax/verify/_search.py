"""Looking for the state from which a step contracts least."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core.draws import Outcomes
from .._core.types import Scalar
from ..solvers import State
from ._chart import Offset
from ._compile import unoptimized
from ._one_step import Inequality, sampled

_ITERATIONS = 300
_FIRST_STEP, _LAST_SHARE = 0.3, 1e-3
# Above this many outcomes, each iteration takes a fresh sample.
_MOST_OUTCOMES, _SAMPLE = 512, 64
# An iteration handles about this many numbers, over all its starts.
_NUMBERS, _STARTS = 1 << 16, (4, 32)
# The distances from the solution, in units of the chart's radius.
_NEAREST, _FARTHEST = 1e-4, 1e2


class Polar(NamedTuple):
    """An offset, as a direction and a distance, so that one step size suits all scales."""

    direction: Array
    log_distance: Array

    @classmethod
    def random(cls, generator: np.random.Generator, count: int, like: Offset) -> "Polar":
        directions = generator.normal(size=(count, len(like))).astype(like.dtype)
        distances = np.geomspace(_NEAREST, _FARTHEST, count, dtype=like.dtype)
        return cls(directions, np.log(distances))  # type: ignore[arg-type]

    def state(self, inequality: Inequality) -> tuple[State, Scalar]:
        """The state, and the squared norm of its offset."""
        chart = inequality.chart
        distance = chart.radius * jnp.exp(jnp.minimum(self.log_distance, np.log(_FARTHEST).item()))
        offset = distance * self.direction / jnp.linalg.norm(self.direction)
        return inequality.claim.state(chart.coordinates(offset)), distance**2


def farther(inequality: Inequality) -> Inequality:
    """The same, but its search begins at the distance where the other's ends."""
    radius = np.asarray(inequality.chart.radius)
    radius = jax.device_put(radius * radius.dtype.type(_FARTHEST / _NEAREST))
    return eqx.tree_at(lambda own: own.chart.radius, inequality, radius)


def start_count(inequality: Inequality, outcomes: Outcomes | None) -> int:
    """How many searches the size of the problem affords."""
    width = len(outcomes.probabilities) if _is_exact(outcomes) and outcomes else _SAMPLE
    return int(np.clip(_NUMBERS // (width * len(inequality.chart.scales)), *_STARTS))


def _is_exact(outcomes: Outcomes | None) -> bool:
    return outcomes is not None and len(outcomes.probabilities) <= _MOST_OUTCOMES


@unoptimized
def search(
    inequality: Inequality,
    outcomes: Outcomes | None,
    starts: Polar,
    others: Polar,
    key: PRNGKeyArray,
) -> State:
    """The states that Adam reaches from `starts`, and after them those of `others` as they are."""
    import optax

    optimizer = optax.adam(optax.exponential_decay(_FIRST_STEP, _ITERATIONS, _LAST_SHARE), b2=0.9)

    def loss(at: Polar, drawn: Outcomes) -> Scalar:
        state, square = at.state(inequality)
        before, after, _ = inequality.sides(state, drawn)
        # Rounding must not pass for a discovery, nor a negative Psi for a good ratio.
        size = jnp.abs(before) + jnp.abs(after)
        slack = lax.stop_gradient(inequality.chart.allowance.at(size, square))
        return (inequality.noise + slack - after) / (jnp.abs(before) + slack)

    def climb(start: Polar) -> Polar:
        def iterate(t: Array, carry: Any) -> Any:
            at, moments, best, least = carry
            drawn = outcomes
            if not (_is_exact(outcomes) and drawn):
                drawn = sampled(inequality.claim.stepper, jax.random.fold_in(key, t), _SAMPLE)
            value, slope = jax.value_and_grad(loss)(at, drawn)
            # The best of noisy values would be the luckiest, so then the last one counts.
            is_best = value < least if _is_exact(outcomes) else jnp.isfinite(value)
            best, least = optax.tree.where(is_best, (at, value), (best, least))
            slope = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), slope)
            updates, moments = optimizer.update(slope, moments)
            return optax.apply_updates(at, updates), moments, best, least

        least = jnp.full_like(start.log_distance, jnp.inf)
        return lax.fori_loop(0, _ITERATIONS, iterate, (start, optimizer.init(start), start, least))[
            2
        ]

    found = jax.tree.map(lambda *parts: jnp.concatenate(parts), jax.vmap(climb)(starts), others)
    return jax.vmap(lambda at: at.state(inequality)[0])(found)
