"""Scaffold, and FedAvg, which is Scaffold without its correction."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._core import tree
from ..._core.checks import require_count
from ..._core.draws import Draw, Outcomes, TooManyOutcomesError, certain, subset, subset_outcomes
from ..._core.types import Constant, Indices, Scalar, Vector
from ...gradients import Memory, Oracle
from ...problem import Problem
from .._base import Stepper
from .._estimated import Forward
from .._work import Work
from ._base import FederatedSolver, Local, client_count, cohort_size, copies, mean, step_work
from ._cohort import by_client, joined
from ._server import ServerState, ServerStepper

_DRIFT = (
    "FedAvg does not converge on unlike clients: their local steps drift toward their own "
    "minimizers, and a cohort adds noise, so it settles away from the solution. Scaffold and "
    "TAMUNA correct both."
)


def _optional_count(cohort: int | None) -> int | None:
    return None if cohort is None else require_count("cohort", cohort)


class _Baseline(FederatedSolver):
    local_steps: int = eqx.field(static=True, converter=lambda t: require_count("local_steps", t))
    _: dataclasses.KW_ONLY
    cohort: int | None = eqx.field(default=None, static=True, converter=_optional_count)

    corrects: ClassVar[bool]

    def _stepper(self, problem: Problem, oracle: Oracle) -> Stepper:
        n, cohort = client_count(problem), cohort_size(type(self).__name__, self.cohort, problem)
        forward = Forward.of(problem, oracle)
        # A round is about one step of SAGA on a minibatch of clients, and takes that step's length.
        variance = (n - cohort) / (cohort * max(n - 1, 1))
        default = 1 / (self.local_steps * forward.smoothness * (1 + 2 * variance))
        fields = self._fields(problem, oracle, jnp.minimum(default, forward.convex_step))
        return ScaffoldStepper(
            **fields, local_steps=self.local_steps, cohort=cohort, corrects=self.corrects
        )


class Scaffold(_Baseline):
    """Rounds in which each client of a cohort takes T corrected steps from the server's x.

        y_i <- y_i - gamma (grad f_i(y_i) - c_i + c)          T times, with c the mean of all c_i
        c_i <- c_i - c + (x - y_i) / (T gamma),               x <- the mean of the cohort's y_i

    One step of the stepper is one round. A client sends and receives two models. It has no
    `guarantee`. From Karimireddy, Kale, Mohri, Reddi, Stich and Suresh (2020).

    Args:
        local_steps: T.
        cohort: how many clients take part in a round; all by default.
        gradient: how each client estimates its gradient.
        gamma: the local step. By default 1 / (T L), and down to a third of it for a small cohort.
            That is cautious, so tune it before you compare.
    """

    corrects: ClassVar[bool] = True


class FedAvg(_Baseline):
    """Rounds in which each client of a cohort takes T steps from the server's x.

        y_i <- y_i - gamma grad f_i(y_i)      T times,        x <- the mean of the cohort's y_i

    One step of the stepper is one round. On unlike clients it settles away from the solution, so
    `solve` fails there. The arguments are those of `Scaffold`. From McMahan, Moore, Ramage, Hampson
    and Aguera y Arcas (2017).
    """

    corrects: ClassVar[bool] = False


class ScaffoldDraw(NamedTuple):
    """The cohort, unless all take part, and the key of the minibatches, unless there are none."""

    cohort: Indices | None
    key: PRNGKeyArray | None


class _Server(NamedTuple):
    model: Vector
    mean_gradient: Vector
    table: PyTree[Array]
    shared_memory: Memory


class ScaffoldStepper(ServerStepper):
    """Scaffold or FedAvg on one problem.

    c_i is client i's mean gradient in its last round. FedAvg steps without it, and keeps it only
    so that there is a multiplier to test optimality with.
    """

    local_steps: int = eqx.field(static=True)
    cohort: int = eqx.field(static=True)
    corrects: bool = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray) -> ScaffoldDraw:
        cohort_key, gradient_key = jax.random.split(key)
        is_everyone = self.cohort == self.clients
        cohort = None if is_everyone else subset(cohort_key, self.clients, self.cohort)
        return ScaffoldDraw(cohort, None if self.oracle.is_exact else gradient_key)

    def outcomes(self) -> Outcomes:
        if not self.oracle.is_exact:
            raise TooManyOutcomesError("a round draws a minibatch for each local step")
        if self.cohort == self.clients:
            return Outcomes(ScaffoldDraw(None, None), certain().probabilities)
        cohorts, probabilities = subset_outcomes(self.clients, self.cohort)
        return Outcomes(ScaffoldDraw(cohorts, None), probabilities)

    def round_minibatches(self, draw: ScaffoldDraw, clients: Indices) -> Draw:
        """The estimator's draw for each local step of these clients."""
        if draw.key is None:
            return ()
        keys = jax.random.split(draw.key, self.local_steps)
        return jax.vmap(lambda key: self.minibatches(key, clients))(keys)

    def enter(self, state: ServerState) -> _Server:
        own, shared = by_client(state.memory, self.clients)
        table = self.slots(self.cohort).enter((state.gradients, own))
        model = jax.tree.map(lambda leaf: leaf[0], state.x)
        return _Server(model, mean(state.gradients), table, shared)

    def leave(self, carry: _Server) -> ServerState:
        gradients, own = self.slots(self.cohort).leave(carry.table)
        memory = joined(own, carry.shared_memory)
        return ServerState(copies(carry.model, self.clients), gradients, memory)

    def update(self, carry: _Server, draw: ScaffoldDraw) -> _Server:
        slots, everyone = self.slots(self.cohort), jnp.arange(self.clients, dtype=jnp.int32)
        cohort = slots.fill(everyone if draw.cohort is None else draw.cohort)
        oracle, arrays, count = self.oracle_of(cohort), slots.leave(carry.table), len(cohort.rows)
        gradients, own = old = cohort.take(arrays)
        x, correction = copies(carry.model, count), tree.zeros(gradients)
        if self.corrects:
            correction = tree.subtract(copies(carry.mean_gradient, count), gradients)

        def step(local: Local, minibatch: Draw) -> tuple[Local, Scalar]:
            local = self.local_step(oracle, local, correction, minibatch)
            return local, local.gamma

        local = Local(x, oracle.enter(joined(own, carry.shared_memory)), self.gamma)
        minibatches = self.round_minibatches(draw, cohort.clients)
        local, gammas = lax.scan(step, local, minibatches, length=self.local_steps)
        move = tree.subtract(local.x, x)
        new = tree.subtract(tree.divide(move, -jnp.sum(gammas)), correction)
        moved, changed = cohort.total((move, tree.subtract(new, gradients)))
        own, shared = by_client(oracle.leave(local.memory), count)
        return _Server(
            tree.add_scaled(carry.model, 1 / self.cohort, moved),
            tree.add_scaled(carry.mean_gradient, 1 / self.clients, changed)
            if self.corrects
            else carry.mean_gradient,
            cohort.put(arrays, old, (new, own)),
            shared,
        )

    def work(self, draw: ScaffoldDraw) -> Work:
        minibatches = self.round_minibatches(draw, jnp.zeros(1, jnp.int32))
        each = jax.vmap(self.one_oracle.evaluations, axis_size=self.local_steps)(minibatches)
        size = self.model_size * (1 + self.corrects)
        gradients = self.cohort * jnp.sum(
            each, dtype=jnp.result_type(Work.none().gradient_evaluations)
        )
        return step_work(gradients, True, size, size)

    @property
    def steps_per_pass(self) -> Constant:
        sampling = jnp.maximum(self.oracle.steps_per_pass / self.local_steps, 1)
        return sampling * self.clients / self.cohort

    @property
    def failure_note(self) -> str:
        return "" if self.corrects else _DRIFT
