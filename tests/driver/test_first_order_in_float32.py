"""Balanced steps in float32, where the default tolerance is a hundred ulps from rounding."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._optimality import Tolerance
from randprox_jax._optimality._check import Residual

SHAPE = (32, 32)
DIAGONAL = rp.Auto(factorize=False)


def scan():
    return op.Radon(SHAPE, 24), np.pad(np.ones((16, 16)), 8), 1.0


def blur():
    image = np.add.outer(np.arange(32) > 12, np.arange(32) / 32) + 1
    return op.Convolution(np.ones((3, 3)) / 9, SHAPE), image, 0.1


def restoration(measurement, weight):
    A, image, noise = measurement()
    data = np.random.default_rng(0).normal(A(image), noise)
    loss = fn.LeastSquares(A, data)
    return rp.Problem(loss, fn.NonNegative(), fn.L21Norm(weight), op.Gradient(SHAPE)), A, data


def optimum(A, data, weight):
    pixels = np.eye(np.prod(SHAPE)).reshape(-1, *SHAPE)
    matrix = np.asarray(jax.vmap(A)(pixels)).reshape(len(pixels), -1).T
    x = cp.Variable(SHAPE, nonneg=True)
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, SHAPE[1]))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((SHAPE[0], 1))])
    slopes = cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")])
    misfit = cp.sum_squares(matrix @ cp.vec(x, "C") - data.ravel()) / 2
    objective = misfit + weight * cp.sum(cp.norm(slopes, axis=0))
    return cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measurement", "weights"), [(scan, (0.5, 5.0, 100.0)), (blur, (0.05, 0.5, 2.0))]
)
def test_restoration_reaches_the_default_tolerance(measurement, weights):
    for weight in weights:
        with jax.enable_x64(False):
            solution = rp.solve(restoration(measurement, weight)[0], DIAGONAL)
        assert solution.x.dtype == np.float32
        expected = optimum(*restoration(measurement, weight)[1:], weight)
        np.testing.assert_allclose(solution.objective, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [DIAGONAL, rp.Balanced(rp.PDDY())], ids=["Auto", "Balanced"])
def test_a_loose_tolerance_takes_about_the_steps_of_float64(solver):
    def steps():
        return int(rp.solve(restoration(scan, 5.0)[0], solver, rtol=1e-3).stats.steps)

    with jax.enable_x64(False):
        single = steps()
    assert single <= 1.5 * steps()


def test_progress_counts_a_small_entry_that_still_fails():
    terms, tolerance = np.array([1.0, 0.0]), Tolerance.of(1e-3, 0, np.dtype(float))
    verdict = tolerance.judge(Residual(np.array([0.0, 1e-4]), terms, np.zeros(())), np.zeros(()))
    # The norm is a tenth of what is allowed, and the entry is held to a thousandth of that.
    assert not verdict.is_met
    np.testing.assert_allclose(verdict.excess, 100)
