"""`rp.path` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import randprox_jax as rp
from randprox_jax import functions as fn

B = np.array([3.0, -2.0, 0.5])
WEIGHTS = np.array([2.5, 1.0, 1.0, 0.25])
METHOD = rp.PDDY(gamma=0.5)


def shrunk(weights):
    return np.sign(B) * np.maximum(abs(B) - np.asarray(weights)[:, None], 0)


def lasso(weight):
    return rp.Problem(fn.SquaredNorm(center=B), h=fn.L1Norm(weight))


def test_each_value_is_solved_from_the_last_and_failures_are_named(caplog):
    solutions = rp.path(lasso, WEIGHTS, METHOD)
    np.testing.assert_allclose(solutions.x, shrunk(WEIGHTS), atol=1e-6)
    assert solutions.stats.steps[1] > solutions.stats.steps[2] == 0
    with jax.log_compiles():
        rp.path(lambda weight: lasso(weight), 2 * WEIGHTS, METHOD)
    assert "Compiling" not in caplog.text
    with pytest.raises(rp.SolveError, match=r"values\[1\] ended with") as caught:
        rp.path(lasso, np.array([2.5, np.nan, 1.0, 0.25]), METHOD)
    np.testing.assert_allclose(caught.value.solution.x[2:], shrunk([1.0, 0.25]), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lasso(1.0), WEIGHTS), {}, "make must be a function"),
        ((lambda weight: fn.L1Norm(weight), WEIGHTS), {}, "make must return"),
        ((lasso, 1.0), {}, "one leading axis"),
        ((lasso, []), {}, "one leading axis"),
        ((lasso, {"a": [1.0], "b": [1.0, 2.0]}), {}, "one leading axis"),
        ((lasso, WEIGHTS, "PDDY"), {}, "solver must be"),
        ((lasso, WEIGHTS), {"checkpoint": "folder"}, "no checkpoint"),
        ((lasso, WEIGHTS), {"rtoll": 1}, "rtoll"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rp.path(*arguments, **options)


@pytest.mark.parametrize(
    "adjoint",
    [
        pytest.param(rp.ImplicitAdjoint(), marks=pytest.mark.slow),
        pytest.param(rp.UnrolledAdjoint(), marks=pytest.mark.exhaustive),
    ],
)
def test_derivatives_in_the_values_and_in_the_data(adjoint):
    def total(weights, b):
        def make(weight):
            return rp.models.lasso(np.eye(3), b, weight)

        return jnp.sum(rp.path(make, weights, rp.PDDY(), adjoint=adjoint, max_steps=99).x ** 2) / 2

    by_weights, by_b = jax.grad(total, (0, 1))(WEIGHTS, B)
    xs, expected = shrunk(WEIGHTS), -abs(shrunk(WEIGHTS)).sum(1)
    np.testing.assert_allclose(by_b, xs.sum(0), atol=1e-5)
    # A solve that starts at its solution has no steps to unroll, and moves with the one before.
    np.testing.assert_allclose(by_weights[np.array([0, 3])], expected[[0, 3]], atol=1e-5)
    np.testing.assert_allclose(by_weights.sum(), expected.sum(), atol=1e-5)


@pytest.mark.slow
def test_a_closure_a_random_method_and_progress(capsys):
    def make(value):
        f = fn.Smooth(lambda x: jnp.sum((x - value["scale"] * B) ** 2) / 2, 1.0)
        return rp.Problem(f, h=fn.L1Norm(value["weight"]))

    values = {"scale": [1.0, 2.0], "weight": [1.0, 2.0]}
    options = {"key": jax.random.key(0), "x0": np.ones(3), "progress": True}
    solutions = rp.path(make, values, rp.RandProxSkip(0.5), **options)
    np.testing.assert_allclose(solutions.x, shrunk([1.0, 1.0]) * [[1], [2]], atol=1e-5)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_a_batch_of_paths_with_merged_terms():
    def make(weight):
        return rp.Problem(fn.SquaredNorm(center=B), h=(fn.L1Norm(weight / 4),) * 4)

    xs = jax.vmap(lambda weights: rp.path(make, weights).x)(jnp.array([WEIGHTS, WEIGHTS / 2]))
    np.testing.assert_allclose(xs, [shrunk(WEIGHTS), shrunk(WEIGHTS / 2)], atol=1e-6)


def test_a_sparse_program_is_solved_on_the_host():
    pairs = scipy.sparse.kron(scipy.sparse.eye(20), np.ones((1, 2))).tocsr()

    def make(supply):
        return rp.Problem(fn.Linear(np.tile([1.0, 2.0], 20)), fn.Box(0, 1), fn.Box(supply), pairs)

    solutions = rp.path(make, [0.5, 1.5])
    assert solutions.method == rp.solve(make(0.5)).method
    np.testing.assert_allclose(solutions.x, np.tile([[0.5, 0], [1, 0.5]], 20), atol=1e-6)
