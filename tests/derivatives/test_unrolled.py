"""Unrolled derivatives against those of a plain transcription of the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn
from tests.derivatives import quick_jit

B, KEY, P, STEPS = np.array([0.1, 1.0, -5.0]), jax.random.key(3), 0.5, 7


def unrolled(numbers):
    gamma, weight, curvature, start = numbers
    f = fn.Smooth(lambda x: curvature * jnp.sum((x - B) ** 2) / 2, smoothness=2.0)
    solution = rp.solve(
        rp.Problem(f, h=fn.L1Norm(weight), like=B),
        rp.RandProx(rp.randomizers.Bernoulli(P), gamma=gamma),
        key=KEY,
        x0=start * B,
        max_steps=STEPS,
        throw=False,
        adjoint=rp.UnrolledAdjoint(),
    )
    return jnp.concatenate([solution.state.x, solution.x])


def by_hand(numbers):
    gamma, weight, curvature, start = numbers
    x, u = start * B, 0 * B
    for t in range(STEPS):
        x = x - gamma * (curvature * (x - B) + u)
        heads = jax.random.uniform(jax.random.fold_in(KEY, t)) < P
        new = jnp.where(heads, jnp.clip(u + P / gamma * x, -weight, weight), u)
        x, u = x - gamma / P * (new - u), new
    return jnp.concatenate([x, x - gamma * (curvature * (x - B) + u)])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_the_step_the_problem_a_closure_and_the_start(mode):
    numbers = jnp.array([[0.3, 0.5, 1.0, 2.0], [0.1, 0.2, 1.5, -1.0], [0.3, -1.0, 1.0, 2.0]])
    actual = quick_jit(jax.vmap(mode(unrolled)))(numbers)
    assert_allclose(actual[:2], quick_jit(jax.vmap(mode(by_hand)))(numbers[:2]), atol=1e-12)
    assert np.isnan(actual[2]).all(), "a negative weight is invalid"


@pytest.mark.slow
def test_a_converged_solve_has_the_derivative_of_the_solution():
    def x(weight):
        problem = rp.Problem(f=fn.SquaredNorm(center=B), h=fn.L1Norm(weight))
        return rp.solve(problem, adjoint=rp.UnrolledAdjoint(), rtol=1e-10).x

    assert_allclose(quick_jit(jax.jacrev(x))(0.5), [0, -1, 1], atol=1e-5)
