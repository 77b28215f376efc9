"""SDM against a transcription, and the methods that it contains."""

import jax
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax.gradients import SAGA, SGD, Exact, LooplessSVRG
from randprox_jax.randomizers import Importance
from randprox_jax.solvers._decoupling import SDCA, SDM, SPDHG, Dykstra, Kaczmarz
from tests.solvers.decoupling import reference

STEPS, GAMMA, KEY = 40, 0.01, jax.random.key(0)
_random = np.random.default_rng(0)
A, B, CENTER = _random.normal(size=(6, 4)), _random.normal(size=6), _random.normal(size=4)
# A zero row, a zero column, and rows of very different sizes.
ROWS = _random.normal(size=(3, 4)) * [[1], [0], [30]] * [1, 1, 0, 1]
SPARSE, LEVELS, P = scipy.sparse.csr_array(ROWS), ROWS @ np.ones(4), np.array([0.2, 0.1, 0.7])
ABSOLUTE = [reference.along(a, 0.3) for a in ROWS]
PLANES = [reference.onto(a, level) for a, level in zip(ROWS, LEVELS, strict=True)]
REDUNDANT = np.stack([A[0], 1e-3 * A[1], A[0] + A[1]])


def advanced(solver, problem, x0=None):
    """The state after the tuned loop, the draws that it took, and gamma."""

    @jax.jit
    def run():
        stepper = solver.bind(problem)
        draws = jax.vmap(lambda t: stepper.draw(jax.random.fold_in(KEY, t)))(np.arange(STEPS))
        return stepper.advance(stepper.init(x0), KEY, STEPS), draws, stepper.gamma

    state, (estimates, blocks), gamma = jax.device_get(run())
    draws = [(jax.tree.map(lambda a, t=t: a[t], estimates), blocks[t, 0]) for t in range(STEPS)]
    return state, draws, gamma


@pytest.mark.parametrize(
    ("gradient", "decreasing"),
    [(Exact(), False), (SGD(2), True), (SAGA(2), True), (LooplessSVRG(2), False)],
)
def test_it_matches_the_transcription_with_every_estimator(gradient, decreasing):
    problem = rp.Problem(fn.LeastSquares(A, B), fn.L1Norm(0.2), fn.L1Norm(0.3), ROWS)
    state, draws, _ = advanced(SDM(Importance(P), gradient, GAMMA, decreasing=decreasing), problem)
    mu = np.linalg.svdvals(A)[-1] ** 2
    gammas = 2 / (mu * (2 / (mu * GAMMA) + decreasing * np.arange(STEPS)))
    estimate = reference.estimator(type(gradient).__name__, A, B)
    x, s, _ = reference.sdm(estimate, reference.shrink(0.2), ABSOLUTE, P, gammas, draws, 0 * CENTER)
    np.testing.assert_allclose(state.x, x, atol=1e-12)
    np.testing.assert_allclose(state.u[:, None] * ROWS, s, atol=1e-11)


@pytest.mark.parametrize("multipliers", [True, False])
def test_affine_blocks_are_projected_on_with_or_without_a_table(multipliers):
    b = REDUNDANT @ CENTER
    h, K = (fn.Point(b), fn.Hyperplane(A[2], 1.0)), (REDUNDANT, None)
    problem = rp.Problem(fn.LeastSquares(A, B), fn.L1Norm(0.2), h, K)
    state, draws, _ = advanced(SDM(gamma=GAMMA, multipliers=multipliers), problem)
    proxes = [reference.onto(REDUNDANT, b), reference.onto(A[2], 1.0)]
    estimate, gammas = reference.estimator("Exact", A, B), [GAMMA] * STEPS
    x, s, _ = reference.sdm(
        estimate, reference.shrink(0.2), proxes, [0.5] * 2, gammas, draws, 0 * CENTER
    )
    np.testing.assert_allclose(state.x, x, atol=1e-10)
    np.testing.assert_allclose(state.v, s.sum(0), atol=1e-8)
    if multipliers:
        np.testing.assert_allclose([state.u[0] @ REDUNDANT, state.u[1]], s, atol=1e-8)
    else:
        assert state.u is None


def test_sparse_rows_without_a_table_and_with_decreasing_steps():
    problem = rp.Problem(f=fn.SquaredNorm(2.0, CENTER), h=fn.Point(LEVELS), K=SPARSE)
    solver = SDM(Importance(P), gamma=0.25, decreasing=True, multipliers=False)
    state, draws, _ = advanced(solver, problem)
    gammas = 1 / (4 + np.arange(STEPS))
    x, s, _ = reference.sdm(
        lambda x, _: 2 * (x - CENTER), reference.unchanged, PLANES, P, gammas, draws, 0 * CENTER
    )
    np.testing.assert_allclose([state.x, state.v], [x, s.sum(0)], atol=1e-12)


def test_sdca_is_sdm_started_at_the_center():
    problem = rp.Problem(g=fn.SquaredNorm(2.0, CENTER), h=fn.L1Norm(0.3), K=SPARSE)
    state, draws, gamma = advanced(SDCA(), problem)
    dual_ascent = reference.sdca(2.0, CENTER, ABSOLUTE, [j for _, j in draws])
    gradient, gammas = (lambda x, _: 2 * (x - CENTER)), [1 / 6] * STEPS
    x, _, _ = reference.sdm(
        gradient, reference.unchanged, ABSOLUTE, [1 / 3] * 3, gammas, draws, CENTER
    )
    np.testing.assert_allclose([state.x, x], [dual_ascent] * 2, atol=1e-12)
    assert gamma == pytest.approx(1 / 6)


@pytest.mark.parametrize(("f", "x0"), [(fn.SquaredNorm(3.0, CENTER), None), (None, CENTER)])
def test_kaczmarz_only_projects(f, x0):
    state, draws, _ = advanced(Kaczmarz(), rp.Problem(f=f, h=fn.Point(B), K=A), x0)
    x = CENTER
    for _, j in draws:
        x = x - (A[j] @ x - B[j]) / (A[j] @ A[j]) * A[j]
    np.testing.assert_allclose(state.x, x, atol=1e-12)


def test_dykstra_keeps_a_correction_for_each_set():
    problem = rp.Problem(f=fn.SquaredNorm(center=CENTER), h=(fn.L2Ball(0.5), fn.Box(0.1, 1)))
    state, draws, _ = advanced(Dykstra(), problem)
    projections = [lambda v: v * min(1, 0.5 / np.linalg.norm(v)), lambda v: np.clip(v, 0.1, 1)]
    x, corrections = CENTER, np.zeros((2, 4))
    for _, j in draws:
        shifted = x + corrections[j]
        x = projections[j](shifted)
        corrections[j] = shifted - x
    np.testing.assert_allclose(state.x, x, atol=1e-12)


@pytest.mark.parametrize("method", [SPDHG, SDM])
def test_spdhg_is_sdm_without_f(method):
    problem = rp.Problem(g=fn.L1Norm(0.02), h=fn.L1Norm(0.3), K=A[:3])
    state, draws, _ = advanced(method(Importance(P), gamma=0.05), problem, CENTER)
    taus, blocks = P / (0.05 * np.sum(A[:3] ** 2, axis=1)), [j for _, j in draws] + [0]
    clips, shrink = [lambda v, _: np.clip(v, -0.3, 0.3)] * 3, reference.shrink(0.02)
    points = reference.spdhg(shrink, clips, A[:3, None], P, 0.05, taus, blocks, CENTER)
    np.testing.assert_allclose(shrink(state.x - 0.05 * state.v, 0.05), points[-1], atol=1e-12)


def test_spdhg_takes_blocks_that_are_no_tight_frames():
    blocks, centers = (A[:2], A[2:]), (B[:2], B[2:])
    problem = rp.Problem(h=tuple(fn.SquaredNorm(center=c) for c in centers), K=blocks)
    state, draws, gamma = advanced(SPDHG(), problem)
    taus = [0.5 / (gamma * np.linalg.norm(K, 2) ** 2) for K in blocks]
    proxes = [lambda v, t, c=c: (v - t * c) / (1 + t) for c in centers]
    order = [j for _, j in draws] + [0]
    points = reference.spdhg(
        reference.unchanged, proxes, blocks, [0.5] * 2, gamma, taus, order, 0 * CENTER
    )
    np.testing.assert_allclose(state.x - gamma * state.v, points[-1], atol=1e-12)


@pytest.mark.parametrize(
    ("K", "bounds"),
    [
        (3 * op.Difference(4), [18] * 3),
        (op.Difference(3) @ op.Difference(4), [6] * 2),
        (op.FromFunction(lambda x: x[:2] * np.array([2, 5]) + x[2], np.zeros(4)), [5, 26]),
    ],
)
def test_each_row_steps_by_its_own_length(K, bounds):
    stepper = SDM(gamma=1.0).bind(rp.Problem(f=fn.SquaredNorm(), h=fn.L1Norm(), K=K))
    np.testing.assert_allclose(1 / (len(bounds) * stepper.tau), bounds)
