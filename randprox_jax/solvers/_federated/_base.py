"""What the federated methods share: their keywords, their local step, and their accounts."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core import tree
from ..._core.checks import Requirement, positive, probability, require_scalar
from ..._core.devices import Layout
from ..._core.draws import Draw, is_coin
from ..._core.dtypes import as_optional_inexact, with_precision
from ..._core.shapes import leading_length
from ..._core.types import Constant, Flag, Indices, Scalar, Vector
from ..._core.xla.loops import apply_by_cases
from ..._core.xla.staging import staged
from ...functions import Function
from ...gradients import Estimator, Exact, Memory, Oracle, require_estimator
from ...problem import Problem
from .._base import Conditions, Solver, State, Stepper
from .._estimated import Forward
from .._randprox_instances._base import _UNTUNED_PROBABILITY
from .._randprox_instances._forms import FEDERATED
from .._work import Work
from ._cohort import Cohort, Slots


class FederatedSolver(Solver):
    """A method for min sum of f_i(x), stated as Problem(f=Stacked(...), h=Consensus())."""

    _: dataclasses.KW_ONLY
    gradient: Estimator = Exact()
    gamma: Scalar | None = eqx.field(default=None, converter=as_optional_inexact)

    def __check_init__(self) -> None:
        require_estimator(self.gradient)

    def requirements(self) -> Iterator[Requirement]:
        if self.gamma is not None:
            require_scalar("gamma", self.gamma)
        yield from positive("gamma", self.gamma)

    @staged
    def bind(self, problem: Problem) -> Stepper:
        name = type(self).__name__
        if not (FEDERATED.holds(problem) and problem.f.splits_by_rows(problem.like)):
            raise ValueError(
                f"{name} needs {FEDERATED.words}, as `rp.models.federated_learning` makes it."
            )
        self = with_precision(self, problem.dtype)
        return self._stepper(problem, self.gradient.bind(problem))

    @abc.abstractmethod
    def _stepper(self, problem: Problem, oracle: Oracle) -> Stepper: ...

    def _fields(
        self,
        problem: Problem,
        oracle: Oracle,
        default: Scalar,
        limit: Requirement | None = None,
    ) -> dict[str, Any]:
        """Those of every stepper, given the default gamma and the condition on one's own."""
        conditions = [*self.requirements()]
        if self.gamma is None:
            conditions.append(Forward.of(problem, oracle).is_known())
        elif limit is not None:
            conditions.append(limit)
        gamma = lax.stop_gradient(default) if self.gamma is None else self.gamma
        return {
            "problem": problem,
            "gradient": self.gradient,
            "oracle": oracle,
            "gamma": gamma,
            "tau": 1 / gamma,
            "conditions": tuple(conditions),
            "name": type(self).__name__,
        }


class LocalTraining(FederatedSolver):
    """A method that follows a local step by a round with probability p."""

    p: eqx.AbstractVar[Scalar | None]
    _: dataclasses.KW_ONLY
    check_steps: bool = eqx.field(default=True, static=True)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self.p is not None:
            require_scalar(f"{type(self).__name__}: p", self.p)
        yield from probability(f"{type(self).__name__}: p", self.p)

    def _local_fields(
        self, problem: Problem, oracle: Oracle, forward: Forward, dual_gap: Constant
    ) -> dict[str, Any]:
        """The fields with p, for a method whose rate is at least 1 - p^2 dual_gap."""
        default = jnp.where(forward.mu > 0, forward.linear_step, forward.convex_step)
        given = self.gamma if self.check_steps else None
        limit = None if given is None else forward.condition(given)
        fields = self._fields(problem, oracle, default, limit)
        gamma = lax.stop_gradient(fields["gamma"])
        gap = jnp.minimum(forward.gap(gamma), forward.memory_gap(gamma))
        p = jnp.where(gap > 0, jnp.minimum(jnp.sqrt(gap / dual_gap), 1), _UNTUNED_PROBABILITY)
        return {**fields, "p": p if self.p is None else self.p}


class Local(NamedTuple):
    """Some clients between two rounds.

    Attributes:
        memory: their estimator's, in the loop's form.
        gamma: the length of their last step, which a schedule shortens.
    """

    x: Vector
    memory: Memory
    gamma: Scalar


class FederatedStepper(Stepper):
    """A federated method on one problem. x and u have a row for each client."""

    problem: Problem
    gradient: Estimator
    oracle: Oracle
    gamma: Scalar
    tau: Scalar
    conditions: Conditions
    name: str = eqx.field(static=True)

    def requirements(self) -> Conditions:
        return self.conditions

    @property
    def method_name(self) -> str:
        return self.name

    @property
    def clients(self) -> int:
        return client_count(self.problem)

    @property
    def model_size(self) -> int:
        return tree.size(self.problem.like) // self.clients

    def slots(self, size: int) -> Slots:
        return Slots(self.clients, size, Layout.of(self.problem, self.clients))

    def local_step(self, oracle: Oracle, local: Local, correction: Vector, draw: Draw) -> Local:
        """x_i <- x_i - gamma (G_i(x_i) + correction_i), for the clients of this oracle."""

        def step(local: Local, draw: Draw) -> Local:
            gamma = self.gamma * oracle.step_factor(local.memory)
            gradient, memory = oracle.estimate(local.memory, local.x, draw)
            x = tree.subtract_scaled(local.x, gamma, tree.add(gradient, correction))
            return Local(x, memory, gamma)

        return apply_by_cases(step, local, draw) if _has_open_coins(draw) else step(local, draw)

    def oracle_of(self, cohort: Cohort) -> Oracle:
        """The estimator for the clients in the slots."""
        if cohort.slots.hold_everyone:
            return self.oracle
        return self._oracle_for(cohort.losses(self.problem), len(cohort.clients))

    def _oracle_for(self, f: Function, count: int) -> Oracle:
        like = jax.tree.map(lambda a: a.update(shape=(count, *a.shape[1:])), self.problem.like)
        return self.gradient.bind(Problem(f, like=like))

    @property
    def one_oracle(self) -> Oracle:
        """The first client's estimator. Every client draws and counts as it does."""
        return self._oracle_for(self.problem.f.rows(jnp.zeros(1, jnp.int32), self.problem.like), 1)

    def minibatches(self, key: PRNGKeyArray, clients: Indices) -> Draw:
        """The estimator's draw for these clients. What one gets is the same in any company."""
        if self.oracle.is_exact:
            return ()
        one: Any = self.one_oracle
        own = jax.vmap(lambda client: one.draw(jax.random.fold_in(key, client)))(clients)
        offsets = one.batches.population * jnp.arange(len(clients), dtype=jnp.int32)[:, None]
        return jax.tree.map(
            lambda own, shared: shared if is_coin(shared) else (own + offsets).ravel(),
            own,
            one.draw(jax.random.fold_in(key, self.clients)),
            is_leaf=is_coin,
        )

    def apply(self, state: State, draw: Draw) -> State:
        return self.leave(self.update(self.enter(state), draw))

    def enter(self, state: State) -> Any:
        return dataclasses.replace(state, memory=self.oracle.enter(state.memory))

    def leave(self, carry: Any) -> State:
        return dataclasses.replace(carry, memory=self.oracle.leave(carry.memory))

    def refresh(self, state: State) -> State:
        return self.resume(dataclasses.replace(state, memory=self.oracle.refresh(state.memory)))

    @property
    def initial_work(self) -> Work:
        return Work(0, self.oracle.initial_evaluations)


def _has_open_coins(draw: Draw) -> bool:
    nodes = jax.tree.leaves(draw, is_leaf=is_coin)
    return any(is_coin(node) and not isinstance(node.heads, bool) for node in nodes)


def step_work(gradients: Constant, is_round: Flag | bool, sent: Constant, received: int) -> Work:
    """The work of a step, whose round, if it has one, counts as a prox of the constraint."""
    rounds = 1 * is_round
    return Work(rounds, gradients, rounds, rounds * sent, rounds * received)


def client_count(problem: Problem) -> int:
    return leading_length(problem.like) or 1


def cohort_size(name: str, cohort: int | None, problem: Problem) -> int:
    """How many clients take part in a round; all by default."""
    clients = client_count(problem)
    if cohort is not None and cohort > clients:
        raise ValueError(f"{name}: cohort is {cohort}, but there are only {clients} clients")
    return clients if cohort is None else cohort


def mean(rows: Vector) -> Vector:
    """The mean over the clients."""
    return jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), rows)


def copies(model: Vector, count: int) -> Vector:
    """One model in each of so many rows."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), model)


def centered(rows: Vector) -> Vector:
    """The rows less their mean."""
    return jax.tree.map(lambda leaf: leaf - jnp.mean(leaf, axis=0, keepdims=True), rows)


def agreed(rows: Vector) -> Vector:
    """The mean in every row. Rows that already agree keep every bit."""
    first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[:1], leaf.shape), rows)
    return tree.add(first, copies(mean(tree.subtract(rows, first)), leading_length(rows) or 1))
