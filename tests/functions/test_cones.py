"""Slabs, cones and log-sum-exp where the contract's inputs do not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from randprox_jax import functions as fn
from randprox_jax._core.checks import is_valid
from tests.functions.subject import quick_jit

COUNT = 2000
CONES = {
    "second-order": fn.SecondOrderCone(),
    "rotated": fn.RotatedSecondOrderCone(),
    "exponential": fn.ExponentialCone(),
    "power": fn.PowerCone(np.resize([0.01, 0.3, 0.5, 0.7, 0.99], COUNT)),
}


def largest(x):
    return np.abs(np.asarray(x, float)).max(-1)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CONES)
def test_cones_decompose_entries_of_very_different_sizes(name, dtype):
    """Orthogonal parts that lie in a cone and in its polar, and sum to v, are the projections."""
    cone, random, epsilon = CONES[name], np.random.default_rng(0), np.finfo(dtype).eps
    decades = random.uniform(-1, 1, (COUNT, 3)) * random.choice([0, 1, 3, 8, 14], (COUNT, 1))
    v = random.normal(size=(COUNT, 3)) * 10**decades * (random.random((COUNT, 3)) > 0.1)
    direction = np.tile(np.array([2, -1, 2], dtype) / 3, (COUNT, 1))

    @quick_jit
    def program(v):
        inner, slope = jax.jvp(cone.prox, (v,), (direction,))
        outer = cone.conjugate().prox(v)
        return inner, outer, slope, cone(inner) + cone.conjugate()(outer)

    for _ in ("anywhere", "next to the boundaries"):
        v = v.astype(dtype)
        inner, outer, slope, indicators = (np.asarray(a, float) for a in program(v))
        assert indicators == 0
        assert np.all(largest(inner + outer - v) <= 8 * epsilon * largest(v))
        assert np.all(np.abs(np.sum(inner * outer, 1)) <= 8 * epsilon * largest(v) ** 2)
        assert np.all(np.linalg.norm(slope, axis=1) <= 1.001)
        nudge = 1 + epsilon * 10 ** random.uniform(0, 4, (COUNT, 1)) * random.normal(size=v.shape)
        v = np.where(random.random((COUNT, 1)) < 0.5, inner, outer) * nudge


def test_power_cone_has_the_right_slope_where_z_is_zero():
    """At (x, -y, 0) the slope in z is 0, x / (x + 2 y) or 1 as the exponent passes 1/2."""
    cone, v = fn.PowerCone([0.25, 0.5, 0.75]), np.tile([2.0, -3.0, 0.0], (3, 1))
    along_z = np.tile([0.0, 0.0, 1.0], (3, 1))
    x, slope = quick_jit(lambda v: jax.jvp(cone.prox, (v,), (along_z,)))(v)
    assert_allclose(x, np.tile([2, 0, 0], (3, 1)), atol=1e-15)
    assert_allclose(slope[:, 2], [0, 0.25, 1], atol=1e-12)


@pytest.mark.parametrize("function", [*CONES.values(), fn.LogSumExp(), fn.Halfspace(2.0, 0.5)])
def test_nan_is_passed_on(function):
    v = np.ones((COUNT, 3), np.float32)
    v[[0, 1, 2], [0, 1, 2]] = np.nan
    assert np.isnan(quick_jit(lambda v: function.prox(v))(v)[:3]).any(1).all()


@pytest.mark.parametrize("normal", [[3.0], [0.3, 0.3, 0.3], [1e-30, -7e-30], [2e30, 1e30]])
def test_a_far_point_along_the_normal_lands_on_the_hyperplane(normal):
    normal = np.array(normal, np.float32)
    plane = fn.Hyperplane(normal, 0.7 * normal[0])
    v = np.float32([[1e4], [1e12], [-1e30]]) * (normal / normal[0])
    x, values = quick_jit(jax.vmap(lambda v: (x := plane.prox(v), plane(x))))(v)
    assert np.all(values == 0)
    terms = np.asarray(x, float) * normal / normal[0]
    assert np.all(np.abs(terms.sum(1) - 0.7) <= 1e-6 * np.abs(terms).sum(1))


def test_a_large_entry_does_not_hide_a_violation_of_a_halfspace():
    assert fn.Halfspace([0.0, -1.0])(np.float32([1e9, -1e-3])) == np.inf


def test_a_zero_normal_leaves_every_point_in_place():
    def project(normal, v):
        plane = fn.Hyperplane(normal)
        return plane.prox(v), (plane(v), plane.conjugate().prox(v), plane.conjugate()(v))

    @quick_jit
    def program(normal, v):
        return project(normal, v), jax.jacrev(project, (0, 1), has_aux=True)(normal, v)[0]

    (x, (value, dual, dual_value)), (by_normal, by_point) = program(np.zeros(2), np.array([1.0, 2]))
    assert (x.tolist(), value, dual.tolist(), dual_value) == ([1, 2], 0, [0, 0], np.inf)
    assert_allclose(by_point, np.eye(2))
    assert np.isfinite(by_normal).all()


def test_steps_per_entry_share_out_the_move_to_a_hyperplane():
    x = quick_jit(lambda v, steps: fn.Hyperplane(1, 3).prox(v, steps))(np.zeros(2), np.r_[1.0, 2])
    assert_allclose(x, [1, 2])


def test_log_sum_exp_meets_its_optimality_condition_at_any_step():
    v = np.r_[np.random.default_rng(0).normal(size=999) * 3, -np.inf]
    steps = np.array([0, 1e-12, 1e-3, 1, 1e3, 1e7])[:, None]
    x = np.asarray(quick_jit(lambda v: fn.LogSumExp().prox(v, steps))(np.tile(v, (6, 1))))
    assert np.all(x[:, -1] == -np.inf)
    weights = np.exp(x - x.max(1, keepdims=True))
    due = v - steps * weights / weights.sum(1, keepdims=True)
    assert_allclose(x[:, :-1], due[:, :-1], rtol=1e-10, atol=1e-12)


def test_the_conjugate_of_log_sum_exp_projects_on_the_simplex_at_step_zero():
    prox = quick_jit(lambda v: fn.LogSumExp().conjugate().prox(v, 0.0))
    assert_allclose(prox(np.float32([1, -1e30, 0.5])), [0.75, 0, 0.25], atol=1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fn.Slab([1.0, 2.0], 3, 2), "lower bound 3 and the upper 2"),
        (lambda: fn.Hyperplane([0.0, 0.0], 2), "Hyperplane is empty: normal is 0"),
        (lambda: fn.Halfspace([0.0, 0.0], -1), "Halfspace is empty: normal is 0"),
        (lambda: fn.Hyperplane([1.0, np.nan]), "normal must be finite"),
        (lambda: fn.Hyperplane([1.0], np.inf), "Hyperplane is empty"),
        (lambda: fn.Hyperplane([1.0], 1j), "must be real"),
        (lambda: fn.Halfspace([1.0, 2.0], [1.0, 2.0]), r"offset must be a scalar, got shape \(2,"),
        (lambda: fn.Hyperplane([1.0, 2.0]).prox(np.ones(3)), r"normal has shape \(2,\)"),
        (lambda: fn.PowerCone(1.0), "exponent must be below 1, got 1"),
        (lambda: fn.PowerCone(0.0), "exponent must be finite and above 0"),
        (lambda: fn.PowerCone([0.2, 0.3]).prox(np.ones((3, 3))), r"exponent has shape \(2,\)"),
        (lambda: fn.ExponentialCone().prox(np.ones(4)), r"length 3, got shape \(4,\)"),
        (lambda: fn.SecondOrderCone().prox((np.ones(1), np.ones(2))), "must be one array"),
        (lambda: fn.SecondOrderCone()(np.ones(3) * 1j), "must be real"),
        (lambda: fn.SecondOrderCone().prox(np.ones(3), np.ones(3)), "step must be a scalar"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_traced_empty_slab_is_flagged():
    valid = quick_jit(jax.vmap(lambda normal: is_valid(fn.Hyperplane(normal, 2.0))))
    assert valid(jnp.array([[0.0, 0.0], [0.0, 1.0]])).tolist() == [False, True]


@pytest.mark.parametrize(
    "function",
    [
        fn.Hyperplane(0.3, 7.0),
        fn.Halfspace(0.3, 7.0).conjugate(),
        fn.SecondOrderCone(),
        fn.RotatedSecondOrderCone(),
        fn.PowerCone(0.3),
        fn.LogSumExp().conjugate(),
    ],
    ids=lambda function: type(function).__name__,
)
def test_long_vectors_land_in_the_domain_in_float32(function):
    v = np.float32([np.random.default_rng(0).random(200_000), np.full(200_000, 0.7)])
    prox = quick_jit(lambda v: function.prox(v))
    value = quick_jit(lambda x: function(x))
    assert all(np.isfinite(value(prox(row))) for row in v)
