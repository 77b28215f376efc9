"""Banded Newton systems in JAX, against dense algebra and Clarabel."""

import runpy
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._optimality import Lagrangian
from randprox_jax.problem import with_band

CONTROL = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "learn_control_cost.py"))
N = 150


def banded(width, random, n=N):
    offsets = range(width + 1)
    return scipy.sparse.diags_array([random.normal(size=n - k) for k in offsets], offsets=offsets)


def matrices():
    """Each with its width, its dense columns and its dense rows."""
    random = np.random.default_rng(0)
    narrow, ones = banded(2, random).tocsr(), scipy.sparse.csr_array(np.ones((1, N)))
    bordered = scipy.sparse.vstack([scipy.sparse.hstack([ones.T, narrow[:, 1:]]), ones, 2 * ones])
    # Each row holds one stage of 10 unknowns and half of the next.
    stages = scipy.sparse.eye_array(N // 5 - 2, N // 5).tocsr()[::2] @ banded(2, random, N // 5)
    stages = scipy.sparse.kron(stages, random.normal(size=(4, 5)))
    return {
        "narrow": (narrow, 2, 0, 0),
        "wide and shuffled": (banded(11, random).tocsr()[:, random.permutation(N)], 11, 0, 0),
        "bordered": (bordered.tocsr(), 2, 1, 2),
        "in stages": (stages.tocsr()[:, random.permutation(N)], 14, 0, 0),
    }


@pytest.mark.parametrize(
    ("name", "is_on_cpu"), [*((name, True) for name in matrices()), ("bordered", False)]
)
def test_the_factor_inverts_the_matrix(name, is_on_cpu):
    (A, *shape), random = matrices()[name], np.random.default_rng(1)
    weights, (damping, b) = random.uniform(1, 100, A.shape[0]), random.uniform(1, 2, (2, N))
    problem = with_band(rp.Problem(h=fn.SquaredNorm(weights), K=A), is_on_cpu)
    assert [problem.layout.width, problem.layout.columns, problem.layout.rows] == shape

    @jax.jit
    def solved(problem):
        lagrangian = Lagrangian.of(problem, factorize=True)
        images = lagrangian.splitting.images(b)
        system = lagrangian.splitting.system(lagrangian.splitting.hessians(images), damping)
        return system.factor.solve(b), system.diagonal

    matrix = A.T @ np.diag(weights) @ A + np.diag(damping)
    x, diagonal = solved(problem)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-8)
    np.testing.assert_allclose(diagonal, np.diag(matrix))


def test_the_band_is_formed_from_pairs_of_nonzeros_as_from_products():
    """With rows of odd and even lengths, repeated places, dense columns and a shuffled order."""
    random, n = np.random.default_rng(0), 400
    A = banded(9, random, n).tocsr().multiply(random.random((n, n)) < 0.6)
    A = scipy.sparse.hstack([A.tocsr()[:, 2:], random.normal(size=(n, 2))], "csr")
    A = A[:, random.permutation(n)]
    weights, b = random.uniform(1, 100, n), random.normal(size=n)
    problem = with_band(rp.Problem(h=fn.SquaredNorm(weights), K=op.Sparse(A) + op.Sparse(A)), True)
    assert problem.layout.columns == 2

    @jax.jit
    def solved(problem):
        splitting = Lagrangian.of(problem, factorize=True).splitting
        (part,) = splitting.hessians(splitting.images(b))
        forms = part, part._replace(weights=lambda z: part.weights * z)
        return [splitting.system([own], jnp.ones(n)).factor.solve(b) for own in forms]

    expected = np.linalg.solve(4 * A.T @ np.diag(weights) @ A + np.eye(n), b)
    np.testing.assert_allclose(solved(problem), [expected] * 2, atol=1e-8)


def test_no_band_is_claimed_where_there_is_none_or_its_pattern_is_traced():
    scattered = scipy.sparse.random_array((N, N), density=0.05, rng=0)
    assert with_band(rp.Problem(h=fn.L1Norm(), K=scattered), True).layout is None
    problem = rp.Problem(h=fn.L1Norm(), K=matrices()["narrow"][0])
    assert jax.eval_shape(lambda own: with_band(own, True), problem).layout is None
    assert jax.eval_shape(lambda: with_band(problem, True)).layout.width == 2


def signal(n):
    times = np.linspace(0, 1, n)
    return abs(np.sin(9 * times)) + 0.2 * np.random.default_rng(0).normal(size=n)


def optimum(value, *constraints):
    return cp.Problem(cp.Minimize(value), list(constraints)).solve(cp.CLARABEL, tol_gap_rel=1e-10)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("dtype", "n", "weight"),
    [
        pytest.param(np.float64, 5000, 300.0, marks=pytest.mark.slow),
        pytest.param(np.float32, 5000, 3.0, marks=pytest.mark.exhaustive),
        pytest.param(np.float64, 100_000, 300.0, marks=pytest.mark.exhaustive),
    ],
)
def test_a_long_trend_filter_under_jit(dtype, n, weight):
    y, x = signal(n).astype(dtype), cp.Variable(n)
    solution = jax.jit(lambda y: rp.solve(rp.models.trend_filtering(y, weight), throw=False))(y)
    assert (solution.method, solution.result) == ("interior point", rp.Result.converged)
    value = cp.sum_squares(x - y) / 2 + weight * cp.norm1(cp.diff(x, 2))
    best, x.value = optimum(value), np.asarray(solution.x, float)
    assert value.value == pytest.approx(best, rel=1e-6 if dtype == np.float64 else 1e-3)


@pytest.mark.slow
def test_a_budget_and_an_intercept_beside_a_band():
    y, x, shift = signal(N), cp.Variable(N), cp.Variable()
    fit = scipy.sparse.hstack([scipy.sparse.eye_array(N), np.ones((N, 1))])
    first = op.Select(np.arange(N), N + 1)
    problem = rp.Problem(
        fn.LeastSquares(fit, y),
        fn.Box(np.r_[np.zeros(N), -np.inf]),
        (fn.L1Norm(2.0), fn.Point(np.array([30.0]))),
        (op.Difference(N, 2) @ first, np.r_[np.ones(N), 0][None]),
    )
    assert (with_band(problem, True).layout.columns, with_band(problem, True).layout.rows) == (1, 1)
    solution = jax.jit(lambda: rp.solve(problem))()
    value = cp.sum_squares(x + shift - y) / 2 + 2 * cp.norm1(cp.diff(x, 2))
    assert solution.objective == pytest.approx(optimum(value, x >= 0, cp.sum(x) == 30), rel=1e-6)


def plan(A, B, x0, horizon):
    """The forces, by Clarabel."""
    x, u = cp.Variable((horizon + 1, len(A))), cp.Variable((horizon, B.shape[1]))
    constraints = [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return u.value.ravel()


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.exhaustive)]
)
def test_a_batch_of_control_problems_and_its_gradient_in_the_dynamics(dtype):
    (A, B), horizon, random = CONTROL["chain"](4), 15, np.random.default_rng(0)
    starts, w = 0.7 * random.normal(size=(256, 8)), random.normal(size=2 * horizon)
    with jax.enable_x64(dtype == np.float64):
        problem = CONTROL["planner"](8, 2, horizon)

        def loss(A, x0):
            solution = rp.solve(problem(A, B, jnp.ones(8), x0), throw=False)
            return w @ solution.x[-len(w) :], solution.success

        batch = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (None, 0)))
        traced = batch.trace(A, starts)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text
        assert "158x158" not in text
        (values, successes), gradients = traced.lower().compile()(A, starts)
    assert successes.all()
    assert np.isfinite(gradients).all()
    change, step = random.normal(size=A.shape), 1e-5
    for member in range(0, 256, 64):
        ahead, behind = (
            w @ plan(A + t * change, B, starts[member], horizon) for t in (step, -step)
        )
        assert values[member] == pytest.approx(
            (ahead + behind) / 2, abs=1e-2 if dtype == np.float32 else 1e-5
        )
        slope = np.sum(gradients[member] * change)
        assert slope == pytest.approx((ahead - behind) / (2 * step), rel=2e-3)


def test_a_large_pattern_is_given_up_from_a_sample_only_if_it_has_no_band(monkeypatch):
    size = 8000
    banded = scipy.sparse.diags_array([1.0] * 20, offsets=range(20), shape=(size, size)).tocsr()
    assert with_band(rp.models.lasso(banded, np.ones(size), 1.0), True).layout.width == 19
    scattered = scipy.sparse.random_array((size, size), density=25 / size, rng=0)
    problem = rp.models.lasso(scattered, np.ones(size), 1.0)
    monkeypatch.setattr(rp.operators.Sparse, "entries", None)
    assert with_band(problem, True).layout is None
