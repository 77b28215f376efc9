"""Implicit derivatives across the list of problems, against differences and cvxpylayers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import randprox_jax as rp
from tests.derivatives import quick_jit
from tests.problems import PROBLEMS, B

pytestmark = pytest.mark.slow

random = np.random.default_rng(1)
BATCH = np.stack([B, B + 0.3 * random.normal(size=B.shape)])
STEP = 1e-5
# The problems take turns at the four pairs of a solver and an order with `vmap`.
WAYS = [
    pytest.param(name, i % 2 == 1, i % 4 >= 2, marks=pytest.mark.exhaustive if i >= 2 else [])
    for i, name in enumerate(PROBLEMS)
]


def both_jacobians(function, b):
    """The value, and the Jacobian in forward and in reverse mode."""
    value, forward = jax.linearize(function, b)
    basis = jnp.eye(value.size).reshape(-1, *value.shape)
    (rows,) = jax.vmap(jax.linear_transpose(forward, b))(basis)
    return value, jax.vmap(forward, out_axes=-1)(jnp.eye(len(b))), rows.reshape(*value.shape, -1)


@pytest.mark.parametrize(("name", "is_random", "maps_first"), WAYS)
def test_jacobians_match_central_differences(name, is_random, maps_first):
    solver = rp.RandProx(rp.randomizers.Bernoulli(0.5)) if is_random else rp.PDDY()

    @quick_jit
    def evaluate(batch, rtol):
        def outputs(b):
            solution = rp.solve(PROBLEMS[name].build(b), solver, key=jax.random.key(0), rtol=rtol)
            return ravel_pytree((solution.x, solution.u, solution.objective))[0]

        if maps_first:
            return both_jacobians(lambda shift: jax.vmap(outputs)(batch + shift), jnp.zeros(len(B)))
        return jax.vmap(lambda b: both_jacobians(outputs, b))(batch)

    differences = [
        (evaluate(BATCH + shift, 1e-12)[0] - evaluate(BATCH - shift, 1e-12)[0]) / (2 * STEP)
        for shift in STEP * np.eye(len(B))
    ]
    for jacobian in evaluate(BATCH, 1e-7)[1:]:
        assert_allclose(jacobian, np.stack(differences, -1), rtol=1e-5, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["fused lasso", "constrained least squares", "logistic regression"]
)
def test_gradients_match_cvxpylayers(name):
    layers = pytest.importorskip("cvxpylayers.jax", reason="cvxpylayers is not installed")
    known, cotangent = PROBLEMS[name], np.array([1.0, -2.0, 0.5, 3.0])
    x, b = cp.Variable(known.shape), cp.Parameter(len(B))
    objective, constraints = known.twin(x, b)
    twin = cp.Problem(cp.Minimize(objective), constraints)
    layer = layers.CvxpyLayer(twin, [b], [x], solver_args={"eps": 1e-11, "mode": "dense"})
    theirs = jax.grad(lambda b: layer(b)[0] @ cotangent)(jnp.asarray(B))
    ours = quick_jit(jax.grad(lambda b: rp.solve(known.build(b), rp.PDDY()).x @ cotangent))(B)
    assert np.abs(theirs).max() > 0.1
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
