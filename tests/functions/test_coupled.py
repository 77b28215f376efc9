"""Functions that couple their entries: known answers, long vectors, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from randprox_jax import functions as fn
from randprox_jax._core.checks import is_valid
from tests.functions.subject import quick_jit

prox = quick_jit(lambda function, v, step=1.0: function.prox(v, step))
value = quick_jit(lambda function, x: function(x))


def single(*entries):
    return np.array(entries, np.float32)


@quick_jit
def jacobians(function, v):
    return jax.jacfwd(lambda v: function.prox(v))(v), jax.jacrev(lambda v: function.prox(v))(v)


@pytest.mark.parametrize(
    ("function", "v", "due"),
    [
        (fn.GroupNorm([[0, 1], [2, 3]]), [0.0, 0, 3, 4], [0, 0, 2.4, 3.2]),
        (fn.L2Ball(), [0.3, 0.4], [0.3, 0.4]),
        (fn.L2Ball(), single(3e20, 4e20), [0.6, 0.8]),
        (fn.L1Ball(3.0), [0.2, -0.3, 0], [0.2, -0.3, 0]),
        (fn.L1Ball(3.0), [3, -1, 0.5], [2.5, -0.5, 0]),
        (fn.Simplex(), single(1.4e8, 1.6e8), [0, 1]),
        (fn.Simplex(), single(1, -np.inf, 0.5), [0.75, 0, 0.25]),
        (fn.CappedSimplex(1.5), single(1e8, 0.375, 0.25), [1, 0.3125, 0.1875]),
        (fn.SquaredL1Norm(), single(3e25, -1e25), [1.5e25, 0]),
        (fn.SquaredL1Norm(1e-9).conjugate(), single(3, -1), [4e-9, -4e-9]),
        (fn.KSupportNorm(1), [3, -1.5, 0.5], [2, -0.5, 0]),
        (fn.KSupportNorm(3), [3.0, -4, 0], [2.4, -3.2, 0]),
        # The Huber function of the norm, with delta 2.
        (fn.MoreauEnvelope(fn.L2Norm(2.0)), [3.0, 4], [1.8, 2.4]),
        (fn.TotalVariation1D(), [3.0], [3]),
    ],
)
def test_known_prox(function, v, due):
    assert_allclose(prox(function, np.asarray(v)), due, rtol=1e-6)


def test_norm_of_a_tree():
    x = {"a": np.array([3.0]), "b": np.array([[-4.0]])}
    assert value(fn.L2Norm(), x) == 5
    assert_allclose([a.item() for a in prox(fn.L2Norm(), x).values()], [2.4, -3.2])


def test_norms_across_leaves_and_channels():
    x = tuple(np.random.default_rng(0).normal(size=(2, 4, 3)))
    due = np.sqrt(np.square(x).sum((0, 2))).sum()
    assert_allclose(value(fn.L21Norm(axis=(0, -1)), x), due)


def test_steps_per_entry():
    v = np.array([3.6, 5.6])
    assert_allclose(prox(fn.L2Norm(), v, np.array([1.0, 2.0])), [3, 4])
    assert_allclose(prox(fn.L2Norm(), v, np.array([0.0, 0.0])), v)
    assert_allclose(prox(fn.L2Norm(), np.array([3, 5.6]), np.array([0.0, 2.0])), [3, 4])


def test_a_step_shared_by_each_group_needs_no_search():
    def program(step):
        return str(jax.make_jaxpr(lambda v: fn.L21Norm(axis=1).prox(v, step))(np.ones((3, 2))))

    assert "while" not in program(np.ones((3, 1)))
    assert "while" in program(np.ones((3, 2)))


def test_the_program_does_not_grow_with_the_groups():
    def length(count):
        function = fn.GroupNorm(np.arange(2 * count).reshape(-1, 2))
        return len(jax.make_jaxpr(lambda f, v: f.prox(v))(function, np.ones(2 * count)).eqns)

    assert length(2) == length(500)


@pytest.mark.parametrize(
    ("function", "v", "due"),
    [
        (
            fn.GroupNorm([[0, 1], [2, 3]]),
            [0.0, 0, 3, 4],
            np.pad([[0.872, 0.096], [0.096, 0.928]], (2, 0)),
        ),
        (fn.L2Ball(), [0.0, 0], np.eye(2)),
        (fn.L2Ball(0.0), [0.0, 0], np.zeros((2, 2))),
        (fn.L2Norm(0.0), [0.0, 0], np.eye(2)),
        (fn.Simplex(0.0), [1.0, 1], np.zeros((2, 2))),
        # Ties that are not kinks. In floating point, 3 * 0.1 / 0.1 is above 3.
        (fn.CappedSimplex(3 * 0.1, 0.1), [5.0, 5, 5, 0, 0], np.zeros((5, 5))),
        (fn.SortedL1Norm([1.0, 1.0]), [3.0, 3], np.eye(2)),
    ],
)
def test_known_jacobian(function, v, due):
    assert_allclose(jacobians(function, np.asarray(v)), [due, due], atol=1e-14)


def test_a_ball_of_radius_zero_holds_zero():
    assert value(fn.L2Ball(0.0), np.zeros(2)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        fn.L2Norm(),
        fn.Simplex(),
        fn.L1Ball(),
        fn.CappedSimplex(2.0),
        fn.SquaredL1Norm(),
        fn.KSupportNorm(2),
        fn.SortedL1Norm([3.0, 2, 1, 0]),
        fn.TotalVariation1D(),
        fn.MonotoneCone(),
    ],
)
def test_nan_is_passed_on(function):
    for side in (function, function.conjugate()):
        for v in np.where(np.eye(4), np.nan, [3.0, -1, 4, 0.5]):
            assert np.isnan(prox(side, v)).any()


SIZE = 3000
NOISE = np.random.default_rng(0).normal(size=SIZE)
SIGNALS = np.array([NOISE, NOISE.cumsum(), np.sin(np.arange(SIZE) / 3), np.linspace(0, 1, SIZE)])


@pytest.mark.parametrize(
    "region",
    [
        fn.Simplex(),
        fn.CappedSimplex(100.5, 0.1),
        fn.GroupBall([range(SIZE - 1)], 0.3),
        pytest.param(fn.TotalVariation1D(2.0).conjugate(), marks=pytest.mark.slow),
        pytest.param(fn.SortedL1Norm(np.linspace(2, 0, SIZE)).conjugate(), marks=pytest.mark.slow),
        pytest.param(fn.KSupportNorm(300).conjugate(), marks=pytest.mark.slow),
        fn.Consensus().conjugate(),
    ],
)
def test_long_projections_are_inside_in_float32(region):
    at_projection = quick_jit(lambda region, v: region(region.prox(v)))
    for v in np.r_[SIGNALS, SIGNALS + 1e4, SIGNALS * 1e-4].astype(np.float32):
        assert at_projection(region, v) == 0


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fn.L2Ball(-1.0), "L2Ball: radius must be finite and at least 0, got -1"),
        (lambda: fn.L2Norm([1.0, 2.0]), "L2Norm: weight must be a scalar"),
        (lambda: fn.L1Ball(-1.0), "L1Ball: radius"),
        (lambda: fn.NuclearBall(-1.0), "NuclearBall: radius"),
        (lambda: fn.NegativeLogDet(0.0), "NegativeLogDet: weight must be finite and above 0"),
        (lambda: fn.GroupNorm([[0, 1], [1, 2]]), "disjoint, but index 1"),
        (lambda: fn.GroupNorm([0, 0, 1]), "lists of indices"),
        (lambda: fn.GroupNorm([[-1]]), "lists of indices"),
        (lambda: fn.GroupNorm([[0], [1]], [1.0, 2, 3]), "each of the 2 groups"),
        (lambda: fn.GroupNorm([[0, 4]])(np.ones(3)), "at least 5 entries"),
        (lambda: fn.L21Norm(axis=2)(np.ones((2, 2))), "out of range"),
        (lambda: fn.L21Norm()((np.ones(2), np.ones(3))), "leaves of one shape"),
        (lambda: fn.L21Norm(axis=1)((np.ones(2), np.ones(2))), "axis must include"),
        (lambda: fn.L21Norm(np.ones(3))(np.ones((3, 2))), "does not fit the norms"),
        (lambda: fn.Consensus().prox((np.ones(2), np.ones(3))), "one leading axis"),
        (lambda: fn.Simplex().prox(np.array([1j])), "real x"),
        (lambda: fn.CappedSimplex(3.0).prox(np.ones(2)), "total is 3, .* at most 2"),
        (lambda: fn.SumLargest(3).prox(np.ones(2)), "k is 3, but x has only 2"),
        (lambda: fn.KSupportNorm(1.5), "k must be a Python integer"),
        (lambda: fn.KSupportNorm(3)(np.ones(2)), "k is 3, but x has only 2"),
        (lambda: fn.SortedL1Norm([1.0, 2.0]), "must not increase, got 1 and then 2"),
        (lambda: fn.SortedL1Norm([2.0, 1.0])(np.ones(3)), "2 weights, but x has 3"),
        (lambda: fn.TotalVariation1D()(np.ones((2, 2))), "takes a vector"),
        (lambda: fn.TotalVariation1D([1.0, 2.0])(np.ones(2)), "1 differences, but weight has 2"),
        (lambda: fn.NuclearNorm().prox(np.ones(3)), "takes a matrix"),
        (lambda: fn.NuclearNorm().prox(np.eye(2), np.ones(2)), "step must be a scalar"),
        (lambda: fn.PSDCone().prox(np.ones((2, 3))), "square matrix"),
        (lambda: fn.OfSingularValues(fn.L1Norm([1.0, 2.0])), "all entries alike"),
        (lambda: fn.OfSingularValues(fn.Linear(1.0)), "must be even"),
        (lambda: fn.OfSingularValues(fn.Simplex()), "must be even"),
        (lambda: fn.OfEigenvalues(fn.TotalVariation1D()), "order of its entries"),
        (lambda: fn.OfEigenvalues(fn.Hyperplane([1.0, 2, 3])), "order of its entries"),
        (lambda: fn.OfSingularValues(fn.Translated(fn.L2Norm(), np.ones(3))), "must be even"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(attempt)


@pytest.mark.parametrize(
    ("region", "x"),
    [
        (fn.MonotoneCone(), [1, -np.inf]),
        (fn.Consensus().conjugate(), [np.inf, 1]),
        (fn.Hankel(), [[0, 1], [np.inf, 0]]),
    ],
)
def test_an_infinite_entry_does_not_excuse_a_violation(region, x):
    assert value(region, np.array(x)) == np.inf


def test_traced_bad_numbers_are_flagged():
    valid = quick_jit(jax.vmap(lambda radius: is_valid(fn.NuclearBall(radius))))
    assert valid(np.array([1.0, -1.0])).tolist() == [True, False]
    assert jnp.isnan(prox(fn.CappedSimplex(3.0), np.ones(2))).all()
