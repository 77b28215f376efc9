"""The entries of a matrix as triples, and their algebra. Sizes follow from shapes alone."""

import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike

from ..._core.checks import is_concrete

# The row and column of a triple that only fills space.
NOWHERE = 1 << 30


class Widths(NamedTuple):
    """Bounds on the number of triples in any one row and column; `inf` if shapes give none."""

    row: float = math.inf
    column: float = math.inf


def array_module(*arrays: Any) -> ModuleType:
    """NumPy for indices that are known now, so that they stay known; otherwise JAX."""
    return np if is_concrete(arrays) else jnp


class Entries(NamedTuple):
    """The matrix that holds values[k] at (rows[k], columns[k]). Repeated places add up."""

    values: Array
    rows: Any
    columns: Any

    @classmethod
    def of(cls, values: ArrayLike, rows: Any, columns: Any) -> "Entries":
        """From three arrays that broadcast against each other."""
        xp = array_module(rows, columns)
        rows, columns = xp.broadcast_arrays(xp.asarray(rows), xp.asarray(columns))
        return cls(jnp.broadcast_to(values, rows.shape).ravel(), rows.ravel(), columns.ravel())

    def to_scipy(self, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
        """The matrix on the host, in float64. It must not be traced."""
        values, rows, columns = map(np.asarray, self)
        inside = (rows < shape[0]) & (columns < shape[1])
        places = rows[inside], columns[inside]
        return scipy.sparse.csr_array((values[inside].astype(float), places), shape)

    def adjoint(self) -> "Entries":
        return Entries(jnp.conj(self.values), self.columns, self.rows)

    def scaled(self, factor: ArrayLike) -> "Entries":
        return self._replace(values=jnp.multiply(factor, self.values))

    def along_leading_axis(self, trailing: Sequence[int]) -> "Entries":
        """The same matrix acting on the leading axis of an array with these further axes."""
        copies = math.prod(trailing)
        if copies == 1:
            return self
        xp, at = array_module(self.rows, self.columns), np.arange(copies)[None]
        rows, columns = (
            xp.where(index < NOWHERE, index * copies + at, NOWHERE)
            for index in (self.rows[:, None], self.columns[:, None])
        )
        return Entries.of(self.values[:, None], rows, columns)

    def times(self, inner: "Entries", width: int) -> "Entries":
        """The product with a matrix that has at most `width` triples in each row."""
        xp = array_module(self.rows, self.columns, inner.rows, inner.columns)
        order = xp.argsort(inner.rows)
        sorted_rows = xp.asarray(inner.rows)[order]
        first = xp.searchsorted(sorted_rows, xp.asarray(self.columns))
        at = first[:, None] + xp.arange(width)[None]
        inside, at = at < len(order), xp.minimum(at, len(order) - 1)
        meets = inside & (sorted_rows[at] == self.columns[:, None])
        return Entries.of(
            jnp.where(meets, self.values[:, None] * inner.values[order[at]], 0),
            xp.where(meets, self.rows[:, None], NOWHERE),
            xp.where(meets, xp.asarray(inner.columns)[order[at]], NOWHERE),
        )


def summed(parts: Iterable[Entries]) -> Entries:
    """The sum of matrices."""
    values, rows, columns = zip(*parts, strict=True)
    xp = array_module(rows, columns)
    return Entries(jnp.concatenate(values), xp.concatenate(rows), xp.concatenate(columns))


def positions(like: Any) -> Any:
    """For each entry of a vector, its place in the raveled vector."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    places = (
        np.arange(end - math.prod(leaf.shape), end).reshape(leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(structure, places)


def copied(sources: Any, weights: Any = 1.0) -> Entries:
    """The matrix whose i-th output is a weight times the input at the i-th source."""
    parts = (jax.tree.broadcast(weights, sources), positions(sources), sources)
    return summed(map(Entries.of, *map(jax.tree.leaves, parts)))
