"""No program is compiled twice, and the programs of an eager `grad` give the right derivatives."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randprox_jax as rp
from randprox_jax import models

RANDOM = np.random.default_rng(0)
# No other test has this shape.
A, B = RANDOM.normal(size=(31, 7)), RANDOM.normal(size=31)
WEIGHT = 2.0


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def fit(weight, **options):
    return rp.solve(models.lasso(A, B, weight), **options)


def slope_of_x():
    """dx / d weight, from the support and the signs of the solution."""
    signs = np.sign(fit(WEIGHT).x)
    active, slope = signs != 0, np.zeros(7)
    slope[active] = -np.linalg.solve(A[:, active].T @ A[:, active], signs[active])
    assert 0 < active.sum() < 7
    return slope


def test_a_lasso_compiles_its_loop_once_for_every_start_and_limit():
    with compilations() as names:
        first = rp.solve(models.lasso(A[:29], B[:29], WEIGHT))
    # The set-up, the start and the loop, and at most a copy or a cast for each number.
    assert names.count("_rest") == 1
    assert 3 <= len(names) <= 7, names
    starts = {"x0": first.x}, {"x0": first.x, "u0": first.u}, {"state": first.state}
    with compilations() as names:
        for options in (*starts, {"max_steps": 50}, {"rtol": 1e-9}):
            again = rp.solve(models.lasso(A[:29], B[:29], WEIGHT), **options)
            np.testing.assert_allclose(again.x, first.x, atol=1e-6)
    assert [name for name in names if name in ("set_up", "_first", "_rest")] == 3 * ["_first"]


def test_an_eager_gradient_shares_the_loop_of_the_value_and_compiles_once():
    slope, gradient = slope_of_x(), jax.grad(lambda weight: fit(weight).x @ B[:7])
    with compilations() as names:
        assert gradient(WEIGHT) == pytest.approx(slope @ B[:7], 1e-8)
    assert not {"set_up", "_first", "_rest", "run_loop"} & set(names)
    with compilations() as names:
        gradient(WEIGHT + 0.01)
    assert not names


@pytest.mark.slow
def test_an_eager_derivative_can_be_transformed_further():
    slope = slope_of_x()
    _, pull_back = jax.vjp(lambda weight: fit(weight).x, WEIGHT)
    np.testing.assert_allclose(jax.vmap(pull_back)(np.eye(7))[0], slope, atol=1e-9)
    assert jax.jit(pull_back)(B[:7])[0] == pytest.approx(slope @ B[:7], 1e-8)
    curvature = jax.hessian(lambda weight: jnp.sum(fit(weight).x ** 2))(WEIGHT)
    assert curvature == pytest.approx(2 * slope @ slope, 1e-8)
