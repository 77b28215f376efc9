"""Operators that are computed on the host: those of SciPy and PyLops, and NumPy functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

random = np.random.default_rng(0)
A, B = random.normal(size=(9, 4)), random.normal(size=9)
X = random.normal(size=4)


def in_numpy(matrix):
    def apply(x):
        result = np.zeros(len(matrix), x.dtype)
        np.dot(matrix.astype(x.dtype), x, out=result)
        x[:] = np.nan  # Some libraries use their input as a work space.
        return result

    return apply


def by_callback(matrix):
    def apply(x):
        shape = jax.ShapeDtypeStruct(matrix.shape[:1], x.dtype)
        return jax.pure_callback(lambda x: matrix @ np.asarray(x), shape, x)

    return apply


FORMS = {
    "SciPy": lambda A: aslinearoperator(A),
    "NumPy": lambda A: op.FromFunction(in_numpy(A), A.shape[1], in_numpy(A.T)),
    "callback": lambda A: op.FromFunction(by_callback(A), A.shape[1], by_callback(A.T)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_transformation_applies(form):
    K = op.as_operator(FORMS[form](A))

    @jax.jit
    def measure(x):
        hessian = jax.hessian(lambda x: jnp.sum(K(x) ** 2) / 2)(x)
        nested = jax.vmap(jax.vmap(K.__call__), 2)(jnp.ones((2, 1, 3)) * x[None, :, None])
        return jax.jacfwd(K.__call__)(x), jax.jacrev(K.adjoint)(K(x)), hessian, nested, K(1j * x)

    expected = A, A.T, A.T @ A, np.broadcast_to(A @ X, (3, 2, 9)), 1j * A @ X
    for got, right in zip(measure(X), expected, strict=True):
        assert_allclose(got, right, atol=1e-13)
    assert_allclose(K(X), A @ X)


def test_a_host_function_may_take_and_give_complex_pytrees():
    def forward(x):
        return np.fft.fft(x["a"]), np.asarray(x["b"]) * 2

    def backward(u):
        return {"a": 4 * np.fft.ifft(u[0]).real, "b": np.asarray(u[1]) * 2}

    x = {"a": X, "b": np.array(1 + 2j)}
    K = op.FromFunction(forward, x, backward)
    gradient = jax.jit(jax.grad(lambda a: jnp.sum(abs(K({**x, "a": a})[0]) ** 2) / 2))(X)
    assert_allclose(gradient, 4 * X)
    assert_allclose(K.adjoint(K(x))["b"], 4 + 8j)


def test_float64_is_kept_where_only_a_context_enables_it():
    jax.config.update("jax_enable_x64", False)
    try:
        assert op.as_operator(aslinearoperator(A))(X).dtype == np.float32
        with jax.enable_x64(True):
            large = np.linspace(0, 1, 10**6)
            third = LinearOperator((10**6,) * 2, lambda x: x / 3, lambda x: x / 3, dtype=float)
            assert_allclose(jax.jit(op.as_operator(third))(large), large / 3, rtol=1e-15)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_same_operator_is_not_compiled_again():
    traces, host = [], aslinearoperator(A)

    @jax.jit
    def apply(K):
        traces.append(K)
        return K(X)

    for own, factor in ((host, 1), (host, 1), (aslinearoperator(2 * A), 2)):
        assert_allclose(apply(op.as_operator(own)), factor * A @ X)
    assert len(traces) == 2


def test_faults_are_named():
    with pytest.raises(ValueError, match="Give it `rmatvec`"):
        op.as_operator(LinearOperator(A.shape, lambda x: A @ x))
    with pytest.warns(UserWarning, match="adjoint does not match"):
        op.FromFunction(in_numpy(A), 4, in_numpy(1.01 * A.T))
    with pytest.raises(ValueError, match=r"adjoint returns shape \(3,\)"):
        op.FromFunction(in_numpy(A), 4, in_numpy(A.T[1:]))
    with pytest.raises(ValueError, match="give its `adjoint`"):
        rp.Problem(h=fn.L1Norm(), K=op.FromFunction(np.fft.fft, 4))
    with pytest.raises(ValueError, match=r"expected shape \(4,\), got shape \(5,\)"):
        op.as_operator(aslinearoperator(A))(np.ones(5))
    with pytest.raises(ValueError, match="do not fill"):
        op.Reshape((2, 3), (4, -1))


def test_pylops_keeps_its_shapes_and_its_real_transforms():
    pylops = pytest.importorskip("pylops")
    image = random.normal(size=(4, 6))
    for own in (pylops.Gradient((4, 6)), pylops.signalprocessing.FFT((4, 6), real=True)):
        K = op.as_operator(own)
        assert (K.domain().shape, K.domain().dtype) == ((4, 6), float)
        assert_allclose(K(image), own @ image, strict=True)
        assert_allclose(K(image.ravel()), own @ image.ravel(), strict=True)
        assert_allclose(K.adjoint(K(image)), own.H @ (own @ image), strict=True)


@pytest.mark.exhaustive
def test_a_solve_and_its_derivative_with_host_operators_in_f_and_in_h():
    C, d = random.normal(size=(2, 4)), np.ones(2)
    in_f, in_h = FORMS["SciPy"](A), FORMS["NumPy"](C)

    def solve(b):
        x = rp.solve(rp.models.constrained_least_squares(in_f, b, in_h, d), rtol=1e-9).x
        return x @ X, x

    gradient, x = jax.grad(solve, has_aux=True)(B)
    inverse = np.linalg.inv(np.block([[A.T @ A, C.T], [C, np.zeros((2, 2))]]))[:4]
    assert_allclose(x, inverse @ np.append(A.T @ B, d), atol=1e-7)
    assert_allclose(gradient, X @ inverse[:, :4] @ A.T, atol=1e-7)


@pytest.mark.slow
def test_a_pylops_deconvolution_matches_pyproximal():
    pylops, pyproximal = pytest.importorskip("pylops"), pytest.importorskip("pyproximal")
    shape, window = (12, 14), np.hanning(5)[1:-1]
    blur = pylops.signalprocessing.Convolve2D(shape, np.outer(window, window) / 4, offset=(1, 1))
    slopes = pylops.Gradient(shape, kind="forward")
    sharp = np.pad(np.ones((6, 6)), ((3, 3), (4, 4)))
    blurred = blur @ sharp + 0.02 * np.random.default_rng(0).normal(size=shape)

    problem = rp.Problem(fn.LeastSquares(blur, blurred), fn.Box(0, 1), fn.L1Norm(0.02), slopes)
    ours = rp.solve(problem).x
    terms = [pyproximal.L2(b=blurred.ravel()), pyproximal.L1(0.02)]
    theirs = pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(0, 1),
        pyproximal.VStack(terms, nn=[blur.shape[0], slopes.shape[0]]),
        pylops.VStack([blur, slopes]),
        np.zeros(blur.shape[1]),
        tau=0.33,
        mu=0.33,
        niter=4000,
    )
    assert_allclose(ours, theirs.reshape(shape), atol=1e-5)
