"""Linear maps and Hessians written out as dense matrices, for problems with few unknowns."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ...._core import tree
from ...._core.derivatives import differentiated_as
from ...._core.types import Like, Vector
from ....functions import Function, LeastSquares, Quadratic, Sum
from ....operators import Dense, Operator, Sparse, gram
from ....problem import Problem, hessian_at, is_affine
from ..._tuning._scaling import LinearMap

Square = Float[Array, "d d"]
Matrix = Float[Array, "rows d"]

_COLUMNS_AT_ONCE = 16
# A sparse product costs about as much as a dense one with this many entries for each nonzero, and
# the second number beside.
_ENTRIES_PER_NONZERO, _ENTRIES_PER_CALL = 10, 4096
_MOST_ENTRIES = 1 << 17


def matrix_of(K: Operator, like: Like) -> Matrix:
    """The matrix that maps the raveled x to the raveled Kx."""
    if isinstance(K, Dense) and like.ndim == 1:
        return K.matrix
    if isinstance(K, Sparse) and like.ndim == 1:
        return _written_out(K)
    return _images(K.__call__, like).T


def with_small_matrices_dense(problem: Problem) -> Problem:
    """The same problem, with those small sparse matrices dense that are faster to apply so."""

    def faster(node: Any) -> Any:
        if not isinstance(node, Sparse):
            return node
        most = min(_ENTRIES_PER_NONZERO * node.values.size + _ENTRIES_PER_CALL, _MOST_ENTRIES)
        return Dense(_written_out(node)) if math.prod(node.shape) <= most else node

    # What a user's own code holds stays as it was given.
    return jax.tree.map(faster, problem, is_leaf=lambda node: isinstance(node, Sparse | Partial))


def _written_out(K: Sparse) -> Matrix:
    return jnp.zeros(K.shape, K.values.dtype).at[K.row_indices, K.column_indices].add(K.values)


def hessian_matrix(f: Function, x: Vector) -> Square:
    """The Hessian at x, on raveled vectors."""
    if is_affine(f):
        return jnp.zeros((tree.size(x),) * 2, flat(x).dtype)
    match f:
        case Sum():
            first, *others = (hessian_matrix(part, x) for part in f.functions)
            return sum(others, first)
        case Quadratic():
            return matrix_of(f.operator, x)
        case LeastSquares(operator=Dense() | Sparse() as A) if x.ndim == 1:
            return product(A.matrix.T, A.matrix) if isinstance(A, Dense) else _sparse_gram(A, x)
    return _images(hessian_at(f, x), x)


_sparse_gram = differentiated_as(
    lambda A, x: _images(lambda v: A.adjoint(A(v)), x),
    lambda A, x: gram(A, jnp.ones(A.shape[0], x.dtype)),
)


def _images(linear_map: LinearMap, like: Like) -> Float[Array, "d rows"]:
    """The images of the unit vectors, a few at a time."""
    zero, unflatten = ravel_pytree(tree.zeros(like))
    size, batch = len(zero), min(len(zero), _COLUMNS_AT_ONCE)
    units = jnp.eye(-(-size // batch) * batch, size, dtype=zero.dtype).reshape(-1, batch, size)
    images = lax.map(jax.vmap(lambda unit: flat(linear_map(unflatten(unit)))), units)
    return images.reshape(len(units) * batch, -1)[:size]


def flat(x: Vector) -> Array:
    """All entries in one row."""
    return ravel_pytree(x)[0]


def product(a: Array, b: Array) -> Array:
    """a @ b, in full precision on any device."""
    return jnp.dot(a, b, precision=lax.Precision.HIGHEST)
