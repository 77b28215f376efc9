"""How a sparse matrix is stored, and reading it from other forms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ..._core.dtypes import as_inexact
from ..._core.xla.memory import adoptable
from ..._core.xla.sparse_products import bucket
from ._entries import NOWHERE, Entries, array_module


class ColumnIndex(NamedTuple):
    """Column j has the entries order[starts[j]:starts[j + 1]]. The filling comes last."""

    order: Any
    starts: Any


class Storage(NamedTuple):
    """Triples sorted by rows. Row i has those from starts[i] to starts[i + 1].

    Zeros at `NOWHERE` fill them up to a `bucket`, so that matrices of one shape and about as many
    entries share their compiled programs. The values are stored once, so they may be replaced or
    trained. A pattern that is traced has no `by_columns`, which would take a sort.
    """

    values: Array
    rows: Any
    columns: Any
    starts: Any
    by_columns: ColumnIndex | None
    shape: tuple[int, int]


def from_matrix(matrix: Any) -> Storage:
    """From a SciPy, BCOO or BCSR matrix."""
    if scipy.sparse.issparse(matrix):
        return _from_scipy(matrix)
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(
            "A sparse matrix must have two sparse axes, got "
            f"{matrix.n_batch} batch and {matrix.n_dense} dense ones; use `vmap` for a batch"
        )
    if matrix.nse == 0:
        return _from_scipy(scipy.sparse.csr_array(matrix.shape, dtype=matrix.dtype))
    listed = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    return from_entries(Entries.of(listed.data, *listed.indices.T), matrix.shape)


def from_entries(entries: Entries, shape: tuple[int, int]) -> Storage:
    """From triples in any order. Those outside the shape are left out."""
    (values, rows, columns), (height, width) = entries, shape
    xp = array_module(rows, columns)
    rows, columns = xp.asarray(rows), xp.asarray(columns)
    inside = (rows < height) & (columns < width)
    rows, columns = (xp.where(inside, own, NOWHERE).astype(np.int32) for own in (rows, columns))
    order = _order_by_rows(rows, columns)
    # Row norms need each entry whole, so repeats are summed into one place.
    is_first = (xp.diff(rows[order], prepend=-1) != 0) | (xp.diff(columns[order], prepend=-1) != 0)
    places = xp.cumsum(is_first, dtype=np.int32) - 1
    size = bucket(np.sum(is_first & inside[order]) if xp is np else len(rows))
    places = xp.where(inside, _placed(places, order, len(order)), size)
    rows, columns = (_placed(own, places, size) for own in (rows, columns))
    values = as_inexact(values)
    values = jnp.zeros_like(values, shape=size).at[places].add(values, mode="drop")
    starts = xp.searchsorted(rows, xp.arange(height + 1, dtype=np.int32)).astype(np.int32)
    by_columns = _column_index_on_host(columns, starts, shape) if xp is np else None
    return Storage(values, rows, columns, starts, by_columns, shape)


def column_index(columns: Array, width: int) -> ColumnIndex:
    """By a sort."""
    order = jnp.argsort(columns).astype(np.int32)
    return ColumnIndex(order, jnp.searchsorted(columns[order], jnp.arange(width + 1)))


def _order_by_rows(rows: Any, columns: Any) -> Any:
    if array_module(rows, columns) is jnp:
        return jnp.lexsort((columns, rows))
    # Blocks side by side are sorted runs of this one key, which a stable sort only has to merge.
    return np.argsort((rows.astype(np.int64) << 32) + columns, kind="stable")


def _placed(indices: Any, places: Any, size: int) -> Any:
    """The indices at these places, of which `size` is none, and `NOWHERE` at the others."""
    if array_module(indices, places) is jnp:
        return jnp.full(size, NOWHERE, np.int32).at[places].set(indices, mode="drop")
    placed = np.full(size + 1, NOWHERE, np.int32)
    placed[places] = indices
    return placed[:size]


def _from_scipy(matrix: Any) -> Storage:
    by_rows = scipy.sparse.csr_array(matrix)
    if not by_rows.has_canonical_format:
        by_rows = by_rows.copy()
        by_rows.sum_duplicates()
    count, starts = by_rows.nnz, by_rows.indptr.astype(np.int32)

    # In this order, no temporary array raises the peak of memory by much.
    by_columns = _column_index_on_host(by_rows.indices, starts, matrix.shape)
    values = as_inexact(_filled(by_rows.data[:count], 0))
    rows = _filled(np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts)), NOWHERE)
    columns = _filled(by_rows.indices[:count].astype(np.int32, copy=False), NOWHERE)
    return Storage(values, rows, columns, starts, by_columns, matrix.shape)


def _filled(array: np.ndarray, filling: Any) -> np.ndarray:
    whole = adoptable((bucket(len(array)),), array.dtype)
    whole[: len(array)], whole[len(array) :] = array, filling
    return whole


def _column_index_on_host(
    columns: np.ndarray, starts: np.ndarray, shape: tuple[int, int]
) -> ColumnIndex:
    count = starts[-1]
    places = np.arange(count, dtype=np.int32)
    numbered = scipy.sparse.csr_array((places, columns[:count], starts), shape).tocsc()
    order = _filled(numbered.data, np.arange(count, bucket(count)))
    return ColumnIndex(order, numbered.indptr.astype(np.int32))
