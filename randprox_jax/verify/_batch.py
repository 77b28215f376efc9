"""Many seeds side by side, each on the random stream of `advance`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core import tree
from .._core.types import Index
from .._core.xla.layout import map_last
from .._core.xla.programs import Program
from .._core.xla.staging import jit
from ..solvers import State, Stepper
from ._claim import Claim
from ._devices import spread

# Up to this size a state is cheaper to step both ways and select than to steer.
_SMALL_STATE = 256


@jit
def is_cheap(stepper: Stepper, state: State) -> bool:
    """Whether a step is so small that skipping parts of it would save nothing."""
    draw = stepper.draw(jax.random.key(0))
    return tree.size(state) <= _SMALL_STATE and _is_simple(lambda s: stepper.apply(s, draw), state)


def _is_simple(function: Callable[[State], Any], state: State) -> bool:
    program = Program.of(function, state)
    return program.is_small and not program.jaxpr.effects


def follow(
    claim: Claim,
    start: State,
    key: PRNGKeyArray,
    seeds: Int[Array, " batch"],
    times: Int[Array, " times"],
    cheap: bool,
    mesh: Mesh | None = None,
) -> tuple[Float[Array, "times batch"], State]:
    """Psi of each seed after each number of steps, and the states of the first seed there.

    Seed i takes the steps of `advance(start, fold_in(key, i), t)`.
    """
    spans = jnp.concatenate([0 * times[:1], times[:-1]]), times

    def run(seeds: Int[Array, " batch"]) -> tuple[Array, State]:
        keys = jax.vmap(lambda seed: jax.random.fold_in(key, seed))(seeds)
        values, first = (_selecting if cheap else _skipping)(claim, start, keys, spans)
        return values, jax.tree.map(lambda a: a[:, None], first)

    values, firsts = spread(run, seeds, mesh, axis=1)
    return values, jax.tree.map(lambda a: a[:, 0], firsts)


def _skipping(claim: Claim, start: State, keys: PRNGKeyArray, spans: Any) -> tuple[Array, State]:
    """On the tuned path, which does only the work that was drawn."""

    def record(states: State, span: tuple[Index, Index]) -> Any:
        run = jax.vmap(lambda state, key: claim.stepper.run(state, key, span[1] - span[0], span[0]))
        states = run(states, keys)[0]
        whole = jax.vmap(claim.stepper.caught_up, (0, 0, None))(states, keys, span[1])
        return states, (jax.vmap(claim.lyapunov)(whole), jax.tree.map(lambda a: a[0], whole))

    return lax.scan(record, jax.vmap(lambda _: start)(keys), spans)[1]


def _selecting(claim: Claim, start: State, keys: PRNGKeyArray, spans: Any) -> tuple[Array, State]:
    """With the seeds along the last axis, each taking every branch and keeping its own."""
    stepper, size = claim.stepper, len(keys)

    def draws_at(t: Index) -> Any:
        return jax.vmap(lambda key: stepper.draw(jax.random.fold_in(key, t)), out_axes=-1)(keys)

    def step(t: Index, carry: Any) -> Any:
        # Carried to the next step, a draw is made once and not for every entry that it selects.
        return map_last(stepper.apply, size, *carry), draws_at(t + 1)

    def lyapunov(states: State) -> Array:
        if _is_simple(lambda state: claim.lyapunov(state), start):
            return map_last(claim.lyapunov, size, states)
        return jax.vmap(claim.lyapunov, -1)(states)

    def record(carry: Any, span: tuple[Index, Index]) -> Any:
        states, _ = carry = lax.fori_loop(*span, step, carry)
        first = jax.tree.map(lambda a: a[..., 0], states)
        return carry, (lyapunov(states), first)

    states = jax.vmap(lambda: start, out_axes=-1, axis_size=size)()
    return lax.scan(record, (states, draws_at(spans[0][0])), spans)[1]
