"""Ergodic averages."""

import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.solvers._primal_only import PriLiCoSGD
from randprox_jax.solvers._wrappers._averaged import Averaged
from tests.problems import PROBLEMS, B
from tests.randomizers.tools import computed, path, solved
from tests.solvers.contract import assert_advance_is_apply

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("solver", "name", "dual"),
    [
        (rp.ProxSkip(0.5), "lasso through h", "u"),
        pytest.param(PriLiCoSGD(), "constrained least squares", "v", marks=slow),
    ],
    ids=["u", "v"],
)
def test_the_state_holds_the_means_from_the_start_on(solver, name, dual):
    states = path(Averaged(solver), PROBLEMS[name].build(B), np.ones(4))[-1]
    for field, start in (("x", 1), (dual, 0)):
        means = (start + getattr(states.last, field).cumsum(0)) / np.arange(2, 14)[:, None]
        np.testing.assert_allclose(getattr(states, field), means, atol=1e-13)
    assert np.abs(states.x - states.last.x).max() > 0.01


@slow
def test_the_tuned_path_is_the_plain_one():
    assert_advance_is_apply(Averaged(rp.PointSAGA()).bind(PROBLEMS["sparse SVM"].build(B)))


def test_a_batch_still_skips():
    calls, keys = [], jax.random.split(jax.random.key(0), 8)

    class Noted(fn.Function):
        def __call__(self, x):
            return fn.L1Norm()(x)

        def prox(self, v, step=1.0):
            jax.debug.callback(lambda v: calls.append(1), v)
            return fn.L1Norm().prox(v, step)

    def run(key):
        problem = rp.Problem(f=fn.SquaredNorm(center=[3.0]), h=Noted())
        stepper = Averaged(rp.ProxSkip(0.05)).bind(problem)
        draws = jax.vmap(lambda t: stepper.draw(jax.random.fold_in(key, t)))(np.arange(1000))
        return stepper.advance(stepper.init(), key, 1000).x[0], draws[1].heads

    means, coins = computed(lambda: jax.vmap(run)(keys))
    u = total = np.zeros(len(keys))
    for heads in coins.T:
        new = np.where(heads, np.clip(u + 0.05 * (3 - u), -1, 1), u)
        total, u = total + 3 - u - (new - u) / 0.05, new
    np.testing.assert_allclose(means, total / 1001)
    jax.effects_barrier()
    assert 0 < len(calls) < 0.2 * 1000 * len(keys)


@slow
def test_the_average_gets_below_the_noise_floor_of_sgd():
    known, solver = PROBLEMS["constrained least squares"], PriLiCoSGD(gradient=rp.gradients.SGD(2))
    solution = solved(known.build(B), Averaged(solver), rtol=1e-2)
    errors = [np.abs(x - known.answer()).max() for x in (solution.x, solution.state.last.x)]
    assert errors[0] < 0.05 < errors[1]


def test_a_mean_in_float32_keeps_moving():
    problem, steps = rp.Problem(f=fn.SquaredNorm(center=np.float32([1]))), 99_999

    def mean():
        stepper = Averaged(rp.PDDY(gamma=1.0)).bind(problem)
        return stepper.advance(stepper.init(), jax.random.key(0), steps).x

    # The iterates are 0, 1, 1, 1, ...
    np.testing.assert_allclose(computed(mean), np.float32([steps / (steps + 1)]), 2e-7, strict=True)


def test_refusal():
    with pytest.raises(TypeError, match="Averaged needs a method"):
        Averaged(rp.PDDY)
