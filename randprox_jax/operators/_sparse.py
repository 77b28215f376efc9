"""Sparse matrices, stored by rows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse
from jaxtyping import Array, Float, Inexact, Int

from .._core import tree
from .._core.dtypes import as_inexact
from .._core.numerics import squared_magnitude
from .._core.shapes import like_of
from .._core.types import Constant, Indices, Like
from .._core.xla.segments import Segments, segment_add, segment_dot
from .._core.xla.tables import take_rows
from ._base import RULES, Operator
from ._dense import matrix_domain, require_leading_length
from ._linalg._entries import NOWHERE, Entries, Widths, array_module


class Sparse(Operator):
    """x -> matrix @ x for a SciPy, BCOO or BCSR matrix, along the leading axis of x.

    The matrix is never made dense, and a row costs its own nonzeros.
    """

    values: Inexact[Array, " nonzeros"]
    row_indices: Int[Array, " nonzeros"]
    column_indices: Int[Array, " nonzeros"]
    row_starts: Int[Array, " rows_and_one"]
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, matrix: Any):
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(
                f"A matrix must have two axes and some entries, got shape {matrix.shape}"
            )
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        with jax.ensure_compile_time_eval():
            values, *indices = _read(matrix)
            self.values = as_inexact(values)
            self.row_indices, self.column_indices, self.row_starts = (
                jnp.asarray(index.astype(np.int32)) for index in indices
            )

    @classmethod
    def from_entries(cls, entries: Entries, shape: tuple[int, int]) -> "Sparse":
        """The matrix with these triples; those outside the shape are left out."""
        return cls(_Triples(entries, shape))

    def __call__(self, x: Array) -> Array:
        require_leading_length(x, self.shape[1], self.shape)
        return _product(self.values, self.column_indices, self.row_indices, self.shape[0], x)

    def adjoint(self, u: Array) -> Array:
        require_leading_length(u, self.shape[0], self.shape)
        values = jnp.conj(self.values)
        return _product(values, self.row_indices, self.column_indices, self.shape[1], u)

    def domain(self, output: Like | None = None) -> Like:
        return matrix_domain(self.shape[1], self.values, output)

    @property
    def has_rows(self) -> bool:
        return True

    def rows(self, indices: Indices, like: Like) -> Operator:
        starts, stops = (take_rows(self.row_starts, at) for at in (indices, indices + 1))
        return SparseRows(Segments(self.values, self.column_indices, starts, stops), self.shape[1])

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

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix on the host. It must not be traced."""
        places = np.asarray(self.row_indices), np.asarray(self.column_indices)
        return scipy.sparse.csr_array((np.asarray(self.values), places), self.shape)

    @property
    def T(self) -> "Sparse":
        """The adjoint, stored by its own rows. It costs one sort of the nonzeros."""
        own = Entries.of(self.values, self.row_indices, self.column_indices)
        xp = array_module(own.columns, self.row_starts)
        is_stored = xp.arange(len(self.values)) < xp.asarray(self.row_starts)[-1]
        own = own._replace(columns=xp.where(is_stored, own.columns, NOWHERE))
        return Sparse.from_entries(own.adjoint(), self.shape[::-1])

    def as_matrix(self) -> Any:
        return self

    def scaled(self, rows: Array, columns: Array) -> "Sparse":
        """diag(rows) A diag(columns), where each is one number or a vector."""
        left = rows if rows.ndim == 0 else rows[self.row_indices]
        right = columns if columns.ndim == 0 else columns[self.column_indices]
        return eqx.tree_at(lambda own: own.values, self, left * self.values * right)


class _Triples(NamedTuple):
    entries: Entries
    shape: tuple[int, ...]


class SparseRows(Operator):
    """A few rows of a sparse matrix, read in place."""

    segments: Segments
    columns: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return segment_dot(self.segments, x)

    def adjoint(self, u: Array) -> Array:
        dtype = jnp.result_type(u, self.segments.values)
        return self.add_adjoint(jnp.zeros((self.columns, *u.shape[1:]), dtype), u)

    def add_adjoint(self, x: Array, u: Array) -> Array:
        return segment_add(self.segments, x.astype(jnp.result_type(x, u, self.segments.values)), u)

    def domain(self, output: Like | None = None) -> Like:
        return matrix_domain(self.columns, self.segments.values, output)


def _product(values: Array, sources: Array, targets: Array, length: int, x: Array) -> Array:
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    terms = values.reshape(-1, *(1,) * (x.ndim - 1)) * x.at[sources].get(**options)
    return jnp.zeros((length, *x.shape[1:]), terms.dtype).at[targets].add(terms, **options)


def _read(matrix: Any) -> tuple[Any, ...]:
    if isinstance(matrix, _Triples):
        return _from_triples(matrix)
    return _from_scipy(matrix) if scipy.sparse.issparse(matrix) else _from_jax(matrix)


def _from_scipy(matrix: Any) -> tuple[Any, ...]:
    by_rows = scipy.sparse.csr_array(matrix)
    if by_rows.nnz == 0:
        # XLA cannot slice an empty array, so one explicit zero is kept.
        by_rows = scipy.sparse.csr_array((np.zeros(1, matrix.dtype), ([0], [0])), matrix.shape)
    if not by_rows.has_canonical_format:
        by_rows = by_rows.copy()
        by_rows.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(by_rows.indptr))
    return by_rows.data, rows, by_rows.indices, by_rows.indptr


def _from_jax(matrix: sparse.BCOO | sparse.BCSR) -> tuple[Any, ...]:
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(
            "A sparse matrix must have two sparse axes, got "
            f"{matrix.n_batch} batch and {matrix.n_dense} dense ones; use `vmap` for a batch"
        )
    if matrix.nse == 0:
        return _from_scipy(scipy.sparse.csr_array(matrix.shape, dtype=matrix.dtype))
    entries = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
    return _from_triples(_Triples(Entries.of(entries.data, *entries.indices.T), matrix.shape))


def _from_triples(matrix: _Triples) -> tuple[Any, ...]:
    (values, rows, columns), (height, width) = matrix
    xp = array_module(rows, columns)
    # Padding lies outside the shape. It becomes zeros behind the last row.
    inside = (rows < height) & (columns < width)
    rows, columns = xp.where(inside, rows, height), xp.where(inside, columns, 0)
    order = xp.lexsort((columns, rows))
    if xp is np:
        order = order[: max(1, inside.sum())]
    rows, columns, values = rows[order], columns[order], jnp.where(inside, values, 0)[order]
    # Row norms need each entry whole, so repeats are summed into their first place.
    is_first = (xp.diff(rows, prepend=-1) != 0) | (xp.diff(columns, prepend=-1) != 0)
    if xp is np:
        rows, columns, first = rows[is_first], columns[is_first], np.cumsum(is_first) - 1
    else:
        first = jax.lax.cummax(jnp.where(is_first, jnp.arange(len(rows)), 0))
    values = jnp.zeros_like(values, shape=len(rows)).at[first].add(values)
    starts = xp.searchsorted(rows, xp.arange(height + 1))
    return values, xp.minimum(rows, height - 1), columns, starts


RULES["from_entries"] = Sparse.from_entries
