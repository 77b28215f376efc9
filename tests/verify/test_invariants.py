"""A verdict on a user's own method rests on all of its states, and on no others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.verify.instances import POINTS, WEIGHTS, check, federated

GAMMA, P = 1 / WEIGHTS.max(), 0.3
RATE = max((1 - GAMMA * WEIGHTS.min()) ** 2, 1 - P**2)


class Pair(NamedTuple):
    x: Any
    u: Any


class Averaging(rp.Stepper):
    """Scaffnew as its paper has it, which needs the multipliers to sum to 0."""

    problem: rp.Problem
    gamma: float = GAMMA
    tau: float = 1 / GAMMA

    def init(self, x0=None, u0=None):
        return Pair(*self.problem.start(x0, u0))

    def draw(self, key):
        return jax.random.bernoulli(key, P)

    def outcomes(self):
        return jnp.array([False, True]), jnp.array([1 - P, P])

    def apply(self, state, draw):
        x = state.x - self.gamma * (self.problem.f.grad(state.x) + state.u)
        change = draw * (x - x.mean(0))
        return Pair(x - change, state.u + P / self.gamma * change)


class Declared(Averaging):
    def resume(self, state):
        return state._replace(u=state.u - state.u.mean(0))


def psi(state, solution):
    dual = jnp.sum((state.u - solution.u) ** 2)
    return jnp.sum((state.x - solution.x) ** 2) / GAMMA + GAMMA / P**2 * dual


def test_a_true_theorem_is_not_refuted_outside_its_invariants():
    report = check(federated(), Averaging(federated()), lyapunov=psi, rate=RATE)
    assert report.verdict == "undecided"
    assert "declare them in `resume`" in " ".join(report.notes)
    assert report.worst_ratio <= RATE + 1e-9
    # A false rate still is, at a state that keeps them.
    report = check(federated(), Averaging(federated()), lyapunov=psi, rate=RATE - 0.01)
    assert report.verdict == "violated"
    assert abs(report.worst_state.u.sum(0)).max() < 1e-10 * abs(report.worst_state.u).max()


@pytest.mark.slow
def test_nor_when_the_runs_start_at_random():
    problem = rp.Problem(fn.Stacked(fn.SquaredNorm, WEIGHTS, 0 * POINTS), h=fn.Consensus())
    assert check(problem, Averaging(problem), lyapunov=psi, rate=RATE).verdict == "undecided"


@pytest.mark.slow
def test_once_they_are_declared_it_holds():
    assert check(federated(), Declared(federated()), lyapunov=psi, rate=RATE).holds
    bolder = check(federated(), Declared(federated()), lyapunov=psi, rate=RATE - 0.01)
    assert bolder.verdict == "violated"


class Triple(NamedTuple):
    x: Any
    u: Any
    velocity: Any


class Momentum(rp.Stepper):
    """From rest the distance shrinks, and along a run too. From other velocities it does not."""

    problem: rp.Problem
    gamma: float = 0.1
    tau: float = 1.0

    def init(self, x0=None, u0=None):
        x, u = self.problem.start(x0, u0)
        return Triple(x, u, 0 * x)

    def draw(self, key):
        return ()

    def apply(self, state, draw):
        velocity = 0.1 * state.velocity - self.gamma * self.problem.f.grad(state.x)
        return Triple(state.x + velocity, state.u, velocity)


class Free(Momentum):
    def resume(self, state):
        return state


class Partial(rp.Guarantee):
    stepper: Any
    solution: Any
    theorem: Any = 1
    rate: Any = 0.95
    noise: Any = 0.0
    theorems = ("None.", "The distance shrinks.")

    def lyapunov(self, state):
        return distance(state, self.solution)

    def coordinates(self, state):
        return state.x, state.u

    def state(self, coordinates):
        return self.stepper.init(*coordinates)


class Claiming(Momentum):
    def guarantee(self, solution):
        return Partial(self, solution)


def distance(state, solution):
    return jnp.sum((state.x - solution.x) ** 2)


@pytest.mark.parametrize(
    ("kind", "verdict"),
    [
        (Momentum, "undecided"),
        pytest.param(Claiming, "undecided", marks=pytest.mark.slow),
        pytest.param(Free, "violated", marks=pytest.mark.slow),
    ],
)
def test_nothing_holds_while_a_memory_goes_unsearched(kind, verdict):
    problem = rp.Problem(fn.SquaredNorm(np.array([1.0, 1.2]), np.array([1.0, -2.0])))
    claim = {} if kind is Claiming else {"lyapunov": distance, "rate": 0.95}
    report = check(problem, kind(problem), **claim)
    assert report.verdict == verdict
    assert (verdict == "undecided") == ("could not vary state.velocity as" in report.notes[0])
