"""Scaling and restarts around named methods."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import randprox_jax as rp
from randprox_jax import Balanced, Equilibrated, Restarted, functions as fn, operators as op
from randprox_jax.solvers._wrappers._units import in_units
from tests.problems import CONSTRAINTS, LABELS, PROBLEMS, SPARSE, A, B

KEY = jax.random.key(0)
COLUMNS = np.geomspace(1e-3, 1e3, A.shape[1])
slow = pytest.mark.slow


def linear_program(spread):
    """min c.x subject to Cx = b and x >= 0, with rows and columns of sizes 10^(+-spread)."""
    random = np.random.default_rng(0)
    C, c = random.normal(size=(15, 30)), random.random(30)
    b = C @ random.random(30)
    rows, columns = (10 ** random.uniform(-spread, spread, size) for size in C.shape)
    C, b, c = rows[:, None] * C * columns, rows * b, c * columns
    problem = rp.Problem(fn.Linear(c), fn.NonNegative(), fn.Point(b), C)
    return problem, scipy.optimize.linprog(c, A_eq=C, b_eq=b)


@pytest.mark.slow
def test_restarts_save_steps_on_a_linear_program():
    problem, exact = linear_program(0)
    solution = rp.solve(problem, Restarted(rp.PDDY()))
    np.testing.assert_allclose(solution.x, exact.x, atol=1e-5)
    plain = rp.solve(problem, rp.PDDY(), max_steps=2 * solution.stats.steps, throw=False)
    assert plain.result == rp.Result.max_steps


@slow
def test_all_parts_give_the_users_x_and_u_and_go_on_in_other_units():
    solver, state = Balanced(Restarted(Equilibrated(rp.PDDY()))), None
    for spread in (3, 2):
        problem, exact = linear_program(spread)
        solution = rp.solve(problem, solver, state=state, rtol=1e-9)
        np.testing.assert_allclose(solution.x, exact.x, rtol=1e-4)
        np.testing.assert_allclose(solution.u, -exact.eqlin.marginals, rtol=1e-4)
        state = solution.state
    assert "scaled rows and columns" in str(solution)
    assert rp.solve(problem, solver, state=state).stats.steps == 0


@slow
def test_a_method_that_keeps_no_multiplier():
    problem = rp.Problem(
        fn.LeastSquares(A * COLUMNS, B), h=fn.Point(B[:2]), K=CONSTRAINTS * COLUMNS
    )
    solution = rp.solve(problem, Equilibrated(Restarted(rp.PriLiCoSGD())), max_steps=2000)
    exact = PROBLEMS["constrained least squares"].answer()
    np.testing.assert_allclose(solution.x * COLUMNS, exact, atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("adjoint", [rp.ImplicitAdjoint(), rp.UnrolledAdjoint()], ids=repr)
def test_derivatives_are_those_of_the_users_problem(adjoint):
    def first_entry(b):
        f, K = fn.LeastSquares(A * COLUMNS, b), CONSTRAINTS * COLUMNS
        problem = rp.Problem(f, h=fn.Point(0.0), K=K)
        solver = Equilibrated(Restarted(rp.PDDY()))
        return rp.solve(problem, solver, rtol=1e-10, max_steps=1000, adjoint=adjoint).x[0]

    free = scipy.linalg.null_space(CONSTRAINTS)
    exact = (free @ np.linalg.pinv(A @ free))[0] / COLUMNS[0]
    np.testing.assert_allclose(jax.jit(jax.grad(first_entry))(B), exact, rtol=1e-5)


def test_other_units_keep_the_objective():
    f = fn.Quadratic(A.T @ A, B[:4]) + 2 * fn.Composed(fn.Logistic(LABELS), SPARSE)
    terms = fn.Huber(0.1), fn.L1Norm(), fn.L2Norm()
    problem = rp.Problem(f + fn.SquaredNorm(3, 1), fn.L1Norm(), terms, (A, None, op.Difference(4)))
    columns, rows = np.array([0.5, 1, 2, 8]), (abs(B), None, np.array(4.0))

    @jax.jit
    def both(y, columns, rows):
        return in_units(problem, columns, rows).objective(y), problem.objective(columns * y)

    np.testing.assert_allclose(*both(B[4:8], columns, rows), rtol=1e-12)


def test_a_method_keeps_the_form_that_it_needs():
    svm = PROBLEMS["sparse SVM"].build(B)
    assert jax.eval_shape(Equilibrated(rp.SDCA()).bind, svm).reason.endswith("scaled rows")
    with pytest.raises(ValueError, match="ProxSkip needs"):
        jax.eval_shape(Equilibrated(rp.ProxSkip()).bind, svm)


@slow
def test_a_bad_step_is_not_taken_for_a_bad_form():
    problem = rp.Problem(fn.LeastSquares(A * COLUMNS / 1e6, B))
    with pytest.raises(ValueError, match="gamma"):
        Equilibrated(rp.PDDY(gamma=100.0)).bind(problem)


def test_what_is_no_named_method_is_refused():
    with pytest.raises(TypeError, match="Equilibrated needs a method such as"):
        Equilibrated(rp.PDDY)
    with pytest.raises(TypeError, match="Auto restarts by itself"):
        Restarted(rp.Auto()).bind(PROBLEMS["fused lasso"].build(B))
