"""Turning an operator into a matrix that is stored by columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._core import tree
from ..._core.dtypes import precision
from ..._core.types import Like
from ...operators import Dense, Operator, Scaled, WithNorm
from ._columns import Columns, DenseColumns, SparseColumns
from ._flat import read


class Rows(NamedTuple):
    """Consecutive rows of an operator, as a matrix on the raveled x."""

    operator: Operator
    like: Like
    span: range

    def columns(self) -> Columns:
        """The matrix by columns."""
        return self._dense() or SparseColumns.of(*self._triples(), self._shape)

    def pattern(self, extra: "Rows | None", sparse: bool) -> tuple[Columns, Bool[Array, "..."]]:
        """The matrix with an entry in every row and wherever `extra` has one, and which count.

        Those that count are the nonzeros of either, and the entries of rows that have no nonzero.
        A dense matrix stays dense, unless there is an `extra` or `sparse` is set.
        """
        dense = self._dense() if extra is None and not sparse else None
        columns, is_extra = self._sparse_with(extra) if dense is None else (dense, False)
        counts = (columns.values != 0) | is_extra
        is_empty = columns.row_sums(counts.astype("int32")) == 0
        return columns, counts | columns.map(lambda e: read(is_empty, e.row))

    def _sparse_with(self, extra: "Rows | None") -> tuple[Columns, Array | bool]:
        own = self._triples()
        others = [self._one_per_empty_row(own[1]), *([] if extra is None else [extra._triples()])]
        values, rows, columns = map(jnp.concatenate, zip(own, *others, strict=True))
        is_own = jnp.arange(len(values)) < len(own[0])
        matrix = SparseColumns.of(jnp.where(is_own, values, 0), rows, columns, self._shape)
        if extra is None:
            return matrix, False
        marks = SparseColumns.of(jnp.where(is_own, 0, jnp.abs(values)), rows, columns, self._shape)
        return matrix, marks.values != 0

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.span), tree.size(self.like)

    def _dense(self) -> DenseColumns | None:
        matrix = dense_matrix(self.operator)
        if matrix is None or matrix.shape[1] != self._shape[1]:
            return None
        return DenseColumns(matrix.T.astype(precision(self.like)))

    def _triples(self) -> tuple[Array, Array, Array]:
        values, rows, columns = map(jnp.asarray, self.operator.entries(self.like))
        if not len(values):
            values, rows, columns = jnp.zeros(1), jnp.full(1, -1), jnp.full(1, 0)
        return values.astype(precision(self.like)), rows - self.span.start, columns

    def _one_per_empty_row(self, rows: Array) -> tuple[Array, Array, Array]:
        height, width = self._shape
        rows, every = lax.optimization_barrier(rows), jnp.arange(height)
        is_stored = jnp.zeros(height, bool).at[jnp.where(rows < 0, height, rows)].set(True)
        return (
            jnp.zeros(height, precision(self.like)),
            jnp.where(is_stored, -1, every),
            every % width,
        )


def dense_matrix(operator: Operator) -> Array | None:
    """The operator's matrix, if it is stored as a dense one."""
    if isinstance(operator, WithNorm):
        return dense_matrix(operator.operator)
    if isinstance(operator, Scaled) and (inner := dense_matrix(operator.operator)) is not None:
        return operator.factor * inner
    return operator.matrix if isinstance(operator, Dense) else None
