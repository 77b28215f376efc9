"""The balancing of steps, around a named method."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core import tree
from ..._core.draws import Draw
from ..._core.numerics import safe_divide
from ..._core.types import Constant, Index, Numbers, Scalar, Step, Vector
from ...operators._spectrum import constant
from ...problem import Problem
from ...randomizers import Bernoulli
from ...solvers import Solver, Stepper
from ...solvers._base import Work
from ...solvers._randprox._kernel import RandProxState, RandProxStepper
from ._balance import blurred, imbalance, length, rebalanced

_LEAST_PROBABILITY = 1e-3
# Steps stay fixed for this many passes over h, or for this share of the time so far if more.
_FEWEST_PASSES, _SHARE_OF_TIME = 5, 0.2


class Balanced(Solver):
    """A method of the RandProx family, with gamma balanced against tau as it runs.

    Its own steps are the first, and all later ones meet its conditions too. If it skips the prox,
    the probability is adapted with them, which needs no strong convexity to be known.
    """

    solver: Solver

    def __check_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(f"Balanced needs a method such as `rp.PDDY()`, got {self.solver!r}")

    def bind(self, problem: Problem) -> Stepper:
        inner = self.solver.bind(problem)
        if not isinstance(inner, RandProxStepper):
            raise TypeError(
                f"Balanced needs a method of the RandProx family that keeps u, "
                f"got {type(self.solver).__name__}"
            )
        is_exact, L = inner.oracle.is_exact, jnp.asarray(inner.problem.f.smoothness, problem.dtype)
        longest = safe_divide(1, L, jnp.inf) if is_exact else 0
        longest = jnp.maximum(inner.gamma, lax.stop_gradient(longest))
        return BalancedStepper(inner.problem, inner.gamma, inner.tau, inner, longest)


class BalancedState(eqx.Module):
    """The method's state, its (x, u) at the last review, and the factor on p / gamma."""

    last: RandProxState
    reviewed: tuple[Vector, Vector]
    weight: Scalar
    reviews: Index
    time: Index
    review: Index

    @property
    def x(self) -> Vector:
        return self.last.x

    @property
    def u(self) -> Vector:
        return self.last.u


class BalancedStepper(Stepper):
    """A draw is a key, since the probability of a prox is in the state."""

    problem: Problem
    gamma: Step
    tau: Step
    inner: RandProxStepper
    longest: Scalar

    @property
    def steps_per_pass(self) -> Constant:
        return self.inner.steps_per_pass

    @property
    def initial_work(self) -> Work:
        return self.inner.initial_work

    def tuned(self, weight: Scalar) -> RandProxStepper:
        """The method at this weight. gamma tau / p stays as it was, and gamma within its limit."""
        inner, p = self.inner, self._probability(self.inner)
        reach = inner.gamma / (p * weight)
        gamma = jnp.minimum(reach, self.longest)
        inner = eqx.tree_at(lambda own: (own.gamma, own.tau), inner, (gamma, inner.tau * weight))
        if not isinstance(inner.randomizer, Bernoulli):
            return inner
        return eqx.tree_at(lambda own: own.randomizer.p, inner, gamma / reach)

    def _probability(self, inner: RandProxStepper) -> Constant:
        return inner.randomizer.p if isinstance(inner.randomizer, Bernoulli) else 1.0

    def _gap(self, weight: Scalar, time: Index) -> Index:
        passes = _FEWEST_PASSES * self.steps_per_pass / self._probability(self.tuned(weight))
        return jnp.ceil(jnp.maximum(passes, _SHARE_OF_TIME * time)).astype(int)

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> BalancedState:
        return self._start(self.inner.init(x0, u0), jnp.ones((), self.problem.dtype))

    def resume(self, state: BalancedState) -> BalancedState:
        return self._start(self.inner.resume(state.last), self._allowed(state.weight))

    def _start(self, last: RandProxState, weight: Scalar) -> BalancedState:
        zero = jnp.zeros((), int)
        return BalancedState(last, (last.x, last.u), weight, zero, zero, self._gap(weight, zero))

    def refresh(self, state: BalancedState) -> BalancedState:
        return eqx.tree_at(lambda own: own.last, state, self.inner.refresh(state.last))

    def trial_steps(self, state: BalancedState) -> tuple[Step, Step]:
        return self.tuned(state.weight).trial_steps(state.last)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return jax.random.key_data(key) if self.inner.is_random else ()

    def apply(self, state: BalancedState, draw: Draw) -> BalancedState:
        key = jax.random.wrap_key_data(draw) if self.inner.is_random else jax.random.key(0)
        return self._after(state, self.tuned(state.weight).step(state.last, key), 1)

    def run(
        self, state: BalancedState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[BalancedState, Work]:
        begin = state.time

        def to_next_review(at: tuple[BalancedState, Work]) -> tuple[BalancedState, Work]:
            state, done = at[0], at[0].time - begin
            count = jnp.minimum(state.review - state.time, steps - done)
            last, work = self.tuned(state.weight).run(state.last, key, count, start + done)
            return self._after(state, last, count), tree.add(at[1], work)

        def is_running(at: tuple[BalancedState, Work]) -> jax.Array:
            return eqxi.unvmap_any(at[0].time - begin < steps)

        return lax.while_loop(is_running, to_next_review, (state, Work.none()))

    def _after(
        self, state: BalancedState, last: RandProxState, steps: int | Index
    ) -> BalancedState:
        time = state.time + steps
        weight = constant(self)._reweighted(*constant((state, last)))
        review = time + constant(self)._gap(weight, time)
        reviewed = BalancedState(last, (last.x, last.u), weight, state.reviews + 1, time, review)
        plain = eqx.tree_at(lambda own: (own.last, own.time), state, (last, time))
        return tree.where(time == state.review, reviewed, plain)

    def _reweighted(self, state: BalancedState, last: RandProxState) -> Scalar:
        """The weight at which x and u would have moved equally far in the Lyapunov function."""
        inner = self.tuned(state.weight)
        growth = 1 + jnp.asarray(inner.randomizer.omega(inner.blocks), state.weight.dtype)
        metrics = 1 / inner.gamma, inner.blocks.spread(growth / inner.tau)
        primal, dual = (
            blurred(length(metric, tree.subtract(new, old)), length(metric, new))
            for metric, new, old in zip(metrics, (last.x, last.u), state.reviewed, strict=True)
        )
        excess = imbalance(jnp.ones_like(primal), dual, primal)
        return self._allowed(rebalanced(state.weight, excess, state.reviews))

    def _allowed(self, weight: Scalar) -> Scalar:
        least = _LEAST_PROBABILITY if isinstance(self.inner.randomizer, Bernoulli) else 1
        p = self._probability(self.inner)
        return jnp.maximum(weight, least * self.inner.gamma / (p * self.longest))
