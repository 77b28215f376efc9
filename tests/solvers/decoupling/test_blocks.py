"""SDM on blocks of several rows that are no tight frames, and differ in size."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import brentq, lsq_linear

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.gradients import SAGA
from randprox_jax.randomizers import Importance
from tests.solvers.coordinate.test_recurrence import large_operations_in_loops
from tests.solvers.decoupling import reference
from tests.solvers.decoupling.test_recurrence import CENTER, GAMMA, KEY, STEPS, A, B, advanced

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
# Row 2 is left to be a block by itself. The rows of the first block are dependent.
LISTED, P = [[4, 0, 3], [5, 1]], np.array([0.5, 0.3, 0.2])
BLOCKS = [*LISTED, [2]]
INDEPENDENT = np.random.default_rng(1).normal(size=(6, 4)) * [[1], [20], [1], [0.1], [1], [1]]
K = np.vstack([INDEPENDENT[:4], INDEPENDENT[0] - INDEPENDENT[3], INDEPENDENT[5]])
F, SPARSE = fn.LeastSquares(A, B), scipy.sparse.csr_array(K)


def absolute(K, weight):
    """The prox of weight |Kx|_1, whose dual is least squares over a box."""

    def prox(v, t):
        return v - t * K.T @ lsq_linear(t * K.T, v, (-weight, weight), "bvls", tol=1e-15).x

    return prox


def length(K, weight):
    """The prox of weight |Kx|, from the multiplier of its dual's ball."""

    def prox(v, t):
        def dual(shift):
            return np.linalg.lstsq(t * K @ K.T + shift * np.eye(len(K)), K @ v, rcond=1e-13)[0]

        if np.linalg.norm(dual(0)) <= weight:
            return v - t * K.T @ dual(0)
        shift = brentq(lambda s: np.linalg.norm(dual(s)) - weight, 0, 1e4, xtol=1e-15)
        return v - t * K.T @ dual(shift)

    return prox


def assert_follows(solver, problem, proxes, estimate=None, prox_g=reference.unchanged, decay=0):
    state, draws, _ = advanced(solver, problem)
    estimate = estimate or reference.estimator(type(solver.gradient).__name__, A, B)
    gammas = 1 / (1 / GAMMA + decay * np.arange(STEPS) / 2)
    x, s, _ = reference.sdm(estimate, prox_g, proxes, P, gammas, draws, 0 * CENTER)
    np.testing.assert_allclose(state.x, x, atol=1e-10)
    np.testing.assert_allclose(state.v, s.sum(0), atol=1e-8)
    return state, s


@pytest.mark.parametrize("multipliers", [True, pytest.param(False, marks=slow)])
def test_equations_are_projected_on_block_by_block(multipliers):
    b = K @ np.ones(4)
    problem = rp.Problem(fn.SquaredNorm(2.0, CENTER), h=fn.Point(b), K=SPARSE)
    solver = rp.SDM(Importance(P), gamma=GAMMA, blocks=LISTED, multipliers=multipliers)
    proxes = [reference.onto(K[rows], b[rows]) for rows in BLOCKS]
    state, s = assert_follows(solver, problem, proxes, lambda x, _: 2 * (x - CENTER))
    if multipliers:
        np.testing.assert_allclose([state.u[rows] @ K[rows] for rows in BLOCKS], s, atol=1e-8)
    else:
        assert state.u is None


def test_a_norm_of_entries_takes_the_prox_of_the_whole_block():
    problem = rp.Problem(F, fn.L1Norm(0.2), fn.L1Norm(2.0), K)
    solver = rp.SDM(Importance(P), SAGA(2), GAMMA, blocks=LISTED, decreasing=True)
    proxes, mu = [absolute(K[rows], 2.0) for rows in BLOCKS], np.linalg.svdvals(A)[-1] ** 2
    assert_follows(solver, problem, proxes, prox_g=reference.shrink(0.2), decay=mu)


@slow
def test_so_does_a_norm_of_groups():
    problem = rp.Problem(F, h=fn.GroupNorm(LISTED, 2.0), K=SPARSE)
    proxes = [*(length(K[rows], 2.0) for rows in LISTED), reference.unchanged]
    assert_follows(rp.SDM(Importance(P), gamma=GAMMA, blocks=LISTED), problem, proxes)


def terms(t=1.0):
    h = (fn.L1Norm(2.0), fn.L2Norm(1.0), fn.L1Norm(0.5))
    return rp.Problem(F, h=h, K=tuple(INDEPENDENT[rows] + (t - 1) for rows in BLOCKS))


def test_so_do_the_terms_of_a_tuple():
    first, second, third = (INDEPENDENT[rows] for rows in BLOCKS)
    proxes = [absolute(first, 2.0), length(second, 1.0), absolute(third, 0.5)]
    state, s = assert_follows(rp.SDM(Importance(P), gamma=GAMMA), terms(), proxes)
    np.testing.assert_allclose(state.u[0] @ first, s[0], atol=1e-8)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        pytest.param(rp.Problem(F, h=fn.Point(K @ CENTER), K=K), {}, "Theorem 5", marks=slow),
        pytest.param(rp.Problem(F, h=fn.L1Norm(0.3), K=K), {}, "Theorem 1", marks=exhaustive),
        pytest.param(rp.Problem(F, h=fn.Huber(0.3), K=K), {}, "Theorem 6", marks=exhaustive),
        pytest.param(
            rp.Problem(F, h=fn.L1Norm(0.3), K=K[:4]),
            {"blocks": [[0, 2], [1]]},
            "Theorem 4",
            marks=exhaustive,
        ),
        pytest.param(terms(), {"blocks": None}, "Theorem 1", marks=exhaustive),
    ],
)
def test_it_passes_check(problem, options, words):
    solver = rp.SDM(Importance(P), **{"blocks": LISTED, **options})
    report = rp.verify.check(problem, solver, key=KEY, seeds=32, steps=60)
    assert words in report.statement
    assert report.verdict == "holds", report


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("dtype", "scale", "rtol"),
    [
        pytest.param(np.float64, 1, 1e-6, marks=slow),
        pytest.param(np.float32, 10, 1e-4, marks=exhaustive),
    ],
)
def test_norms_of_unlike_blocks_of_raw_rows_reach_cvxpy(dtype, scale, rtol):
    random, d = np.random.default_rng(0), 12 * scale
    groups = np.split(np.arange(20 * scale), scale * np.array([1, 4, 9, 11]))
    K = random.normal(size=(20 * scale, d)) * random.lognormal(size=(20 * scale, 1)) / scale
    center = 10 * random.normal(size=d)
    f = fn.SquaredNorm(center=center.astype(dtype))
    problem = rp.Problem(f, h=fn.GroupNorm(groups, 1.5), K=K.astype(dtype))
    solution = rp.solve(problem, rp.SDM(blocks=groups), key=KEY)
    x = cp.Variable(d)
    objective = cp.sum_squares(x - center) / 2 + 1.5 * sum(cp.norm(K[own] @ x) for own in groups)
    assert solution.x.dtype == dtype
    assert solution.objective == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(), rel=rtol)


@exhaustive
def test_overlapping_groups_of_unlike_sizes_need_no_padding():
    groups = [[0], [0, 1, 2], [2, 3]]
    selection, x = op.SelectGroups(groups, 4, flat=True), cp.Variable(4)
    problem = rp.Problem(F, h=fn.GroupNorm(selection.partition, 0.3), K=selection)
    solution = rp.solve(problem, rp.SDM(blocks=[[0], [1, 2, 3], [4, 5]]), key=KEY)
    objective = cp.sum_squares(A @ x - B) / 2 + 0.3 * sum(cp.norm(x[own]) for own in groups)
    assert solution.objective == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(), rel=1e-6)


@pytest.mark.parametrize(
    ("build", "blocks"),
    [
        pytest.param(lambda t: rp.Problem(F, h=fn.L1Norm(t), K=K + (t - 1)), LISTED, marks=slow),
        pytest.param(
            lambda t: rp.Problem(F, h=fn.Point(t * B), K=INDEPENDENT + (t - 1)),
            LISTED,
            marks=exhaustive,
        ),
        pytest.param(terms, None, marks=exhaustive),
    ],
)
def test_gradient_through_steps_matches_differences(build, blocks):
    def loss(t):
        stepper = rp.SDM(gamma=GAMMA, blocks=blocks).bind(build(t))
        return jnp.sum(stepper.advance(stepper.init(CENTER), KEY, 12).x ** 2)

    value = jax.jit(loss)
    slope = (value(1 + 1e-6) - value(1 - 1e-6)) / 2e-6
    assert float(jax.jit(jax.grad(loss))(1.0)) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.parametrize("h", [fn.Point(1.0), pytest.param(fn.L1Norm(), marks=slow)])
def test_a_sparse_step_touches_neither_x_nor_u_as_a_whole(h):
    n = 10_000
    blocks = np.split(np.arange(n), [2, 5, *range(25, n, 5)])
    problem = rp.Problem(fn.SquaredNorm(), h=h, K=scipy.sparse.eye_array(n))
    stepper = jax.eval_shape(lambda problem: rp.SDM(blocks=blocks).bind(problem), problem)
    carry = jax.eval_shape(lambda stepper: stepper.enter(stepper.init()), stepper)

    def loop(stepper, carry, draws):
        return jax.lax.scan(lambda own, j: (stepper.update(own, ((), j)), None), carry, draws)[0]

    lowered = jax.jit(loop).lower(stepper, carry, np.zeros((9, 1), np.int32))
    assert not large_operations_in_loops(lowered.compile().as_text(), 1500)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (rp.Problem(F), "needs a real problem with h"),
        (rp.Problem(F, h=fn.L1Norm(), K=op.FromFunction(jnp.cumsum, 4)), "lists its entries"),
        (rp.Problem(F, h=fn.Simplex(), K=K), "sum over entries or over the groups.*Simplex"),
        (rp.Problem(F, h=fn.L1Norm(), K=K[:5]), "reach index 5, but Kx has 5"),
        (rp.Problem(F, h=fn.GroupNorm([[0, 1]]), K=K), "meets blocks 0 and 1"),
    ],
)
def test_blocks_that_do_not_fit_are_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        rp.SDM(blocks=LISTED).bind(problem)
