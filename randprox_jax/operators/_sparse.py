"""Sparse matrices, stored by rows."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core import tree
from .._core.concrete import staying_concrete
from .._core.derivatives import differentiated_as
from .._core.devices import is_spread
from .._core.numerics import squared_magnitude
from .._core.shapes import like_of
from .._core.types import Constant, Index, Indices, Like
from .._core.xla.segments import Segments, segment_add, segment_dot
from .._core.xla.sparse_products import (
    Listed,
    bucket,
    run_adjoint,
    run_product,
    scattered_product,
    sorted_product,
    tile_width,
)
from .._core.xla.tables import take_rows
from .._core.xla.tiles import Tiles, owners_of
from ._base import RULES, Operator
from ._dense import matrix_domain, require_leading_length
from ._linalg._entries import NOWHERE, Entries, Widths, array_module
from ._linalg._storage import ColumnIndex, Storage, column_index, from_entries, from_matrix

Tree = TypeVar("Tree")

# Fewer entries are not worth the time to compile tiles, and more not their memory.
_WORTH_TILES = range(1 << 15, 1 << 23)


class Sparse(Operator):
    """x -> matrix @ x for a SciPy, BCOO or BCSR matrix, along the leading axis of x.

    The matrix is never made dense, and a row costs its own nonzeros. The fields are those of
    `Storage`. `tiles` are copies of the matrix and its adjoint. Only a solver makes them, by
    `with_tiles`, so that no training step can leave them behind; it then uses `with_values`.
    """

    values: Inexact[Array, " nonzeros"]
    row_indices: Int[Array, " nonzeros"]
    column_indices: Int[Array, " nonzeros"]
    row_starts: Int[Array, " rows_and_one"]
    by_columns: ColumnIndex | None
    tiles: tuple[Tiles, Tiles] | None
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, matrix: Any):
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(
                f"A matrix must have two axes and some entries, got shape {matrix.shape}"
            )
        self.shape, self.tiles = (int(matrix.shape[0]), int(matrix.shape[1])), None
        with staying_concrete():
            stored = matrix if isinstance(matrix, Storage) else from_matrix(matrix)
            self.values = stored.values
            self.row_indices, self.column_indices, self.row_starts, self.by_columns = jax.tree.map(
                jax.device_put, (stored.rows, stored.columns, stored.starts, stored.by_columns)
            )

    @classmethod
    def from_entries(cls, entries: Entries, shape: tuple[int, int]) -> "Sparse":
        """The matrix with these triples; those outside the shape are left out."""
        with staying_concrete():
            return cls(from_entries(entries, shape))

    def __call__(self, x: Array) -> Array:
        require_leading_length(x, self.shape[1], self.shape)
        if self.tiles is not None and x.ndim == 1:
            return self.tiles[0].times(x)
        return sorted_product(self.listed, self.row_starts, x)

    def adjoint(self, u: Array) -> Array:
        require_leading_length(u, self.shape[0], self.shape)
        if self.tiles is not None and u.ndim == 1:
            return self.tiles[1].times(u)
        entries = Listed(self.values.conj(), self.row_indices, self.column_indices)
        return scattered_product(entries, u, self.shape[1])

    @property
    def listed(self) -> Listed:
        return Listed(self.values, self.column_indices, self.row_indices)

    def domain(self, output: Like | None = None) -> Like:
        return matrix_domain(self.shape[1], self.values, output)

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        starts, stops = (take_rows(self.row_starts, at) for at in (indices, indices + 1))
        stride = tile_width(len(self.values), self.shape[0])
        segments = Segments(self.values, self.column_indices, starts, stops, stride)
        return SparseRows(segments, self.shape[1], len(indices) * len(self.values) // self.shape[0])

    def row_run(self, first: Index, count: int, like: Like) -> Operator:
        return SparseRun(self, jnp.asarray(first, jnp.int32), count)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        squares = squared_magnitude(self.values)
        return jax.ops.segment_sum(squares, self.row_indices, self.shape[0])

    @property
    def frame_bound(self) -> Constant | None:
        return tree.squared_norm(self.values) if self.shape[0] == 1 else None

    @property
    def widths(self) -> Widths:
        return Widths()

    def entries(self, like: Like) -> Entries:
        own = Entries.of(self.values, self.row_indices, self.column_indices)
        return own.along_leading_axis(like.shape[1:])

    def as_sparse(self, like: Like) -> "Sparse":
        return self if self.image(like_of(like)).ndim == 1 else super().as_sparse(like)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """The matrix on the host. It must not be traced."""
        kept = slice(np.asarray(self.row_starts)[-1])
        values, *places = (
            np.asarray(own)[kept] for own in (self.values, self.row_indices, self.column_indices)
        )
        return scipy.sparse.csr_array((values, tuple(places)), self.shape)

    @property
    def T(self) -> "Sparse":
        """The adjoint, stored by its own rows."""
        xp = array_module(self.row_indices, self.column_indices, self.by_columns)
        with staying_concrete():
            order, starts = map(xp.asarray, self._column_index())
            values = self.values.conj()[order]
        rows, columns = (xp.asarray(own)[order] for own in (self.column_indices, self.row_indices))
        back = None
        if xp is np:
            back = ColumnIndex(np.argsort(order).astype(np.int32), self.row_starts)
        return Sparse(Storage(values, rows, columns, starts, back, self.shape[::-1]))

    def column_counts(self) -> Int[Array, " columns"]:
        """How many entries each column stores."""
        return jnp.diff(self._column_index().starts)

    def take_columns(self, indices: Indices, capacity: int) -> tuple[Operator, Bool[Array, ""]]:
        """The matrix of these columns, and whether they have at most `capacity` entries.

        It costs its capacity, and its `T` is a `Sparse`. An index past the last column gives zeros.
        """
        order, starts = self._column_index()
        first, last = (starts.at[at].get(mode="clip") for at in (indices, indices + 1))
        ends = jnp.cumsum(jnp.pad(last - first, (1, 0)), dtype=jnp.int32)
        slots = jnp.arange(bucket(capacity), dtype=jnp.int32)
        owners, is_stored = owners_of(ends[1:], len(slots)), slots < ends[-1]
        sources = order[slots + (first - ends[:-1])[owners]]
        stored = Storage(
            jnp.where(is_stored, self.values[sources].conj(), 0),
            jnp.where(is_stored, owners, NOWHERE),
            jnp.where(is_stored, self.row_indices[sources], NOWHERE),
            jnp.minimum(ends, len(slots)),
            None,
            (len(indices), self.shape[0]),
        )
        return RULES["Adjoint"](Sparse(stored)), ends[-1] <= capacity

    def _column_index(self) -> ColumnIndex:
        if self.by_columns is not None:
            return self.by_columns
        return column_index(self.column_indices, self.shape[1])

    def as_matrix(self) -> Any:
        return self

    def scaled(self, rows: Array, columns: Array) -> "Sparse":
        """diag(rows) A diag(columns), where each is one number or a vector."""
        left = rows if rows.ndim == 0 else rows[self.row_indices]
        right = columns if columns.ndim == 0 else columns[self.column_indices]
        return self.with_values(left * self.values * right)

    def with_values(self, values: Inexact[Array, " nonzeros"]) -> "Sparse":
        """The matrix with the same pattern."""
        return self._with(values, None)

    def tiled(self) -> "Sparse":
        """The same matrix with `tiles`, if they pay. They cost about ten products."""
        if self.tiles is not None or self.by_columns is None:
            return self
        if len(self.values) not in _WORTH_TILES or is_spread(self):
            return self
        own = self.values, self.column_indices, self.row_starts
        order, starts = self.by_columns
        adjoint = self.values.conj()[order], self.row_indices[order], starts
        return self._with(self.values, (Tiles.of(*own), Tiles.of(*adjoint)))

    def _with(self, values: Array, tiles: tuple[Tiles, Tiles] | None) -> "Sparse":
        return eqx.tree_at(
            lambda own: (own.values, own.tiles),
            self,
            (values, tiles),
            is_leaf=lambda node: node is None,
        )


def with_tiles(module: Tree) -> Tree:
    """The module with its sparse matrices `tiled`, for a method that takes many products."""
    # What a user's own code holds stays as it was given.
    return jax.tree.map(
        lambda node: node.tiled() if isinstance(node, Sparse) else node,
        module,
        is_leaf=lambda node: isinstance(node, Sparse | Partial),
    )


class SparseRows(Operator):
    """A few rows of a sparse matrix, read in place. Typical ones would have `typical` entries."""

    segments: Segments
    columns: int = eqx.field(static=True)
    typical: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return segment_dot(self.segments, x)

    def adjoint(self, u: Array) -> Array:
        dtype = jnp.result_type(u, self.segments.values)
        return self.add_adjoint(jnp.zeros((self.columns, *u.shape[1:]), dtype), u)

    def add_adjoint(self, x: Array, u: Array) -> Array:
        return segment_add(self.segments, x.astype(jnp.result_type(x, u, self.segments.values)), u)

    def domain(self, output: Like | None = None) -> Like:
        return matrix_domain(self.columns, self.segments.values, output)


class SparseRun(Operator):
    """`count` rows of a sparse matrix from the `first` on, read in place."""

    matrix: Sparse
    first: Index
    count: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        def plain(K: SparseRun, x: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(K.matrix(x), K.first, K.count)

        def fast(K: SparseRun, x: Array) -> Array:
            return run_product(K.matrix.listed, K.matrix.row_starts, x, K.first, K.count)

        return differentiated_as(plain, fast)(self, x)

    def adjoint(self, u: Array) -> Array:
        def plain(K: SparseRun, u: Array) -> Array:
            zero = jnp.zeros_like(u, shape=(K.matrix.shape[0], *u.shape[1:]))
            return K.matrix.adjoint(jax.lax.dynamic_update_slice_in_dim(zero, u, K.first, 0))

        def fast(K: SparseRun, u: Array) -> Array:
            return run_adjoint(K.matrix.listed, K.matrix.row_starts, u, K.first, K.matrix.shape[1])

        return differentiated_as(plain, fast)(self, u)

    def domain(self, output: Like | None = None) -> Like:
        return self.matrix.domain(output)


RULES["from_entries"] = Sparse.from_entries
