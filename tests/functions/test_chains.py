"""1-D total variation and isotonic regression of long and awkward signals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from randprox_jax import functions as fn
from randprox_jax.functions._numerics import _pools, _runs as _segmentation

SIZE = 3000
random = np.random.default_rng(0)
NOISE, RAMP = random.normal(size=SIZE), np.linspace(0, 1, SIZE)
SIGNALS = {
    "noise": NOISE,
    "walk": NOISE.cumsum(),
    "wave": np.sin(np.arange(SIZE) / 3),
    "ramp": RAMP,
    "falling ramp": -RAMP,
    "parabola and cliff": np.r_[RAMP[:-1] ** 2, -1e4],
    "constant": np.full(SIZE, 0.1),
    "ties": random.integers(0, 3, SIZE),
    "zigzag": (-1.0) ** np.arange(SIZE) * RAMP,
    "offset": NOISE + 1e4,
    "outliers": np.r_[-1e12, -3e11, NOISE[4:], 1e9, 1e15],
}
SIGNALS = {name: v.astype(np.float32).astype(float) for name, v in SIGNALS.items()}
LINKS = random.uniform(size=SIZE - 1)
WEIGHTS = [np.full(SIZE - 1, weight) for weight in (0, 1e-3, 2, 100, 1e38)]
WEIGHTS += [3 * LINKS, np.select([LINKS < 0.1, LINKS > 0.7], [0, 1e30], 0.5)]

prox = jax.jit(lambda function, v: function.prox(v))


@pytest.mark.parametrize("name", SIGNALS)
def test_total_variation_is_optimal_in_both_precisions(name):
    v = SIGNALS[name]
    for weights in WEIGHTS:
        function = fn.TotalVariation1D(weights)
        x = np.asarray(prox(function, v))
        multipliers, signs = np.cumsum(x - v), np.sign(np.diff(x))
        # Two runs at one level may differ in their last digits.
        signs[abs(np.diff(x)) <= 1e-15 * (abs(x[1:]) + abs(v[1:]) + 1)] = 0
        slack = 1e-14 * np.cumsum(abs(v) + abs(x)) + 1e-12
        assert (abs(multipliers) <= np.r_[weights, 0] + slack).all()
        assert (abs(multipliers[:-1] - weights * signs) <= slack[:-1])[signs != 0].all()
        single = prox(function, np.float32(v))
        assert single.dtype == np.float32
        # A level is a mean, whose rounding is that of the largest entry of its own run.
        starts = np.r_[True, signs != 0]
        sizes = np.maximum.reduceat(abs(v), np.flatnonzero(starts))[starts.cumsum() - 1]
        assert (abs(single - x) <= 1e-6 * (sizes + abs(x) + np.median(abs(v)))).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_isotonic_regression_agrees_with_scipy(dtype):
    for v in SIGNALS.values():
        due, error = isotonic_regression(v).x, 32 * np.finfo(dtype).eps
        x = prox(fn.MonotoneCone(), v.astype(dtype))
        assert_allclose(x, due, rtol=4 * error, atol=error * max(1, np.median(abs(v))))


@pytest.mark.parametrize(
    ("sweep", "passes"),
    [
        (_pools.taut_string_jumps, _segmentation.variation_passes),
        (_pools.isotonic_jumps, _segmentation.isotonic_passes),
    ],
)
def test_the_passes_for_accelerators_find_the_same_jumps(sweep, passes):
    numbers = jnp.asarray(np.r_[np.where(LINKS < 0.1, 0, 3 * LINKS), 0])
    both = jax.jit(lambda v: (sweep(v, numbers)[:-1], passes(v, numbers)[:-1]))
    for name in ("noise", "walk", "wave"):
        assert_array_equal(*both(SIGNALS[name]))


@pytest.mark.parametrize("function", [fn.TotalVariation1D(0.7), fn.MonotoneCone()])
def test_members_of_a_batch_do_not_meet(function):
    batch = np.array([NOISE, np.full(SIZE, np.nan), SIGNALS["walk"]])
    x = jax.jit(jax.vmap(function.prox))(batch)
    assert_allclose(x[::2], [prox(function, v) for v in batch[::2]], atol=1e-12)


def test_the_derivative_at_a_weight_of_zero_follows_rises_and_falls():
    v = jnp.array([3.0, 1, 2, 0])
    slope = jax.jit(jax.jacrev(lambda weight: fn.TotalVariation1D(weight).prox(v)))(0.0)
    assert_allclose(slope, [-1, 2, -2, 1])


def test_two_entries():
    v = np.array([3.0, 1])
    assert_allclose(prox(fn.TotalVariation1D(0.5), v), [2.5, 1.5])
    assert_allclose(prox(fn.MonotoneCone(), v), [2, 2])


@pytest.mark.slow
def test_rounding_does_not_pile_up_along_a_million_entries():
    function, v = fn.TotalVariation1D(300.0), np.linspace(0, 1, 10**6, dtype=np.float32) ** 2
    assert_allclose(prox(function, v), prox(function, np.float64(v)), atol=np.finfo(v.dtype).eps)
