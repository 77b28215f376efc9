"""Input is converted once, and is the library's own from then on."""

import jax
import numpy as np
import pytest

from randprox_jax._core.dtypes import as_inexact


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("size", [6, 1200])
def test_a_numpy_array_is_copied_whole(size, x64):
    original = np.arange(size * size, dtype=float).reshape(size, size).T
    expected = original.copy()
    with jax.enable_x64(x64):
        converted = jax.block_until_ready(as_inexact(original))
    original[:] = -1
    assert converted.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_array_equal(converted, expected)
