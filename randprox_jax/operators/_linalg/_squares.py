"""Products with the squared entries of a linear map, which give the sizes of rows and columns."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import tree
from ..._core.numerics import squared_magnitude
from ..._core.probes import irregular
from ..._core.sizes import count_numbers
from ..._core.types import Like, Vector
from ..._core.xla.sparse_products import Listed, scattered_product
from .._algebra import Adjoint, Product
from .._base import Operator
from .._dense import Dense
from .._from_function import FromFunction
from .._reshape import AxisLast, Reshape
from .._sparse import Sparse
from .._stated import WithNorm


def holds_data(K: Operator, like: Like) -> bool:
    """Whether K may have numbers enough to make its rows or columns unlike. A stencil has not."""
    parts = jax.tree.leaves(K, is_leaf=lambda node: isinstance(node, FromFunction))
    is_opaque = any(isinstance(part, FromFunction) for part in parts)
    return is_opaque or count_numbers(K) >= max(2, min(tree.size(like), tree.size(K.image(like))))


LinearMap = Callable[[Vector], Vector]


# A prime, so that the entries of a stencil seldom share a probe.
_PROBES = 17


# This many entries stay in the cache.
_BLOCK = 1 << 16


def squares_of(K: Operator, like: Like) -> tuple[LinearMap, LinearMap]:
    """The products with the matrix of squared entries of K, and with its transpose."""
    # On a mesh, a block of rows would have to be fetched from its device.
    if isinstance(K, Dense) and K.matrix.size > 4 * _BLOCK and jax.device_count() == 1:
        return _squares_by_blocks(K.matrix)
    if isinstance(K.operator if isinstance(K, Adjoint) else K, Dense | Sparse):
        arrays, rest = eqx.partition(K, eqx.is_inexact_array)
        squared = eqx.combine(jax.tree.map(squared_magnitude, arrays), rest)
        if isinstance(K, Sparse) and K.tiles is None and not jnp.iscomplexobj(K.values):
            entries = Listed(K.values, K.row_indices, K.column_indices)
            return squared.__call__, lambda w: scattered_product(entries, w, K.shape[1], True)
        return squared.__call__, squared.adjoint
    if isinstance(K, WithNorm):
        return squares_of(K.operator, like)
    if isinstance(K, Product) and isinstance(K.inner, Reshape | AxisLast):
        (rows, columns), moved = squares_of(K.outer, K.inner.image(like)), K.inner
        return lambda weights: rows(moved(weights)), lambda weights: moved.adjoint(columns(weights))
    return probed_squares(K.__call__, like), probed_squares(K.adjoint, K.image(like))


def _squares_by_blocks(matrix: Array) -> tuple[LinearMap, LinearMap]:
    """`squares_of` from a few rows at a time, so that no second matrix is stored."""
    rows, columns = matrix.shape
    height = max(1, _BLOCK // columns)
    blocks = -(-rows // height)

    def block(number: Array) -> tuple[Array, Dense]:
        # The last one reaches back into the one before it.
        start = jnp.minimum(number * height, rows - height)
        return start, Dense(squared_magnitude(lax.dynamic_slice_in_dim(matrix, start, height)))

    def product(weights: Array) -> Array:
        def write(number: Array, sums: Array) -> Array:
            start, squares = block(number)
            return lax.dynamic_update_slice_in_dim(sums, squares(weights), start, 0)

        sums = jnp.zeros_like(weights, shape=(rows, *weights.shape[1:]))
        return lax.fori_loop(0, blocks, write, sums)

    def transposed(weights: Array) -> Array:
        def add(number: Array, sums: Array) -> Array:
            start, squares = block(number)
            is_new = start + jnp.arange(height) >= number * height
            own = jnp.where(is_new, lax.dynamic_slice_in_dim(weights, start, height).T, 0).T
            return squares.add_adjoint(sums, own)

        sums = jnp.zeros_like(weights, shape=(columns, *weights.shape[1:]))
        return lax.fori_loop(0, blocks, add, sums)

    return product, transposed


def probed_squares(linear_map: LinearMap, like: Like) -> LinearMap:
    """The product with the squared entries of a map that is known only by its action.

    Each probe holds every 17th entry with an irregular sign. That is exact for a row whose entries
    lie in different probes, and right on average for the others. Two of those can cancel exactly,
    which would make their row look empty, so probes of irregular sizes set a floor.
    """

    def product(weights: Vector) -> Vector:
        signed = jax.tree.map(lambda w, a: jnp.copysign(jnp.sqrt(w), a), weights, irregular(like))
        leaves, structure = jax.tree.flatten(tree.conform(signed, like))

        def squares(probe: Array) -> Vector:
            own = [
                leaf * ((jnp.arange(leaf.size).reshape(leaf.shape) + 5 * at) % _PROBES == probe)
                for at, leaf in enumerate(leaves)
            ]
            return jax.tree.map(squared_magnitude, linear_map(jax.tree.unflatten(structure, own)))

        def floor(seed: Array) -> Vector:
            probe = tree.conform(tree.scale(irregular(like, seed), signed), like)
            return jax.tree.map(squared_magnitude, linear_map(probe))

        total = tree.zeros(jax.eval_shape(squares, 0))
        total = lax.fori_loop(0, _PROBES, lambda probe, sum_: tree.add(sum_, squares(probe)), total)
        floors = lax.map(floor, jnp.arange(1, 3))
        return jax.tree.map(lambda own, low: jnp.maximum(own, jnp.mean(low, 0) / 4), total, floors)

    return product
