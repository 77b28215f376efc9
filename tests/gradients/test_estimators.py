"""Each estimator on each kind of finite sum, by exact enumeration."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn
from randprox_jax import operators as op
from randprox_jax._core import tree
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.solvers._guarantee import bregman

N, D = 6, 3
_random = np.random.default_rng(0)
A = _random.normal(size=(N, D)) * np.linspace(0.3, 2, N)[:, None]
B = _random.normal(size=N)
LABELS = np.sign(B)
SPARSE = scipy.sparse.csr_array(A * (_random.random(A.shape) < np.linspace(0, 1, N)[:, None]))
QUICK = {"xla_backend_optimization_level": 0}


def _pair_loss(x, example):
    row, target = example
    return (row @ x["weights"] + x["offset"] - target) ** 2 / 2


def _client(A, b):
    return fn.LeastSquares(A, b) + fn.SquaredNorm(0.3)


SUMS = {
    "least squares": lambda: rp.Problem(fn.LeastSquares(A, B)),
    "scaled sparse logistic with a ridge": lambda: rp.Problem(
        0.7 * (fn.SquaredNorm(0.5) + fn.Composed(fn.Logistic(LABELS, np.arange(1, 7)), SPARSE))
    ),
    "finite sum on a pytree": lambda: rp.Problem(
        fn.FiniteSum(_pair_loss, (A, B), smoothness=1 + np.sum(A**2, axis=1)),
        like={"weights": np.zeros(D), "offset": np.zeros(())},
    ),
    "clients": lambda: rp.Problem(fn.Stacked(_client, A.reshape(2, 3, D), B.reshape(2, 3))),
    "complex, several outputs": lambda: rp.Problem(
        fn.LeastSquares(A + 1j * A[::-1], np.stack([B, 1j * B[::-1]], axis=1))
    ),
}
ESTIMATORS = {"SGD": SGD, "SAGA": SAGA, "SVRG": LooplessSVRG}


def _slack_of_bounds(estimator, problem, key):
    """At random points and memories: the bias, and each bound's left side over its right."""
    oracle, f = estimator.bind(problem), problem.f
    draws, probabilities = oracle.outcomes()
    alpha, beta, rho, delta = oracle.bounds

    def at(key):
        keys = jax.random.split(key, 4)
        solution, move = (tree.normal(k, problem.like) for k in keys[:2])
        near, fresh = 10 ** jax.random.uniform(keys[2], (2,), minval=-2, maxval=1)
        x, free = tree.add_scaled(solution, near, move), oracle.coordinates(oracle.init(solution))
        if jax.tree.leaves(free):
            free = tree.add_scaled(free, fresh, tree.normal(keys[3], free))
        memory = oracle.memory(free)

        def after(draw):
            gradient, following = oracle.estimate(oracle.enter(memory), x, draw)
            following = oracle.leave(following)
            drift = tree.subtract(following, oracle.memory(oracle.coordinates(following)))
            moment = tree.squared_norm(tree.subtract(gradient, f.grad(solution)))
            return gradient, moment, oracle.memory_error(following, solution), drift

        *results, drift = jax.vmap(after)(draws)
        mean, moment, error = jax.tree.map(lambda a: jnp.tensordot(probabilities, a, 1), results)
        divergence, sigma2 = bregman(f, x, solution), oracle.memory_error(memory, solution)
        return (
            tree.norm((tree.subtract(mean, f.grad(x)), drift)),
            moment / (2 * alpha * divergence + beta * sigma2 + oracle.noise(solution)),
            error - (1 - rho) * sigma2 - 2 * delta * divergence,
        )

    return jax.vmap(at)(jax.random.split(key, 64))


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    ("form", "size"),
    [
        ("least squares", 1),
        ("scaled sparse logistic with a ridge", 2),
        ("finite sum on a pytree", 4),
        ("clients", 2),
        pytest.param("least squares", N, marks=pytest.mark.slow),
        pytest.param("complex, several outputs", 3, marks=pytest.mark.slow),
    ],
)
def test_unbiased_and_within_its_constants(name, form, size):
    check = jax.jit(_slack_of_bounds, compiler_options=QUICK)
    bias, moment, excess = check(ESTIMATORS[name](size), SUMS[form](), jax.random.key(0))
    assert bias.max() < 1e-11
    assert 0.2 < moment.max() <= 1 + 1e-9
    assert excess.max() < 1e-9
