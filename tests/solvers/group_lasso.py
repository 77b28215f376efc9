"""A small overlapping group lasso, with groups of unequal sizes."""

import cvxpy as cp
import jax
import numpy as np

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

GROUPS = [[0, 1, 2], [2, 3, 4, 5], [5, 6], [6, 7, 8], [8, 9, 10]]


def assert_solves_group_lasso(solver):
    random = np.random.default_rng(0)
    A = random.normal(size=(9, 12))
    b = A[:, :2] @ [3.0, -2.0] + 0.1 * random.normal(size=9)
    x = cp.Variable(12)
    penalty = 2 * sum(cp.norm2(x[group]) for group in GROUPS)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty)).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    assert np.abs(x.value[GROUPS[-1]]).max() < 1e-7
    h, K = fn.L21Norm(2.0, axis=1), op.SelectGroups(GROUPS, 12)
    solution = rp.solve(
        rp.Problem(f=fn.LeastSquares(A, b), h=h, K=K), solver, key=jax.random.key(0)
    )
    np.testing.assert_allclose(solution.x, x.value, atol=1e-5)
