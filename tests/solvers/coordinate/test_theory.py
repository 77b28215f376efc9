"""The theorems of coordinate primal-dual descent, and where their printed forms fail."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.solvers.contract import expected_step

from .cases import DENSE, HOLES, LABELS, NORMAL, X0
from .reference import compiled, visit

CONVEX, LINEAR = 1, 2


def pair(x, u):
    return SimpleNamespace(x=np.asarray(x, float), u=np.asarray(u, float))


def one_step(solver, problem, solution):
    """The guarantee, and Psi and E[Psi+ + descent] at random states near and far."""

    @compiled
    def measure(problem):
        stepper = solver.bind(problem)
        guarantee = stepper.guarantee(solution)
        center = guarantee.coordinates(stepper.init(solution.x, solution.u))
        random, scales = np.random.default_rng(0), np.logspace(-2, 1, 400)
        noise = jax.tree.map(
            lambda a: (scales * random.normal(size=(*a.shape[::-1], 400))).T, center
        )

        def at(noise):
            state = guarantee.state(jax.tree.map(jnp.add, center, noise))
            return guarantee.lyapunov(state), expected_step(stepper, guarantee, state)

        return guarantee.theorem, guarantee.rate, *jax.vmap(at)(noise)

    return map(np.asarray, measure(problem))


@pytest.mark.parametrize("algorithm", [1, 2])
def test_lemma_3_holds_from_every_state_and_is_sharp(algorithm):
    # The linear term makes (x, u) a saddle point, with subgradients inside the kinks.
    x, u = X0 * [1, 0, 1, 1, 0, 1], np.array([0.3, -0.2])
    subgradient = DENSE.T @ (DENSE @ x - LABELS) + 0.5 * np.sign(x) + HOLES.T @ u
    f = fn.LeastSquares(DENSE, LABELS) + fn.Linear(-subgradient)
    problem = rp.Problem(f, fn.L1Norm(0.5), fn.Point(HOLES @ x), scipy.sparse.csr_array(HOLES))
    theorem, rate, before, after = one_step(rp.CoordinatePrimalDual(algorithm), problem, pair(x, u))
    assert (theorem, rate) == (CONVEX, 1)
    assert before.min() > 0
    assert 0.99 < (after / before).max() <= 1


@pytest.mark.parametrize("algorithm", [1, 2])
def test_theorem_4_holds_from_every_state(algorithm):
    f, g, h = fn.LeastSquares(DENSE, LABELS), fn.SquaredNorm(20.0, NORMAL), fn.SquaredNorm(0.1)
    hessian = DENSE.T @ DENSE + 20 * np.eye(len(X0)) + 0.1 * HOLES.T @ HOLES
    x = np.linalg.solve(hessian, DENSE.T @ LABELS + 20 * NORMAL)
    solver, solution = rp.CoordinatePrimalDual(algorithm), pair(x, 0.1 * HOLES @ x)
    theorem, rate, before, after = one_step(solver, rp.Problem(f, g, h, HOLES), solution)
    assert theorem == LINEAR
    assert (after / before).max() <= rate < 1


def test_theorem_4_as_printed_would_give_a_negative_rate():
    problem = rp.Problem(g=fn.SquaredNorm(6), h=fn.SquaredNorm(1 / 6), K=np.ones((1, 1)))

    @compiled
    def measure():
        stepper = rp.CoordinatePrimalDual(gamma=0.5, tau=0.5).bind(problem)
        guarantee, before = stepper.guarantee(pair([0], [0])), stepper.init([1.0])
        after = stepper.apply(before, 0)
        return after.x[0], after.u[0], *map(guarantee.lyapunov, (before, after)), guarantee.rate

    np.testing.assert_allclose(measure(), [7 / 32, 1 / 8, 7, 483 / 1024, 4 / 7])


def test_a_single_dual_vector_can_use_only_part_of_a_large_modulus():
    problem = rp.Problem(g=fn.SquaredNorm(), h=fn.SquaredNorm(1 / 5), K=np.ones((1, 2)))

    @compiled
    def measure(gamma):
        stepper = rp.CoordinatePrimalDual(1, gamma, 1.0, check_steps=False).bind(problem)
        guarantee = stepper.guarantee(pair([0, 0], [0]))
        return guarantee.mu_h, guarantee.theorem

    # The printed definition gives 3/2.
    np.testing.assert_allclose(measure(1 / 6), [3 / 4, LINEAR])
    assert measure(1 / 3 + 1e-9)[1] == 0


def test_the_feasibility_bound_of_theorem_3_needs_the_weight_tau():
    n, k, gamma = 1000, 10_000, 0.5 / 1999
    problem = rp.Problem(h=fn.Point(0), K=np.ones((1, n)))

    @compiled
    def measure():
        stepper = rp.CoordinatePrimalDual(1, gamma, 1.0).bind(problem)
        start = stepper.init(np.full(n, 1 / n))

        def step(state, i):
            return stepper.apply(state, i), jnp.abs(stepper.trial_point(state).sum())

        violations = jax.lax.scan(step, start, np.random.default_rng(0).integers(n, size=k))[1]
        return violations.mean(), stepper.guarantee(pair(np.zeros(n), [0])).lyapunov(start)

    violation, psi = map(float, measure())
    C1 = (1 + n / k) * (1 / gamma + np.sqrt(n / gamma)) / (1 / gamma - n)
    bound = 2 * (np.sqrt(1 + 2 * C1) + np.sqrt(2 * C1)) * np.sqrt(n * psi / k)
    printed = np.sqrt(n) * violation
    np.testing.assert_allclose([violation, bound, printed], [0.1815, 3.954, 5.740], rtol=3e-4)


def test_the_prox_of_a_hyperplane_is_weighted_by_the_steps():
    problem = rp.Problem(fn.SquaredNorm(), fn.Hyperplane(1, 1), like=2)

    @compiled
    def limit():
        stepper = rp.CoordinatePrimalDual(gamma=[1 / 2, 1 / 4]).bind(problem)
        return visit(stepper, stepper.init(), np.random.default_rng(0).integers(2, size=400)).x[-1]

    # The Euclidean projection would lead to (1/3, 2/3).
    np.testing.assert_allclose(limit(), [1 / 2, 1 / 2], atol=1e-10)


def test_long_steps_move_away_from_a_minimizer_and_reach_a_random_one():
    problem, gamma = rp.Problem(fn.LeastSquares(np.ones((1, 3)), 1)), 0.9
    draws = np.random.default_rng(0).integers(3, size=(8, 40))

    @compiled
    def paths():
        stepper = rp.CoordinatePrimalDual(gamma=gamma).bind(problem)
        return jax.vmap(lambda draws: visit(stepper, stepper.init(), draws).x)(draws)

    x = np.asarray(paths())
    distances = np.sum((x[:, 0] - 1 / 3) ** 2, axis=1)
    np.testing.assert_allclose(distances, (gamma - 1 / 3) ** 2 + 2 / 9)
    assert distances.min() > 1 / 3
    np.testing.assert_allclose(x[:, -1].sum(1), 1)
    assert x[np.arange(8), -1, draws[:, 0]].min() >= gamma
