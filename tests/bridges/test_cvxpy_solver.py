"""The solver for CVXPY, against Clarabel and against the tests that CVXPY ships for any solver."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax.cvxpy import Solver

random = np.random.default_rng(0)
A, B = random.normal(size=(6, 3)), random.normal(size=6)
PRECISE = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def quadratic():
    x, limit = cp.Variable(3, bounds=[-0.1, None]), cp.Parameter(value=0.2)
    cost = cp.quad_form(x, A.T @ A) - B @ A @ x + 7
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == limit, A @ x <= 0.3, x <= np.inf])


def every_cone():
    x, matrices = cp.Variable(3), [cp.Variable((n, n), symmetric=True) for n in (3, 2, 2, 1)]
    constraints = [
        cp.SOC(x[0] + 1, A[:2] @ x + 2),
        cp.norm(x[1:] - 3) <= 3.5,
        cp.norm(A[2:] @ x) <= 9,
        cp.ExpCone(x[2], 1, 2 + x[0] / 10),
        cp.PowCone3D(x[0] + 2, 1, x[1] + 1, 0.3),
        *(X >> x[1] * np.eye(X.shape[0]) for X in matrices),
    ]
    misfit = sum(
        cp.sum_squares(X - A[k : k + X.shape[0], : X.shape[0]]) for k, X in enumerate(matrices)
    )
    return cp.Problem(cp.Maximize(-misfit - cp.sum_squares(x - 2)), constraints)


def unconstrained():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.quad_form(x, A.T @ A) + cp.sum(x)))


def values(problem):
    duals = [own for constraint in problem.constraints for own in constraint.dual_variables]
    return np.concatenate([np.ravel(own.value) for own in (*problem.variables(), *duals)])


@pytest.mark.parametrize(
    "make",
    [
        quadratic,
        *(pytest.param(own, marks=pytest.mark.exhaustive) for own in (every_cone, unconstrained)),
    ],
)
def test_values_and_duals_are_those_of_clarabel(make):
    problem = make()
    optimum, expected = problem.solve(cp.CLARABEL, **PRECISE), values(problem)
    with jax.enable_x64(False):
        assert problem.solve(solver=Solver(), rtol=1e-9) == pytest.approx(optimum, rel=1e-7)
    assert problem.status == cp.OPTIMAL
    assert problem.solution.opt_val == pytest.approx(optimum, rel=1e-7)
    assert_allclose(values(problem), expected, rtol=1e-4, atol=1e-5)
    assert isinstance(problem.solver_stats.extra_stats, rp.Solution)


@pytest.mark.exhaustive
def test_options_limits_and_warm_starts():
    problem, solver = quadratic(), Solver(max_steps=1)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver)
    assert problem.status == cp.USER_LIMIT
    problem.solve(solver=solver, max_steps=None, rtol=1e-9)
    cold = problem.solver_stats.num_iters
    problem.solve(solver=solver, max_steps=None)
    assert problem.status == cp.OPTIMAL
    assert problem.solver_stats.num_iters < cold
    with pytest.raises(TypeError, match="max_iters"):
        problem.solve(solver=solver, max_iters=5)
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=solver)


@pytest.mark.slow
def test_an_infeasible_problem_has_a_certificate_and_an_unbounded_one_no_value():
    x, G, h = cp.Variable(3), np.vstack([A, -A[:2].sum(0)]), np.append(np.ones(6), -3)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [G @ x <= h])
    assert (problem.solve(solver=Solver()), problem.status) == (np.inf, cp.INFEASIBLE)
    y = problem.constraints[0].dual_value
    assert y.min() >= -1e-7 * y.max()
    assert abs(G.T @ y).max() <= 1e-6 * -(h @ y)
    problem = cp.Problem(cp.Maximize(x[0]), [A[:2] @ x <= 1])
    assert (problem.solve(solver=Solver()), problem.status) == (np.inf, cp.UNBOUNDED)
    assert x.value is None


# The first needs SDPA's extended precision, and the second reads a field of the interface for QPs.
OTHERS_ONLY = ("test_lp_7", "test_qp_bound_attr")
STANDARD = {
    f"{kind}-{name}": getattr(tests, name)
    for kind in ("LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs", "InfeasibleProblems")
    for tests in [getattr(standard, f"StandardTest{kind}")]
    for name in vars(tests)
    if name.startswith("test_") and "_mi_" not in name and name not in OTHERS_ONLY
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", STANDARD)
def test_the_standard_problems_of_cvxpy(name):
    STANDARD[name](Solver())


@pytest.mark.exhaustive
def test_the_standard_quadratic_program_with_bounds():
    helper = standard.qp_bound_attr()
    helper.solve(Solver())
    helper.verify_objective(4)
    helper.verify_primal_values(4)
