"""A solve as a layer of an Equinox model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax.layers import ConvexLayer


def shrinkage(weight, center):
    return rp.Problem(f=fn.SquaredNorm(center=center), h=fn.L1Norm(weight))


LAYER = ConvexLayer(shrinkage, 0.5, rp.PDDY(gamma=0.3), throw=False)
INPUTS = np.array([[2.0, 0.1], [np.nan, 1.0], [1.0, 3.0]])


@pytest.mark.slow
def test_a_failed_member_leaves_the_values_and_gradients_of_the_others_intact():
    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def gradient(layer):
        solution = jax.vmap(layer.solve)(INPUTS)
        return jnp.where(solution.success, jnp.sum(solution.x**2, 1) / 2, 0).sum(), solution

    slopes, solution = gradient(LAYER)
    assert list(solution.success) == [True, False, True]
    assert_allclose(solution.x[::2], [[1.5, 0], [0.5, 2.5]], atol=1e-6)
    assert_allclose(slopes.parameters, -4.5, rtol=1e-6)


@pytest.mark.slow
def test_a_warm_start_saves_steps_and_passes_over_a_failure():
    solve = jax.jit(jax.vmap(lambda center, start: LAYER.solve(center, start=start)))
    cold = solve(INPUTS, None)
    warm = solve(np.nan_to_num(INPUTS), cold)
    assert warm.success.all()
    assert (warm.stats.steps[::2] < cold.stats.steps[::2] / 2).all()
    assert_allclose(warm.x[1], [0, 0.5], atol=1e-6)
    with pytest.raises(ValueError, match="start is a batch"):
        LAYER(INPUTS[0], start=cold)


@pytest.mark.slow
def test_it_passes_gradients_on_to_the_layers_before_it():
    linear = eqx.nn.Linear(2, 2, key=jax.random.key(0))

    def gradient(last):
        def loss(linear):
            return jnp.sum(eqx.nn.Sequential([linear, last])(5 * INPUTS[2]) ** 2)

        return eqx.filter_jit(eqx.filter_grad(loss))(linear).weight

    soft_threshold = eqx.nn.Lambda(lambda v: v - jnp.clip(v, -0.5, 0.5))
    assert_allclose(gradient(LAYER), gradient(soft_threshold), rtol=1e-5)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="make must return"):
        ConvexLayer(lambda weight, center: center)(INPUTS[0])
    with pytest.raises(TypeError, match="start must be"):
        LAYER(INPUTS[0], start=INPUTS[0])
