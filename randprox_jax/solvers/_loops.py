"""The compiled loops over steps that every method inherits."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from .._core import tree
from .._core.types import Index
from .._core.xla.batching import true_unless_batched
from .._core.xla.loops import apply_by_cases, run_draws
from .._core.xla.staging import jit
from ._work import Work, is_stated, steps_before

if TYPE_CHECKING:
    from ._base import State, Stepper

# A chunk of draws holds about as many numbers as the state, so that a batch of tiny problems stays
# tiny. Beside large data it holds at least the second of these, and otherwise the first.
_FEWEST_DRAWN = (1 << 7, 1 << 12)
_LONGEST_CHUNK = 1 << 14
_MOST_STEPS = 2**31 - 2**16


def run_in_chunks(
    stepper: "Stepper", state: "State", key: PRNGKeyArray, steps: int | Index, start: int | Index
) -> tuple["State", Work]:
    """The state after these steps and their work, with the draws made a chunk at a time."""
    length = _chunk_length(stepper, state, key)
    length = max(1, min(length, steps)) if isinstance(steps, int) else length
    offsets = jnp.arange(length, dtype=jnp.int32)
    longest = jnp.clip(stepper.longest_run, 1, length).astype(jnp.int32)

    def run_chunk(position: tuple[Index, "State", Work]) -> tuple[Index, "State", Work]:
        done, state, work = position
        count = jnp.minimum(steps - done, longest).astype(jnp.int32)
        draws = jax.vmap(lambda t: stepper.draw(jax.random.fold_in(key, t)))(start + done + offsets)
        carry = run_draws(stepper.update, stepper.enter(state), draws, count, stepper.reads(draws))
        after = stepper.leave(carry)
        costs = jax.vmap(stepper.work, axis_size=length)(draws)
        work = jax.tree.map(
            lambda sum_, cost: sum_ + jnp.sum(cost.astype(sum_.dtype) * (offsets < count)),
            work,
            costs,
        )
        return done + count, tree.where(true_unless_batched(count > 0), after, state), work

    if not stepper.is_random:
        # With nothing to draw there is no reason to stop between chunks.
        draws = stepper.draw(key)
        carry = run_draws(stepper.update, stepper.enter(state), draws, jnp.asarray(steps))
        cost = jax.tree.map(
            lambda none, one: (none + one) * steps, Work.none(), stepper.work(draws)
        )
        return stepper.leave(carry), tree.conform(cost, Work.none())
    position = (jnp.zeros((), jnp.result_type(steps, jnp.int32)), state, Work.none())
    _, state, work = lax.while_loop(
        lambda position: eqxi.unvmap_any(position[0] < steps), run_chunk, position
    )
    return state, work


def _chunk_length(stepper: "Stepper", state: "State", key: PRNGKeyArray) -> int:
    numbers = max(1, tree.size(jax.eval_shape(lambda: stepper.draw(key))))
    data = tree.size(eqx.filter(stepper.problem, eqx.is_array))
    budget = max(tree.size(state), _FEWEST_DRAWN[0], min(data // 16, _FEWEST_DRAWN[1]))
    return min(max(1, budget // numbers), _LONGEST_CHUNK)


@jit
def run_steps(stepper: "Stepper", state: "State", key: PRNGKeyArray, steps: int | Index) -> "State":
    return stepper.caught_up(stepper.run(state, key, steps)[0], key, steps)


@jit
def run_rounds(stepper: "Stepper", state: "State", key: PRNGKeyArray, rounds: Any) -> "State":
    if not is_stated(stepper.work_of_a_step.rounds):
        raise ValueError(f"{stepper.method_name} states no rounds on this problem. Use `advance`.")

    def rounds_at(t: Index) -> Any:
        return stepper.with_traffic(stepper.work(stepper.draw(jax.random.fold_in(key, t)))).rounds

    # The last step is a round, so no client lags behind.
    return stepper.run(state, key, steps_before(rounds_at, rounds, jnp.int32(_MOST_STEPS)) + 1)[0]


def scan_steps(stepper: "Stepper", state: "State", key: PRNGKeyArray, steps: int) -> "State":
    def step(t: Index, state: "State") -> "State":
        return apply_by_cases(stepper.apply, state, stepper.draw(jax.random.fold_in(key, t)))

    return lax.fori_loop(0, steps, step, state)
