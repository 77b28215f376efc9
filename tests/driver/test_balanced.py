"""Balancing around named methods."""

import chex
import jax
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import Balanced, functions as fn, models
from tests.problems import PROBLEMS, B

KEY = jax.random.key(0)


@pytest.mark.slow
def test_a_poor_gamma_is_repaired():
    signal = abs(np.linspace(-3, 5, 60)) + 0.3 * np.random.default_rng(0).normal(size=60)
    problem = models.trend_filtering(signal, 30.0)
    balanced = rp.solve(problem, Balanced(rp.PDDY(gamma=1.0)))
    fixed = rp.solve(problem, rp.PDDY(gamma=1.0), max_steps=3 * balanced.stats.steps, throw=False)
    assert fixed.result == rp.Result.max_steps
    assert balanced.gamma * balanced.tau == pytest.approx(fixed.gamma * fixed.tau)
    np.testing.assert_allclose(
        np.diff(np.eye(60), 2, 0).T @ balanced.u, signal - balanced.x, atol=1e-4
    )


@pytest.mark.exhaustive
def test_the_probability_is_found_without_strong_convexity():
    random = np.random.default_rng(0)
    weights, target = 10 ** random.uniform(-3, 0, (12, 12)), random.normal(size=(12, 12))
    f = fn.Smooth(lambda x: (weights * (x - target) ** 2).sum() / 2, smoothness=1.0)
    problem = rp.Problem(f, h=fn.NuclearNorm(1e-3), like=target)
    adapted, fixed = (rp.solve(problem, s, key=KEY) for s in (Balanced(rp.ProxSkip(1)), rp.PDDY()))
    np.testing.assert_allclose(adapted.objective, fixed.objective, rtol=1e-6)
    assert adapted.stats.prox_evaluations < fixed.stats.prox_evaluations / 3


@pytest.mark.slow
@pytest.mark.parametrize("solver", [rp.ProxSkip(0.7), rp.RandProxMinibatch(6)], ids=repr)
def test_advance_is_apply(solver):
    known = PROBLEMS["lasso through h" if isinstance(solver, rp.ProxSkip) else "sparse SVM"]
    stepper = Balanced(solver).bind(known.build(B))
    state, step = stepper.init(), jax.jit(stepper.step)
    for t in range(40):
        state = step(state, jax.random.fold_in(KEY, t))
    assert state.weight != 1
    chex.assert_trees_all_close(stepper.advance(stepper.init(), KEY, 40), state, atol=1e-9)


@pytest.mark.parametrize("weight", [0.1, 3.0, 100.0])
def test_each_balance_is_the_named_method_with_those_steps(weight):
    problem = PROBLEMS["lasso through h"].build(B)
    tuned = Balanced(rp.ProxSkip(0.2)).bind(problem).balance.tuned(weight)
    named = rp.ProxSkip(tuned.randomizer.p, gamma=tuned.gamma).bind(problem)
    np.testing.assert_allclose([tuned.tau, tuned.growth], [named.tau, named.growth], rtol=1e-6)


def test_other_families_are_refused():
    with pytest.raises(TypeError, match="RandProx family"):
        jax.eval_shape(Balanced(rp.Auto()).bind, PROBLEMS["fused lasso"].build(B))
