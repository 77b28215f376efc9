"""The runs of `rp.verify` on four devices are those on one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.distributed.devices import on_four_devices

pytestmark = pytest.mark.slow

WEIGHTS, CENTER = np.array([1.0, 4, 9]), np.array([2.0, -1, 0.01])
PROBLEM = rp.Problem(f=fn.SquaredNorm(WEIGHTS, CENTER), h=fn.L1Norm(0.5))
X = np.sign(CENTER) * np.maximum(abs(CENTER) - 0.5 / WEIGHTS, 0)


def build(p):
    return PROBLEM, rp.ProxSkip(p)


def error(stepper, state):
    return abs(state.x - X).sum()


@on_four_devices
def test_a_sweep_is_split_by_seed_or_along_the_grid():
    def sweep(count, seeds, mesh):
        grid, key = {"p": np.linspace(0.2, 0.9, 7)[:count]}, jax.random.key(0)
        return rp.verify.sweep(build, grid, key=key, seeds=seeds, steps=9, error=error, mesh=mesh)

    whole = sweep(7, 7, None)
    for count, seeds in ((2, 7), (7, 2)):
        spread = sweep(count, seeds, rp.distributed.mesh())
        assert_allclose(spread.error, whole.error[:count, :seeds], atol=1e-13)
        assert_equal(spread.prox_evaluations, whole.prox_evaluations[:count, :seeds])


@on_four_devices
def test_the_runs_of_a_check():
    def check(mesh):
        options = {"seeds": 30, "steps": 20, "solution": (X, WEIGHTS * (CENTER - X))}
        return rp.verify.check(*build(0.5), key=jax.random.key(0), mesh=mesh, **options)

    whole, spread = check(None), check(jax.make_mesh((2, 2), ("a", "b")))
    assert spread.holds
    assert_allclose(spread.runs.mean, whole.runs.mean)
    assert_allclose(spread.ratios["runs"], whole.ratios["runs"])
