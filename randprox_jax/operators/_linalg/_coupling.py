"""A linear map K, with what it takes to form K'DK or its diagonal."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core import dtypes, tree
from ..._core.derivatives import differentiated_as
from ..._core.flat import flat, product
from ..._core.probes import irregular
from ..._core.shapes import Space
from ..._core.sizes import finite, full, mean
from ..._core.types import Like, Vector
from .._base import Operator
from .._dense import Dense
from .._sparse import Sparse
from ._gram import Square, gram
from ._squares import LinearMap, holds_data, squares_of

Weights: TypeAlias = Vector | LinearMap
"""A symmetric map D: one number for each entry if it is diagonal, and else the map itself."""

_COLUMNS_AT_ONCE = 64
# A matrix with fewer entries is faster dense, however sparse it is.
_FEW_ENTRIES = 1 << 15


def weighted(weights: Weights, z: Vector) -> Vector:
    """Dz."""
    return weights(z) if callable(weights) else tree.scale(weights, z)


class Coupling(eqx.Module):
    """`matrix` is K on raveled vectors. It is None if K is diagonal, or not written out."""

    operator: Operator
    matrix: Dense | Sparse | None
    space: Space = eqx.field(static=True)

    @classmethod
    def of(cls, K: Operator, like: Like, write_out: bool) -> "Coupling":
        matrix = stored_matrix(K, like)
        if write_out and K.diagonal is None:
            is_small = tree.size(like) * tree.size(K.image(like)) <= _FEW_ENTRIES
            if matrix is None and K.has_entries and not is_small:
                matrix = K.as_sparse(like)
            elif matrix is None or is_small:
                matrix = Dense(dense_matrix(K, like))
        return cls(K, matrix, Space.of(like))

    @property
    def is_diagonal(self) -> bool:
        return self.operator.matrix_kind in ("identity", "diagonal")

    def adjoint(self, u: Vector) -> Vector:
        """K'u, in the space of x."""
        return tree.conform(self.operator.adjoint(u), self.space.like)

    def row_squares(self, weights: Vector) -> Vector:
        """The diagonal of K diag(weights) K': exact for a matrix, and else estimated."""
        return self._squares(0, weights)

    def column_squares(self, weights: Vector) -> Vector:
        """The diagonal of K' diag(weights) K, likewise."""
        return self._squares(1, weights)

    def _squares(self, side: int, weights: Vector) -> Vector:
        K, like = self.operator, self.space.like
        source, target = (like, K.image(like))[:: 1 - 2 * side]
        weights = full(weights, source)
        if self.is_diagonal:
            return jax.tree.map(jnp.real, K.adjoint(K(weights)))
        if self.matrix is not None:
            squares = squares_of(self.matrix, self.matrix.domain())[side](flat(weights))
            return ravel_pytree(full(jnp.zeros((), squares.dtype), target))[1](squares)
        if holds_data(K, like):
            return squares_of(K, like)[side](weights)
        probe = tree.conform(irregular(like), like)
        total = tree.squared_norm(K(probe)) / tree.squared_norm(probe) * tree.size(like)
        return full(total / tree.size(target) * mean(weights), target)

    def gram(self, weights: Weights) -> Square:
        """K'DK, on raveled vectors."""
        K, like = self.operator, self.space.like
        if callable(weights):
            return by_columns(lambda x: self.adjoint(weights(K(x))), like)
        if self.matrix is None:
            return jnp.diag(flat(self.column_squares(weights)))
        return _gram(self.matrix, flat(full(weights, K.image(like))))

    def rounding(self, x: Vector) -> Vector:
        """What Kx loses to rounding, for a dense matrix in float32; else 0."""
        image = self.operator(x)
        if not isinstance(self.matrix, Dense) or dtypes.precision(x) != jnp.float32:
            return tree.zeros(image)
        (found, unflatten), matrix, x = ravel_pytree(image), self.matrix.matrix, flat(x)
        # Products of 12 bits by 12 bits are exact, and so is their sum on a common grid.
        short, short_x = (lax.reduce_precision(own, 8, 11) for own in (matrix, x))
        products = short * short_x[None]
        grid = jnp.ldexp(
            jnp.float32(1), jnp.frexp(jnp.sum(abs(products), 1, keepdims=True))[1] - 22
        )
        coarse = jnp.round(products / grid) * grid
        rest = (products - coarse) + short * (x - short_x)[None] + (matrix - short) * x[None]
        return unflatten(finite((jnp.sum(coarse, 1) - found) + jnp.sum(rest, 1)))


def _plain_gram(matrix: Dense | Sparse, weights: Array) -> Square:
    if isinstance(matrix, Dense):
        return product(matrix.matrix.T * weights[None], matrix.matrix)
    return by_columns(lambda x: matrix.adjoint(weights * matrix(x)), matrix.domain())


_gram = differentiated_as(_plain_gram, gram)


def stored_matrix(K: Operator, like: Like) -> Dense | Sparse | None:
    """The matrix that K holds, if x is a real vector."""
    is_vector = isinstance(like, jax.ShapeDtypeStruct | jax.Array) and like.ndim == 1
    return K.as_matrix() if is_vector and not dtypes.is_complex((K, like)) else None


def dense_matrix(K: Operator, like: Like) -> Float[Array, "rows d"]:
    """The matrix that maps the raveled x to the raveled Kx."""
    match stored_matrix(K, like):
        case Dense(matrix=matrix):
            return matrix
        case Sparse() as A:
            return (
                jnp.zeros(A.shape, A.values.dtype).at[A.row_indices, A.column_indices].add(A.values)
            )
    return by_columns(K.__call__, like).T


def by_columns(linear_map: Callable[[Any], Vector], like: Like) -> Float[Array, "d rows"]:
    """The images of the unit vectors, a few at a time."""
    zero, unflatten = ravel_pytree(tree.zeros(like))
    size, images = len(zero), jax.vmap(lambda unit: flat(linear_map(unflatten(unit))))
    if size <= _COLUMNS_AT_ONCE:
        return images(jnp.eye(size, dtype=zero.dtype))
    turns = math.ceil(size / _COLUMNS_AT_ONCE)
    places = jnp.arange(turns * math.ceil(size / turns)).reshape(turns, -1)
    found = lax.map(lambda at: images(jax.nn.one_hot(at, size, dtype=zero.dtype)), places)
    return found.reshape(places.size, -1)[:size]
