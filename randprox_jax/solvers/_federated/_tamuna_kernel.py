"""TAMUNA's recurrence: as its theorem has it, and as it is run."""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._core import tree
from ..._core.draws import Coin, Draw, Outcomes, joint_outcomes, on_heads, require_listable, subset
from ..._core.types import Constant, Flag, Index, Indices, Numbers, Scalar, Vector
from ..._core.xla.batching import true_unless_batched
from ..._core.xla.loops import repeat
from ..._core.xla.tables import keep_if
from ...gradients import Memory
from .._base import Pair
from .._estimated import Forward
from .._guarantee import Guarantee
from .._work import Work, steps_before, total_work
from ._base import FederatedStepper, Local, centered, copies, step_work
from ._cohort import by_client, joined, ranks_of, where_rows
from ._guarantee import MASKED, FederatedGuarantee


class TAMUNAState(eqx.Module):
    """The models, the multipliers, which sum to 0, and the estimator's memory.

    Attributes:
        kept: the clients' memories at the last round. A client that turns out to be outside the
            cohort has rested, and goes back to its own. Empty if none can rest.
    """

    x: Vector
    u: Vector
    memory: Memory
    kept: Memory


class TAMUNADraw(NamedTuple):
    """The estimator's draw, whether a round follows, and its cohort in the order of the masks."""

    gradient: Draw
    coin: Coin
    cohort: Indices


class _Rounds(NamedTuple):
    """A run at a round: the steps taken, the step with the next round, and the one model."""

    done: Index
    next_round: Index
    model: Vector
    table: PyTree[Array]
    shared_memory: Memory


def _chi(clients: int, senders: int) -> float:
    return clients * (senders - 1) / (senders * (clients - 1))


def dual_gap(clients: int, senders: int) -> float:
    """The error of the multipliers shrinks by p^2 times this in a step."""
    return _chi(clients, senders) * (senders - 1) / (clients - 1)


class TAMUNAStepper(FederatedStepper):
    """In `apply` every client steps, and the cohort is drawn at the round. The theorem needs that.

    `run` looks up each round's cohort beforehand and lets the others rest, which gives the same
    state at every round.
    """

    p: Scalar
    cohort: int = eqx.field(static=True)
    senders: int = eqx.field(static=True)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> TAMUNAState:
        x, u = self.problem.start(x0, u0)
        return self._at_round(x, centered(u), self.oracle.init(x))

    def resume(self, state: TAMUNAState) -> TAMUNAState:
        return self._at_round(state.x, centered(state.u), state.memory)

    def _at_round(self, x: Vector, u: Vector, memory: Memory) -> TAMUNAState:
        can_rest = self.cohort < self.clients
        return TAMUNAState(x, u, memory, by_client(memory, self.clients)[0] if can_rest else ())

    def draw(self, key: PRNGKeyArray) -> TAMUNADraw:
        keys, everyone = jax.random.split(key, 4), jnp.arange(self.clients, dtype=jnp.int32)
        cohort = jax.random.permutation(keys[3], subset(keys[2], self.clients, self.cohort))
        return TAMUNADraw(self.minibatches(keys[0], everyone), Coin.toss(keys[1], self.p), cohort)

    def outcomes(self) -> Outcomes:
        require_listable(count := math.perm(self.clients, self.cohort))
        cohorts = list(itertools.permutations(range(self.clients), self.cohort))
        rounds = Outcomes(
            (Coin(jnp.arange(count + 1) > 0), jnp.array(cohorts[:1] + cohorts, jnp.int32)),
            jnp.append(1 - self.p, jnp.full(count, self.p / count)),
        )
        (gradient, (coin, cohort)), probabilities = joint_outcomes(self.oracle.outcomes(), rounds)
        return Outcomes(TAMUNADraw(gradient, coin, cohort), probabilities)

    def update(self, carry: TAMUNAState, draw: TAMUNADraw) -> TAMUNAState:
        local = Local(carry.x, carry.memory, self.gamma)
        local = self.local_step(self.oracle, local, carry.u, draw.gradient)

        def communicate(state: TAMUNAState) -> TAMUNAState:
            ranks = ranks_of(draw.cohort, self.clients)
            model, u = self._round(ranks, local, state.u)
            own, shared = by_client(self.oracle.leave(state.memory), self.clients)
            own = where_rows(ranks >= 0, own, state.kept) if self.cohort < self.clients else own
            return self.enter(self._at_round(copies(model, self.clients), u, joined(own, shared)))

        stepped = TAMUNAState(local.x, carry.u, local.memory, carry.kept)
        return on_heads(draw.coin, communicate, stepped)

    def _round(self, ranks: Indices, local: Local, u: Vector) -> tuple[Vector, Vector]:
        """xbar and the new u, for rows with these places in the cohort; -1 is outside."""
        masks, x = self._masks(ranks), local.x
        model = jax.tree.map(lambda m, a: jnp.sum(jnp.where(m, a, 0), 0) / self.senders, masks, x)
        change = jax.tree.map(lambda m, a, mean: jnp.where(m, a - mean[None], 0), masks, x, model)
        step = self.p * _chi(self.clients, self.senders) / local.gamma
        return model, tree.add_scaled(u, step, change)

    def _masks(self, ranks: Indices) -> PyTree[Array]:
        """Entry j of the raveled model is sent by the places j s, ..., j s + s - 1, modulo c."""
        leaves, structure = jax.tree.flatten(self.problem.like)
        masks, offset, ranks = [], 0, ranks[:, None]
        for leaf in leaves:
            size = math.prod(leaf.shape[1:])
            period = (offset + np.arange(self.cohort)) * self.senders % self.cohort
            first = jnp.resize(period.astype(np.int32), (1, size))
            is_sender = (ranks >= 0) & ((ranks - first) % self.cohort < self.senders)
            masks.append(is_sender.reshape(len(ranks), *leaf.shape[1:]))
            offset += size
        return jax.tree.unflatten(structure, masks)

    def run(
        self, state: TAMUNAState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[TAMUNAState, Work]:
        """From the last round before `start` to the last one within `steps` more.

        The steps after it wait for the next call, or for `caught_up`.
        """
        slots, first = self.slots(self.cohort), self._after_last_round(key, start)
        stop = jnp.asarray(start + steps, first.dtype)

        def next_round(t: Index) -> Index:
            return t + steps_before(lambda later: self._is_round(key, t + later), 1, stop - t)

        def one_round(at: _Rounds) -> _Rounds:
            is_due = true_unless_batched(at.next_round < stop)
            end = jnp.where(is_due, at.next_round + 1, at.done)
            cohort = slots.fill(self.draw(jax.random.fold_in(key, at.next_round)).cohort)
            oracle, arrays = self.oracle_of(cohort), slots.leave(at.table)
            u, own = old = cohort.take(arrays)

            def step(t: Index, local: Local) -> Local:
                own_key = jax.random.split(jax.random.fold_in(key, t), 4)[0]
                return self.local_step(oracle, local, u, self.minibatches(own_key, cohort.clients))

            count = len(cohort.clients)
            x = tree.where(at.done == first, cohort.take(state.x), copies(at.model, count))
            local = Local(x, oracle.enter(joined(own, at.shared_memory)), self.gamma)
            local = repeat(step, local, at.done, end)
            model, new_u = self._round(cohort.ranks, local, u)
            own, shared = by_client(oracle.leave(local.memory), count)
            table = cohort.put(arrays, old, (new_u, own))
            return keep_if(is_due, _Rounds(end, next_round(end), model, table, shared), at)

        own, shared = by_client(state.memory, self.clients)
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), state.x)
        at = _Rounds(first, next_round(first), model, slots.enter((state.u, own)), shared)
        at = lax.while_loop(lambda at: eqxi.unvmap_any(at.next_round < stop), one_round, at)
        u, own = slots.leave(at.table)
        after = self._at_round(copies(at.model, self.clients), u, joined(own, at.shared_memory))
        work = total_work(lambda t: self.work(self.draw(jax.random.fold_in(key, start + t))), steps)
        return tree.where(at.done > first, after, state), work

    def caught_up(self, state: TAMUNAState, key: PRNGKeyArray, steps: int | Index) -> TAMUNAState:
        def step(t: Index, local: Local) -> Local:
            draw = self.draw(jax.random.fold_in(key, t))
            return self.local_step(self.oracle, local, state.u, draw.gradient)

        first = self._after_last_round(key, steps)
        local = Local(state.x, self.oracle.enter(state.memory), self.gamma)
        local = repeat(step, local, first, jnp.asarray(steps, first.dtype))
        return TAMUNAState(local.x, state.u, self.oracle.leave(local.memory), state.kept)

    def _is_round(self, key: PRNGKeyArray, t: Index) -> Flag | bool:
        return self.draw(jax.random.fold_in(key, t)).coin.heads

    def _after_last_round(self, key: PRNGKeyArray, steps: int | Index) -> Index:
        """How many of the first steps lead up to a round."""
        steps = jnp.asarray(steps, jnp.result_type(int))
        return steps - steps_before(lambda back: self._is_round(key, steps - 1 - back), 1, steps)

    def work(self, draw: TAMUNADraw) -> Work:
        gradients = self.cohort * self.one_oracle.evaluations(draw.gradient)
        sent = self.senders * self.model_size / self.cohort
        return step_work(gradients, draw.coin.heads, sent, self.model_size)

    @property
    def steps_per_pass(self) -> Constant:
        sampling = self.oracle.steps_per_pass * self.clients / self.cohort
        return jnp.maximum(self.clients / (self.senders * self.p), sampling)

    def guarantee(self, solution: Pair) -> Guarantee:
        local = Forward.of(self.problem, self.oracle).gap(self.gamma)
        gap = jnp.minimum(local, self.p**2 * dual_gap(self.clients, self.senders))
        # The memory of a client that rests goes stale, which the proof does not allow for.
        is_fresh = not jax.tree.leaves(jax.eval_shape(lambda: self.init().kept))
        return FederatedGuarantee.of(self, solution, MASKED, gap, is_fresh)

    def potential(self, state: TAMUNAState, x: Vector, u: Vector) -> Scalar:
        """|x - x*|^2 / gamma + gamma (n - 1) |u - u*|^2 / (p^2 chi (s - 1))."""
        weight = self.gamma / (self.p**2 * dual_gap(self.clients, self.senders))
        primal = tree.squared_norm(tree.subtract(state.x, x)) / self.gamma
        return primal + weight * tree.squared_norm(tree.subtract(state.u, u))
