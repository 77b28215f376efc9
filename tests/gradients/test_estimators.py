"""Each estimator on each kind of finite sum, by exact enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op
from randprox_jax._core import tree
from randprox_jax.gradients import SAGA, SGD, LooplessSVRG
from randprox_jax.solvers._guarantee import bregman
from tests.gradients.shared import ESTIMATORS, L_MAX, A, B, D, L, N, displacements, quickly

LABELS = np.sign(B)
# Rows of different lengths, one of them empty.
SPARSE = scipy.sparse.csr_array(A * np.tri(N, D, -1))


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


def _slack_of_bounds(estimator, problem):
    """At random points and memories: the bias, and each bound's left side over its right."""
    oracle, f = estimator.bind(problem), problem.f
    draws, probabilities = oracle.outcomes()
    alpha, beta, rho, delta = oracle.bounds

    def at(solution, move, staleness):
        x = tree.add(solution, move)
        free = tree.add(oracle.coordinates(oracle.init(solution)), staleness)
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

    free = jax.eval_shape(lambda x: oracle.coordinates(oracle.init(x)), problem.like)
    return jax.vmap(at)(*displacements((problem.like, problem.like, free), 64, seed=0))


def _slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("form", "size"),
    [
        ("scaled sparse logistic with a ridge", 2),
        ("finite sum on a pytree", 1),
        ("clients", 2),
        _slow("least squares", N),
        _slow("complex, several outputs", 4),
    ],
)
def test_unbiased_and_within_its_constants(form, size):
    estimators = [SGD(size), SAGA(size), LooplessSVRG(size, p=0.3)]
    check = quickly(lambda problem: [_slack_of_bounds(each, problem) for each in estimators])
    for bias, moment, excess in jax.device_get(check(SUMS[form]())):
        assert bias.max() < 1e-11
        assert 0.1 < moment.max() <= 1 + 1e-9
        assert excess.max() < 1e-9


def test_the_constants_are_those_of_the_mean():
    @quickly
    def constants(problem):
        oracles = [ESTIMATORS[name](2).bind(problem) for name in ESTIMATORS]
        return [oracle.bounds for oracle in oracles], oracles[1].noise(np.ones(D))

    bounds, noise = jax.device_get(constants(SUMS["least squares"]()))
    z, rho = (N - 2) / (2 * (N - 1)), 2 / N
    reduced = ((1 - 2 * z) * L + 2 * z * L_MAX, 2 * z, rho, rho * L_MAX)
    expected = [(L, 0, 1, 0), (2 * ((1 - z) * L + z * L_MAX), 0, 1, 0), reduced, reduced]
    np.testing.assert_allclose(bounds, expected, rtol=1e-9)
    gradients = N * A * (A.sum(axis=1) - B)[:, None]
    np.testing.assert_allclose(noise, 2 * z * gradients.var(axis=0).sum())


@pytest.mark.parametrize("form", ["scaled sparse logistic with a ridge", "clients"])
def test_saga_stores_one_number_a_sample_for_linear_models(form):
    problem = SUMS[form]()
    assert jax.eval_shape(SAGA().bind(problem).init, problem.like).table.shape == (N,)


def test_each_client_draws_its_own_rows():
    oracle = SGD(1).bind(SUMS["clients"]())
    draws = quickly(jax.vmap(lambda seed: oracle.draw(jax.random.key(seed))))(np.arange(900))
    pairs, counts = np.unique(draws, axis=0, return_counts=True)
    np.testing.assert_array_equal(pairs, oracle.outcomes().draws)
    assert abs(counts - 100).max() < 40


def test_parts_that_are_not_sampled_are_counted_at_every_step():
    problem = rp.Problem(fn.LeastSquares(A[:4], B[:4]) + fn.LeastSquares(A, B) + fn.SquaredNorm())
    oracle = SAGA(2).bind(problem)
    assert (oracle.initial_evaluations, oracle.evaluations(None)) == (N, 2 + 4)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (lambda: None, "f is absent"),
        (lambda: fn.SquaredNorm() + fn.Smooth(jnp.sum), "SquaredNorm has no terms.*Smooth has no"),
        (lambda: fn.Composed(fn.LogSumExp(), A), "LogSumExp is not a sum over the rows"),
        (lambda: fn.LeastSquares(op.FromFunction(jnp.cumsum, B[:D]), B[:D]), "no access by rows"),
        (lambda: fn.LeastSquares(A[:1], B[:1]), "batch_size is 2, but f has 1 terms"),
    ],
)
def test_an_f_without_enough_terms_is_refused_with_the_reason(f, reason):
    with pytest.raises(ValueError, match=f"SAGA.*{reason}"):
        SAGA(2).bind(rp.Problem(f(), like=D))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SAGA(0), "batch_size must be a Python integer of at least 1"),
        (lambda: LooplessSVRG(1, p=0.0), r"p must lie in \(0, 1\]"),
        (lambda: SGD(1, schedule=0.1), "must be a function of the step number"),
        (lambda: SGD(1, schedule=lambda t: 3.0), "factor on gamma.*got 3"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
