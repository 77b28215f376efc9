"""Samplers give every subset the same chance."""

import math

import jax
import numpy as np
import pytest
import scipy.stats

from randprox_jax._core import draws


def sample(n, k, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: draws.subset(key, n, k)))(keys))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("n", "k"), [(7, 1), (6, 3), (5, 4)])
def test_small_subsets_are_uniform(n, k, x64):
    with jax.enable_x64(x64):
        subsets = np.sort(sample(n, k, 20_000), axis=1)
    assert (np.diff(subsets, axis=1) > 0).all()
    _, counts = np.unique(subsets, axis=0, return_counts=True)
    assert len(counts) == math.comb(n, k)
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(("n", "k"), [(1500, 300), (600, 300)])
def test_large_subsets_are_distinct_and_even(n, k):
    subsets = sample(n, k, 200)
    assert (np.diff(np.sort(subsets, axis=1), axis=1) > 0).all()
    counts, p = np.bincount(subsets.ravel(), minlength=n), k / n
    assert len(counts) == n
    assert np.var(counts) == pytest.approx(200 * p * (1 - p), rel=4 * math.sqrt(2 / n))


def test_too_many_outcomes_are_refused():
    with pytest.raises(ValueError, match="Sample them"):
        draws.subset_outcomes(1000, 5)
