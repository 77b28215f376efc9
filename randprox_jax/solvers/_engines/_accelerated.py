"""Over-relaxed primal-dual steps that accelerate, for the prox of a penalty: denoising.

    y = prox_{gamma (f + g)}(x - gamma K'u)
    v = prox_{tau h*}(u + tau K (2 y - x))
    (x, u)+ = (x, u) + relaxation (y - x, v - u)

gamma = 2 / (mu age) for the strong convexity mu of f + g, and gamma tau |K|^2 = 1. An age that
counts the steps gives the schedule of Chambolle and Pock (2011), which is best while convergence is
sublinear. Where it is linear, that schedule overshoots. So retunings set how fast the age grows:
strong convexity damps x alone, and a shorter gamma only helps while u moves more than x.
"""

from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core import dtypes, tree
from ..._core.draws import Draw, Outcomes, certain
from ..._core.types import Index, Numbers, Scalar, Step, Vector
from ..._core.xla.loops import repeat
from ..._core.xla.staging import staged
from ...functions import Function, Sum
from ...problem import Problem
from .._base import Stepper
from .._tuning._balance import imbalance, length
from .._work import Work

_RELAXATION = 1.9
_FIRST_GAMMA = 2.0
_FIRST_RETUNING = 16
# When a mode oscillates, x and u move equally far in the metric. u has to lead by more than this.
_LEAD = 1.3
_ROUNDING = 16


class Clock(NamedTuple):
    """The age grows by `speed` at each step. The next retuning comes when `time` is `review`."""

    age: Scalar
    speed: Scalar
    time: Index
    review: Index


class AcceleratedState(eqx.Module):
    """x, u and 2 y - x. If that were not stored, XLA would compute it anew for each neighbor."""

    x: Vector
    u: Vector
    ahead: Vector
    clock: Clock


class Accelerated(Stepper):
    """gamma and tau are the steps at age 1."""

    problem: Problem
    gamma: Scalar
    tau: Scalar
    conjugate: Function

    method_name = "accelerated primal-dual"
    may_stall = True

    @property
    def steps_per_pass(self) -> float:
        # These steps are so light that a check costs several times as many as it does elsewhere.
        return 3.0

    def trial_steps(self, state: AcceleratedState) -> tuple[Step, Step]:
        gamma, tau = self._steps(state.clock)
        # With this step, the gradient of f does what its prox does.
        return gamma / (1 + gamma * self.problem.f.smoothness), tau

    def init(self, x0: Numbers | None = None, u0: Numbers | None = None) -> AcceleratedState:
        return self._start(*self.problem.start(x0, u0), jnp.ones((), self.problem.dtype))

    def resume(self, state: AcceleratedState) -> AcceleratedState:
        return self._start(state.x, state.u, state.clock.age)

    def _start(self, x: Vector, u: Vector, age: Scalar) -> AcceleratedState:
        return self._state(x, u, Clock(age, 1 / age, jnp.int32(0), jnp.int32(_FIRST_RETUNING)))

    def draw(self, key: PRNGKeyArray) -> Draw:
        return ()

    def outcomes(self) -> Outcomes:
        return certain()

    def apply(self, state: AcceleratedState, draw: Draw) -> AcceleratedState:
        return self._moved(self._retuned(state, True))

    def run(
        self, state: AcceleratedState, key: PRNGKeyArray, steps: int | Index, start: int | Index = 0
    ) -> tuple[AcceleratedState, Work]:
        end = state.clock.time + jnp.asarray(steps).astype(jnp.int32)

        def to_next_retuning(state: AcceleratedState) -> AcceleratedState:
            time = state.clock.time
            state = self._retuned(state, time < end)
            stop = jnp.minimum(state.clock.review, end)
            return repeat(lambda _, state: self._moved(state), state, time, stop)

        state = lax.while_loop(
            lambda state: eqxi.unvmap_any(state.clock.time < end), to_next_retuning, state
        )
        cost = jax.tree.map(lambda none, one: (none + one) * steps, Work.none(), self.work(()))
        return state, tree.conform(cost, Work.none())

    def _steps(self, clock: Clock) -> tuple[Scalar, Scalar]:
        return self.gamma / clock.age, self.tau * clock.age

    def _state(self, x: Vector, u: Vector, clock: Clock) -> AcceleratedState:
        problem, (gamma, _) = self.problem, self._steps(clock)
        forward = tree.subtract_scaled(x, gamma, tree.conform(problem.K.adjoint(u), x))
        y = Sum(problem.g, problem.f).prox(forward, gamma)
        return AcceleratedState(x, u, tree.conform(tree.add(y, tree.subtract(y, x)), x), clock)

    def _changes(self, state: AcceleratedState) -> tuple[Vector, Vector]:
        """y - x and v - u."""
        _, tau = self._steps(state.clock)
        ascent = tree.add_scaled(state.u, tau, self.problem.K(state.ahead))
        v = tree.conform(self.conjugate.prox(ascent, tau), state.u)
        return tree.scale(0.5, tree.subtract(state.ahead, state.x)), tree.subtract(v, state.u)

    def _moved(self, state: AcceleratedState) -> AcceleratedState:
        x, u = tree.add_scaled((state.x, state.u), _RELAXATION, self._changes(state))
        clock = state.clock
        age = jnp.maximum(clock.age + clock.speed, 1)
        return self._state(x, u, clock._replace(age=age, time=clock.time + 1))

    def _retuned(self, state: AcceleratedState, goes_on: jax.Array | bool) -> AcceleratedState:
        """The state with a new speed, if a retuning is due. They lie ever further apart."""
        clock = state.clock

        def renewed() -> Clock:
            gamma, tau = self._steps(clock)
            x, (dx, du) = lax.stop_gradient((state.x, self._changes(state)))
            # gamma du has the scale of x, whatever the scale of the objective.
            primal, dual, size = (length(1.0, v) for v in (dx, tree.scale(gamma, du), x))
            # Rounding hides a short step's effect on x, and then counts as its movement.
            primal += _ROUNDING * dtypes.epsilon(size) * size
            lead = imbalance(_LEAD * jnp.sqrt(gamma * tau), dual, primal)
            # Until the next retuning the age grows by at most the steps, or falls by at most half.
            falling = jnp.maximum(2 * lead, -1) * clock.age / clock.time.astype(lead.dtype)
            speed = jnp.where(lead < 0, falling, jnp.minimum(4 * lead, 1))
            return clock._replace(speed=speed, review=clock.time + clock.time // 2)

        is_due = (clock.time == clock.review) & goes_on
        reviewed = lax.cond(eqxi.unvmap_any(is_due), renewed, lambda: clock)
        return AcceleratedState(state.x, state.u, state.ahead, tree.where(is_due, reviewed, clock))


@staged
def accelerated_method(problem: Problem) -> Accelerated:
    """The steps where f + g has a prox and holds a multiple of |x - c|^2."""
    problem = problem.factorized()
    sizes = Sum(problem.g, problem.f).strong_convexity, problem.K.spectrum().largest
    convexity, square = (
        lax.stop_gradient(jnp.where(size > 0, size, 1).astype(problem.dtype)) for size in sizes
    )
    gamma = _FIRST_GAMMA / convexity
    return Accelerated(problem, gamma, 1 / (gamma * square), problem.h.conjugate().factorized())
