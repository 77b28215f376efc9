"""The balancing of steps, around a named method."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core import tree
from ..._core.derivatives import constant
from ..._core.draws import Draw, Outcomes
from ..._core.numerics import safe_divide
from ..._core.types import Constant, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.bursts import Reads
from ...problem import Problem
from ...randomizers import Bernoulli
from .._base import Solver, Stepper
from .._randprox._kernel import RandProxState, RandProxStepper
from .._tuning._balance import blurred, imbalance, length, rebalanced
from .._work import Work
from ._base import WrappedState, Wrapper, WrappingSolver, in_stretches

LEAST_PROBABILITY = 1e-3
# Steps stay fixed for this many passes over h, or for this share of the time so far if more.
_FEWEST_PASSES, _SHARE_OF_TIME = 5, 0.2


class Balanced(WrappingSolver):
    """A method of the RandProx family, with gamma balanced against tau as it runs.

    Its own steps are the first, and all later ones meet its conditions too. If it skips the prox,
    the probability is adapted with them, which needs no strong convexity to be known.
    """

    solver: Solver
    rank: ClassVar[int] = 0

    def wrap(self, problem: Problem) -> Stepper:
        inner = self.solver.bind(problem)
        if not isinstance(inner, RandProxStepper):
            raise TypeError(
                f"Balanced needs a method of the RandProx family that keeps u, "
                f"got {type(self.solver).__name__}"
            )
        is_exact, L = inner.oracle.is_exact, jnp.asarray(inner.problem.f.smoothness, problem.dtype)
        longest = safe_divide(1, L, jnp.inf) if is_exact else 0
        longest = jnp.maximum(inner.gamma, lax.stop_gradient(longest))
        return BalancedStepper(Balance(inner, longest))


class BalancedState(WrappedState):
    """The method's state, its (x, u) at the last retuning, and the factor on p / gamma."""

    last: RandProxState
    reviewed: tuple[Vector, Vector]
    weight: Scalar
    reviews: Index
    time: Index
    review: Index

    @classmethod
    def of(cls, last: RandProxState, weight: Scalar, review: int | Index) -> "BalancedState":
        zero = jnp.zeros((), int)
        return cls(last, (last.x, last.u), weight, zero, zero, zero + review)


class Balance(eqx.Module):
    """The steps of a method as a function of one weight, and the rule that moves that weight.

    Attributes:
        longest: the limit on gamma.
        rarest: the limit on p, if the method skips.
    """

    inner: RandProxStepper
    longest: Scalar
    rarest: float = eqx.field(static=True, default=LEAST_PROBABILITY)

    @property
    def _skips(self) -> bool:
        return isinstance(self.inner.randomizer, Bernoulli)

    @property
    def _first_reach(self) -> Scalar:
        """gamma / p at weight 1."""
        return self.inner.gamma * self.inner.growth if self._skips else self.inner.gamma

    def tuned(self, weight: Scalar) -> RandProxStepper:
        """The method at this weight. gamma tau / p stays as it was, and gamma within its limit."""
        inner, reach = self.inner, self._first_reach / weight
        gamma = jnp.minimum(reach, self.longest)
        inner = eqx.tree_at(lambda own: (own.gamma, own.tau), inner, (gamma, inner.tau * weight))
        if not self._skips:
            return inner
        odds = gamma / reach, reach / gamma
        return eqx.tree_at(lambda own: (own.randomizer.p, own.growth), inner, odds)

    def allowed(self, weight: Scalar) -> Scalar:
        """The nearest weight at which gamma and p are within their limits."""
        least = self.rarest if self._skips else 1
        return jnp.maximum(weight, least * self._first_reach / self.longest)

    def after(
        self, state: BalancedState, last: RandProxState, steps: int | Index, gap: Constant
    ) -> BalancedState:
        """The state so many steps later. If that is a retuning, the next is at least `gap` away."""
        time = state.time + steps
        weight = constant(self)._reweighted(*constant((state, last)))
        review = time + jnp.ceil(jnp.maximum(gap, _SHARE_OF_TIME * time)).astype(time.dtype)
        reviewed = BalancedState(last, (last.x, last.u), weight, state.reviews + 1, time, review)
        plain = eqx.tree_at(lambda own: (own.last, own.time), state, (last, time))
        return tree.where(time == state.review, reviewed, plain)

    def _reweighted(self, state: BalancedState, last: RandProxState) -> Scalar:
        """The weight at which x and u would have moved equally far in the Lyapunov function."""
        inner = self.tuned(state.weight)
        metrics = 1 / inner.gamma, inner.blocks.spread(inner.growth / inner.tau)
        primal, dual = (
            blurred(length(metric, tree.subtract(new, old)), length(metric, new))
            for metric, new, old in zip(metrics, (last.x, last.u), state.reviewed, strict=True)
        )
        excess = imbalance(jnp.ones_like(primal), dual, primal)
        return self.allowed(rebalanced(state.weight, excess, state.reviews))


class BalancedStepper(Wrapper):
    """A draw is a key, since the probability of a prox is in the state."""

    balance: Balance

    @property  # type: ignore[misc]
    def inner(self) -> RandProxStepper:  # type: ignore[override]
        return self.balance.inner

    def outcomes(self) -> Outcomes:
        return Stepper.outcomes(self)

    def work(self, draw: Draw) -> Work:
        """That of a step at the first probability. `run` counts what was drawn."""
        return self.inner.work(self.inner.draw(self._key(draw)))

    def reads(self, draws: Draw) -> list[Reads]:
        return []

    def _key(self, draw: Draw) -> PRNGKeyArray:
        return jax.random.wrap_key_data(draw) if self.is_random else jax.random.key(0)

    def _gap(self, weight: Scalar) -> Scalar:
        return jnp.ceil(_FEWEST_PASSES * constant(self.balance).tuned(weight).steps_per_pass)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> BalancedState:
        return self._start(self.balance.inner.init(x0, u0), jnp.ones((), self.problem.dtype))

    def resume(self, state: BalancedState) -> BalancedState:
        balance = self.balance
        return self._start(balance.inner.resume(state.last), balance.allowed(state.weight))

    def _start(self, last: RandProxState, weight: Scalar) -> BalancedState:
        return BalancedState.of(last, weight, self._gap(weight).astype(int))

    def refresh(self, state: BalancedState) -> BalancedState:
        return eqx.tree_at(lambda own: own.last, state, self.balance.inner.refresh(state.last))

    def trial_steps(self, state: BalancedState) -> tuple[Step, Step]:
        return self.balance.tuned(state.weight).trial_steps(state.last)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return jax.random.key_data(key) if self.balance.inner.is_random else ()

    def apply(self, state: BalancedState, draw: Draw) -> BalancedState:
        last = self.balance.tuned(state.weight).step(state.last, self._key(draw))
        return self.balance.after(state, last, 1, self._gap(state.weight))

    def run(
        self, state: BalancedState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[BalancedState, Work]:
        def to_retuning(
            state: BalancedState, done: Index, left: Index
        ) -> tuple[BalancedState, Work]:
            count = jnp.minimum(state.review - state.time, left)
            last, work = self.balance.tuned(state.weight).run(state.last, key, count, start + done)
            return self.balance.after(state, last, count, self._gap(state.weight)), work

        return in_stretches(to_retuning, state, steps)
