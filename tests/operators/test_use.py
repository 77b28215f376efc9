"""Operators as users combine them, and the errors they get."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

from randprox_jax import functions as fn, operators as op

GROUPS = [[0, 1, 2], [2, 3], [4]]
X = np.array([1.0, -2.0, 2.0, 0.5, -3.0])


def test_overlapping_group_norm_in_both_layouts():
    weights = np.array([1.0, 2.0, 0.5])
    due = sum(w * np.linalg.norm(X[group]) for w, group in zip(weights, GROUPS, strict=True))
    padded, flat = op.SelectGroups(GROUPS, 5), op.SelectGroups(GROUPS, 5, flat=True)
    value = jax.jit(lambda h, K: h(K(X)))
    assert value(fn.L21Norm(weights, axis=1), padded) == pytest.approx(due)
    assert value(fn.GroupNorm(flat.partition, weights), flat) == pytest.approx(due)


def test_the_program_does_not_grow_with_the_number_of_groups():
    def equations(count):
        K = op.SelectGroups([range(i, i + 2 + i % 3) for i in range(count)], count + 4)
        return len(jax.make_jaxpr(lambda K, x: K.adjoint(K(x)))(K, np.ones(count + 4)).eqns)

    assert equations(5) == equations(500)


def test_a_batch_of_sparse_matrices_and_their_transposes():
    matrices = np.array([[[1.0, 0, 2], [0, 0, 3]], [[0, 4.0, 0], [0, 0, 0]]])

    def last_column(matrix):
        K = op.as_operator(sparse.BCOO.fromdense(matrix, nse=4)).T
        return K.rows(jnp.array([2]), K.domain())(np.array([1.0, 10.0]))

    np.testing.assert_array_equal(jax.jit(jax.vmap(last_column))(matrices), [[32], [0]])


def test_lineax_matrices_keep_their_rows():
    matrix = jnp.arange(6.0).reshape(2, 3)
    for operator in (lineax.MatrixLinearOperator(matrix), lineax.DiagonalLinearOperator(matrix[0])):
        K = op.as_operator(operator)
        assert K.has_rows
        np.testing.assert_allclose(K(X[:3]), operator.mv(X[:3]))


def test_a_given_adjoint_is_used():
    K = op.FromFunction(lambda x: 2 * x, 5, adjoint=lambda u: 3 * u)
    np.testing.assert_array_equal(jax.jit(lambda K: K.adjoint(X))(K), 3 * X)


def test_matrices_join_sums_and_products_from_either_side():
    A, identity = np.arange(25.0).reshape(5, 5), op.Identity()
    apply = jax.jit(lambda K: K(X))
    np.testing.assert_allclose(apply(A - identity), A @ X - X)
    np.testing.assert_allclose(apply(identity - scipy.sparse.csr_array(A)), X - A @ X)
    np.testing.assert_allclose(apply(scipy.sparse.csr_array(A) @ identity), A @ X)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: op.Difference(2, order=2), "n must be a Python integer of at least 3"),
        (lambda: op.Difference(4)(X), r"begins with \(4,\), got shape \(5,\)"),
        (lambda: op.Gradient((5, 2))(X), r"begins with \(5, 2\)"),
        (lambda: op.Gradient(5).adjoint(X), "tuple of 1 parts"),
        (lambda: op.SymmetrizedGradient((5, 1))((X[:, None], X)), r"expected shape \(5, 1\)"),
        (lambda: op.Diagonal(np.ones((5, 1)))(X), "does not fit"),
        (lambda: op.Select([0, 5], 5), "between 0 and 4, got 5"),
        (lambda: op.Select([0.5], 5), "array of integers"),
        (lambda: op.Select([0, 1]), "shape"),
        (lambda: jax.eval_shape(op.Select, X > 0), "traced mask"),
        (lambda: op.SelectGroups([[0], []], 5), "nonempty lists"),
        (lambda: op.SelectGroups([[0, -1]], 5), "between 0 and 4, got -1"),
        (lambda: op.Incidence([[0, 3]], 3), "between 0 and 2, got 3"),
        (lambda: op.Incidence([0, 1], 3), "must be pairs"),
        (lambda: op.Convolution(X, 4), "must fit"),
        (lambda: op.Convolution(X, (5, 5)), "same number of axes"),
        (lambda: op.Convolution(X, 5, "wrap"), "mode must be one of"),
        (lambda: op.Fourier(5)(X * 1j), "built for a real x"),
        (lambda: op.Part("b", {"a": X}), "picks no whole leaves"),
        (lambda: op.FromFunction(jnp.cumsum, 4)(X), r"expected shape \(4,\)"),
        (lambda: (op.Difference(5) + op.Replicate(1))(X), "must give the same shape"),
        (lambda: op.Identity().with_norm(-1.0), "at least 0, got -1"),
        (lambda: op.Stack([op.Identity()]).with_norm(X), "must be a scalar"),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()


def test_a_data_frame_is_a_matrix():
    class Frame:
        def __array__(self, dtype=None, copy=None):
            return np.array([[1.0, 2.0], [3.0, 4.0]])

    np.testing.assert_allclose(op.as_operator(Frame())(np.ones(2)), [3, 7])
