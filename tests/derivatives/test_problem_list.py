"""Implicit derivatives across the list of problems, against differences and cvxpylayers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import randprox_jax as rp
from tests.problems import PROBLEMS, B

pytestmark = pytest.mark.slow

random = np.random.default_rng(1)
BATCH = np.stack([B, B + 0.3 * random.normal(size=B.shape)])
STEP = 1e-5
# Each problem meets both modes, both solvers and both orders; over the list, every combination.
WAYS = [
    (name, mode, bool((number + turn) % 2), bool((number // 2 + turn) % 2))
    for number, name in enumerate(PROBLEMS)
    for turn, mode in enumerate([jax.jacfwd, jax.jacrev])
]


@pytest.mark.parametrize(("name", "mode", "is_random", "maps_first"), WAYS)
def test_jacobians_match_central_differences(name, mode, is_random, maps_first):
    solver = rp.RandProx(rp.randomizers.Bernoulli(0.5)) if is_random else rp.PDDY()

    def outputs(b, rtol):
        solution = rp.solve(PROBLEMS[name].build(b), solver, key=jax.random.key(0), rtol=rtol)
        flat = jax.flatten_util.ravel_pytree((solution.x, solution.u, solution.objective))[0]
        return flat, flat

    @jax.jit
    def jacobians(batch, rtol):
        if not maps_first:
            return jax.vmap(mode(outputs, has_aux=True), (0, None))(batch, rtol)
        mapped = jax.vmap(outputs, (0, None))
        return mode(lambda shift: mapped(batch + shift, rtol), has_aux=True)(jnp.zeros(len(B)))

    differences = [
        (jacobians(BATCH + shift, 1e-12)[1] - jacobians(BATCH - shift, 1e-12)[1]) / (2 * STEP)
        for shift in STEP * np.eye(len(B))
    ]
    assert_allclose(jacobians(BATCH, 1e-7)[0], np.stack(differences, -1), rtol=1e-5, atol=1e-6)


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
    ours = jax.jit(jax.grad(lambda b: rp.solve(known.build(b), rp.PDDY()).x @ cotangent))(B)
    assert np.abs(theirs).max() > 0.1
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
