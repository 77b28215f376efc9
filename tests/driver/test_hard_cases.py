"""Small inputs on which residuals mislead: each must end with the right point, status and slope."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

KEY = jax.random.key(0)
slow = pytest.mark.slow


def single(*arrays):
    return [np.asarray(own, np.float32) for own in arrays]


def years(seed, columns=12):
    random = np.random.default_rng(seed)
    A = random.normal(size=(50, columns))
    A[:, 0], A[:, 1] = random.integers(2000, 2025, 50), 1
    x = random.normal(size=columns) * (np.arange(columns) < 12)
    return single(A, A @ x + 0.1 * random.normal(size=50))


def lasso_objective(A, b, x):
    return np.sum((A.astype(float) @ np.asarray(x, float) - b) ** 2) / 2 + np.abs(x).sum()


def lasso_by_cvxpy(A, b):
    x, shift = cp.Variable(A.shape[1]), np.linalg.lstsq(A[:, :1].astype(float), b)[0][0]
    moved = x + shift * np.eye(A.shape[1])[0]
    residual = A.astype(float) @ x + (shift * A[:, 0].astype(float) - b)
    cp.Problem(cp.Minimize(cp.sum_squares(residual) / 2 + cp.norm1(moved))).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    return moved.value


def test_a_lasso_with_a_column_of_years_and_its_gradient():
    def loss(b, A, w):
        solution = rp.solve(rp.models.lasso(A, b, 1.0))
        return w @ solution.x, solution

    run, w = jax.jit(jax.grad(loss, has_aux=True)), np.ones(12, np.float32)
    for seed in range(20):
        A, b = years(seed)
        gradient, solution = run(b, A, w)
        exact = lasso_by_cvxpy(A, b)
        excess = lasso_objective(A, b, solution.x) - lasso_objective(A, b, exact)
        assert excess <= 1e-3 * lasso_objective(A, b, exact)
        assert 0 <= solution.stats.error_estimate < 1e-2
        support = abs(exact) > 1e-6
        slope = np.linalg.pinv(A[:, support].astype(float)).T @ w[support]
        assert np.linalg.norm(gradient - slope) <= 0.02 * np.linalg.norm(slope)
    assert lasso_objective(*years(0), lasso_by_cvxpy(*years(0))) == pytest.approx(9.0524, rel=1e-4)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("solver", "columns"),
    [
        (rp.PDDY(), 12),
        pytest.param(rp.RandProxSkip(0.5), 12, marks=slow),
        pytest.param(rp.Auto(factorize=False, random=False), 12, marks=slow),
        pytest.param(rp.Auto(factorize=False, random=False), 3000, marks=slow),
    ],
)
def test_no_method_calls_that_lasso_converged_at_a_wrong_point(solver, columns):
    for seed in range(3):
        A, b = years(seed, columns)
        problem = rp.models.lasso(A, b, 1.0)
        if isinstance(solver, rp.RandProxSkip):
            problem = rp.Problem(problem.f, h=problem.g)
        solution = rp.solve(problem, solver, key=KEY, max_steps=20_000, throw=False)
        optimum = lasso_objective(A, b, lasso_by_cvxpy(A, b))
        assert not solution.success or lasso_objective(A, b, solution.x) <= 1.001 * optimum
        assert solution.success or not solution.stats.error_estimate < 1e-4 * optimum


@slow
def test_the_gradient_of_least_absolute_deviations_with_an_offset():
    def loss(b, A, w):
        return w @ rp.solve(rp.Problem(h=fn.Translated(fn.L1Norm(), b), K=A)).x

    run = jax.jit(jax.grad(loss))
    for level, seed in np.ndindex(2, 20):
        random = np.random.default_rng(seed)
        A = np.c_[random.normal(size=(60, 5)), np.ones(60)]
        b = A @ random.normal(size=6) + 100 * 10**level + random.normal(size=60)
        b, A, w = single(b, A, random.normal(size=6))
        x, centered = cp.Variable(6), b.astype(float) - 100 * 10**level
        cp.Problem(cp.Minimize(cp.norm1(A @ x - centered))).solve(cp.HIGHS)
        fitted, slope = np.argsort(abs(A @ x.value - centered))[:6], np.zeros(60)
        slope[fitted] = np.linalg.solve(A[fitted].T, w)
        assert np.linalg.norm(run(b, A, w) - slope) <= 0.02 * np.linalg.norm(slope), (level, seed)


@slow
def test_a_coefficient_within_the_tolerance_of_its_kink_is_differentiated_as_it_is():
    random = np.random.default_rng(0)
    A = random.normal(size=(30, 5))
    for small, solver in [(1e-7, None), (1e-7, rp.PDDY()), (1e-9, rp.PDDY())]:
        x = np.array([1, -2, small, 0.5, 3])
        b = A @ x + np.linalg.pinv(A).T @ np.sign(x)
        slope = jax.grad(lambda b, own=solver: rp.solve(rp.models.lasso(A, b, 1.0), own).x[2])(b)
        assert_allclose(slope, np.linalg.pinv(A)[2], atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [rp.Auto(), rp.Auto(factorize=False)])
def test_entropic_transport_in_float32_gives_sinkhorns_plan(solver):
    t = np.linspace(0, 1, 16)
    K = op.FromFunction(lambda plan: (plan.sum(1), plan.sum(0)), np.zeros((16, 16), np.float32))
    for power in (2, 1):
        cost = abs(t[:, None] - t) ** power
        problem = rp.Problem(
            fn.Linear(*single(cost)), 0.1 * fn.NegativeEntropy(), fn.Point(1 / 16), K
        )
        plan = np.exp(-cost / 0.1)
        for _ in range(2000):
            plan = (plan / plan.sum(0) / 16).T
        assert_allclose(rp.solve(problem, solver).x, plan, atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_a_long_projection_with_a_budget():
    n = 600
    at = np.arange(n)
    diagonals = [at[:-1] % 5 == 0, at % 2 == 0, at[:-1] % 3 == 0]
    G = scipy.sparse.diags_array([own * 1.0 for own in diagonals], offsets=[-1, 0, 1]).tocsr()
    h, K = (fn.Point(42.0), fn.Box(upper=1.0)), (scipy.sparse.csr_array(np.ones((1, n))), G)
    x = rp.solve(rp.Problem(fn.SquaredNorm(center=at * 1.0), fn.NonNegative(), h, K)).x
    assert_allclose(x[-9:], [5, 1, 7, 1, 0, 1, 11, 1, 13], atol=1e-3)


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exponential_with_a_large_count(dtype):
    @jax.jit
    def solve(y):
        f = fn.Smooth(lambda w: jnp.sum(jnp.exp(w) - y * w))
        return rp.solve(rp.Problem(f, fn.L1Norm(), like=jnp.zeros(1, dtype))).x[0]

    for y in (300, 1e3, 1e6, 1e9):
        assert solve(dtype(y)) == pytest.approx(np.log(y - 1), rel=1e-5)


@pytest.mark.exhaustive
def test_a_lyapunov_inequality_just_past_128_unknowns():
    random = np.random.default_rng(0)
    A, eye = random.normal(size=(12, 12)) / 12**0.5 - 1.1 * np.eye(12), np.eye(12)
    K = op.FromFunction(lambda P: -(A.T @ P + P @ A), eye)
    problem = rp.Problem(fn.Linear(eye), fn.PSDCone(), fn.Translated(fn.PSDCone(), eye), K)
    solution = rp.solve(problem)
    assert solution.stats.steps < 1000
    assert_allclose(solution.x, scipy.linalg.solve_continuous_lyapunov(A.T, -eye), atol=1e-4)


def infeasible_rows(random):
    G = random.integers(-3, 4, (12, 8)) * 1.0
    G[-1] = -G[:5].sum(0)
    return np.eye(8), random.normal(size=8), G, np.append(np.ones(11), -6)


def unbounded_ray(random):
    d, B, G = random.normal(size=8), random.normal(size=(4, 8)), random.normal(size=(12, 8))
    B, q = B - np.outer(B @ d, d) / (d @ d), random.normal(size=8)
    return B.T @ B, -q * np.sign(q @ d), -G * np.sign(G @ d)[:, None], np.ones(12)


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_programs_without_a_solution_are_named(dtype):
    @jax.jit
    def solve(P, q, G, h):
        solution = rp.solve(rp.models.quadratic_program(P, q, G, None, h), throw=False)
        return solution.result, solution.stats.steps

    for draw, result in ((infeasible_rows, "infeasible"), (unbounded_ray, "unbounded")):
        drawn = (draw(np.random.default_rng(seed)) for seed in range(10))
        found = [solve(*(own.astype(dtype) for own in data)) for data in drawn]
        assert [rp.Result(int(code)).name for code, _ in found] == [result] * 10
        assert max(steps for _, steps in found) < 100


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cones_without_a_solution_are_named(dtype):
    @jax.jit
    def solve(c, G, centers):
        h = tuple(fn.Translated(fn.SecondOrderCone(), center) for center in centers)
        return rp.solve(rp.Problem(fn.Linear(c), h=h, K=tuple(G)), throw=False).result

    for seed in range(5):
        random = np.random.default_rng(seed)
        G, axis, ray = random.normal(size=(4, 6)), np.array([1.0, 0, 0, 0]), random.normal(size=6)
        if fn.SecondOrderCone()(axis) != 0:
            axis = axis[::-1]
        opposed = G.T @ axis, np.stack([G, -G]), np.stack([axis, axis])
        G = G + np.outer(axis - G @ ray, ray) / (ray @ ray)
        open_ended = -ray, np.stack([G, 2 * G]), np.stack([axis, -axis])
        for data, result in ((opposed, rp.Result.infeasible), (open_ended, rp.Result.unbounded)):
            assert solve(*(own.astype(dtype) for own in data)) == result, (seed, result)


@slow
def test_a_solve_stalls_soon_with_its_best_point_and_does_not_hold_up_its_batch():
    A, b = years(0)

    def solve(rtol):
        return rp.solve(
            rp.models.lasso(A, b, 1.0), rtol=rtol, max_steps=200, throw=False, history=True
        )

    batch = jax.vmap(solve)(np.array([1e-5, 1e-12, 0], np.float32))
    assert list(batch.result) == [rp.Result.converged, rp.Result.stalled, rp.Result.max_steps]
    assert batch.stats.steps[1] < 50
    assert batch.stats.dual_residual[1] <= 2 * batch.history.dual_residual[1].min()
    assert lasso_objective(A, b, batch.x[1]) == pytest.approx(9.0524, rel=1e-3)
    assert "float64" in rp.Result.stalled.message


def test_half_precision_is_promoted():
    A, b = (jnp.asarray(own, jnp.bfloat16) for own in years(0))
    problem = rp.models.lasso(A, b, 1.0)
    assert problem.dtype == np.float32
    assert rp.Problem(g=fn.L1Norm(), like=jnp.zeros(2, jnp.float16)).dtype == np.float32
    A, b = single(A, b)
    optimum = lasso_objective(A, b, lasso_by_cvxpy(A, b))
    assert lasso_objective(A, b, rp.solve(problem).x) == pytest.approx(optimum, rel=1e-3)


def test_a_state_that_has_become_nan_is_nonfinite_even_if_a_prox_hides_it():
    class Hiding(fn.Function):
        def __call__(self, x):
            return 0.0

        def prox(self, v, step=1.0):
            return jnp.nan_to_num(v)

    problem = rp.Problem(fn.SquaredNorm(center=np.ones(2)), Hiding())
    solution = rp.solve(problem, rp.PDDY(), x0=np.full(2, np.nan), max_steps=0, throw=False)
    assert solution.result == rp.Result.nonfinite
