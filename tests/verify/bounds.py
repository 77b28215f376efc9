"""The theorems that bound a whole run: at averaged iterates, or with decreasing steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.gradients import SAGA, SGD
from randprox_jax.randomizers import Bernoulli
from randprox_jax.solvers._guarantee import bregman
from randprox_jax.verify._compile import unoptimized
from randprox_jax.verify._reference import reference_point
from tests.verify import printed
from tests.verify.instances import FEASIBLE, FLAT, WIDE, A, B, constrained, nonsmooth

SEEDS, STEPS = 256, 200
T = np.arange(1, STEPS + 1)
L, MU = np.linalg.norm(FLAT, 2) ** 2, np.linalg.svd(A)[1][-1] ** 2


def _term_smoothness(data):
    return len(data) * np.max(np.sum(data**2, axis=1))


class History(NamedTuple):
    """What a bound is stated in. `before` and `after` hold the states around each step."""

    stepper: rp.Stepper
    solution: tuple
    psi: float
    noise: float
    before: object
    after: object


class Bound(NamedTuple):
    """`sides` gives what is bounded after 1, 2, ... steps of one run, and the bound on its mean."""

    name: str
    words: str
    build: Callable
    sides: Callable

    def largest_share(self):
        """The largest ratio of the mean over the runs to the bound."""
        problem, solver = self.build()
        stepper = solver.bind(problem) if isinstance(solver, rp.Solver) else solver
        left, right = _run(stepper, reference_point(problem, stepper, None), self.sides)
        return np.max(np.mean(left, axis=0) / right[0])


@unoptimized
def _run(stepper, solution, sides):
    guarantee, start = stepper.guarantee(solution), stepper.init()
    constants = stepper, solution, guarantee.lyapunov(start), guarantee.noise

    def step(state, key):
        following = stepper.step(state, key)
        return following, (state, following)

    def run(keys):
        return sides(History(*constants, *jax.lax.scan(step, start, keys)[1]))

    return jax.vmap(run)(jax.random.split(jax.random.key(0), (SEEDS, STEPS)))


def _means(values):
    return jnp.cumsum(values, axis=0) / T.reshape(-1, *(1,) * (values.ndim - 1))


def _divergence_at_mean(share):
    """E D_f(mean of x_0..x_{t-1}) <= (Psi_0 / t + noise) / share."""

    def sides(c):
        left = jax.vmap(lambda x: bregman(c.stepper.problem.f, x, c.solution.x))(_means(c.before.x))
        return left, (c.psi / T + c.noise) / share(c.stepper.gamma)

    return sides


def _gap_at_means(c):
    points = c.before.x, c.before.x
    if isinstance(c.stepper, printed.HalfStep):
        points = jax.vmap(c.stepper.trial_points)(c.before, c.after)
    gap = jax.vmap(lambda *means: printed.gap(c.stepper.problem, c.solution, *means))
    return gap(*map(_means, (*points, c.after.u))), c.psi / (T * c.stepper.gamma)


def _distances(c):
    return jnp.sum((c.after.x - c.solution.x) ** 2, axis=1)


def _decreasing(c):
    a, primal = 2 / (MU * c.stepper.gamma), printed.squares(c.solution.x)
    # The library builds Psi_0 on the step before the first, and this theorem on the first.
    psi = primal + (c.psi - primal) * ((a - 1) / a) ** 2
    return _distances(c), a**2 * psi / (a + T - 1) ** 2


def _decreasing_with_noise(c):
    a, slopes = 2 / c.stepper.gamma - MU, len(A) * A * (A @ c.solution.x - B)[:, None]
    variance = jnp.sum(jnp.var(slopes, axis=0))
    return _distances(c), 8 * variance / (MU * (a + MU * T)) + a**2 * c.psi / (a + MU * T) ** 2


_N, _TAU = WIDE.shape[1], 0.5
_BETA, _LOAD = np.sum(FLAT**2, axis=0), _N * _TAU * np.sum(WIDE**2, axis=0)
_ROOM = (_BETA + _LOAD) / 0.8
_C1 = (1 + _N / T) * np.max((_ROOM + np.sqrt(_LOAD * _ROOM)) / (_ROOM - _LOAD))
_C = 2 * _C1 + 1 + (1 + (_N * (_N - 1) + 1) / T**0.5) * np.max(_BETA / (_ROOM - _BETA - _LOAD))


def _coordinate(h):
    problem = rp.Problem(fn.LeastSquares(FLAT, B), fn.L1Norm(0.3), h, WIDE)
    return problem, rp.CoordinatePrimalDual(gamma=1 / _ROOM, tau=_TAU)


def _excess(c, objective):
    trials = jax.vmap(c.stepper.trial_point)(c.before)
    return _means(jax.vmap(objective)(trials)) - objective(c.solution.x)


def _lipschitz(c):
    lipschitz_square = len(WIDE) * 0.2**2 / _TAU
    return _excess(c, c.stepper.problem.objective), (
        _C * _N * c.psi + 4 * lipschitz_square
    ) / T**0.5


def _violation(c):
    return _excess(c, lambda x: jnp.linalg.norm(WIDE @ (x - FEASIBLE)))


def _feasibility(c):
    bound = 2 * (_C**0.5 + (2 * _C1) ** 0.5) * jnp.sqrt(_N * c.psi / T)
    return _TAU**0.5 * _violation(c), bound


def _constrained_objective(c):
    excess = _excess(c, lambda x: c.stepper.problem.f(x) + c.stepper.problem.g(x))
    return excess - jnp.linalg.norm(c.solution.u) * _violation(c), _C * _N * c.psi / T**0.5


def _equations():
    return _coordinate(fn.Point(WIDE @ FEASIBLE))


# fmt: off
BOUNDS = [
    Bound("RandProx, Theorem 11", "D_f at the mean iterate",
          lambda: (nonsmooth(), rp.RandProx(Bernoulli(0.3))),
          _divergence_at_mean(lambda gamma: 2 - gamma * L)),
    Bound("Dualize, Split, Randomize, Theorem 5.1", "the gap at the means; PD3O, SAGA",
          lambda: (nonsmooth(), rp.PD3O(SAGA())), _gap_at_means),
    Bound("Dualize, Split, Randomize, Theorem 5.2", "the gap at the means; PDDY, SAGA",
          lambda: (nonsmooth(), printed.half_step(nonsmooth(), 8)), _gap_at_means),
    Bound("Dualize, Split, Randomize, Theorem 6.1", "D_f at the mean iterate; SAGA",
          lambda: (constrained(FLAT), rp.PD3O(SAGA())), _divergence_at_mean(lambda gamma: gamma)),
    Bound("SDM, Theorem 1", "D_f at the mean iterate; SAGA",
          lambda: (nonsmooth(), rp.SDM(None, SAGA(), 1 / (6 * _term_smoothness(FLAT)))),
          _divergence_at_mean(lambda gamma: gamma / 3)),
    Bound("SDM, Corollary 1", "D_f at the mean iterate; SGD",
          lambda: (nonsmooth(), rp.SDM(None, SGD(), 1 / (4 * _term_smoothness(FLAT)))),
          _divergence_at_mean(lambda gamma: gamma)),
    Bound("SDM, Theorem 2", "the squared distance, as 1/t²",
          lambda: (nonsmooth(A), rp.SDM(decreasing=True)), _decreasing),
    Bound("SDM, Theorem 3", "the squared distance, as 1/t; SGD",
          lambda: (nonsmooth(A), rp.SDM(gradient=SGD(), decreasing=True)), _decreasing_with_noise),
    Bound("Coordinate descent, Theorem 3", "the objective, for a Lipschitz h",
          lambda: _coordinate(fn.L1Norm(0.2)), _lipschitz),
    Bound("Coordinate descent, Theorem 3", "the violation of Kx = b", _equations, _feasibility),
    Bound("Coordinate descent, Theorem 3", "the objective under Kx = b",
          _equations, _constrained_objective),
]
# fmt: on
