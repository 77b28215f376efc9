"""Experiments of the paper."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.solvers._decoupling import SDCA, SDM, Kaczmarz
from tests.data import libsvm
from tests.solvers.decoupling import reference

pytestmark = [pytest.mark.exhaustive, pytest.mark.optimized]


def run(solver, problem, steps):
    stepper = solver.bind(problem)
    return stepper.advance(stepper.init(), jax.random.key(0), steps).x


def error(x, answer):
    return float(np.sum((x - answer) ** 2) / np.sum(answer**2))


def test_a_short_step_matches_accelerated_kaczmarz_on_a_linear_system():
    random, steps = np.random.default_rng(0), 120_000
    G, answer = random.normal(size=(100, 100)) / 10, random.normal(size=100)
    K = G @ G.T + 0.01 * np.eye(100)
    problem = rp.Problem(f=fn.SquaredNorm(), h=fn.Point(K @ answer), K=K)
    points = [run(SDM(gamma=gamma), problem, steps) for gamma in (1.3e-4, 1e-3, 1.0)]
    points.append(run(Kaczmarz(), problem, steps))
    points.append(reference.accelerated_kaczmarz(K, K @ answer, random.integers(100, size=steps)))
    errors = [error(x, answer) for x in points]
    np.testing.assert_allclose(np.log10(errors), np.log10([1.5e-7, 2e-2, 0.3, 8e-2, 5e-8]), atol=1)
    assert SDM().bind(problem).gamma == pytest.approx(1.4e-4, rel=0.2)


@pytest.mark.parametrize(
    ("gradient", "expected"), [(SGD(20), 3e-2), (SAGA(20), 2e-9), (LooplessSVRG(20), 2e-9)]
)
def test_one_constraint_a_step_keeps_up_with_the_full_projection(gradient, expected):
    random, n = np.random.default_rng(0), 300
    (A, K), (b, levels) = (np.split(random.normal(size=size), [n]) for size in ((310, 60), 310))
    system = np.block([[(A.T @ A + np.eye(60)) / n, K.T], [K, np.zeros((10, 10))]])
    answer = np.linalg.solve(system, np.concatenate([A.T @ b / n, levels]))[:60]
    f = (1 / n) * (fn.LeastSquares(A, b) + fn.SquaredNorm())
    solver = SDM(gradient=gradient, gamma=1 / (np.max(np.sum(A**2, axis=1)) + 1 / n))
    problems = rp.Problem(f, fn.AffineSet(K, levels)), rp.Problem(f, h=fn.Point(levels), K=K)
    errors = [error(run(solver, problem, 2000), answer) for problem in problems]
    np.testing.assert_allclose(np.log10(errors), np.log10(expected), atol=1)
    assert 1 / 3 < errors[0] / errors[1] < 3


def test_sdca_closes_the_duality_gap_on_news20():
    A, classes = libsvm("news20")
    labels, l2 = np.where(classes > 10, 1.0, -1.0), 100.0
    stepper = SDCA().bind(rp.Problem(g=fn.SquaredNorm(l2), h=fn.Hinge(labels), K=A))
    state = stepper.advance(stepper.init(), jax.random.key(0), 600 * A.shape[0])
    u = np.asarray(state.u)
    x = -A.T @ u / l2
    primal = np.maximum(1 - labels * (A @ x), 0).sum() + l2 * x @ x / 2
    np.testing.assert_allclose(state.x, x, atol=1e-9)
    assert np.all((labels * u >= -1) & (labels * u <= 0))
    assert primal + labels @ u + l2 * x @ x / 2 < 1e-4 * primal
