"""The sets D(i) of Algorithm 2: the copies of other blocks that a draw of block i moves."""

from collections.abc import Iterable, Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.checks import Requirement
from ..._core.concrete import staying_concrete
from ..._core.types import Index, Indices
from .._partition import Partition
from ._columns import Entry, SparseColumns, first_alike
from ._flat import read


class Triples(eqx.Module):
    """A draw of block draws[k] moves the copy of row rows[k] that block owners[k] holds."""

    draws: Indices
    rows: Indices
    owners: Indices

    @classmethod
    def of(cls, sets: Mapping[int, Iterable[tuple[int, int]]]) -> "Triples | None":
        """The triples of a user's sets; None if those are all empty."""
        message = "updates must map blocks to pairs of a row and a block, such as {0: [(2, 1)]}"
        try:
            triples = np.array([(i, *pair) for i, pairs in sets.items() for pair in pairs])
        except (TypeError, ValueError):
            raise ValueError(f"{message}, got {sets!r:.60}") from None
        if not len(triples):
            return None
        if triples.shape[1:] != (3,) or triples.dtype.kind not in "iu" or triples.min() < 0:
            raise ValueError(f"{message}, got {sets!r:.60}")
        with staying_concrete():
            return cls(*(jnp.asarray(column, jnp.int32) for column in triples.T))

    def within(self, height: int, count: int) -> Iterator[Requirement]:
        """That they name only rows and blocks that exist."""
        row, block = jnp.max(self.rows), jnp.max(jnp.maximum(self.draws, self.owners))
        yield Requirement(row < height, f"updates names row {{}}, but K has {height} rows", row)
        yield Requirement(block < count, f"updates names block {{}}, but x has {count}", block)


class Sharing(eqx.Module):
    """The sets, for the rows of one term of h.

    Attributes:
        places: column i has an entry for each copy in D(i) but its own. Its "row" is that copy's
            place among the entries of K. A last column is empty.
        rows: the row of K at each place.
        pi: at each place, 1 over the number of draws that move its copy.
    """

    places: SparseColumns
    rows: Indices
    pi: Float[Array, " entries"]

    @classmethod
    def of(
        cls, named: Triples, matrix: SparseColumns, partition: Partition, span: range
    ) -> tuple["Sharing", Requirement]:
        """The sets for these rows of K, and the condition that their copies exist."""
        length, rows = len(matrix.values), named.rows - span.start
        firsts = first_alike(
            jnp.concatenate([matrix.rows, rows]),
            jnp.concatenate([matrix.labels_of(partition.labels), named.owners]),
        )
        places, is_here = firsts[length:], (rows >= 0) & (rows < len(span))
        nonzeros = jax.ops.segment_sum(jnp.abs(matrix.values), firsts[:length], len(firsts))
        exists = nonzeros[places] != 0
        message = "updates names the copy of row {} in block {}, but K is zero there"
        kept = jnp.where(is_here & exists & (named.owners != named.draws), places, -1)
        ones = jnp.ones(len(kept), matrix.values.dtype)
        sets = SparseColumns.of(ones, kept, named.draws, (length, partition.count + 1))
        pi = 1 / (1 + sets.row_sums((sets.values != 0).astype(ones.dtype)))
        condition = Requirement(exists | ~is_here, message, named.rows, named.owners)
        return cls(sets, matrix.rows, pi), condition

    def row(self, e: Entry) -> Array:
        """The row of K whose copy an entry of `places` names."""
        return read(self.rows, e.row)

    def marks(self, block: Index) -> Bool[Array, " entries"]:
        """Which places a draw of this block moves, beside its own."""
        is_named = self.places.map(lambda e: (e.column == block).astype("int32"))
        return self.places.row_sums(is_named) > 0
