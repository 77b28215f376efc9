"""CoordinatePrimalDual on blocks of x, and with general sets of dual copies."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

from . import cases
from .cases import DENSE, HOLES, LABELS, RAGGED, X0, N
from .reference import compiled, flat, meetings, visit
from .test_recurrence import large_operations_in_loops

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
KEY = jax.random.key(0)
# They cut across the groups of the cases. Coordinate 2 is left to be a block by itself.
LISTED = [[4, 0, 3], [5, 1]]
BLOCKS, SINGLES = [*LISTED, [2]], [[i] for i in range(N)]


def run(solver, problem, count):
    """gamma, tau, the draws, and the x and u after each."""
    draws = np.random.default_rng(1).integers(count, size=40)

    @compiled
    def trajectory(problem):
        stepper = solver.bind(problem)
        states = visit(stepper, stepper.init(ravel_pytree(problem.start()[0])[1](X0)), draws)
        return stepper.gamma, stepper.tau, jax.tree.leaves((states.x, states.u))

    gamma, tau, leaves = trajectory(problem)
    return flat(gamma), flat(tau), draws, np.hstack([np.reshape(a, (40, -1)) for a in leaves])


def dual_sets(K, blocks, kind):
    """sets[i, j, l]: whether a draw of i moves the copy of row j in block l."""
    stored = meetings(K, blocks)
    own = stored[None] & np.eye(len(blocks), dtype=bool)[:, None]
    if kind == "whole rows":
        return stored[None] & stored.T[:, :, None]
    return own | (
        stored[None] & (np.random.default_rng(2).random(own.shape) < 0.5 * (kind != "own"))
    )


def as_updates(sets):
    return {i: np.argwhere(own) for i, own in enumerate(sets)}


def solver_for(kind, sets, listed=LISTED, **options):
    updates = as_updates(sets) if kind == "random" else None
    algorithm = 1 if kind == "whole rows" else 2
    return rp.CoordinatePrimalDual(algorithm, blocks=listed, updates=updates, **options)


@pytest.mark.parametrize(
    ("case", "kind", "listed"),
    [
        pytest.param(cases.many_terms, "random", LISTED, marks=slow),
        (cases.groups, "own", LISTED),
        (cases.groups, "random", None),
        pytest.param(cases.hyperplane, "own", LISTED, marks=slow),
        pytest.param(cases.long_columns, "whole rows", LISTED, marks=slow),
        pytest.param(cases.many_terms, "whole rows", LISTED, marks=exhaustive),
        pytest.param(cases.hyperplane, "random", LISTED, marks=exhaustive),
        pytest.param(cases.nothing_local, "random", LISTED, marks=exhaustive),
        pytest.param(cases.pytree, "own", LISTED, marks=exhaustive),
    ],
)
def test_it_matches_numpy(case, kind, listed):
    (problem, plain), blocks = case(), BLOCKS if listed else SINGLES
    sets = dual_sets(plain.K, blocks, kind)
    gamma, tau, draws, iterates = run(solver_for(kind, sets, listed), problem, len(blocks))
    expected = plain.on_blocks(blocks, sets, gamma, tau, X0, 0 * tau, draws)
    np.testing.assert_allclose(iterates, [np.concatenate(pair) for pair in expected], atol=1e-12)


@slow
def test_algorithm_3_asks_only_that_a_row_meets_one_block():
    K = np.array([[1.0, 0, 0, -2, 1, 0], [0, 3, 0, 0, 0, 1]])
    problem = rp.Problem(fn.LeastSquares(DENSE, LABELS), h=fn.L2Norm(0.3), K=K)
    plain = cases._least_squares(lambda v, _: v, lambda v, _: cases.project(v, 0.3), K)
    # Row 0 also moves with block 1, which has two entries there, and with block 2.
    solver = rp.CoordinatePrimalDual(
        3, blocks=LISTED, updates=np.array([[0.0, 1, 1, 0, 0, 1], [0] * N])
    )
    sets = dual_sets(K, BLOCKS, "own")
    sets[:, 0, 0] = True
    gamma, tau, draws, iterates = run(solver, problem, 3)
    expected = plain.on_blocks(BLOCKS, sets, gamma, tau, X0, 0 * tau, draws)
    np.testing.assert_allclose(iterates, [np.concatenate(pair) for pair in expected], atol=1e-12)


@pytest.mark.parametrize("kind", ["own", pytest.param("random", marks=slow)])
def test_steps_follow_the_spectral_norms_of_blocks_of_any_size(kind):
    random = np.random.default_rng(0)
    blocks = np.split(random.permutation(160), [1, 4, 8, 70])
    A = random.normal(size=(40, 160)) * random.lognormal(size=160)
    K, P = scipy.sparse.random_array((30, 160), density=0.05, rng=random), A[:9].T @ A[:9]
    f = fn.LeastSquares(A, 0) + fn.Quadratic(P, 0) + fn.SquaredNorm(3.0)
    problem, K = rp.Problem(f, h=fn.L1Norm(), K=K), K.toarray()
    sets = dual_sets(K, blocks, kind)
    stepper = solver_for(kind, sets, blocks).bind(problem)
    hessian, m = A.T @ A + P + 3 * np.eye(160), meetings(K, blocks).sum(1)
    weights = (2 - 1 / np.maximum(sets.sum(0), 1)) * (m * np.asarray(stepper.tau))[:, None]
    for block, own in zip(blocks, weights.T, strict=True):
        beta = np.linalg.norm(hessian[np.ix_(block, block)], 2)
        load = np.linalg.norm(K[:, block].T * own @ K[:, block], 2)
        # The norms of the block of 90 are estimates, with a margin.
        share = 0.95 * (0.96 if len(block) > 64 else 1)
        np.testing.assert_allclose(np.asarray(stepper.gamma)[block] * (beta + load), share, 1e-6)


def test_a_step_for_each_block_is_checked_against_the_whole_block():
    # Along single coordinates the smoothness is 1, and along the first block 2.
    problem = rp.Problem(fn.LeastSquares(np.ones((1, 3)), 1))
    stepper = rp.CoordinatePrimalDual(gamma=[0.49, 0.99], blocks=[[0, 2]]).bind(problem)
    np.testing.assert_array_equal(stepper.gamma, [0.49, 0.99, 0.49])
    assert stepper.work(jnp.int32(0)).gradient_evaluations == 2
    with pytest.raises(ValueError, match=r"= 0.5 at every block i, got 0.51"):
        rp.CoordinatePrimalDual(gamma=[0.51, 0.99], blocks=[[0, 2]]).bind(problem)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dtype", "scale", "rtol"),
    [(np.float64, 1, 1e-7), pytest.param(np.float32, 10, 1e-6, marks=exhaustive)],
)
def test_a_fused_group_lasso_on_raw_columns_reaches_cvxpy(dtype, scale, rtol):
    random, n = np.random.default_rng(0), 20 * scale
    groups = np.split(np.arange(n), scale * np.array([1, 4, 9, 11]))
    A = random.normal(size=(2 * n, n)) * random.lognormal(size=n)
    b, weight = A[:, :4].sum(1) + random.normal(size=2 * n), 8.0 * scale
    f = fn.LeastSquares(A.astype(dtype), b.astype(dtype))
    problem = rp.Problem(f, fn.GroupNorm(groups, weight), fn.L1Norm(0.5), op.Difference(n))
    solver = rp.CoordinatePrimalDual(blocks=groups, updates={0: [(4 * scale - 1, 2)]})
    # With L = 1e6, float32 cannot resolve the gradient to the tolerance, but finds the optimum.
    solution = rp.solve(problem, solver, key=KEY, max_steps=20_000, throw=dtype is np.float64)
    x = cp.Variable(n)
    penalty = weight * sum(cp.norm(x[group]) for group in groups) + 0.5 * cp.norm1(cp.diff(x))
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty)).solve(cp.CLARABEL)
    assert solution.x.dtype == dtype
    assert solution.objective == pytest.approx(optimum, rel=rtol)


@pytest.mark.parametrize(
    ("kind", "h", "words"),
    [
        pytest.param("random", fn.L2Norm(0.3), "Lemma 3", marks=slow),
        pytest.param("own", fn.L2Norm(0.3), "Lemma 3", marks=exhaustive),
        pytest.param("random", fn.SquaredNorm(0.1), "Theorem 4", marks=exhaustive),
        pytest.param("whole rows", fn.SquaredNorm(0.1), "Theorem 4", marks=exhaustive),
    ],
)
def test_it_passes_check(kind, h, words):
    f = fn.LeastSquares(DENSE, LABELS) + fn.SquaredNorm(2.0)
    problem = rp.Problem(f, fn.GroupNorm(cases.GROUPS, 0.2), h, HOLES)
    solver = solver_for(kind, dual_sets(HOLES, BLOCKS, kind))
    report = rp.verify.check(problem, solver, key=KEY, seeds=64, steps=100)
    assert words in report.statement
    assert report.verdict == "holds", report


def ragged(t, kind="random"):
    f = fn.LeastSquares(t * op.as_operator(scipy.sparse.csr_array(RAGGED)), t * cases.B)
    problem = rp.Problem(f, fn.GroupNorm(cases.GROUPS, 0.1), fn.L2Norm(t / 4), t * HOLES)
    return solver_for(kind, dual_sets(HOLES, BLOCKS, kind)).bind(problem)


@pytest.mark.parametrize(
    "kind", [pytest.param("random", marks=slow), pytest.param("whole rows", marks=exhaustive)]
)
def test_gradient_through_steps_matches_differences(kind):
    def loss(t):
        stepper = ragged(t, kind)
        state = stepper.advance(stepper.init(X0), KEY, 20)
        return jnp.sum(state.x**2) + jnp.sum(state.u)

    value = compiled(loss)
    slope = (value(1 + 1e-6) - value(1 - 1e-6)) / 2e-6
    assert float(compiled(jax.grad(loss))(1.0)) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.parametrize(
    "kind", [pytest.param("random", marks=slow), pytest.param("own", marks=exhaustive)]
)
def test_a_batch_of_unlike_blocks_steps_as_its_members_do(kind):
    stepper, draws = ragged(1.0, kind), np.random.default_rng(0).integers(3, size=(4, 20))

    def end(draws):
        states = visit(stepper, stepper.init(X0), draws)
        return states.x, states.u, states.caches

    together, in_turn = compiled(lambda: (jax.vmap(end)(draws), jax.lax.map(end, draws)))()
    chex.assert_trees_all_close(together, in_turn, atol=1e-12)


@pytest.mark.parametrize("updates", [None, pytest.param({0: [(5, 2)]}, marks=slow)])
def test_a_step_touches_no_whole_vector(updates):
    n = 10_000
    blocks = np.split(np.arange(n), [2, 5, 5005, *range(5010, n, 5)])
    f = fn.LeastSquares(scipy.sparse.eye_array(n), 1)
    problem = rp.Problem(f, fn.GroupNorm(blocks), fn.L2Norm(), op.Difference(n))
    solver = rp.CoordinatePrimalDual(blocks=blocks, updates=updates)
    stepper = jax.eval_shape(lambda problem: solver.bind(problem), problem)
    state = jax.eval_shape(lambda stepper: stepper.init(), stepper)

    def loop(stepper, state, draws):
        return jax.lax.scan(lambda state, i: (stepper.apply(state, i), None), state, draws)[0]

    lowered = compiled(loop).lower(stepper, state, np.zeros(9, np.int32))
    assert not large_operations_in_loops(lowered.compile().as_text(), 1000)
