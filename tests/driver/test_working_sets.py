"""Wide regressions on working sets, against duality gaps, CVXPY and closed forms."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LassoLars

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._optimality._gap import _by_norm
from randprox_jax.problem import Structure
from tests.tiers import in_ci

ROWS, COLUMNS = 30, 2100
METHOD = "projected Newton on working sets"


def data(kind="plain", seed=0, columns=COLUMNS):
    random = np.random.default_rng(seed)
    A, likeness = random.normal(size=(ROWS, columns)), 0.999 if kind == "near copies" else 0.5
    for j in range(1, columns):
        A[:, j] = likeness * A[:, j - 1] + (1 - likeness**2) ** 0.5 * A[:, j]
    b = A[:, random.choice(columns, 4)] @ random.normal(size=4) + random.normal(size=ROWS) / 2
    return {
        "unlike units": (A * 10 ** random.uniform(-3, 3, columns), b),
        "offsets": (A + 100, b + 1000),
        "copies": (np.tile(A[:, : columns // 2], 2), b),
        "tiny": (1e-6 * A, 1e-5 * b),
        "empty columns": (A * (np.arange(columns) % 2), b),
    }.get(kind, (A, b))


def excess(A, b, weight, x):
    """A bound on the relative error, from the best multiplier: x's, that of its signs, or LARS's.

    Among near copies a point can be accurate with other signs, and then only the last is tight.
    """
    A, b, x = (np.asarray(own, float) for own in (A, b, x))
    used = A[:, x != 0]
    fit = used @ np.linalg.pinv(used) @ b - weight * np.linalg.pinv(used).T @ np.sign(x[x != 0])
    with warnings.catch_warnings(action="ignore"):
        lars = LassoLars(weight / len(b), fit_intercept=False).fit(A, b).predict(A)
    duals = (u * min(1, weight / abs(u @ A).max()) for u in (b - fit, b - A @ x, b - lars))
    value = np.sum((A @ x - b) ** 2) / 2 + weight * abs(x).sum()
    return value / max(b @ u - u @ u / 2 for u in duals) - 1


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_a_wide_lasso_on_hard_data(dtype):
    kinds = "plain", "near copies", "unlike units", "offsets", "copies", "tiny", "empty columns"
    for kind in kinds:
        A, b = (own.astype(dtype) for own in data(kind))
        for share in (2, 0.5, 1e-2, 1e-4 if dtype == np.float64 else 1e-3):
            weight = dtype(share * abs(b @ A).max())
            solution = rp.solve(rp.models.lasso(A, b, weight), max_steps=20)
            assert solution.method == METHOD
            promise = 1e-6 if dtype == np.float64 else 1e-3
            assert excess(A, b, float(weight), solution.x) < promise, (kind, share)


def logistic():
    A = scipy.sparse.random_array((200, COLUMNS), density=0.03, rng=0).tocsr()
    y = np.sign(A @ np.random.default_rng(0).normal(size=COLUMNS) - 1)
    x = cp.Variable(COLUMNS + 1)
    loss = cp.sum(cp.logistic(-cp.multiply(y, A @ x[:-1] + x[-1])))
    problem = rp.models.logistic_regression(A, y, l2=0, l1=0.3, intercept=True)
    return problem, loss + 0.3 * cp.norm1(x[:-1]), []


def groups(sparsity=0.0):
    (A, b), x = data(), cp.Variable(COLUMNS)
    lists = np.random.default_rng(0).permutation(COLUMNS).reshape(-1, 7)
    g = fn.SparseGroupNorm(lists, 2.0, sparsity) if sparsity else fn.GroupNorm(lists, 2.0)
    penalty = 2 * cp.sum(cp.norm(x[lists], axis=1)) + sparsity * cp.norm1(x)
    return rp.Problem(fn.LeastSquares(A, b), 3 * g), cp.sum_squares(A @ x - b) / 2 + 3 * penalty, []


def many_targets():
    (A, b), x = data(), cp.Variable((COLUMNS, 2))
    B = np.c_[b, data(seed=1)[1]]
    value = cp.sum_squares(A @ x - B) / 2 + 9 * cp.sum(cp.norm(x, axis=1))
    return rp.Problem(fn.LeastSquares(A, B), fn.L21Norm(9.0, axis=1)), value, []


def box():
    (A, b), x = data(), cp.Variable(COLUMNS)
    problem = rp.Problem(fn.LeastSquares(abs(A), b + 2), fn.Box(1e-3, 0.02))
    return problem, cp.sum_squares(abs(A) @ x - b - 2) / 2, [x >= 1e-3, x <= 0.02]


def no_room():
    """The ridge keeps most entries from 0, so that only the whole problem has room for them."""
    (A, b), x = data(), cp.Variable(COLUMNS)
    value = cp.sum_squares(A @ x - b) / 2 + 50 * cp.sum_squares(x) + 0.05 * cp.norm1(x)
    return rp.models.elastic_net(A, b, 100.0, 0.05), value, []


def loss_in_h():
    (A, b), x = data(), cp.Variable(COLUMNS)
    problem = rp.Problem(g=fn.L1Norm(1.0), h=fn.Translated(fn.Huber(0.1), 100 * b), K=A)
    return problem, cp.sum(cp.huber(A @ x - 100 * b, 0.1)) / 2 + cp.norm1(x), []


def counts():
    (A, b), x = data(), cp.Variable(COLUMNS)
    y = np.random.default_rng(0).poisson(np.exp(b.clip(max=3)))
    problem = rp.models.poisson_regression(A, y, l2=0, l1=2.0)
    at_zero = float(problem.objective(np.zeros(COLUMNS))) - ROWS
    return problem, cp.sum(cp.exp(A @ x)) - y @ (A @ x) + at_zero + 2 * cp.norm1(x), []


def few_columns():
    (A, b), x = data(columns=700), cp.Variable(700)
    return rp.models.lasso(A, b, 1.0), cp.sum_squares(A @ x - b) / 2 + cp.norm1(x), []


CASES = {
    own.__name__: own
    for own in (
        logistic,
        groups,
        many_targets,
        box,
        no_room,
        loss_in_h,
        counts,
        few_columns,
    )
} | {"sparse_groups": lambda: groups(0.5)}


@pytest.mark.parametrize("name", in_ci(CASES, chosen=("logistic", "no_room")))
def test_other_losses_and_penalties(name):
    problem, value, constraints = CASES[name]()
    solution = rp.solve(problem)
    assert solution.method.startswith(METHOD)
    assert solution.stats.steps <= 4
    optimum = cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
    np.testing.assert_allclose(problem.objective(solution.x), optimum, rtol=1e-6)


@pytest.mark.exhaustive
def test_the_members_of_a_batch_take_sets_of_their_own_size():
    A, b = data()
    ridges = jnp.array([1e-3, 100.0])
    xs = jax.jit(jax.vmap(lambda l2: rp.solve(rp.models.elastic_net(A, b, l2, 0.05)).x))(ridges)
    assert np.count_nonzero(xs[0]) < 64
    assert np.count_nonzero(xs[1]) > 512
    for l2, x in zip(ridges, np.asarray(xs), strict=True):
        pull = (b - A @ x) @ A - l2 * x
        np.testing.assert_allclose(pull[x != 0], 0.05 * np.sign(x[x != 0]), atol=1e-5)
        assert abs(pull).max() < 0.05 + 1e-5


ADJOINTS = {"implicit": rp.ImplicitAdjoint(), "unrolled": rp.UnrolledAdjoint()}


@pytest.mark.parametrize("name", in_ci(ADJOINTS, chosen=("unrolled",)))
def test_the_derivative_in_the_weight(name):
    A, b = data()

    def first_fit(weight):
        x = rp.solve(rp.models.lasso(A, b, weight), adjoint=ADJOINTS[name], max_steps=5).x
        return A[0] @ x, x

    slope, x = jax.jit(jax.grad(first_fit, has_aux=True))(3.0)
    used, signs = A[:, x != 0], np.sign(x[x != 0])
    np.testing.assert_allclose(slope, -used[0] @ np.linalg.solve(used.T @ used, signs), rtol=1e-5)


@pytest.mark.exhaustive
def test_a_cost_that_outweighs_the_penalty_is_not_converged():
    A, b = data()
    f = fn.LeastSquares(A, b) + fn.Linear(np.full(COLUMNS, 2.0))
    solution = rp.solve(rp.Problem(f, fn.L1Norm(1.0)), throw=False)
    assert solution.result == rp.Result.unbounded


def test_the_gap_of_a_norm_bounds_the_error_and_closes():
    b, weights = np.array([3.0, -0.5, 2.0]), np.array([1.0, 1.0, 0.5])
    problem = rp.Problem(
        g=fn.L1Norm(weights), h=fn.SquaredNorm(center=b), K=op.Diagonal(np.ones(3))
    )
    best, gap = np.array([2.0, 0.0, 1.5]), jax.jit(lambda x: _by_norm(Structure(problem), x))
    assert gap(best) < 1e-15
    for x in best + np.random.default_rng(0).normal(size=(20, 3)):
        error = np.sum((x - b) ** 2 - (best - b) ** 2) / 2 + weights @ (abs(x) - abs(best))
        assert error <= gap(x) < np.inf
