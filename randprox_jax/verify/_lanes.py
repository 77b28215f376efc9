"""Many seeds side by side, each on the random stream of `advance`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core import tree
from .._core.programs import Program
from .._core.types import Index
from ..solvers import Stepper
from ..solvers._base import State
from ._claim import Claim

# Up to this size a state is cheaper to step both ways and select than to steer.
_SMALL_STATE = 256


def is_cheap(stepper: Stepper, state: State) -> bool:
    """Whether a step is so small that skipping parts of it would save nothing."""
    return tree.size(state) <= _SMALL_STATE and _is_small(stepper, state).shape == (1,)


def _is_small(stepper: Stepper, state: State) -> Any:
    def flag(stepper: Stepper, state: State) -> Array:
        draw = stepper.draw(jax.random.key(0))
        return jnp.zeros(int(Program.of(lambda s: stepper.apply(s, draw), state).is_small))

    return eqx.filter_eval_shape(flag, stepper, state)


def follow(
    claim: Claim,
    start: State,
    key: PRNGKeyArray,
    seeds: Int[Array, " lanes"],
    times: Array,
    cheap: bool,
) -> tuple[Float[Array, "times lanes"], State]:
    """Psi of each seed after each number of steps, and the states of the first seed there.

    Seed i takes the steps of `advance(start, fold_in(key, i), t)`.
    """
    stepper, keys = claim.stepper, jax.vmap(lambda seed: jax.random.fold_in(key, seed))(seeds)
    # With the seeds along the last axis, one vector instruction serves several of them.
    axis = -1 if cheap else 0
    states = jax.vmap(lambda: start, out_axes=axis, axis_size=len(seeds))()

    def draws_at(t: Index) -> Any:
        return jax.vmap(lambda key: stepper.draw(jax.random.fold_in(key, t)), out_axes=axis)(keys)

    def step(t: Index, carry: Any) -> Any:
        # Carried to the next step, a draw is made once and not for every entry that it selects.
        return jax.vmap(stepper.apply, axis, axis)(*carry), draws_at(t + 1)

    def record(carry: Any, span: tuple[Index, Index]) -> Any:
        if cheap:
            carry = lax.fori_loop(*span, step, carry)
        else:
            run = jax.vmap(lambda state, key: stepper.run(state, key, span[1] - span[0], span[0]))
            carry = run(carry[0], keys)[0], None
        first = jax.tree.map(lambda a: lax.index_in_dim(a, 0, axis % a.ndim, False), carry[0])
        return carry, (jax.vmap(claim.lyapunov, axis)(carry[0]), first)

    spans = jnp.concatenate([times[:1], times[:-1]]), times
    return lax.scan(record, (states, draws_at(times[0]) if cheap else None), spans)[1]
