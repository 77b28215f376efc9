"""Symmetric operators that are meant to be positive semidefinite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import tree
from ..._core.checks import is_concrete
from ..._core.dtypes import as_inexact, epsilon, is_weak
from ..._core.types import Constant
from ..._core.xla.batching import either
from .._base import Operator
from .._dense import GRAM_SIZE, Dense
from .._diagonal import Diagonal
from .._sparse import Sparse
from .._stated import WithNorm
from ._entries import summed
from ._spectrum import EigenvalueRange, estimate_eigenvalues


def symmetric_part(P: Operator) -> Operator:
    """(P + P') / 2. A matrix stays one matrix, so that applying it costs no more."""
    if isinstance(P, WithNorm):
        return symmetric_part(P.operator).with_norm(P.value)
    if isinstance(P, Dense):
        return Dense(_symmetrized(P.matrix))
    if isinstance(P, Sparse) and is_concrete(P) and not is_weak(P):
        half = P.to_scipy() * 0.5
        return Sparse(half + half.conj().T)
    if isinstance(P, Sparse):
        entries = P.entries(P.domain()).scaled(0.5)
        return Sparse.from_entries(summed([entries, entries.adjoint()]), P.shape)
    if (diagonal := P.diagonal) is not None:
        return Diagonal(jax.tree.map(jnp.real, as_inexact(diagonal)))
    return 0.5 * (P + P.T)


@jax.jit
def _symmetrized(matrix: Array) -> Array:
    return matrix / 2 + jnp.conj(matrix.T) / 2


def eigenvalue_range(P: Operator) -> EigenvalueRange:
    """Exact for a diagonal or a matrix of moderate size; else estimated."""
    if isinstance(P, WithNorm):
        return eigenvalue_range(P.operator)._replace(upper=P.value)
    if (diagonal := P.diagonal) is not None:
        smallest = tree.smallest(diagonal)
        return EigenvalueRange(jnp.maximum(smallest, 0), tree.largest(diagonal), smallest)
    if not isinstance(P, Dense | Sparse) or P.shape[0] > GRAM_SIZE:
        return estimate_eigenvalues(P, P.domain())
    return EigenvalueRange.of(jnp.linalg.eigvalsh(_constant_matrix(P)))


def _constant_matrix(P: Dense | Sparse) -> Array:
    if isinstance(P, Dense):
        return jax.lax.stop_gradient(P.matrix)
    zeros = jnp.zeros(P.shape, P.values.dtype)
    return zeros.at[P.row_indices, P.column_indices].add(jax.lax.stop_gradient(P.values))


def lowest_eigenvalue_found(P: Operator) -> tuple[Constant, Constant]:
    """A number that some eigenvalue does not exceed, and the size of P.

    A matrix that is known now is examined on the host, which needs no compilation.
    """
    if isinstance(P, WithNorm):
        return lowest_eigenvalue_found(P.operator)
    if isinstance(P, Dense | Sparse) and not is_concrete(P) and P.shape[0] <= GRAM_SIZE:
        return _lowest_by_factoring(_constant_matrix(P))
    if not isinstance(P, Dense | Sparse) or not is_concrete(P):
        _, upper, witness = eigenvalue_range(P)
        return witness, upper
    matrix: Any = P.to_scipy() if isinstance(P, Sparse) else np.asarray(P.matrix)
    sums = abs(matrix).sum(axis=1)
    size, n = sums.max(), int(np.count_nonzero(sums))
    if size == 0 or not np.isfinite(size):
        return size if size == 0 else size.dtype.type(np.nan), size
    # By Gershgorin's circles a dominant diagonal settles it. Empty rows have no say.
    if np.all(2 * matrix.diagonal().real >= sums):
        return size, size
    matrix = matrix if n == len(sums) else matrix[sums > 0][:, sums > 0]
    if n <= GRAM_SIZE:
        matrix = matrix.toarray() if isinstance(P, Sparse) else matrix
        try:
            np.linalg.cholesky(
                matrix + epsilon(matrix) ** 0.5 * size / 2 * np.eye(n, dtype=size.dtype)
            )
        except np.linalg.LinAlgError:
            return np.linalg.eigvalsh(matrix)[0], size
        return size, size
    from scipy.sparse.linalg import LinearOperator, eigsh

    # The shift makes the lowest eigenvalue the largest, and the tolerance relative to |P|.
    shifted = LinearOperator(
        matrix.shape, lambda x: 2 * x - matrix @ x / size, dtype=np.result_type(matrix.dtype, float)
    )
    start = np.random.default_rng(0).normal(size=n)
    top = eigsh(shifted, 1, v0=start, tol=1e-3, return_eigenvectors=False)
    return size.dtype.type((2 - top[0]) * size), size


def _lowest_by_factoring(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues cost ten Cholesky factorizations, so they wait until a shifted one has failed."""
    size = jnp.max(jnp.sum(abs(matrix), axis=1))
    shifted = matrix + epsilon(matrix) ** 0.5 * size / 2 * jnp.eye(len(matrix), dtype=matrix.dtype)
    has_failed = jnp.isnan(jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False)[-1, -1])
    return either(has_failed, lambda: jnp.linalg.eigvalsh(matrix)[0], lambda: size), size
