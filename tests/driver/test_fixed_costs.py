"""What keeps first calls and small solves cheap, guarded by the size of programs."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core.xla.programs import equations

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(40, 12)), RANDOM.normal(size=40)
BLOCKS = RANDOM.normal(size=(40, 2, 12))


def primitives(function):
    return [equation.primitive.name for equation in equations(jax.make_jaxpr(function)().jaxpr)]


def like_terms(count, weight=1.0):
    """Norms of very unlike scales, with an odd term among them."""
    h = [fn.L2Norm(weight / scale) for scale in np.geomspace(1e-2, 1e2, count)]
    K = list(BLOCKS[:count] * np.geomspace(1e-2, 1e2, count)[:, None, None] / 4)
    h.insert(3, fn.L1Norm(0.5))
    K.insert(3, op.Difference(12))
    return rp.Problem(fn.LeastSquares(A, B), h=tuple(h), K=tuple(K))


def stacked_terms(count):
    h = fn.Stacked(lambda center: fn.Translated(fn.L2Norm(), center), BLOCKS[:count, 0])
    return rp.Problem(fn.LeastSquares(A, B), h=h, K=op.Replicate(count))


@pytest.mark.slow
@pytest.mark.parametrize("build", [like_terms, stacked_terms])
def test_the_program_does_not_grow_with_the_number_of_like_terms(build):
    def arithmetic(count):
        problem = build(count)
        names = primitives(lambda: rp.solve(problem, throw=False))
        moves = {"broadcast_in_dim", "concatenate", "slice", "squeeze", "stack", "stop_gradient"}
        return sum(name not in moves for name in names)

    assert arithmetic(40) <= arithmetic(10)


@pytest.mark.slow
def test_like_terms_keep_their_own_multipliers():
    problem, x = like_terms(10), cp.Variable(12)
    penalty = sum(cp.norm(block @ x) / 4 for block in BLOCKS[:10]) + cp.norm1(cp.diff(x)) / 2
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + penalty)).solve(cp.CLARABEL)
    solution = rp.solve(problem)
    np.testing.assert_allclose(solution.x, x.value, atol=1e-5)
    np.testing.assert_allclose(problem.K.adjoint(solution.u), A.T @ (B - A @ solution.x), atol=1e-5)
    assert len(solution.tau) == 11


def uneven_terms(count, level=0.05):
    """Norms and boxes in turn, on blocks of rows that all differ in height."""
    K = [np.random.default_rng(i).normal(size=(i + 1, 12)) for i in range(count)]
    h = [fn.Box(-level, np.full(len(A), 0.1)) if len(A) % 2 else fn.L1Norm(1 / len(A)) for A in K]
    return rp.Problem(fn.LeastSquares(A, B), h=tuple(h), K=tuple(K))


def test_entrywise_terms_of_any_height_are_joined():
    _, groups = rp.Auto().prepare(uneven_terms(24), False)
    assert [group.numbers for group in groups] == [tuple(range(i, 24, 2)) for i in (0, 1)]


@pytest.mark.slow
def test_joined_terms_keep_their_multipliers_and_their_derivatives():
    problem, x = uneven_terms(8), cp.Variable(12)
    images = [np.asarray(K.matrix) @ x for K in problem.K.operators]
    penalty = sum(cp.norm1(z) / z.size for z in images[1::2])
    lower, upper = [z >= -0.05 for z in images[::2]], [z <= 0.1 for z in images[::2]]
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + penalty), lower + upper).solve(
        cp.CLARABEL
    )
    solution = rp.solve(problem)
    np.testing.assert_allclose(solution.x, x.value, atol=1e-5)
    for u, low, high in zip(solution.u[::2], lower, upper, strict=True):
        np.testing.assert_allclose(u, high.dual_value - low.dual_value, atol=1e-4)
    assert rp.solve(problem, x0=solution.x, u0=solution.u).stats.steps == 0
    slope = jax.grad(lambda level: rp.solve(uneven_terms(8, level)).objective)(0.05)
    assert slope == pytest.approx(-sum(own.dual_value.sum() for own in lower), 1e-4)
    assert slope < 0


@pytest.mark.exhaustive
def test_like_terms_take_a_start_and_have_derivatives():
    solution = rp.solve(like_terms(10), rtol=1e-10)
    assert rp.solve(like_terms(10), x0=solution.x, u0=solution.u).stats.steps == 0
    slope = jax.grad(lambda weight: rp.solve(like_terms(10, weight)).objective)(1.0)
    assert slope == pytest.approx(np.linalg.norm(BLOCKS[:10] @ solution.x, axis=1).sum() / 4, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("as_matrix", "g"), [(np.asarray, fn.L2Ball(100.0)), (scipy.sparse.csr_array, fn.NonNegative())]
)
def test_the_gram_matrix_of_tall_data_costs_no_accuracy(as_matrix, g):
    # Long sums of a few values round one way. The repeated column makes A'A singular.
    tall = np.random.default_rng(1).choice([0.1, 0.3], (50_000, 4))[:, [0, 1, 2, 3, 0]]
    b = tall @ [1.0, 2, 3, 4, 5]
    problem = rp.Problem(fn.LeastSquares(as_matrix(tall), b), g)
    if not g.is_separable:
        assert jax.eval_shape(rp.Auto().bind, problem).inner.first.metric.model is not None
    x = np.array(rp.solve(problem, rtol=1e-14, max_steps=10_000).x)
    assert np.linalg.norm(tall.T @ (tall @ x - b)) <= 2e-14 * np.linalg.norm(tall.T @ b)


@pytest.mark.slow
def test_a_solution_at_zero_is_reached_at_a_fine_tolerance():
    K = A[:20] + 0.01 * np.random.default_rng(0).normal(size=(20, 12))
    problem = rp.Problem(fn.LeastSquares(A, B), h=fn.L1Norm(30.0), K=K)
    solution = rp.solve(problem, rtol=1e-13, max_steps=2000)
    np.testing.assert_allclose(solution.x, 0, atol=1e-14)
    np.testing.assert_allclose(K.T @ solution.u, A.T @ B, atol=1e-11)
