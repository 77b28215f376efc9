"""Implicit derivatives where the linearized conditions are singular or badly conditioned."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from tests.derivatives import quick_jit

random = np.random.default_rng(0)
A, B = random.normal(size=(40, 12)), random.normal(size=40)
IMAGE = np.kron(random.random((3, 3)), np.ones((4, 4))) + 0.1 * random.normal(size=(12, 12))
SCALES = np.logspace(-3, 3, 12)
LEFT, _, RIGHT = np.linalg.svd(A, full_matrices=False)
ILL_CONDITIONED = LEFT * np.logspace(0, -4, 12) @ RIGHT


def project(center, levels):
    """On x0 + x1 = levels[0], stated again as 2 x0 + 2 x1 = levels[1]."""
    K = np.array([[1.0, 1], [2, 2]])
    problem = rp.Problem(f=fn.SquaredNorm(center=center), h=fn.Point(levels), K=K)
    return rp.solve(problem, rp.PDDY(), throw=False)


@pytest.mark.slow
def test_redundant_constraints_may_move_together_but_not_apart():
    def slope(direction):
        return jax.jvp(lambda b: project(jnp.zeros(2), b).x, (jnp.array([1.0, 2]),), (direction,))

    together, apart = quick_jit(jax.vmap(slope))(jnp.array([[1.0, 2], [1, 0]]))[1]
    assert_allclose(together, [0.5, 0.5], rtol=1e-6)
    assert np.isnan(apart).all()


@pytest.mark.slow
def test_a_multiplier_that_is_not_unique_moves_as_little_as_it_can():
    def pair(center):
        solution = project(center, jnp.array([1.0, 2]))
        return solution.x, solution.u

    x, u = quick_jit(jax.jacrev(pair))(jnp.array([3.0, 1]))
    assert_allclose(x, np.eye(2) - 0.5, atol=1e-7)
    # u0 + 2 u1 = (c0 + c1 - 1) / 2.
    assert_allclose(u, [[0.1, 0.1], [0.2, 0.2]], atol=1e-7)


CASES = {
    "flat regions of isotropic TV": (lambda w: rp.models.tv_denoising(IMAGE, w), np.array(0.1)),
    "flat regions that lie on a bound": (
        lambda b: rp.Problem(
            fn.SquaredNorm(center=b), fn.Box(0.3, 0.7), fn.L1Norm(0.1), op.Gradient(b.shape)
        ),
        IMAGE,
    ),
    "columns a million times apart": (
        lambda A: rp.Problem(f=fn.LeastSquares(A, B), h=fn.L1Norm(3 * SCALES)),
        A * SCALES,
    ),
    "a Hessian with condition number 1e8": (
        lambda b: rp.Problem(f=fn.LeastSquares(ILL_CONDITIONED, b), h=fn.Point(B[:3]), K=A[:3]),
        B,
    ),
    "a linear program with large costs": (
        lambda A: rp.Problem(f=fn.Linear(1e3 * A[0] ** 2), h=fn.Box(-1 - B**2, 1 + B**2), K=A),
        A,
    ),
    "probabilities down to 1e-10": (
        lambda c: rp.Problem(fn.Linear(c), fn.NegativeEntropy(), fn.Point(1.0), np.ones((1, 40))),
        5 * B,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_gradients_match_central_differences(name):
    build, numbers = CASES[name]
    random = np.random.default_rng(1)
    direction = numbers * random.normal(size=numbers.shape)
    cotangent = random.normal(size=build(numbers).like.shape)

    @quick_jit
    @jax.value_and_grad
    def loss(t, rtol):
        return jnp.sum(cotangent * rp.solve(build(numbers + t * direction), rtol=rtol).x)

    difference = (loss(1e-5, 1e-12)[0] - loss(-1e-5, 1e-12)[0]) / 2e-5
    assert_allclose(loss(0.0, 1e-7)[1], difference, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_more_rows_than_columns_all_at_their_kink_hold_x_at_zero():
    def total(K, b):
        return rp.solve(rp.Problem(f=fn.LeastSquares(A, b), h=fn.L1Norm(30.0), K=K)).x.sum()

    for leaf in jax.tree.leaves(quick_jit(jax.value_and_grad(total, (0, 1)))(A[:20], B)):
        assert_allclose(leaf, 0, atol=1e-8)


@pytest.mark.slow
def test_runs_that_a_box_clips_have_dependent_constraints_and_still_a_gradient():
    def loss(signal):
        terms = fn.SquaredNorm(center=signal), fn.Box(0, 1), fn.L1Norm(0.2)
        x = rp.solve(rp.Problem(*terms, rp.operators.Difference(64)), throw=False).x
        return jnp.sum(x), x

    draws = np.random.default_rng(0)
    signals = draws.uniform(-0.2, 1.2, (32, 8)).repeat(8, axis=1) + draws.normal(0, 0.2, (32, 64))
    gradients, x = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(signals)
    # A run inside the box is the mean of its signal plus a constant, and any other stands still.
    np.testing.assert_allclose(gradients, (x > 1e-6) & (x < 1 - 1e-6), atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_short_signals_are_settled_on_their_band_at_any_weight_and_level(dtype, error):
    def loss(signal, weight):
        solution = rp.solve(rp.models.trend_filtering(signal, weight, 1))
        return solution.x @ cotangent, solution.x

    draws = np.random.default_rng(0)
    cotangent, weights = draws.normal(size=96).astype(dtype), np.logspace(-2, 2, 12, dtype=dtype)
    signals = draws.normal(size=(12, 8)).repeat(12, axis=1) + draws.normal(0, 0.2, (12, 96))
    signals = (signals + np.resize([0, 0, 10], (12, 1))).astype(dtype)
    gradients, found = quick_jit(jax.vmap(jax.grad(loss, has_aux=True)))(signals, weights)
    for signal, weight, gradient, own in zip(signals, weights, gradients, found, strict=True):
        x = cp.Variable(96)
        objective = cp.sum_squares(x - signal.astype(float)) / 2 + weight * cp.tv(x)
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-14)
        assert_allclose(own, x.value, atol=10 * error)
        # Each run moves as the mean of its signal.
        runs = np.cumsum(np.r_[False, abs(np.diff(x.value)) > 1e-6])
        means = np.bincount(runs, cotangent) / np.bincount(runs)
        assert_allclose(gradient, means[runs], atol=error)
