"""K' diag(weights) K for a matrix with few columns, at the cost of the rows that have a weight."""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.flat import product
from ..._core.types import Index
from ..._core.xla.batching import batched_as
from ..._core.xla.kernels import as_one_kernel
from ..._core.xla.tables import entry, with_entry
from .._dense import Dense
from .._sparse import Sparse

Square = Float[Array, "d d"]
Weights = Float[Array, " rows"]

_ROWS_AT_ONCE, _COLUMNS_AT_ONCE = 1024, 16
# A turn of a loop costs more than a pair of nonzeros, so each turn takes so many pairs.
_TILE = 8
# A sparse matrix that is fuller than this takes little more room as a dense one, and less time.
_DENSE_SHARE = 1 / 4


def gram(K: Dense | Sparse, weights: Weights) -> Square:
    """K' diag(weights) K. It has no reverse-mode derivative."""
    if isinstance(K, Dense):
        return _by_blocks(K.matrix, weights)
    if len(K.values) > _DENSE_SHARE * K.shape[0] * K.shape[1]:
        matrix = (
            jnp.zeros(K.shape, K.values.dtype).at[K.row_indices, K.column_indices].add(K.values)
        )
        return _by_blocks(matrix, weights)
    # Scalar loops suit only a lone problem on a CPU.
    return lax.platform_dependent(
        K, weights, cpu=batched_as(_by_columns, _by_pairs), default=_by_columns
    )


def _by_blocks(matrix: Float[Array, "rows d"], weights: Weights) -> Square:
    height, width = matrix.shape
    if height <= (size := _ROWS_AT_ONCE):
        return product(matrix.T * weights[None], matrix)
    (rows,) = jnp.nonzero(weights, size=-(-height // size) * size, fill_value=height)

    def add_block(number: Index, total: Square) -> Square:
        at = lax.dynamic_slice_in_dim(rows, number * size, size)
        block = matrix.at[at].get(mode="clip")
        weighted = block.T * weights.at[at].get(mode="fill", fill_value=0)[None]
        return total + jnp.dot(weighted, block, precision=lax.Precision.HIGHEST)

    blocks = eqxi.unvmap_max(-(-jnp.count_nonzero(weights) // size))
    return lax.fori_loop(0, blocks, add_block, jnp.zeros((width, width), weights.dtype))


def _by_columns(K: Sparse, weights: Weights) -> Square:
    units = jnp.eye(K.shape[1], dtype=weights.dtype)
    return lax.map(lambda unit: K.adjoint(weights * K(unit)), units, batch_size=_COLUMNS_AT_ONCE)


def _by_pairs(K: Sparse, weights: Weights) -> Square:
    """Each nonzero of a row meets the tiles of that row up to its own. The rest is symmetry."""
    (height, width), count = K.shape, len(K.values)
    size = min(_TILE, count)

    def read(indices: Array, at: Index, length: int = 1) -> Array:
        # Without a sign, an index takes less to keep in range.
        return lax.dynamic_slice_in_dim(indices, at, length).astype(jnp.uint32)

    def add_row(row: Index, total: Array) -> Array:
        weight, (start, stop) = entry(weights, row), read(K.row_starts, row, 2)
        stop = jnp.where(weight == 0, start, stop)

        def add_tile(left: Index, total: Array) -> Array:
            corner = jnp.minimum(left, count - size)
            places = corner + lax.iota(jnp.uint32, size)
            values = lax.dynamic_slice_in_dim(K.values, corner, size)
            factors = jnp.where((left <= places) & (places < stop), weight * values, 0)
            columns = read(K.column_indices, corner, size)

            def add_line(first: Index, total: Array) -> Array:
                # Within its own tile, a pair is met from both ends.
                value = entry(K.values, first) * jnp.where(first < left + size, 0.5, 1)
                line = width * read(K.column_indices, first)[0]
                for lane in range(size):
                    at = line + columns[lane]
                    total = with_entry(total, at, entry(total, at) + value * factors[lane])
                return total

            return _strided_loop(left, stop, 1, add_line, total)

        return _strided_loop(start, stop, size, add_tile, total)

    half = as_one_kernel(
        lambda total: _strided_loop(jnp.uint32(0), height, 1, add_row, total),
        jnp.zeros(width * width, weights.dtype),
    ).reshape(width, width)
    return half + half.T


def _strided_loop(
    start: Index, stop: Index | int, stride: int, add: Callable[[Index, Array], Array], total: Array
) -> Array:
    return lax.while_loop(
        lambda at: at[0] < stop, lambda at: (at[0] + stride, add(*at)), (start, total)
    )[1]


def squared_column_norms(K: Dense | Sparse) -> Float[Array, " d"]:
    """The diagonal of K'K."""
    if isinstance(K, Dense):
        return jnp.sum(K.matrix**2, axis=0)
    return jax.ops.segment_sum(K.values**2, K.column_indices, K.shape[1])
