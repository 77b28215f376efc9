"""Quadratics, compositions and affine sets beyond the sizes and structures of the contract."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

from randprox_jax import functions as fn, operators as op
from tests.functions.subject import quick_jit

random = np.random.default_rng(5)
A, B, V = random.normal(size=(6, 4)), random.normal(size=6), random.normal(size=4)
prox = quick_jit(lambda function, v, step=1.0: function.factorized().prox(v, step))


def laplacian(n, shift=0.0):
    return scipy.sparse.diags([-1, 2 + shift, -1], [-1, 0, 1], (n, n), format="csc")


@pytest.mark.parametrize(
    ("K", "v"),
    [
        (op.Gradient((3, 4)), random.normal(size=(3, 4, 2))),
        (op.as_operator(A), random.normal(size=(4, 2))),
        (op.Select([3, 1], 4) @ op.DCT(4), V),
        (op.Select([3, 1], 4) @ op.Fourier(4), V),
        (op.Stack([A, op.Difference(4)]), V + 1j),
        (op.Identity(), {"a": V}),
    ],
    ids=["gradient", "matrix_b", "tight_frame", "real_Fourier", "complex_stack", "pytree"],
)
def test_the_prox_of_least_squares_is_stationary(K, v):
    @quick_jit
    def residual(K, v):
        function = fn.LeastSquares(K, K(jax.tree.map(jnp.sin, v)))
        x = function.factorized().prox(v, 0.7)
        return jax.tree.map(lambda x, v, slope: x - v + 0.7 * slope, x, v, function.grad(x))

    np.testing.assert_allclose(jax.tree.leaves(residual(K, v))[0], 0, atol=1e-13)


def test_a_wide_matrix_at_a_huge_step_in_float32():
    function = fn.LeastSquares(np.float32(A.T), np.float32(V))
    due = B + np.linalg.pinv(A.T) @ (V - A.T @ B)
    np.testing.assert_allclose(prox(function, np.float32(B), 1e12), due, atol=1e-5)


def test_a_large_sparse_matrix_is_solved_to_working_precision():
    n = 50_000
    P, v = laplacian(n), random.normal(size=n)
    function = quick_jit(fn.Quadratic)(op.as_operator(P.astype(np.float32)))
    x, slope = jax.jit(lambda f, v: (f.prox(v, 3.0), jax.grad(lambda v: f.prox(v, 3.0) @ v)(v)))(
        function, np.float32(v)
    )
    due = scipy.sparse.linalg.spsolve(scipy.sparse.eye(n, format="csc") + 3 * P, v)
    np.testing.assert_allclose(x, due, atol=1e-5)
    np.testing.assert_allclose(slope, 2 * due, atol=1e-5)


@pytest.mark.parametrize("matrix", [np.eye(6, 4), np.zeros((6, 4))], ids=["repeated", "zero"])
def test_derivatives_of_a_factorized_function_at_degenerate_spectra(matrix):
    def plain(matrix, b, step):
        return jnp.linalg.solve(np.eye(4) + step * matrix.T @ matrix, V + step * matrix.T @ b)

    function = quick_jit(lambda A: fn.LeastSquares(A, B).factorized())(matrix)
    got, by_step = _slopes(function)
    due = quick_jit(jax.grad(lambda *numbers: plain(*numbers) @ V, (0, 1, 2)))(matrix, B, 0.7)
    for ours, theirs in zip((got.operator.matrix, got.b, by_step), due, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


_slopes = quick_jit(lambda f: jax.grad(lambda f, step: f.prox(V, step) @ V, (0, 1))(f, 0.7))


@pytest.mark.parametrize(
    "build",
    [
        fn.LeastSquares,
        fn.AffineSet,
        lambda A, b: fn.Quadratic(A @ A.T, b),
        lambda A, b: fn.Range(A),
    ],
)
def test_a_factorized_prox_decomposes_nothing(build):
    function = jax.eval_shape(lambda A: build(A, V).factorized(), A[:4])
    program = str(jax.make_jaxpr(lambda function: function.prox(V))(function))
    assert "svd" not in program
    assert "eigh" not in program


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, sparse.BCOO.fromdense])
def test_only_the_symmetric_part_of_a_quadratic_counts(form):
    function = fn.Quadratic(form(np.array([[2.0, 2.0], [0.0, 2.0]])), [1.0, 0.0])
    facts = quick_jit(lambda f: (*f.grad(np.array([1.0, 0.0])), f.smoothness, f.strong_convexity))
    np.testing.assert_allclose(facts(function), [3, 1, 3, 1])


def test_the_conjugate_of_a_singular_quadratic():
    conjugate = fn.Quadratic(np.ones((2, 2)), [1.0, 0.0]).conjugate()
    values = quick_jit(jax.vmap(lambda u: conjugate(u)))(np.array([[3.0, 2.0], [3.0, 2.1]]))
    np.testing.assert_allclose(values, [2, np.inf])


def test_an_affine_set_keeps_a_tiny_row_and_holds_its_projections():
    matrix = np.float32(A.T[:3] * [[1e-12], [1], [1e6]])
    function = fn.AffineSet(matrix, matrix @ np.float32(B))
    project = quick_jit(lambda f, v: (f.prox(v), f(f.prox(v))))
    x, value = project(function, np.zeros(6, np.float32))
    np.testing.assert_allclose(A.T[:3] @ x, A.T[:3] @ B, atol=1e-5)
    assert value == 0
    assert project(function, np.float32(1e20 * A.T[0]))[1] == 0


def test_a_composition_holds_the_projection_of_a_distant_point():
    function = fn.Composed(fn.Point(0.3), np.float32(A[:1]))
    assert quick_jit(lambda f, v: f(f.prox(v)))(function, np.float32(1e12 * A[0])) == 0


def test_an_affine_set_from_an_operator():
    np.testing.assert_allclose(prox(fn.AffineSet(op.Difference(4), 0.0), V), np.full(4, V.mean()))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: fn.LeastSquares(A, V), "b must be shaped like Ax"),
        (lambda: fn.LeastSquares(A, B)(np.ones((4, 6))), r"b has shape \(6,\), but Ax"),
        (lambda: fn.Quadratic(A), "must be square"),
        (lambda: fn.Quadratic(np.eye(4), B), r"q has shape \(6,\)"),
        (lambda: fn.Quadratic([[1.0, 2.0], [2.0, 1.0]]), "semidefinite, .* at most -1"),
        (lambda: fn.Quadratic(op.Diagonal([1.0, -2.0])), "semidefinite, .* at most -2"),
        (lambda: fn.Quadratic(laplacian(2000, -0.1)), "semidefinite"),
        (lambda: fn.AffineSet(A, B), "contradict each other"),
        (lambda: fn.AffineSet(scipy.sparse.eye(10_000), 0.0), r"Use h=Point\(b\)"),
        (lambda: fn.Smooth(jnp.sum, 1.0, 2.0), "at least strong_convexity"),
        (lambda: fn.Smooth(jnp.square)(V), "must be a scalar"),
        (lambda: fn.FiniteSum(jnp.dot, (A, V)), "share a nonempty leading axis"),
        (lambda: fn.FiniteSum(jnp.dot, A, V), r"have shape \(6,\)"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()


def test_a_composition_without_a_prox_says_what_to_do():
    function = fn.Composed(fn.L1Norm(), A)
    assert not function.has_prox
    with pytest.raises(NotImplementedError, match="Use h=fun"):
        function.prox(V)


@pytest.mark.parametrize("P", [laplacian(2000), scipy.sparse.eye(2000), 0 * laplacian(2000)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_large_semidefinite_matrix_is_accepted_and_stays_sparse(P, dtype):
    kept = fn.Quadratic(P.astype(dtype)).operator.to_scipy()
    assert kept.dtype == dtype
    assert abs(kept - P).max() == 0


@pytest.mark.parametrize("shape", [(6, 4), (2, 4)])
def test_stacked_least_squares_are_factorized_once(shape):
    draw = np.random.default_rng(1).normal
    matrices, b, v = draw(size=(3, *shape)), draw(size=(3, shape[0])), draw(size=(3, 4))
    function = quick_jit(lambda A, b: fn.Stacked(fn.LeastSquares, A, b).factorized())(matrices, b)
    systems = np.eye(4) + 0.7 * matrices.mT @ matrices
    due = np.linalg.solve(systems, v[..., None] + 0.7 * matrices.mT @ b[..., None])[..., 0]
    picked = np.array([2, 0])

    def proxes(function, v):
        return function.prox(v, 0.7), function.rows(picked, v).prox(v[picked], 0.7)

    assert "svd" not in str(jax.make_jaxpr(proxes)(function, v))
    whole, some = quick_jit(proxes)(function, v)
    np.testing.assert_allclose(whole, due)
    np.testing.assert_allclose(some, due[picked])


def test_least_squares_of_a_known_shape_is_built_without_tracing():
    traces = []

    class Counted(op.Identity):
        def adjoint(self, u):
            traces.append(u.shape)
            return u

    for b in (V, 2 * V, B):
        assert fn.LeastSquares(Counted(), b).domain().shape == b.shape
    assert traces == [V.shape, B.shape]
