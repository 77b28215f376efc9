"""The method that `Auto` takes for denoising."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import randprox_jax as rp
from randprox_jax import functions as fn, models, operators as op
from tests.models.twins import times
from tests.solvers.contract import assert_advance_is_apply

_random = np.random.default_rng(0)
IMAGE = np.add.outer(np.arange(40) > 15, np.arange(40) / 40) + 0.1 * _random.normal(size=(40, 40))
SIGNAL = np.repeat(_random.normal(size=8), 25) + 0.3 * _random.normal(size=200)
D = np.diff(np.eye(len(SIGNAL)), axis=0)


def relative_gap(x, u, weight):
    """The duality gap of TV denoising, in NumPy."""
    x, u = np.array(x), np.array(u)
    assert np.hypot(*u).max() <= weight * (1 + 1e-9)
    slopes = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    primal = np.sum((x - IMAGE) ** 2) / 2 + weight * np.hypot(*slopes).sum()
    divergence = np.diff(u[0], axis=0, prepend=0) + np.diff(u[1], axis=1, prepend=0)
    return 1 - np.sum(IMAGE**2 - (IMAGE + divergence) ** 2) / 2 / primal


def smoothed(signal, weight):
    """1-D total variation by its dual, a bounded least squares problem."""
    u = scipy.optimize.lsq_linear(D.T, signal, (-weight, weight), "bvls", tol=1e-14).x
    return signal - D.T @ u


@pytest.mark.slow
def test_an_image_takes_few_steps_at_any_scale():
    for factor in (1e-6, 1.0, 1e6):
        problem = times(factor, models.tv_denoising(IMAGE, 0.1))
        solution = rp.solve(problem, max_steps=200, throw=False)
        assert solution.method == "accelerated primal-dual"
        assert relative_gap(solution.x, np.array(solution.u) / factor, 0.1) < 1e-4


@pytest.mark.slow
def test_convergence_is_linear_where_it_can_be_and_a_state_adapts_again():
    state = None
    # The plain accelerated schedule takes over 10,000 steps on the first.
    for weight, most_steps in [(5.0, 1500), (0.05, 500)]:
        problem = models.trend_filtering(SIGNAL, weight, 1)
        solution = rp.solve(problem, state=state, rtol=1e-9, max_steps=most_steps)
        np.testing.assert_allclose(solution.x, smoothed(SIGNAL, weight), atol=1e-6)
        state = solution.state
    assert rp.solve(problem, state=state, rtol=1e-9, max_steps=0).success


def is_denoising(problem):
    return "accelerated" in jax.eval_shape(rp.Auto().bind, problem).method_name


def test_it_is_not_taken_where_the_squared_norm_may_be_a_trace():
    f, h, K = fn.SquaredNorm(center=SIGNAL), fn.L1Norm(abs(SIGNAL[1:])), op.Difference(200)
    assert is_denoising(rp.Problem(f, fn.Box(0, 1), h, K))
    assert is_denoising(rp.Problem(g=2 * f, h=fn.Huber(0.1), K=K))
    for problem in [
        rp.Problem(f, fn.Translated(fn.L1Norm(), SIGNAL), h, K),
        rp.Problem(f, h=fn.Translated(fn.L1Norm(), SIGNAL[1:]), K=K),
        rp.Problem(fn.SquaredNorm(abs(SIGNAL), SIGNAL), h=h, K=K),
        rp.Problem(f, h=h, K=D),
        rp.Problem(f, h=(h, h), K=(K, K)),
        rp.Problem(g=fn.Box(0, 1), h=h, K=K),
    ]:
        assert not is_denoising(problem)


@pytest.mark.slow
def test_advance_is_apply():
    assert_advance_is_apply(rp.Auto().bind(models.tv_denoising(IMAGE, 0.02)), steps=60)


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_schedule():
    def solve(misfit, weight):
        f, K = fn.SquaredNorm(misfit, SIGNAL), op.Difference(200)
        return rp.solve(rp.Problem(f, fn.Box(-0.5, 1), fn.L1Norm(weight), K), throw=False)

    batch = jax.vmap(solve)(np.array([1, 1e-6, 0]), np.array([0.05, 5e-6, 1]))
    assert batch.success.all()
    for x, weight in zip(batch.x, (0.05, 5), strict=False):
        np.testing.assert_allclose(x, smoothed(SIGNAL, weight).clip(-0.5, 1), atol=1e-5)
    assert np.ptp(batch.x[2]) < 1e-6


@pytest.mark.exhaustive
@pytest.mark.parametrize("adjoint", [rp.ImplicitAdjoint(), rp.UnrolledAdjoint()])
def test_derivative_in_the_weight(adjoint):
    def loss(weight):
        problem = models.trend_filtering(SIGNAL, weight, 1)
        return jnp.sum(rp.solve(problem, rtol=1e-10, max_steps=600, adjoint=adjoint).x ** 2)

    above, below = (np.sum(smoothed(SIGNAL, 0.3 + shift) ** 2) for shift in (1e-6, -1e-6))
    assert jax.grad(loss)(0.3) == pytest.approx((above - below) / 2e-6, rel=1e-5)
