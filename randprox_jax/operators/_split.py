"""Sparse matrices whose rows lie on several devices."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Inexact, Int

from .._core.numerics import squared_magnitude
from .._core.types import Like
from ._base import Operator
from ._dense import matrix_domain, require_leading_length


class Triples(NamedTuple):
    """The nonzeros of a matrix, or of several along a leading axis."""

    values: Inexact[Array, "*parts nonzeros"]
    rows: Int[Array, "*parts nonzeros"]
    columns: Int[Array, "*parts nonzeros"]

    @classmethod
    def in_parts(cls, matrix: "scipy.sparse.csr_array", parts: int, room: int = 1) -> "Triples":
        """Equally many rows in each part, filled up with zeros to one length of at least `room`."""
        each, entries = matrix.shape[0] // parts, matrix.tocoo()
        starts, owners = matrix.indptr[::each], entries.row // each
        places = owners, np.arange(matrix.nnz) - starts[owners]
        shape = parts, max(room, np.diff(starts).max())

        def laid_out(numbers: np.ndarray, dtype: type | np.dtype) -> np.ndarray:
            table = np.zeros(shape, dtype)
            table[places] = numbers
            return table

        rows, columns = (laid_out(index, np.int32) for index in (entries.row % each, entries.col))
        return cls(laid_out(entries.data, matrix.dtype), rows, columns)  # type: ignore[arg-type]

    def times(self, x: Array, height: int) -> Array:
        """The product of one matrix with x, along its leading axis."""
        terms = self.values.reshape(-1, *(1,) * (x.ndim - 1)) * x[self.columns]
        return jax.ops.segment_sum(terms, self.rows, height)

    def adjoint(self) -> "Triples":
        return Triples(jnp.conj(self.values), self.columns, self.rows)


class SplitSparse(Operator):
    """x -> matrix @ x, with one part of the rows on each device.

    The product needs no communication, and its adjoint one sum of vectors shaped like x.
    """

    parts: Triples
    shape: tuple[int, int] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        require_leading_length(x, self.shape[1], self.shape)
        return jax.lax.collapse(jax.vmap(lambda own: own.times(x, self._each))(self.parts), 0, 2)

    def adjoint(self, u: Array) -> Array:
        require_leading_length(u, self.shape[0], self.shape)
        product = jax.vmap(lambda own, rows: own.adjoint().times(rows, self.shape[1]))
        return jnp.sum(product(self.parts, u.reshape(-1, self._each, *u.shape[1:])), axis=0)

    def domain(self, output: Like | None = None) -> Like:
        return matrix_domain(self.shape[1], self.parts.values, output)

    def squared_row_norms(self, like: Like) -> Float[Array, " rows"]:
        squares = self.parts._replace(values=squared_magnitude(self.parts.values))
        return SplitSparse(squares, self.shape)(jnp.ones(self.shape[1], squares.values.dtype))

    @property
    def _each(self) -> int:
        return self.shape[0] // len(self.parts.values)
