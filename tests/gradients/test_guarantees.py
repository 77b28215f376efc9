"""The theorems, by the exact expectation of one step."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import PD3O, CondatVu, LiCoSGD, functions as fn, randomizers
from randprox_jax._core import tree
from randprox_jax.gradients import SAGA, SGD, Exact, LooplessSVRG
from tests.gradients.shared import DIFFERENCE, A, B, D, N, displacements, quickly
from tests.solvers.contract import expected_step

X = np.array([0.0, 0.0, 1.0])
TALL = np.vstack([DIFFERENCE, DIFFERENCE.sum(axis=0), 2 * DIFFERENCE[:1]])
WEIGHTS = np.array([0.2, 1.0, 3.0, 0.5])


def _planted(g, slope, h, K, u, rows=slice(None)):
    """A problem that a linear term makes X and u solve, given a subgradient of g at X."""
    tilt = -(A[rows].T @ (A[rows] @ X - B[rows]) + slope + K.T @ u)
    f = fn.LeastSquares(A[rows], B[rows]) + fn.Linear(tilt)
    return rp.Problem(f, g, h, K), SimpleNamespace(x=X, u=u)


def nonsmooth(rows=slice(None)):
    slope, u = np.array([0.1, -0.3, 0.5]), np.array([0.2, 0.7])
    return _planted(fn.L1Norm(0.5), slope, fn.L1Norm(0.7), DIFFERENCE, u, rows)


def flat():
    return nonsmooth(slice(2))


def smooth():
    h = fn.SquaredNorm(WEIGHTS)
    return _planted(fn.SquaredNorm(2.0), 2 * X, h, TALL, WEIGHTS * (TALL @ X))


def full_rank():
    return _planted(None, 0, fn.L1Norm(0.7), DIFFERENCE, np.array([0.2, 0.7]))


def constrained():
    return _planted(None, 0, fn.Point(TALL @ X), TALL, np.array([0.3, -1.0, 0.2, 0.5]))


def _randprox(randomizer):
    return lambda **options: rp.RandProx(randomizer, **options)


def _form_2(**options):
    return CondatVu(form=2, **options)


def _one_step(method, estimator, problem, solution, stretch):
    """For gamma at `stretch` times its default: the guarantee, and its two sides at many states."""
    gamma = stretch * method(gradient=estimator).bind(problem).gamma
    stepper = method(gradient=estimator, gamma=gamma, check_steps=False).bind(problem)
    guarantee = stepper.guarantee(solution)
    center = guarantee.coordinates(stepper.init(solution.x, solution.u))

    def sides(move):
        state = guarantee.state(tree.add(center, move))
        bound = guarantee.rate * guarantee.lyapunov(state) + guarantee.noise
        return expected_step(stepper, guarantee, state), bound

    return guarantee, jax.vmap(sides)(displacements(center, 200, seed=1))


def _slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "estimator", "build", "words"),
    [
        (_randprox(randomizers.Importance()), SAGA(2), smooth, "Theorem 1"),
        (_randprox(randomizers.Bernoulli(0.4)), LooplessSVRG(), nonsmooth, "^No linear rate"),
        (PD3O, SAGA(), flat, "^No linear rate.*5.1"),
        (PD3O, LooplessSVRG(2), smooth, "^Linear.*B.1"),
        (PD3O, SGD(2), constrained, "noise floor.*6.2"),
        (CondatVu, SAGA(2), nonsmooth, "^No linear rate"),
        (_form_2, Exact(), nonsmooth, "^No linear rate"),
        _slow(_randprox(randomizers.Minibatch(2)), SGD(3), smooth, "noise floor.*Theorem 1"),
        _slow(_randprox(randomizers.Independent([0.3, 0.8])), SAGA(), full_rank, "Theorem 2"),
        _slow(_randprox(randomizers.Minibatch(1)), SAGA(N), constrained, "Theorem 4"),
        _slow(rp.PDDY, SGD(), flat, "noise floor.*No linear rate"),
        _slow(LiCoSGD, LooplessSVRG(), constrained, "^Linear.*Theorem 4"),
        _slow(PD3O, Exact(), nonsmooth, "^No linear rate.*5.1"),
        _slow(PD3O, Exact(), smooth, "^Linear.*B.1"),
        _slow(PD3O, Exact(), full_rank, "^Linear.*6.2"),
        _slow(CondatVu, Exact(), smooth, "^No linear rate"),
        _slow(_form_2, SGD(2), constrained, "noise floor.*No linear rate"),
    ],
)
def test_the_guarantee_holds_wherever_it_is_claimed(method, estimator, build, words):
    problem, solution = build()
    check = quickly(jax.vmap(lambda s: _one_step(method, estimator, problem, solution, s)))
    guarantees, (expected, bound) = jax.device_get(check(np.array([1, 0.2, 1.4, 1.9, 3, 30])))
    is_claimed = guarantees.theorem > 0
    assert is_claimed[:2].all()
    assert not is_claimed[-1]
    assert (expected <= bound * (1 + 1e-10))[is_claimed].all()
    assert (guarantees.rate[0] < 1) == ("No linear" not in words)
    default = jax.tree.map(lambda leaf: leaf[0], guarantees)
    assert re.search(words, default.statement)


def _scalar(**terms):
    return rp.Problem(fn.SquaredNorm(), like=1, **terms)


ORIGIN = SimpleNamespace(x=np.zeros(1), u=np.zeros(1))


@pytest.mark.parametrize(
    ("terms", "rate", "ratio"),
    [
        (lambda: {"h": fn.Point(0.0)}, 0.990099, 0.989902),
        (lambda: {"h": fn.SquaredNorm(), "K": np.array([[0.01]])}, 0.980392, 0.980295),
    ],
    ids=["Theorem 6.2", "Theorem B.1"],
)
def test_pd3o_nearly_attains_its_rate(terms, rate, ratio):
    @quickly
    def one_step(problem):
        stepper = PD3O(gamma=1.0, tau=0.01).bind(problem)
        guarantee, state = stepper.guarantee(ORIGIN), stepper.init(u0=np.ones(1))
        return guarantee.rate, expected_step(stepper, guarantee, state) / guarantee.lyapunov(state)

    np.testing.assert_allclose(one_step(_scalar(**terms())), (rate, ratio), atol=1e-6)


def test_saga_nearly_attains_the_rate_of_its_memory():
    @quickly
    def one_step(problem):
        stepper = rp.PDDY(gradient=SAGA(), gamma=1 / 202).bind(problem)
        guarantee = stepper.guarantee(ORIGIN)
        state = guarantee.state((ORIGIN.x, ORIGIN.u, jnp.array([1.0, -1.0])))
        gap = guarantee.constants.forward.memory_gap(stepper.gamma)
        return 1 - gap, expected_step(stepper, guarantee, state) / guarantee.lyapunov(state)

    problem = rp.Problem(fn.LeastSquares(np.full((2, 1), 0.5**0.5), 0.0))
    np.testing.assert_allclose(one_step(problem), (0.505, 0.5025))


def test_blocks_count_with_their_own_smoothness():
    problem, solution = smooth()
    p, gamma = np.array([0.1, 0.2, 0.4, 0.3]), 0.05
    solver = rp.RandProx(randomizers.Importance(p), gamma=gamma)
    rate = quickly(lambda problem: solver.bind(problem).guarantee(solution).rate)(problem)
    pull = 2 * p / (gamma * np.sum(TALL**2, axis=1)) / WEIGHTS
    np.testing.assert_allclose(rate, 1 - np.min(p * pull / (1 + pull)))


def test_a_strongly_convex_g_gives_descent_without_an_f():
    u = np.array([0.2, 0.7])
    g = fn.SquaredNorm(center=X + DIFFERENCE.T @ u)
    problem = rp.Problem(g=g, h=fn.L1Norm(0.7), K=DIFFERENCE)
    method, solution = _randprox(randomizers.Minibatch(1)), SimpleNamespace(x=X, u=u)
    guarantee, (expected, bound) = quickly(
        lambda problem: _one_step(method, Exact(), problem, solution, 1.0)
    )(problem)
    assert "|x - x*|^2 at the mean iterate" in guarantee.statement
    assert np.max(np.divide(expected, bound)) <= 1 + 1e-10
    away = SimpleNamespace(x=X + 1, u=u)
    descent = quickly(lambda: guarantee.descent(away, away))()
    np.testing.assert_allclose(descent, 2 * D / (1 + 2 * guarantee.stepper.gamma))


def test_no_theorem_is_claimed_for_a_schedule_or_unknown_smoothness():
    problem, solution = nonsmooth()
    unknown = rp.Problem(lambda x: x @ x, problem.g, problem.h, problem.K, like=D)

    @quickly
    def guarantees():
        scheduled = PD3O(SGD(schedule=lambda t: 1 / (1 + t))).bind(problem)
        return scheduled.guarantee(solution), rp.PDDY(gamma=0.1).bind(unknown).guarantee(solution)

    for guarantee, words in zip(guarantees(), ("schedule", "unknown"), strict=True):
        assert int(guarantee.theorem) == 0
        assert words in guarantee.statement
