"""Tall least-squares terms made square, against NumPy on the whole data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.problem import condensed

ROWS, COLUMNS, RTOL = 4096, 12, np.asarray(1e-7)


def with_least_value(least):
    """A matrix whose singular values are 1 but for the last, and a b that needs that one."""
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, COLUMNS)))[0] for n in (ROWS, COLUMNS))
    return left * np.r_[np.ones(COLUMNS - 1), least] @ right.T, left.sum(axis=1)


def one_hot():
    """Raw units, two sets of indicators that each sum to 1, and an empty column."""
    random = np.random.default_rng(0)
    sets = [np.eye(5)[random.integers(5, size=ROWS)] for _ in range(2)]
    A = np.column_stack([*sets, random.normal(size=ROWS), np.zeros(ROWS)]) * np.geomspace(
        1e-6, 1e6, COLUMNS
    )
    return A, random.normal(size=ROWS) + A[:, -2] / A[:, -2].std()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_dependent_columns_weights_and_other_terms_keep_their_objective(form):
    (A, b), random = one_hot(), np.random.default_rng(1)
    weights, sizes = random.integers(3, size=ROWS) * 1.0, abs(A).max(axis=0) + (~A.any(axis=0))
    f = 3 * fn.Composed(fn.SquaredNorm(weights, b), form(A)) + fn.SquaredNorm(sizes**2)
    small = condensed(rp.Problem(f), RTOL)
    assert max(map(np.size, jax.tree.leaves(small))) < ROWS
    for x in random.normal(size=(3, COLUMNS)) / sizes:
        value = 3 * weights @ (A @ x - b) ** 2 / 2 + np.sum((sizes * x) ** 2) / 2
        slope = 3 * A.T @ (weights * (A @ x - b)) + sizes**2 * x
        assert small.f(x) == pytest.approx(value, rel=1e-12)
        np.testing.assert_allclose(small.f.grad(x) / sizes, slope / sizes, atol=1e-8)


def test_a_close_fit_keeps_its_digits():
    A, b = with_least_value(1e-2)
    b = b + 1e-10 * np.random.default_rng(1).normal(size=ROWS)
    problem, x = rp.Problem(fn.LeastSquares(A, b)), np.linalg.lstsq(A, b)[0]
    assert (small := condensed(problem, RTOL)) is not problem
    assert small.f(x) == pytest.approx(np.sum((A @ x - b) ** 2) / 2, rel=1e-4, abs=0)


@pytest.mark.parametrize(("least", "rtol"), [(1e-4, 1e-7), (1e-9, 1e-2), (1e-13, 1e-2), (1e-2, 0)])
def test_a_singular_value_that_rounding_would_blur_keeps_the_data(least, rtol):
    problem = rp.Problem(fn.LeastSquares(*with_least_value(least)))
    assert condensed(problem, jnp.asarray(rtol, float)) is problem


@pytest.mark.parametrize("factor", [np.nan, 1e-170, 1e170])
def test_a_column_whose_squares_are_lost_keeps_the_data(factor):
    A, b = with_least_value(1.0)
    problem = rp.Problem(fn.LeastSquares(A * np.r_[factor, np.ones(COLUMNS - 1)], b))
    assert condensed(problem, RTOL) is problem


@pytest.mark.slow
def test_a_condensed_solve_is_optimal_and_its_state_fits_the_whole_problem(tmp_path):
    (A, b), weight = with_least_value(0.1), 0.3
    problem = rp.models.lasso(A, b, weight)
    solution = rp.solve(problem)
    x = np.asarray(solution.x)
    assert not any(np.size(leaf) >= ROWS for leaf in jax.tree.leaves(solution))
    slope = A.T @ (b - A @ x)
    assert 0 < np.count_nonzero(x) < COLUMNS
    np.testing.assert_allclose(slope[x != 0], weight * np.sign(x[x != 0]), rtol=1e-6)
    assert abs(slope[x == 0]).max() <= weight
    value = np.sum((A @ x - b) ** 2) / 2 + weight * abs(x).sum()
    assert solution.objective == pytest.approx(value, rel=1e-12)
    again = jax.jit(lambda state: rp.solve(problem, state=state))(solution.state)
    assert again.stats.steps < solution.stats.steps
    rp.solve(problem, max_steps=2, throw=False, checkpoint=tmp_path)
    np.testing.assert_allclose(rp.solve(problem, checkpoint=tmp_path).x, x, atol=1e-7)
