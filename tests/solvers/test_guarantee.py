"""What the theorems share."""

import jax.numpy as jnp
import numpy as np
import pytest

from randprox_jax import functions as fn
from randprox_jax.solvers._guarantee import bregman


@pytest.mark.parametrize("distance", [3.0, 1e-2, 1e-7, 1e-10])
def test_a_bregman_divergence_is_accurate_near_its_center(distance):
    f, center = fn.Smooth(lambda x: jnp.exp(x).sum()), np.ones(1)
    # The series of e^d - 1 - d has no cancellation.
    expected = np.e * np.cumprod(distance / np.arange(1, 40))[1:].sum()
    assert bregman(f, center + distance, center) == pytest.approx(expected, rel=1e-5, abs=0)
