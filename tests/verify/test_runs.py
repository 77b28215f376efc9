"""Many seeds at once give what each would give alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax.gradients import SAGA
from randprox_jax.randomizers import Minibatch
from randprox_jax.verify import _lanes, _runs
from randprox_jax.verify._claim import Claim
from randprox_jax.verify._compile import unoptimized
from randprox_jax.verify._intervals import LIKELY, margin
from randprox_jax.verify._layout import map_last
from randprox_jax.verify._reference import Point
from randprox_jax.verify._threefry import written_out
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
    monkeypatch.setattr(_runs, "_LANES", 4)
    monkeypatch.setattr(_lanes, "is_cheap", lambda *_: is_cheap)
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
        assert _lanes.is_cheap(stepper, stepper.init()) is is_cheap


@pytest.mark.parametrize("implementation", ["threefry2x32", "rbg"])
def test_the_written_out_cipher_gives_the_same_stream(implementation):
    @unoptimized
    def numbers(key):
        key = jax.random.split(jax.random.fold_in(key, 2**31 + 5), (2, 3))[1, 2]
        return [jax.random.bits(key, (2, 5), f"uint{width}") for width in (8, 32, 64)]

    key = jax.random.key(2**40 + 7, impl=implementation)
    chex.assert_trees_all_equal(numbers(written_out(key)), numbers(key))


def test_the_batch_last_layout_equals_vmap():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(5, 5))

    def function(x, flag, index):
        y = jax.lax.cond(flag, lambda: jnp.clip(x @ matrix, -1, 1), lambda: matrix @ x)
        y = y.at[index].add(jnp.sum(jnp.outer(x, y) * matrix, axis=1) @ y)
        y = jax.lax.fori_loop(0, index, lambda _, y: jax.nn.relu(y) / 2, y)
        return y, jnp.sum(matrix), jnp.tensordot(jnp.outer(x, y), matrix, ((0, 1), (1, 0)))

    arguments = random.normal(size=(5, 5)), np.arange(5) % 2 == 0, np.arange(5)
    ours = unoptimized(lambda: map_last(function, 5, *map(jnp.asarray, arguments)))()
    chex.assert_trees_all_close(
        ours, unoptimized(jax.vmap(function, -1, -1))(*arguments), rtol=1e-12
    )


@pytest.mark.parametrize("share", [0.5, 0.01, 0.001])
def test_the_lower_end_covers_a_mean_that_rare_zeros_pull_down(share):
    values = np.random.default_rng(0).random((4000, 200)) > share
    mean = values.mean(axis=1)
    lower = mean - margin(mean, values.var(axis=1), 200, LIKELY)
    assert np.mean(lower > 1 - share) <= 0.025
