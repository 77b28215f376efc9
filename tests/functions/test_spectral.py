"""Derivatives of functions of a spectrum, where its values repeat or vanish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from randprox_jax import functions as fn
from tests.functions.subject import quick_jit

RANDOM = np.random.default_rng(0)


def normal(shape, dtype):
    x = RANDOM.normal(size=shape)
    return x + 1j * RANDOM.normal(size=shape) if dtype is complex else x


def with_spectrum(spectrum, rows, dtype, is_hermitian):
    u, v = (np.linalg.qr(normal((n, len(spectrum)), dtype))[0] for n in (rows, len(spectrum)))
    return (u * spectrum) @ (u if is_hermitian else v).conj().T


def test_nuclear_prox_at_a_repeated_singular_value():
    x, direction = np.diag([1.0, 1, 2, 3]), np.zeros((4, 4))
    direction[0, 1] = 1
    slope = quick_jit(lambda x: jax.jvp(lambda x: fn.NuclearNorm().prox(x, 0.5), [x], [direction]))
    due = [np.diag([0.5, 0.5, 1.5, 2.5]), 0.75 * direction + 0.25 * direction.T]
    assert_allclose(slope(x), due, atol=1e-14)


def test_nuclear_prox_at_zero_singular_values():
    def total(x):
        answer = fn.NuclearNorm().prox(x)
        return answer.sum(), answer

    gradient, answer = quick_jit(jax.grad(total, has_aux=True))(np.ones((5, 5)))
    assert_allclose(answer, 0.8)
    assert_allclose(gradient, 1)


def test_a_large_singular_value_does_not_blur_the_small_ones_in_float32():
    x, direction = np.diag(np.float32([1e4, 1, 0.5])), np.zeros((3, 3), np.float32)
    direction[1, 2] = direction[2, 1] = 1
    slope = quick_jit(lambda x: jax.jvp(lambda x: fn.NuclearNorm().prox(x, 0.6), [x], [direction]))
    assert_allclose(slope(x)[1], 0.8 * direction, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "rows", "dtype"),
    [
        (fn.NuclearNorm(0.7), 8, complex),
        pytest.param(fn.OfSingularValues(fn.CubedNorm(0.7)), 8, complex, marks=pytest.mark.slow),
        pytest.param(fn.NegativeLogDet(0.7), 6, float, marks=pytest.mark.slow),
        pytest.param(fn.NuclearBall(4.0), 6, float, marks=pytest.mark.slow),
        pytest.param(fn.OfEigenvalues(fn.LogSumExp()), 6, complex, marks=pytest.mark.slow),
    ],
)
def test_two_derivatives_of_the_prox_at_ties(function, rows, dtype):
    is_hermitian = isinstance(function, fn.NegativeLogDet | fn.OfEigenvalues)
    direction, h = normal((rows, 6), dtype), 1e-4

    @quick_jit
    def along(x, t):
        def curve(t):
            return function.prox(x + t * direction, 1 + t)

        return jax.jvp(lambda t: jax.jvp(curve, (t,), (1.0,)), (t,), (1.0,))

    for spectrum in ([2, 2, 2, 1.3, 0, 0], [3, 3, 1.5, 1.5 + 1e-11, 1.5, 0.2], [2] * 6):
        x = with_spectrum(spectrum, rows, dtype, is_hermitian)
        (here, slope), (_, curvature) = along(x, 0.0)
        behind, ahead = (along(x, t)[0][0] for t in (-h, h))
        assert_allclose(slope, (ahead - behind) / (2 * h), atol=1e-5)
        assert_allclose(curvature, (ahead - 2 * here + behind) / h**2, atol=1e-4)


def test_hessian_of_a_value_at_a_repeated_eigenvalue():
    x, direction = with_spectrum([2, 2, 0.5], 3, float, True), normal((3, 3), float)
    direction += direction.T
    gradient = jax.grad(lambda x: fn.NegativeLogDet()(x))
    got = quick_jit(lambda x: jax.jvp(gradient, [x], [direction]))(x)
    inverse = np.linalg.inv(x)
    assert_allclose(got, [-inverse, inverse @ direction @ inverse], atol=1e-12)


def test_a_third_derivative_is_refused():
    def total(t):
        return fn.NuclearNorm().prox(t * jnp.eye(2)).sum()

    with pytest.raises(NotImplementedError, match="third order"):
        jax.eval_shape(jax.grad(jax.jacfwd(jax.jacfwd(total))), 2.0)


def test_a_prox_takes_one_decomposition():
    for function in (fn.NuclearNorm(), fn.NuclearNorm().conjugate()):
        program = jax.jit(jax.grad(lambda x, f=function: f.prox(x).sum())).lower(np.eye(3))
        assert program.as_text().count("gesdd") == 1


@pytest.mark.parametrize("region", [fn.PSDCone(), fn.Spectraplex(), fn.SpectralBall(0.3)])
def test_large_projections_are_inside_in_float32(region):
    values = quick_jit(lambda v: (region(region.prox(v)), region(1.001 * region.prox(v) - 1e-3)))
    inside, outside = values(normal((60, 60), float).astype(np.float32))
    assert inside == 0
    assert outside == np.inf
