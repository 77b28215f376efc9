"""An offset in the data only shifts the solution, so it must not loosen the tolerance."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import randprox_jax as rp

random = np.random.default_rng(0)
SIGNAL = np.repeat(random.normal(size=10), 30) + 0.3 * random.normal(size=300)


def smoothed(weight, level, order):
    return rp.solve(rp.models.trend_filtering(SIGNAL + level, weight, order)).x - level


def test_the_level_of_a_signal_hardly_changes_its_trend():
    np.testing.assert_allclose(smoothed(1.0, 1e6, 1), smoothed(1.0, 0.0, 1), atol=1e-4)


@pytest.mark.exhaustive
def test_the_level_of_a_signal_hardly_changes_the_derivative():
    def misfit(weight, level):
        return ((smoothed(weight, level, 2) - SIGNAL) ** 2).sum()

    difference = (misfit(10.01, 0.0) - misfit(9.99, 0.0)) / 0.02
    assert jax.grad(misfit)(10.0, 1e5) == pytest.approx(float(difference), rel=1e-2)


@pytest.mark.slow
def test_a_free_intercept_takes_up_the_level_of_the_targets():
    A, b = load_breast_cancer(return_X_y=True)
    A, weights = np.c_[A, np.ones(len(A))], np.r_[np.ones(A.shape[1]), 0]
    low, high = (rp.solve(rp.models.lasso(A, b + level, weights)) for level in (0, 1e6))
    assert high.objective == pytest.approx(float(low.objective), rel=1e-6)
