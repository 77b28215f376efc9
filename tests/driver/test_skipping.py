"""`Auto` skips a prox that is expensive beside the gradient."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import functions as fn

KEY = jax.random.key(0)
SIZE = 24
_random = np.random.default_rng(0)
WEIGHTS = 10 ** _random.uniform(-3, 0, (SIZE, SIZE))
TARGET = _random.normal(size=(SIZE, 3)) @ _random.normal(size=(3, SIZE))
MISFIT = fn.SquaredNorm(WEIGHTS, TARGET)
slow = pytest.mark.slow


def assert_optimal(x, gradient, weight):
    """x is a fixed point of the proximal gradient step."""
    left, values, right = np.linalg.svd(x - gradient)
    shrunk = (left * np.maximum(values - weight, 0)) @ right
    assert np.linalg.norm(shrunk - x) <= 1e-6 * np.linalg.norm(x)


class OwnNuclearNorm(fn.Function):
    def __call__(self, x):
        return jnp.linalg.norm(x, "nuc")

    def prox(self, v, step=1.0):
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        return (left * jnp.maximum(values - step, 0)) @ right


@pytest.mark.parametrize(
    ("terms", "skips"),
    [
        ({"f": MISFIT, "h": fn.PSDCone()}, True),
        ({"f": MISFIT, "g": OwnNuclearNorm()}, True),
        ({"f": MISFIT, "h": fn.L2Norm()}, False),
        ({"f": fn.SquaredNorm(1.0, TARGET), "h": fn.NuclearNorm()}, False),
        ({"f": MISFIT, "g": fn.PSDCone(), "h": fn.NuclearNorm()}, False),
    ],
    ids=["eigenvalues", "a user's g", "cheap prox", "round f", "both expensive"],
)
def test_what_counts_as_expensive(terms, skips):
    stepper = jax.eval_shape(rp.Auto(random=True).bind, rp.Problem(**terms))
    assert ("skipped" in stepper.method_name) == skips


@pytest.mark.slow
def test_few_proxes_at_any_weight_and_scale():
    for weight, scale in [(0.02, 1.0), (1.0, 1.0), (0.02, 1e6), (0.02, 1e-6)]:
        f = fn.SquaredNorm(scale * WEIGHTS, TARGET)
        solution = rp.solve(rp.Problem(f, h=fn.NuclearNorm(scale * weight)), key=KEY)
        x, stats = np.array(solution.x), solution.stats
        assert_optimal(x, WEIGHTS * (x - TARGET), weight)
        assert stats.checks < stats.prox_evaluations / 5
        assert stats.prox_evaluations < min(200, stats.gradient_evaluations / 4)


@slow
def test_a_bare_callable_whose_curvature_grows_beside_an_expensive_g():
    def f(x):
        return jnp.sum(WEIGHTS * (jnp.exp(x) - 30 * abs(TARGET) * x))

    solution = rp.solve(rp.Problem(f, fn.NuclearNorm(0.05), like=TARGET), key=KEY)
    x = np.array(solution.x)
    assert_optimal(x, WEIGHTS * (np.exp(x) - 30 * abs(TARGET)), 0.05)
    assert solution.state.first.longest < 1 / 10
    assert not np.any(solution.u)


@pytest.mark.exhaustive
def test_each_member_of_a_batch_runs_as_if_alone_or_hands_over():
    def solve(weights, weight):
        problem = rp.Problem(fn.SquaredNorm(weights, TARGET), h=fn.NuclearNorm(weight))
        return rp.solve(problem, key=KEY)

    weights, weight = np.stack([WEIGHTS, WEIGHTS**2]), np.array([0.02, 1e-5])
    batch, alone = jax.vmap(solve)(weights, weight), solve(WEIGHTS, 0.02)
    assert list(batch.state.is_early) == [True, False]
    assert batch.stats.steps[0] == alone.stats.steps
    for x, own, penalty in zip(np.array(batch.x), weights, weight, strict=True):
        assert_optimal(x, own * (x - TARGET), penalty)


@slow
def test_advance_is_apply_and_differentiable():
    def advanced(target):
        problem = rp.Problem(fn.SquaredNorm(WEIGHTS, target), h=OwnNuclearNorm())
        stepper = rp.Auto(random=True).bind(problem).inner.first
        return stepper, stepper.advance(stepper.init(), KEY, 3)

    stepper, state = advanced(TARGET + WEIGHTS)
    by_hand, step = stepper.init(), jax.jit(stepper.step)
    for t in range(3):
        by_hand = step(by_hand, jax.random.fold_in(KEY, t))
    assert state.balanced.weight != 1
    chex.assert_trees_all_close(state, by_hand, atol=1e-10)
    slope = jax.grad(lambda s: advanced(TARGET + s * WEIGHTS)[1].x.sum())(1.0)
    ahead, behind = (advanced(TARGET + s * WEIGHTS)[1].x.sum() for s in (1 + 1e-6, 1 - 1e-6))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-5)
