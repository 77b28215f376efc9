"""Infeasible and unbounded problems are reported, and those that only look so are not."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import Auto, functions as fn, models

INF = np.inf
CONVERGED, INFEASIBLE, UNBOUNDED = rp.Result.converged, rp.Result.infeasible, rp.Result.unbounded
# The cost, the matrix, the bounds on its two rows, and those on x. All have one shape.
PROGRAMS = {
    "a narrow gap": ([1, 0], [[1, 0], [1, 0]], [-INF, 1e-4], [0, INF], -INF, INF, INFEASIBLE),
    "rows against bounds": ([1, 1], [[1, 2], [0, 0]], [4, 0], [INF, 0], 0, 1, INFEASIBLE),
    "parallel lines": ([0, 0], [[1, 3], [2, 6]], [1, 3], [1, 3], -INF, INF, INFEASIBLE),
    "no objective": ([0, 0], [[1, 1], [0, 0]], [1, 0], [1, 0], -INF, INF, CONVERGED),
    "along an axis": ([-1, 0], [[1, 0], [0, 1]], [0, 0], [INF, 1], -INF, INF, UNBOUNDED),
    "along a slant": ([-1, -1], [[1, -3], [1, 0]], [1, 0], [2, INF], 0, INF, UNBOUNDED),
    "a far bound": ([-1, 0], [[1, 0], [0, 1]], [0, 0], [1e12, 1], -INF, INF, CONVERGED),
    "a far point": ([1, 0], [[1e-9, 1], [0, 1]], [1, 0], [INF, 0], 0, INF, CONVERGED),
    "a tiny row": ([-1, 0], [[1e-12, 0], [0, 1]], [0, 0], [1, 1], -INF, INF, CONVERGED),
    "a thin wedge": ([1, 0], [[1, -1], [-1, 1.001]], [1, 0], [INF, INF], 0, INF, CONVERGED),
    "a level ray": ([1, -1], [[1, -1], [1, 0]], [1, 5], [INF, INF], -INF, INF, CONVERGED),
}
SOLVERS = {
    "Auto": Auto(),
    "diagonal": pytest.param(Auto(factorize=False), marks=pytest.mark.slow),
}


def solve(name, solver, scale=1.0, **options):
    c, A, lower, upper, low, high = (np.array(part, float) for part in PROGRAMS[name][:-1])
    problem = models.linear_program(scale * c, A, lower, upper, (low, high))
    return rp.solve(problem, solver, key=jax.random.key(0), rtol=1e-5, throw=False, **options)


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_the_verdict_at_any_scale(solver, name):
    for scale in (1.0, 1e-6, 1e6):
        assert (
            rp.Result(int(solve(name, solver, scale, max_steps=10**6).result)) == PROGRAMS[name][-1]
        ), scale


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_named_solver_finds_certificates_but_never_from_slowness(name):
    verdict = PROGRAMS[name][-1]
    if verdict != CONVERGED:
        assert solve(name, rp.PDDY(gamma=1.0)).result == verdict
    for gamma in (1e-12, 1.0, 1e12):
        assert int(solve(name, rp.PDDY(gamma=gamma)).result) in (verdict, rp.Result.max_steps)


@pytest.mark.slow
def test_curvature_decides_whether_a_quadratic_is_bounded():
    def result(P):
        problem = rp.Problem(fn.Quadratic(np.array(P, float), [-1.0, -2]), fn.NonNegative())
        return rp.solve(problem, Auto(), throw=False).result

    assert result([[1, -1], [-1, 1]]) == UNBOUNDED
    assert result([[1, 0], [0, 0]]) == UNBOUNDED
    assert result([[1, 0], [0, 1e-14]]) == CONVERGED
    assert result([[1, -1], [-1, 1.0001]]) == CONVERGED


@pytest.mark.slow
def test_curved_sets_that_meet_or_miss():
    def result(level):
        sets = [fn.L2Ball(1.0), fn.Halfspace(np.array([3.0, 4]), level)]
        return rp.solve(models.intersection_projection([2.0, 1], sets), Auto(), throw=False).result

    assert result(-4.9) == CONVERGED
    assert result(-6.0) == INFEASIBLE


@pytest.mark.slow
def test_a_tiny_solution_under_a_linear_cost_has_not_vanished():
    c, A, lower, upper = (np.array(a, np.float32) for a in ([-1], [[1]], [0], [1e-7]))
    solution = rp.solve(models.linear_program(c, A, lower, upper))
    np.testing.assert_allclose(solution.x, upper, rtol=1e-4)
    np.testing.assert_allclose(
        rp.solve(models.linear_program(-c, A, lower, upper)).x, 0, atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Auto(), rp.PDDY(gamma=0.7, tau=0.3)], ids=["Auto", "PDDY"])
def test_the_tip_of_a_cone_is_recognized(solver):
    problem = rp.Problem(fn.Linear([1.0, 2]), h=fn.NonNegative(), K=[[1, 0.3], [-0.2, 1]])
    np.testing.assert_allclose(rp.solve(problem, solver).x, 0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [3e-2, 1e-2, 3e-3, 1e-3])
def test_steps_recover_from_a_long_search_for_a_feasible_point(angle):
    A, lower = np.array([[1, -1], [-1, 1 + angle]]), np.array([1.0, 0])
    problem = models.linear_program(np.array([1.0, 3]), A, lower, np.full(2, INF), (0.0, INF))
    # The condition number of A is about 4 / angle.
    solution = rp.solve(problem, Auto(factorize=False), max_steps=round(400 / angle))
    np.testing.assert_allclose(solution.x, [1 + 1 / angle, 1 / angle], rtol=1e-3)
