"""Estimators inside whole solves and the tuned loop."""

import functools
import itertools

import chex
import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import PD3O, CondatVu, functions as fn, operators as op, randomizers
from randprox_jax._core.xla.programs import Program
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from tests.data import libsvm
from tests.gradients.shared import ESTIMATORS, L_MAX, MU, A, B, N, quickly
from tests.gradients.test_guarantees import X, nonsmooth, smooth

KEY = jax.random.key(0)


@functools.cache
def _fused_lasso(name):
    """A fused lasso and CVXPY's optimal value."""
    if name == "mushrooms":
        matrix, labels = libsvm(name)
        data, targets, weight = matrix.toarray(), 2 * labels - 3, 1e-3 * len(labels)
    else:
        random = np.random.default_rng(0)
        data, weight = random.normal(size=(64, 8)), 5.0
        targets = data @ np.repeat([1.0, 0.0], 4) + random.normal(size=64)
    x, (basis, triangle) = cp.Variable(data.shape[1]), np.linalg.qr(data)
    loss = cp.sum_squares(triangle @ x - basis.T @ targets) / 2
    twin = cp.Problem(cp.Minimize(loss + weight * (cp.norm1(x) + cp.norm1(cp.diff(x)))))
    twin.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    penalty, K = fn.L1Norm(weight), op.Difference(data.shape[1])
    optimum = twin.value + (targets @ targets - np.sum((basis.T @ targets) ** 2)) / 2
    return rp.Problem(fn.LeastSquares(data, targets), penalty, penalty, K), optimum


def _long(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "method", "estimator"),
    [
        ("small", rp.PDDY, SAGA),
        ("small", PD3O, LooplessSVRG),
        *(_long("mushrooms", m, e) for m in (rp.PDDY, PD3O) for e in (SAGA, LooplessSVRG)),
    ],
)
@pytest.mark.optimized
def test_variance_reduction_reaches_the_optimum_of_a_fused_lasso(data, method, estimator):
    problem, optimum = _fused_lasso(data)
    solution = rp.solve(problem, method(gradient=estimator(16)), key=KEY)
    np.testing.assert_allclose(solution.objective, optimum, rtol=1e-7)
    n, steps = len(problem.f.b), int(solution.stats.steps)
    first_passes = 2 if method is PD3O else 1
    refreshed = int(solution.stats.gradient_evaluations) - n * first_passes
    refreshed -= steps * (16 if estimator is SAGA else 32)
    expected = 0 if estimator is SAGA else steps * 16 / n
    assert refreshed % n == 0
    assert abs(refreshed / n - expected) <= 5 * np.sqrt(expected)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["small", _long("mushrooms")])
@pytest.mark.optimized
def test_plain_sgd_stalls_and_says_so(data):
    problem, optimum = _fused_lasso(data)
    with pytest.raises(rp.SolveError, match="without variance reduction") as failure:
        rp.solve(problem, rp.PDDY(gradient=SGD(16)), key=KEY, max_steps=200_000)
    solution = failure.value.solution
    assert solution.result == rp.Result.max_steps
    assert 1e-5 < solution.objective / optimum - 1 < 0.5


def _after_steps(solver, problem, steps):
    @quickly
    def run(problem):
        stepper = solver.bind(problem)
        return stepper.advance(stepper.init(), KEY, steps)

    return run(problem)


def test_a_schedule_takes_sgd_below_its_noise_floor():
    problem, _ = nonsmooth()
    gamma = float(quickly(PD3O(SGD(2)).bind)(problem).gamma)
    # The steps approach 2 / (mu t), for which the squared error falls as 1/t.
    constant, decaying = (
        np.linalg.norm(_after_steps(PD3O(SGD(2, schedule)), problem, 500_000).x - X)
        for schedule in (None, lambda t: 1 / (1 + gamma * MU * t / 2))
    )
    assert decaying < constant / 10


RANDOMIZERS = {
    "Bernoulli": lambda: randomizers.Bernoulli(0.3),
    "Minibatch": lambda: randomizers.Minibatch(2),
    "Importance": randomizers.Importance,
    "Independent": lambda: randomizers.Independent([0.3, 0.8, 0.5, 0.6]),
    "RandK": lambda: randomizers.RandK(1),
    "NaturalCompression": randomizers.NaturalCompression,
    "Dithering": lambda: randomizers.Dithering(2),
    "Chain": lambda: randomizers.Chain(randomizers.Bernoulli(0.5), randomizers.Minibatch(1)),
}
QUICK_PAIRS = {("SGD", "Dithering"), ("SAGA", "Minibatch"), ("SVRG", "Chain")}
PAIRS = itertools.product(("SGD", "SAGA", "SVRG"), RANDOMIZERS)


@pytest.mark.parametrize(
    ("name", "randomizer"), [pair if pair in QUICK_PAIRS else _long(*pair) for pair in PAIRS]
)
def test_any_estimator_goes_with_any_randomizer(name, randomizer):
    problem, _ = smooth()
    if name == "SGD":
        # It converges only if every term is stationary at the solution.
        tilt = problem.f.functions[1].c + A.T @ (A @ X - B)
        f = fn.LeastSquares(A, A @ X) + fn.Linear(tilt)
        problem = rp.Problem(f, problem.g, problem.h, problem.K)
    solver = rp.RandProx(RANDOMIZERS[randomizer](), ESTIMATORS[name](2))
    np.testing.assert_allclose(_after_steps(solver, problem, 5000).x, X, atol=1e-9)


@pytest.mark.parametrize("estimator", [SAGA, _long(LooplessSVRG)])
def test_federated_clients_sample_their_own_examples(estimator):
    def client(data, targets):
        return fn.FiniteSum(lambda x, e: (e[0] @ x - e[1]) ** 2 / 2, (data, targets), L_MAX / N)

    problem = rp.Problem(
        fn.Stacked(client, A.reshape(2, 3, 3), B.reshape(2, 3)), h=fn.Consensus(), like=(2, 3)
    )
    solver = rp.RandProx(randomizers.Bernoulli(0.2), estimator(2))
    answer = np.linalg.lstsq(A, B)[0]
    np.testing.assert_allclose(_after_steps(solver, problem, 30_000).x, [answer] * 2, atol=1e-9)


@pytest.mark.parametrize("solver", [PD3O(SAGA(2)), _long(CondatVu(LooplessSVRG(2), form=2))])
def test_steps_on_sparse_rows_can_be_differentiated(solver):
    def last_entry(targets):
        f = fn.LeastSquares(scipy.sparse.csr_array(A * np.tri(N, 3)), targets)
        stepper = solver.bind(rp.Problem(f, fn.L1Norm(0.01), fn.L1Norm(0.02), op.Difference(3)))
        return stepper.advance(stepper.init(), KEY, 20).x[-1]

    nudges = 1e-6 * np.eye(N)
    values = np.asarray(quickly(jax.vmap(last_entry))(B + np.vstack([nudges, -nudges])))
    differences = (values[:N] - values[N:]) / 2e-6
    assert abs(differences).max() > 1e-3
    np.testing.assert_allclose(quickly(jax.grad(last_entry))(B), differences, atol=1e-8)


class _Watched(fn.Function):
    """|x|^2 / 2, which calls `watch` at each prox and at each gradient of all N terms."""

    watch: object = eqx.field(static=True)
    is_separable, smoothness, strong_convexity = True, 1.0, 1.0

    def __call__(self, x):
        return (x**2).sum() / 2

    def grad(self, x):
        if len(x) == N:
            jax.debug.callback(self.watch)
        return x

    def prox(self, v, step=1.0):
        jax.debug.callback(self.watch)
        return v / (1 + step)


def test_a_batch_skips_both_the_refresh_and_the_prox():
    refreshes, proxes, steps = [], [], 1000
    f = fn.Composed(_Watched(lambda: refreshes.append(1)), A) + fn.Linear(np.ones(3))
    problem = rp.Problem(f, h=_Watched(lambda: proxes.append(1)))
    solver = rp.RandProx(randomizers.Bernoulli(0.01), LooplessSVRG(p=0.01), gamma=1e-4)
    stepper = quickly(solver.bind)(problem)
    start, keys = quickly(stepper.init)(), jax.random.split(KEY, 4)
    tuned = quickly(jax.vmap(lambda key: stepper.advance(start, key, steps)))(keys)
    jax.block_until_ready(tuned)
    jax.effects_barrier()
    # Four members draw about 40 of each in all.
    assert 10 <= len(refreshes) < 70
    assert 10 <= len(proxes) < 70

    def step(t, state):
        return stepper.step(state, jax.random.fold_in(keys[2], t))

    alone = quickly(lambda: jax.lax.fori_loop(0, steps, step, start))()
    chex.assert_trees_all_close(jax.tree.map(lambda a: a[2], tuned), alone, atol=1e-12)


@pytest.mark.parametrize("size", [1, 16])
@pytest.mark.parametrize("estimator", [SGD, SAGA])
def test_a_sampled_step_has_only_small_operations(estimator, size):
    def is_small(data, targets):
        stepper = PD3O(estimator(size)).bind(rp.Problem(fn.LeastSquares(data, targets)))
        carry, draw = stepper.enter(stepper.init()), stepper.draw(KEY)
        answers.append(Program.of(lambda: stepper.update(carry, draw)))

    answers = []
    jax.eval_shape(is_small, *(jax.ShapeDtypeStruct(s, float) for s in ((10**6, 100), (10**6,))))
    assert answers[0].is_small
