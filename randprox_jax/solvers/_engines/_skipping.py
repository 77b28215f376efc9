"""Skipping an expensive prox, with a probability that follows the balance of the steps.

This is `Balanced(RandProxSkip())` in rounds: a geometric number of cheap steps, of which the last
takes the prox. Counting rounds keeps the checks, which cost a prox each, rare whatever p becomes.
If f is not quadratic, a round along which it curves too much for gamma is refused.
"""

from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core import dtypes, tree
from ..._core.derivatives import constant
from ..._core.draws import Coin, Draw
from ..._core.sizes import finite
from ..._core.types import Flag, Index, Numbers, Scalar, Step, Vector
from ..._core.xla.batching import true_unless_batched
from ..._core.xla.loops import repeat
from ...functions import Function, Zero
from ...gradients import term_count
from ...problem import Blocks, Problem, hessian_at
from ...randomizers import Bernoulli
from .._base import Stepper
from .._randprox import RandProx
from .._randprox._kernel import RandProxState, RandProxStepper
from .._tuning._balance import blurred
from .._tuning._scaling import overshoot
from .._work import Work
from .._wrappers._balanced import LEAST_PROBABILITY, Balance, BalancedState
from .._wrappers._base import in_stretches

_FIRST_PROBABILITY = 0.1
_ROUNDS_PER_RETUNING = 3
_LONGEST_ROUND = 1 << 13
# A refused round divides gamma by this.
_SHORTENING = 4


def skipping(problem: Problem, ratio: float) -> "Skipping":
    """The method on the prox of h, or else of g, which costs `ratio` steps without it."""
    problem = skipped = problem.factorized()
    if not problem.has("h"):
        skipped = eqx.tree_at(lambda own: (own.g, own.h), problem, (Zero(), problem.g))
    gamma = _first_gamma(constant(problem.f), tree.zeros(problem.like))
    inner = RandProx(Bernoulli(_FIRST_PROBABILITY), gamma=gamma, check_steps=False).bind(skipped)
    # Below this probability, the cheap steps would take most of the time.
    rarest = max(LEAST_PROBABILITY, 0.5 / ratio)
    return Skipping(problem, inner.gamma, inner.tau, Balance(inner, inner.gamma, rarest))


def _first_gamma(f: Function, zero: Vector) -> Scalar:
    """1 / L; without an L, from the curvature at zero."""
    one = jnp.ones((), dtypes.precision(zero))
    L = one * f.smoothness
    if not f.is_quadratic:
        L = jnp.where(jnp.isfinite(L), L, overshoot(hessian_at(f, zero), one, zero))
    return lax.stop_gradient(1 / jnp.where(jnp.isfinite(L) & (L > 0), L, 1))


class SkippingState(eqx.Module):
    """The balanced method's state, the limit on gamma, and the multiplier of the user's h."""

    balanced: BalancedState
    longest: Scalar
    has_h: bool = eqx.field(static=True)

    @property
    def x(self) -> Vector:
        return self.balanced.x

    @property
    def u(self) -> Vector:
        return self.balanced.u if self.has_h else tree.zeros(self.x)

    @property
    def time(self) -> Index:
        return self.balanced.time


class Skipping(Stepper):
    """A step is a round, and a draw the quantile of its length."""

    problem: Problem
    gamma: Step
    tau: Step
    balance: Balance

    method_name = "RandProx with skipped proxes"

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> SkippingState:
        x, u = self.problem.start(x0, u0)
        if not self.problem.has("h"):
            # Near a solution, the multiplier of g is what the gradient leaves.
            u = tree.zeros(x) if x0 is None else tree.scale(-1.0, finite(self.problem.f.grad(x)))
        return self._start(self.balance.inner.init(x, u), jnp.ones((), self.problem.dtype))

    def resume(self, state: SkippingState) -> SkippingState:
        last = self.balance.inner.refresh(state.balanced.last)
        return self._start(last, self.balance.allowed(state.balanced.weight))

    def _start(self, last: RandProxState, weight: Scalar) -> SkippingState:
        balanced = BalancedState.of(last, weight, _ROUNDS_PER_RETUNING)
        return SkippingState(balanced, self.balance.longest, self.problem.has("h"))

    def _limited(self, longest: Scalar) -> Balance:
        return eqx.tree_at(lambda own: own.longest, self.balance, longest)

    def trial_steps(self, state: SkippingState) -> tuple[Step, Step]:
        balanced = state.balanced
        return self._limited(state.longest).tuned(balanced.weight).trial_steps(balanced.last)

    def can_recover(self, state: SkippingState) -> Flag | bool:
        """Whether a trial step that overflows need not end the solve: gamma will be shortened."""
        return not self.problem.f.is_quadratic and tree.every(jnp.isfinite, state.x)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return jax.random.uniform(key, dtype=self.problem.dtype)

    def apply(self, state: SkippingState, draw: Draw) -> SkippingState:
        return self._round(state, draw, is_differentiable=True)[0]

    def run(
        self, state: SkippingState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[SkippingState, Work]:
        def one_round(state: SkippingState, done: Index, left: Index) -> tuple[SkippingState, Work]:
            draw = self.draw(jax.random.fold_in(key, start + done))
            after = self._round(state, draw, is_differentiable=False)
            return tree.where(true_unless_batched(left > 0), after, (state, Work.none()))

        return in_stretches(one_round, state, steps)

    def _round(
        self, state: SkippingState, quantile: Scalar, is_differentiable: bool
    ) -> tuple[SkippingState, Work]:
        before, longest, f = state.balanced.last, state.longest, self.problem.f
        inner = self._limited(longest).tuned(state.balanced.weight)
        skips = jnp.log1p(-quantile) / jnp.log1p(-constant(inner).randomizer.p)
        skips = jnp.minimum(jnp.nan_to_num(skips), _LONGEST_ROUND).astype(jnp.int32)
        ready, is_safe = _skipped(inner, before, skips, is_differentiable)
        last, gradients = inner.apply(ready, _draw(inner, heads=True)), skips + 1
        if not f.is_quadratic:
            is_safe &= _curves_little(*constant((f, inner.gamma, before.x, last.x)))
            last, gradients = tree.where(is_safe, last, before), gradients + 1
            longest = jnp.where(is_safe, longest, constant(inner).gamma / _SHORTENING)
        balanced = self._limited(longest).after(state.balanced, last, 1, _ROUNDS_PER_RETUNING)
        none, terms = Work.none(), term_count(f, self.problem.like)
        proxes = none.prox_evaluations + Blocks(self.problem).count * state.has_h
        work = Work(proxes, (none.gradient_evaluations + gradients) * terms)
        return SkippingState(balanced, longest, state.has_h), work


def _draw(inner: RandProxStepper, heads: bool) -> Draw:
    return inner.oracle.draw(jax.random.key(0)), Coin(heads)


class _Descent(NamedTuple):
    """x, the move that led to it, and whether all moves so far show gamma to be short enough."""

    x: Vector
    move: Vector | None
    is_stable: Flag


def _skipped(
    inner: RandProxStepper, state: RandProxState, count: Index, is_differentiable: bool
) -> tuple[RandProxState, Flag]:
    """The state after so many steps without the prox, which change only x, and their stability."""

    def at(x: Vector) -> RandProxState:
        return eqx.tree_at(lambda own: own.x, state, x)

    def step(t: Index, old: _Descent) -> _Descent:
        x = inner.apply(at(old.x), _draw(inner, heads=False)).x
        if old.move is None:
            return old._replace(x=x)
        move = constant(tree.subtract(x, old.x))
        is_stable = (t == 0) | _is_averaged(old.move, move, constant(old.x))
        return _Descent(x, move, old.is_stable & is_stable)

    no_move = None if inner.problem.f.is_quadratic else tree.zeros(state.x)
    start = _Descent(state.x, no_move, jnp.array(True))
    if is_differentiable:
        _, end = eqxi.while_loop(
            lambda position: position[0] < count,
            lambda position: (position[0] + 1, step(*position)),
            (0 * count, start),
            max_steps=_LONGEST_ROUND,
            kind="bounded",
            base=128,
        )
    else:
        end = repeat(step, start, 0 * count, count)
    # The step that takes the prox begins with one more such move.
    return at(end.x), step(count, end).is_stable


def _is_averaged(move: Vector, following: Vector, x: Vector) -> Flag:
    """Whether two moves in a row shrink as they do where gamma times the curvature is below 1.6."""
    size = tree.squared_norm(following) + tree.squared_norm(tree.subtract(following, move)) / 4
    return jnp.isfinite(size) & (jnp.sqrt(size) <= blurred(tree.norm(move), tree.norm(x)))


def _curves_little(f: Function, gamma: Scalar, x: Vector, end: Vector) -> Flag:
    """The descent lemma for that curvature, over a whole round."""
    move, before, after = tree.subtract(end, x), f(x), f(end)
    rise = after - before - tree.inner(f.grad(x), move)
    rounding = 64 * dtypes.epsilon(x) * abs(before)
    return rise <= 0.8 * blurred(tree.norm(move), tree.norm(x)) ** 2 / gamma + rounding
