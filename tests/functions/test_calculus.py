"""Calculus rules: what the contract cannot see, such as storage, refusals and traces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from randprox_jax import functions as fn
from randprox_jax._core.checks import is_valid
from tests.functions.subject import quick_jit

prox = quick_jit(lambda function, v, step=1.0: function.prox(v, step))
value = quick_jit(lambda function, x: function(x))
WEIGHTS = np.array([1.0, 2.0, 4.0])
ROWS = np.array([[3.0, 4.0], [6.0, 8.0], [0.0, 5.0]])


def test_a_shift_is_in_the_value():
    function = fn.Translated(fn.L1Norm(), [1, 2])
    assert function([1, 2]) == 0
    assert_array_equal(prox(function, np.array([4, 2.5])), [3, 2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_moved_set_forgives_its_rounding_and_no_more(dtype):
    center = np.array([1000.1, -7000.3], dtype)
    region = 3 * fn.Translated(fn.Box(-0.1, 0.1), center)
    corner = prox(region, np.zeros(2, dtype))
    assert np.abs(corner - center).max() > dtype(0.1)
    assert value(region, corner) == 0
    assert value(region, corner * dtype(1 - 20 * np.finfo(dtype).eps)) == np.inf


def test_a_moved_barrier_is_infinite_on_its_edge():
    assert value(fn.Translated(fn.LogBarrier(), 2.0), 2.0) == np.inf


def test_finite_part_leaves_out_indicators_at_any_depth():
    inner = 2 * fn.Translated(fn.NonNegative() + fn.Linear(3.0), 1.0)
    function = fn.SeparableSum((inner, fn.Stacked(fn.Point, WEIGHTS)))
    got = quick_jit(lambda x: (function(x), function.finite_part(x)))((-1.0, np.zeros(3)))
    assert got == (np.inf, -12)


def test_envelope_has_its_gradient_at_the_kinks_of_the_prox():
    def slopes(x):
        return [jax.grad(fn.MoreauEnvelope(f))(x) for f in (fn.L1Norm(3), fn.L2Norm(5))]

    assert_allclose(quick_jit(slopes)(np.array([-3.0, 4.0])), [[-3, 3], [-3, 4]])


def test_envelope_value_has_derivatives_in_its_numbers():
    def smoothed(p):
        return fn.MoreauEnvelope(fn.L1Norm(p[0]), p[1])(p[2])

    def due(p):
        return p[0] * p[2] - p[1] * p[0] ** 2 / 2

    point = np.array([2.0, 0.5, 3.0])
    for derivative in (jax.grad, jax.hessian):
        assert_allclose(quick_jit(derivative(smoothed))(point), quick_jit(derivative(due))(point))


def test_sums_are_flat_and_add_their_constants():
    total = sum([fn.Huber(), fn.SquaredNorm(2.0) + fn.Linear(1.0), 4 * fn.Logistic(1)])
    assert len(total.functions) == 4
    assert (total.smoothness, total.strong_convexity) == (4, 2)


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (fn.L1Norm() + fn.L2Norm(), r"L1Norm \+ L2Norm has no prox. Give the terms to Problem"),
        (fn.Distance(fn.Box(0, 1)) + fn.SquaredNorm([1, 2]), "has no prox. Give the terms"),
        (fn.Dilated(fn.Distance(fn.Box(0, 1)), [1, 2]), "Use it as the term h, with a diagonal K"),
    ],
)
def test_a_prox_that_would_be_inexact_is_refused(function, advice):
    assert not function.has_prox
    with pytest.raises(NotImplementedError, match=advice):
        function.prox([1, 2])


def test_separable_sum_takes_a_step_for_each_part():
    function = 2 * fn.SeparableSum((fn.Distance(fn.Point(0)), fn.L1Norm()))
    x = ((3.0, 4.0), np.array([3.0, 3.0]))
    pair, entries = prox(function, x, (0.5, np.array([0.5, 1.0])))
    assert_allclose([pair, entries], [[2.4, 3.2], [2, 1]])


def test_stack_stores_shared_numbers_once():
    center = np.arange(7.0)
    stack = fn.Stacked(lambda weight: fn.L1Norm(weight) + fn.SquaredNorm(2.0, center), WEIGHTS)
    assert sorted(leaf.shape for leaf in jax.tree.leaves(stack)) == [(), (3,), (7,)]
    assert max(leaf.size for leaf in jax.tree.leaves(stack.conjugate().factorized())) == 7
    assert (stack.count, stack.domain().shape) == (3, (3, 7))
    assert stack.term(1).functions[0].weight == 2


def test_stack_from_a_fresh_lambda_is_not_traced_again():
    traces = []

    @quick_jit
    def evaluate(function):
        traces.append(function)
        return function(ROWS)

    for factor in (1.0, 2.0):
        stack = fn.Stacked(lambda weight, c=factor: c * fn.L1Norm(weight), WEIGHTS)
        assert evaluate(stack) == factor * 55
    assert len(traces) == 1


def test_stack_of_scalar_step_terms_takes_a_step_per_row():
    stack = fn.Stacked(lambda weight: weight * fn.Distance(fn.Point(0)), WEIGHTS)
    steps = np.array([[1.0], [2.5], [0.5]])
    assert_allclose(prox(stack, ROWS, steps), [[2.4, 3.2], [3, 4], [0, 3]])
    with pytest.raises(ValueError, match="must be a scalar or one per row"):
        stack.prox(ROWS, np.ones((3, 2)))
    with pytest.raises(ValueError, match="same in every leaf of a row"):
        stack.prox((ROWS, ROWS), (steps, 2 * steps))


def test_one_row_of_a_stack_is_read_without_a_gather():
    dual = fn.Stacked(lambda weight: fn.Logistic(1, weight), WEIGHTS).conjugate()
    program = jax.make_jaxpr(lambda i, v: dual.rows(i, ROWS).prox(v))(np.array([1]), ROWS[:1])
    assert "dynamic_slice" in str(program)
    assert "gather" not in str(program)


def test_stack_is_built_inside_vmap_and_grad():
    def total(factor):
        stack = fn.Stacked(lambda weight: fn.SquaredNorm(factor * weight, factor), WEIGHTS)
        return stack(jnp.zeros(3)), is_valid(stack)

    slopes, valid = quick_jit(jax.vmap(jax.grad(total, has_aux=True)))(np.array([2.0, -1.0]))
    assert_allclose(slopes, [42, 10.5])
    assert valid.tolist() == [True, False]


def test_stack_of_closures_over_their_rows():
    def make(weight, center):
        return fn.Smooth(lambda x: weight * jnp.sum((x - center) ** 2) / 2, smoothness=weight)

    @quick_jit
    def facts(stack):
        last = stack.factorized().rows(jnp.array([2]), ROWS)
        return stack.grad(2 * ROWS), last.grad(jnp.zeros((1, 2))), stack.smoothness

    gradient, last, smoothness = facts(fn.Stacked(make, WEIGHTS, ROWS))
    assert_allclose(gradient, WEIGHTS[:, None] * ROWS)
    assert_allclose(last, [[0, -20]])
    assert smoothness == 4
    slopes = quick_jit(jax.grad(lambda weights: fn.Stacked(make, weights, ROWS)(2 * ROWS)))(WEIGHTS)
    assert_allclose(slopes, [12.5, 50, 12.5])


def test_stack_of_least_squares_has_the_constants_of_its_extreme_terms():
    A = np.random.default_rng(0).normal(size=(3, 4, 2))
    stack = fn.Stacked(fn.LeastSquares, A, np.zeros((3, 4)))
    got = quick_jit(lambda f: (f.strong_convexity, f.smoothness))(stack)
    eigenvalues = np.linalg.svd(A, compute_uv=False) ** 2
    assert_allclose(got, (eigenvalues.min(), eigenvalues.max()), rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: -1 * fn.L1Norm(), "factor must be finite and above 0, got -1"),
        (lambda: WEIGHTS * fn.L1Norm(), r"factor must be a scalar, got shape \(3,\)"),
        (lambda: fn.Dilated(fn.L1Norm(), [1, 0]), "scale must be finite and not 0"),
        (lambda: fn.Translated(fn.L1Norm(), [1, 2]).prox(WEIGHTS), "center has shape"),
        (lambda: fn.Translated(abs, 1), "fun must be a Function"),
        (lambda: fn.MoreauEnvelope(fn.L1Norm(), -1), "smoothing must be finite and at least 0"),
        (lambda: fn.MoreauEnvelope(fn.L1Norm() + fn.L2Norm()), "needs a function with a prox"),
        (lambda: fn.Distance(fn.L1Norm()), "must be an indicator"),
        (lambda: fn.SeparableSum(()), "at least one function"),
        (lambda: fn.SeparableSum((fn.Zero(), fn.Zero())).prox(ROWS), "one part of x for each"),
        (lambda: fn.SumAlongAxis(fn.L1Norm(), 2)(ROWS), "needs an axis 2"),
        (lambda: fn.Stacked(fn.L1Norm, [1, -2]), r"at least 0, got -2 \(at index 1\)"),
        (lambda: fn.Stacked(fn.Box, WEIGHTS, [1, 2]), "the same leading length"),
        (lambda: fn.Stacked(abs, WEIGHTS), "what make returns must be a Function"),
        (lambda: fn.Stacked(fn.L1Norm, WEIGHTS)(ROWS.T), "has 3 terms"),
    ],
)
def test_bad_input_gets_a_clear_error(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
