"""Entrywise functions: known answers, kinks, extreme steps and bad parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from randprox_jax import functions as fn
from randprox_jax._core.checks import is_valid
from tests.functions.subject import quick_jit

prox = quick_jit(lambda function, v, step=1.0: function.prox(v, step))
value = quick_jit(lambda function, x: function(x))


def test_huber_with_parameters_other_than_one():
    assert_allclose(prox(fn.Huber(2), np.array([2.4, -5]), 0.5), [1.6, -4])


def test_l1_norm_of_a_complex_number():
    assert_allclose(prox(fn.L1Norm(), 3 + 4j), 2.4 + 3.2j)


def test_l1_norm_of_a_pytree_with_a_traced_weight():
    x = {"a": np.array([3.0]), "b": np.array([[-4.0]])}
    got = quick_jit(lambda weight: fn.L1Norm(weight).prox(x))(1.0)
    assert (got["a"].tolist(), got["b"].tolist()) == ([2], [[-3]])


def test_steps_per_entry():
    assert_array_equal(fn.L1Norm().prox([3, 3], [1, 2]), [2, 1])


RADIAL = [fn.Huber(0.7), fn.Berhu(0.7), fn.EpsilonInsensitive(0.7), fn.PowerSum(3), fn.LInfBall(2)]


@pytest.mark.parametrize("function", RADIAL, ids=lambda f: type(f).__name__)
def test_functions_of_the_magnitude_keep_the_phase(function):
    @quick_jit
    def facts(v):
        pairs = [jax.jvp(f.prox, (v,), (jnp.ones_like(v),)) for f in (function, dual)]
        return [p for p, _ in pairs], [d[0] for _, d in pairs], function(v), dual(pairs[1][0])

    dual, sizes = function.conjugate(), np.array([0, 0.3, 1.2, 1.9, 6])
    phases = np.exp(1j * np.arange(5))
    (proxes, *rest), (real_proxes, *real_rest) = facts(sizes * phases), facts(sizes)
    assert_allclose(proxes, np.array(real_proxes) * phases, atol=1e-14)
    assert_allclose(np.hstack(rest), np.hstack(real_rest), atol=1e-13)


@pytest.mark.parametrize(
    ("function", "point", "slope"),
    [
        (fn.L1Norm(0.0), 0.0, 1),
        (fn.L1Norm(0.0), 0j, 1),
        (fn.Box(2, 2), 2.0, 0),
        (fn.LInfBall(0), 0j, 0),
        (fn.Hinge(1, 0.0), 1.0, 1),
        (fn.EpsilonInsensitive(0), 0.0, 0),
        (fn.PowerSum(2), 0.0, 0.5),
        (fn.PowerSum(1.5), 0.0, 0),
        (fn.LogBarrier(), 0.0, 0.5),
    ],
)
def test_derivative_where_kinks_meet_or_formulas_switch(function, point, slope):
    got = quick_jit(lambda v: jax.jvp(function.prox, (v,), (jnp.ones_like(v),))[1])(point)
    assert_allclose(got, slope)


def grid(*axes):
    return [a.ravel() for a in np.meshgrid(*axes)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logistic_proxes_at_every_step_size(dtype):
    """Points are made from their answers, and the error is set against its condition number."""
    sizes = np.r_[np.logspace(-3, 0, 10), np.linspace(1.2, 60, 150)]
    x, step = grid(np.r_[-sizes, 0, sizes], np.logspace(-20, 20, 161))
    step = step.astype(dtype).astype(float)
    pull = step * special.expit(-x)
    v, slope = x - pull, 1 + pull * special.expit(x)
    error = 8 * np.finfo(dtype).eps * (np.abs(x) + (np.abs(v) + pull) / slope)

    function = fn.Logistic(1)
    assert np.all(np.abs(prox(function, v.astype(dtype), step) - x) <= error)
    u = prox(function.conjugate(), (v / step).astype(dtype), 1 / step)
    due = -special.expit(-x)
    allowed = np.abs(due) * (2 * error + 8 * np.finfo(dtype).eps)
    # Below this the step is raised, which leaves an absolute error of that order.
    allowed += np.where(step > 1 / np.finfo(dtype).eps, 200 * np.finfo(dtype).eps ** 2, 0)
    assert np.all(np.abs(u - due) <= allowed)


@pytest.mark.parametrize("exponent", [1.05, 1.5, 2, 3, 20])
def test_power_prox_over_many_magnitudes(exponent):
    x, step = grid(np.logspace(-12, 12, 49), np.logspace(-12, 12, 25))
    got = prox(fn.PowerSum(exponent), x + step * x ** (exponent - 1), step)
    assert_allclose(got, x, rtol=1e-13)


def test_poisson_loss_keeps_its_digits_near_the_minimum():
    got = value(fn.KullbackLeibler(1e6), np.float32(1.001e6))
    assert_allclose(got, 1e3 - 1e6 * np.log1p(1e-3), rtol=5e-4)


def test_poisson_dual_stays_off_its_pole():
    dual = fn.KullbackLeibler(1.0).conjugate()
    assert np.isfinite(value(dual, prox(dual, np.float32(1e20))))


@pytest.mark.parametrize(
    ("function", "due"),
    [
        (fn.Logistic(1).conjugate(), [-1, -0.25, 0]),
        (fn.NegativeEntropy(), [0, 0, 200]),
        (fn.NegativeEntropy().conjugate(), [-2, -0.25, 200]),
        (fn.KullbackLeibler(2), [0, 0, 200]),
        (fn.PowerSum(3), [-2, -0.25, 200]),
        (fn.Box(0, np.inf).conjugate(), [-2, -0.25, 0]),
    ],
)
def test_step_zero_projects_on_the_domain(function, due):
    assert_allclose(prox(function, np.array([-2, -0.25, 200]), 0.0), due, atol=1e-20)


def test_no_prox_hides_a_nan():
    functions = [
        *RADIAL,
        *(fn.L1Norm(), fn.Box(0, 1), fn.Hinge(1), fn.SquaredHinge(1), fn.Logistic(1)),
        *(fn.Pinball(0.3), fn.LogBarrier(), fn.KullbackLeibler(2), fn.NegativeEntropy()),
    ]
    got = quick_jit(lambda v: [(f.prox(v), f.conjugate().prox(v)) for f in functions])(np.nan)
    assert np.isnan(got).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fn.Box([0, 3], [1, 2]), r"lower must be at most upper.* 3 and 2 \(at index 1\)"),
        (lambda: fn.Box(np.inf, np.inf), "with a finite number between"),
        (lambda: fn.Box(np.nan, 1), "got nan and 1"),
        (lambda: fn.Box([0, 0], [1, 1, 1]), r"broadcast together, got shapes \(2,\) and \(3,\)"),
        (lambda: fn.Box({"a": 0, "b": 2}, 1), "got 2 and 1"),
        (lambda: fn.Box(0, 1j), "must be real"),
        (lambda: fn.Hinge([1, 0]), "Hinge: labels must be -1 or 1.* got 0"),
        (lambda: fn.Logistic([1, 2]), "Logistic: labels must be -1 or 1.* got 2"),
        (lambda: fn.Logistic([1j]), "labels must be real"),
        (lambda: fn.SquaredHinge(1, -1), "weight must be finite and at least 0"),
        (lambda: fn.L1Norm(-1), "weight must be finite and at least 0"),
        (lambda: fn.LInfBall(-1), "radius must be finite and at least 0"),
        (lambda: fn.Huber(0), "delta must be finite and above 0"),
        (lambda: fn.Berhu(-1), "delta must be finite and above 0"),
        (lambda: fn.EpsilonInsensitive(-1), "epsilon must be finite and at least 0"),
        (lambda: fn.Pinball(1.5), "quantile must be at most 1"),
        (lambda: fn.LogBarrier(0), "weight must be finite and above 0"),
        (lambda: fn.KullbackLeibler([1, -1]), "counts must be finite and at least 0"),
        (lambda: fn.PowerSum(1), "exponent must be above 1"),
        (lambda: fn.Box(0, 1).prox(1j), "Box is defined for real input only"),
        (lambda: fn.Hinge(1).conjugate().prox(1j), "Hinge is defined for real input only"),
        (lambda: fn.L1Norm([1, 2]).prox([1, 2, 3]), r"weight has shape \(2,\).* not fit \(3,\)"),
        (lambda: fn.L1Norm().prox(1, -1), "step must be at least 0"),
    ],
)
def test_bad_input_gets_a_clear_error(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_traced_bad_parameters_are_flagged_member_by_member():
    flags = quick_jit(jax.vmap(lambda lower: is_valid(fn.Box(lower, 1.0))))(np.array([0.0, 2.0]))
    assert flags.tolist() == [True, False]


def test_the_prox_of_the_exponential_moves_with_its_step_at_0():
    v, prox = np.array([-3.0, 0.5, 2.0]), fn.NegativeEntropy().conjugate().prox
    np.testing.assert_allclose(jax.jacfwd(lambda step: prox(v, step))(0.0), -np.exp(v - 1))
    assert prox(np.array(1e4), 0.0) == 1e4
