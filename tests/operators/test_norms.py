"""Norms of large, degenerate and badly scaled operators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from randprox_jax import operators as op
from randprox_jax._core.shapes import like_of

N = 200
norm_of = jax.jit(lambda K: K.norm())


def sparse_diagonal(values):
    """A matrix that does not reveal that it is diagonal, with N stored entries."""
    at = np.arange(N)
    return op.as_operator(scipy.sparse.coo_array((np.float32(values), (at, at))))


def is_estimated(K):
    return "random" in str(jax.make_jaxpr(lambda K: K.spectrum())(K))


def test_norms_that_power_iteration_underestimates():
    assert 10.0990195 <= norm_of(op.as_operator(np.float32([[1, 10], [0, 1]]))) <= 10.1
    differences = np.diff(np.eye(100), axis=0)
    for K in (op.Difference(100), op.as_operator(scipy.sparse.csr_array(differences))):
        assert 1.9997532 <= norm_of(K) <= 2


@pytest.mark.parametrize("scale", [1e-17, 1.0, 1e18])
@pytest.mark.parametrize(
    "values",
    [np.ones(N), np.eye(N)[7], np.linspace(0, 1, N), np.r_[np.full(N - 1, 0.97), 1], np.zeros(N)],
    ids=["identity", "rank_one", "spread", "hidden_top", "zero"],
)
def test_lanczos_in_float32(values, scale):
    norm, true = norm_of(sparse_diagonal(scale * values)), scale * values.max()
    assert norm.dtype == np.float32
    assert true <= norm <= 1.025 * true


@pytest.mark.parametrize("build", [sparse_diagonal, op.Diagonal, lambda d: op.as_operator(d[None])])
def test_a_norm_whose_square_leaves_the_range_is_still_a_bound(build):
    for scale in (1e-30, 1e30):
        assert norm_of(build(np.float32(scale * np.eye(N)[0]))) >= scale


@pytest.mark.parametrize(("n", "order"), [(2, 1), (256, 2), (256, 6)])
def test_differences_of_any_order(n, order):
    values = np.linalg.svdvals(np.diff(np.eye(n), order, axis=0))
    bounds = op.Difference(n, order).spectrum()
    assert values[0] ** 2 <= float(np.float32(bounds.largest)) <= 1.01 * values[0] ** 2
    assert 0 < bounds.smallest_output <= values[-1] ** 2


def test_structure_saves_the_estimate_and_keeps_lower_bounds():
    D = op.Difference(5000)
    for K in (op.Stack([D]), op.Identity() @ D, D @ op.DCT(5000), op.Haar(4999) @ D):
        assert not is_estimated(K)
        assert K.spectrum().smallest_output == D.spectrum().smallest_output > 0
    assert op.Stack([D, op.Replicate(3)]).spectrum().smallest_input == 3
    blur = op.Convolution(np.ones(3), 5000)
    assert not is_estimated(op.Stack([blur, 2 * blur, op.Identity()]))
    assert is_estimated(op.Stack([blur, D]))


def test_a_large_operator_beside_shape_free_ones():
    K = op.Stack([op.Identity(), sparse_diagonal(np.linspace(0, 2, N)), op.Replicate(4)])
    assert 3 <= norm_of(K) <= 3.05


def test_a_stated_norm_replaces_the_estimate():
    matrix = sparse_diagonal(np.ones(N))
    for K in (matrix.with_norm(1.5), op.Stack([matrix, matrix]).with_norm(1.5)):
        assert K.norm() == 1.5
        assert not is_estimated(2 * K.T)
        assert K.has_rows
        assert K.has_entries
    assert len(K.operators) == 2
    assert op.Difference(9).with_norm(2).spectrum().smallest_output > 0


def test_the_norm_of_a_zero_operator_has_a_finite_derivative():
    def norm(weights):
        return op.Stack([op.Diagonal(weights), weights[0] * op.Identity()]).norm()

    assert np.isfinite(jax.jit(jax.grad(norm))(jnp.zeros(2))).all()


def test_large_operators_list_their_entries_without_becoming_dense():
    n = 100_000
    K = op.Stack([scipy.sparse.eye(n), op.Difference(n) @ op.Diagonal(np.ones(n))])
    matrix = jax.eval_shape(lambda K: K.as_sparse(like_of(n)).T, K)
    assert matrix.shape == (n, 2 * n - 1)
    assert 3 * n - 2 <= len(matrix.values) <= 3 * n * 9 / 8


@pytest.mark.parametrize(
    ("weights", "shape"), [((2,), (2, 2)), ((2, 1), (2, 2, 3)), ((2, 3), (2, 2, 3))]
)
def test_weights_that_the_estimate_would_put_on_another_axis_are_refused(weights, shape):
    K = np.eye(2) @ op.Diagonal(np.ones(weights))
    with pytest.raises(ValueError, match="several axes"):
        K.image(like_of(shape))


@pytest.mark.parametrize(("axis", "product", "total"), [(0, 3, 4), (1, 9, 6)])
def test_weights_on_rows_or_columns_beside_a_matrix(axis, product, total):
    A, D = np.diag([3.0, 1]), op.Diagonal(np.expand_dims([1.0, 3], 1 - axis))
    norms = jax.jit(lambda *operators: [K.norm() for K in operators])(A @ D, D @ A, A + D)
    np.testing.assert_allclose(norms, [product, product, total], rtol=1e-12)


def test_weights_on_the_last_axis_keep_the_domain_of_a_wide_image():
    assert op.Stack([op.Diagonal(np.ones(5)), op.Gradient((2, 5))]).domain().shape == (2, 5)
