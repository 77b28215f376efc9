"""Many seeds at once give what each would give alone."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax.gradients import SAGA
from randprox_jax.randomizers import Minibatch
from randprox_jax.verify import _batch, _runs
from randprox_jax.verify._claim import Claim
from randprox_jax.verify._compile import unoptimized
from randprox_jax.verify._intervals import LIKELY, margin
from randprox_jax.verify._reference import Point
from tests.verify.instances import lasso, smooth

KEY = jax.random.key(3)


@pytest.mark.parametrize(
    ("problem", "solver", "is_cheap"),
    [
        (lasso, rp.ProxSkip(0.3), True),
        pytest.param(smooth, rp.RandProx(Minibatch(1), SAGA()), True, marks=pytest.mark.slow),
        (lasso, rp.ProxSkip(0.3), False),
    ],
)
def test_chunks_of_seeds_follow_advance(problem, solver, is_cheap, monkeypatch):
    monkeypatch.setattr(_runs, "_BATCH", 4)
    monkeypatch.setattr(_batch, "is_cheap", lambda *_: is_cheap)
    stepper = solver.bind(problem())
    claim, start = Claim.of(stepper, Point(*stepper.problem.start()), None, None), stepper.init()
    sample = _runs.simulate(claim, start, KEY, seeds=11, steps=70)

    @unoptimized
    def alone(seed, steps):
        return claim.lyapunov(stepper.advance(start, jax.random.fold_in(KEY, seed), steps))

    expected = np.array(
        [[alone(np.array(i), np.array(t)) for i in range(11)] for t in sample.steps]
    )
    assert sample.steps[-1] == 70
    np.testing.assert_allclose(np.hstack(sample.paths), expected, rtol=1e-10)
    np.testing.assert_allclose(sample.mean, expected.mean(axis=1), rtol=1e-10)
    np.testing.assert_allclose(sample.variance, expected.var(axis=1, ddof=1), atol=1e-10)


def test_a_step_with_a_decomposition_is_not_taken_for_cheap():
    f = rp.functions.SquaredNorm(center=np.eye(3))
    for h, is_cheap in ((rp.functions.NuclearNorm(), False), (rp.functions.L1Norm(), True)):
        stepper = rp.ProxSkip(0.1).bind(rp.Problem(f, h=h))
        assert _batch.is_cheap(stepper, stepper.init()) is is_cheap


@pytest.mark.parametrize("share", [0.5, 0.01, 0.001])
def test_the_lower_end_covers_a_mean_that_rare_zeros_pull_down(share):
    values = np.random.default_rng(0).random((4000, 200)) > share
    mean = values.mean(axis=1)
    lower = mean - margin(mean, values.var(axis=1), 200, LIKELY)
    assert np.mean(lower > 1 - share) <= 0.025
