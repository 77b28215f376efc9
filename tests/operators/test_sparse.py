"""Sparse matrices that are large enough for tiles, against SciPy; and what their filling saves."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import randprox_jax as rp
from randprox_jax import models, operators as op
from randprox_jax._core.sizes import count_numbers
from randprox_jax._core.xla import sparse_products
from randprox_jax.operators import _sparse
from randprox_jax.problem import with_band

RANDOM = np.random.default_rng(0)


def uneven(rows, columns, mean):
    """Rows of very unlike lengths, the first and the last ones empty."""
    shares = RANDOM.exponential(mean / columns, (rows, 1))
    shares[[0, 1, -1]] = 0
    is_stored = RANDOM.random((rows, columns)) < shares
    return scipy.sparse.csr_array(is_stored * RANDOM.normal(size=(rows, columns)))


@contextlib.contextmanager
def compilations():
    """Lists each program that is lowered, whether or not a cache then has its machine code."""
    seen = []

    def note(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


MATRICES = {
    "short": uneven(3000, 90, 3),
    "middle": uneven(900, 200, 12),
    "long": uneven(200, 500, 60),
}


@pytest.mark.parametrize("name", MATRICES)
def test_products_and_their_derivatives(name):
    A = MATRICES[name]
    K, x, u = op.as_operator(A), RANDOM.normal(size=A.shape[1]), RANDOM.normal(size=A.shape[0])

    @jax.jit
    def products(K):
        gradient = eqx.filter_grad(lambda K: u @ K(x) + 2 * K.adjoint(u) @ x)(K)
        return K(x), K.adjoint(u), K.T(u), jax.vmap(K)(jnp.stack([x, -x]))[1], gradient.values

    *found, gradient = products(K)
    for own, expected in zip(found, (A @ x, A.T @ u, A.T @ u, -A @ x), strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-12)
    listed = A.tocoo()
    np.testing.assert_allclose(gradient[: A.nnz], 3 * u[listed.row] * x[listed.col], atol=1e-12)
    assert len(gradient) > A.nnz
    assert not gradient[A.nnz :].any()


@pytest.mark.parametrize("name", MATRICES)
def test_an_infinite_entry_reaches_only_its_own_rows(name):
    A = MATRICES[name]
    x = np.r_[np.inf, np.ones(A.shape[1] - 2), np.inf]
    np.testing.assert_allclose(op.as_operator(A)(x), A @ x, atol=1e-12)


@pytest.mark.parametrize("name", MATRICES)
def test_tiles_and_blocks_of_rows(name, monkeypatch):
    monkeypatch.setattr(_sparse, "_WORTH_TILES", range(1 << 20))
    A = MATRICES[name]
    x, u = RANDOM.normal(size=A.shape[1]), RANDOM.normal(size=A.shape[0])
    K, firsts = op.as_operator(A), np.array([0, 37, A.shape[0] - 150], np.int32)

    @jax.jit
    def products(K, firsts):
        def block(first):
            parts = K.row_run(first, 150, None), K.rows(first + jnp.arange(150), None)
            return [(part(x), part.adjoint(u[:150])) for part in parts]

        tiled = K.tiled()
        assert tiled.tiles is not None
        assert count_numbers(tiled) == count_numbers(K)
        doubled = tiled.with_values(2 * K.values)
        slope = jax.grad(lambda t: u @ K.with_values(t * K.values).tiled()(x))(1.0)
        return (tiled(x), tiled.adjoint(u), doubled(x), slope), jax.lax.map(block, firsts)

    whole, blocks = products(K, firsts)
    for own, expected in zip(whole, (A @ x, A.T @ u, 2 * A @ x, u @ A @ x), strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-11)
    parts = [A[first : first + 150] for first in firsts]
    for images, adjoints in blocks:
        np.testing.assert_allclose(images, [part @ x for part in parts], atol=1e-12)
        np.testing.assert_allclose(adjoints, [part.T @ u[:150] for part in parts], atol=1e-12)


def test_a_huge_matrix_is_scattered_in_blocks(monkeypatch):
    monkeypatch.setattr(sparse_products, "_MANY_ENTRIES", 1)
    monkeypatch.setattr(sparse_products, "_BLOCK", 64)
    A = uneven(301, 77, 9)
    K, u = op.as_operator(A), RANDOM.normal(size=301)
    assert "scan" in str(jax.make_jaxpr(K.adjoint)(u))
    np.testing.assert_allclose(K.adjoint(u), A.T @ u, atol=1e-12)


@pytest.mark.parametrize("is_traced", [False, True])
def test_columns_are_taken_up_to_a_capacity(is_traced):
    A = uneven(40, 30, 4) * (1 + 2j)
    indices, x, u = np.array([7, 30, 0, 29, 12]), RANDOM.normal(size=5), RANDOM.normal(size=40)
    expected = np.pad(A.toarray(), ((0, 0), (0, 1)))[:, indices]
    needed = np.count_nonzero(expected)

    @jax.jit
    def taken(matrix, indices):
        K = op.as_operator(matrix)
        part, fits = K.take_columns(indices, needed)
        squares = op.squares_of(part, part.domain())[0](x)
        found = part(x), part.adjoint(u), squares, part.T.T(x), K.column_counts()
        return found, fits, K.take_columns(indices, needed - 1)[1]

    matrix = sparse.BCOO.from_scipy_sparse(A) if is_traced else op.as_operator(A)
    found, fits, fits_in_less = taken(matrix, indices)
    products = expected @ x, expected.conj().T @ u, abs(expected) ** 2 @ x, expected @ x
    for own, product in zip(found, (*products, np.diff(A.tocsc().indptr)), strict=True):
        np.testing.assert_allclose(own, product, atol=1e-12)
    assert fits
    assert not fits_in_less


def test_the_filling_hides_no_band():
    n = 301
    A = scipy.sparse.diags_array([np.ones(n), np.full(n - 1, 2.0)], offsets=[0, 1])
    problem = rp.Problem(rp.functions.SquaredNorm(), h=rp.functions.L1Norm(), K=A)
    assert len(problem.K.values) > A.nnz
    layout = with_band(problem, True).layout
    assert (layout.width, layout.columns, layout.rows, layout.order) == (1, 0, 0, None)


@pytest.mark.parametrize(
    "intercept",
    [pytest.param(False, marks=pytest.mark.slow), pytest.param(True, marks=pytest.mark.exhaustive)],
)
def test_folds_of_a_sparse_matrix_compile_once_for_each_bucket(intercept):
    A = scipy.sparse.random_array((250, 60), density=0.1, rng=np.random.default_rng(1)).tocsr()
    b = A @ RANDOM.normal(size=60)
    folds = [np.flatnonzero(np.arange(250) % 5 != fold) for fold in range(5)]
    assert len({A[rows].nnz for rows in folds}) > 3
    sizes = set()
    for rows in folds:
        with compilations() as seen:
            problem = models.lasso(A[rows], b[rows], 0.1, intercept=intercept)
            rp.solve(problem)
        size = tuple(np.shape(leaf) for leaf in jax.tree.leaves(problem))
        assert bool(seen) == (size not in sizes)
        sizes.add(size)
    # Folds may lie on both sides of the edge of a bucket.
    assert len(sizes) <= 2


def test_a_small_convolution_compiles_once():
    def both_ways():
        K = op.Convolution(RANDOM.normal(size=(3, 2)), (7, 11))
        K.adjoint(K(RANDOM.normal(size=(7, 11))))

    with compilations() as first:
        both_ways()
    with compilations() as second:
        both_ways()
    assert first
    assert not second
