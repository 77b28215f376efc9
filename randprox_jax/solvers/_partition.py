"""Blocks of unequal sizes, given as lists of indices, and block-diagonal matrices over them."""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.checks import is_concrete
from .._core.concrete import staying_concrete
from .._core.numerics import safe_divide
from .._core.types import Flag, Index, Indices
from .._core.xla.batching import true_unless_batched
from .._core.xla.tables import entry

Carry = TypeVar("Carry")
BlockDiagonal = Callable[[Float[Array, " n"]], Float[Array, " n"]]
"""The product with a positive semidefinite matrix that links no two blocks."""

# Larger blocks take this many Lanczos steps. These miss the top eigenvalue by more than the margin
# with a chance below 2e-11 sqrt(size) (Kuczynski and Wozniakowski, 1992).
_LANCZOS_STEPS = 64
_LANCZOS_MARGIN = 0.04


class IndexLists(eqx.Module):
    """Disjoint lists of indices, as a user gives them.

    Attributes:
        labels: the number of the list that holds each index, or -1.
        sizes: pairs of a length and the number of lists that have it, shortest first.
    """

    labels: Int[Array, " reach"]
    sizes: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, blocks: Iterable[Iterable[int]]):
        lists = _as_arrays(blocks)
        indices, lengths = np.concatenate(lists), list(map(len, lists))
        if (uses := np.bincount(indices)).max() > 1:
            raise ValueError(f"blocks must be disjoint, but index {uses.argmax()} is listed twice")
        labels = np.full(len(uses), -1, np.int32)
        labels[indices] = np.repeat(np.arange(len(lists)), lengths)
        with staying_concrete():
            self.labels = jnp.asarray(labels)
        self.sizes = tuple(sorted(collections.Counter(lengths).items()))


def _as_arrays(blocks: Any) -> list[np.ndarray]:
    expected = "blocks must be non-empty lists of indices from 0 up, such as [[0, 1], [2]]"
    if not is_concrete(blocks):
        raise ValueError(f"{expected}, known before tracing, got a traced array")
    blocks = np.asarray(blocks) if isinstance(blocks, jax.Array) else blocks
    lists = [np.asarray(block) for block in blocks] if np.iterable(blocks) else []
    if not lists:
        raise ValueError(f"{expected}, got {blocks!r:.60}")
    for block in lists:
        if block.ndim != 1 or not block.size or block.dtype.kind not in "iu" or block.min() < 0:
            raise ValueError(f"{expected}, got the block {block.tolist()!r:.60}")
    return [block.astype(np.int64) for block in lists]


class SizeClass(NamedTuple):
    """Blocks whose sizes are within a factor of 2, each padded with repeats of its last index."""

    blocks: Indices
    indices: Int[Array, "blocks width"]
    present: Bool[Array, "blocks width"]


class Partition(eqx.Module):
    """Block i holds the indices order[starts[i]:starts[i + 1]], and `labels` is the inverse.

    Attributes:
        shapes: the number of blocks and the width of each size class, narrowest first.
    """

    labels: Int[Array, " n"]
    order: Int[Array, " n"]
    starts: Int[Array, " blocks_and_one"]
    shapes: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, lists: IndexLists, n: int, of_what: str, keys: Array | None = None) -> "Partition":
        """The lists, and then each other index below n by itself. `keys` sort each block."""
        if (reach := len(lists.labels)) > n:
            raise ValueError(f"blocks reach index {reach - 1}, but {of_what} has {n} entries")
        listed = sum(count for _, count in lists.sizes)
        others = n - sum(size * count for size, count in lists.sizes)
        classes: dict[int, tuple[int, int]] = {0: (others, 1)} if others else {}
        for size, count in lists.sizes:
            power = (size - 1).bit_length()
            classes[power] = classes.get(power, (0, 0))[0] + count, size
        # Without the barrier, XLA would sort constant labels while it compiles.
        labels = jnp.pad(lax.optimization_barrier(lists.labels), (0, n - reach), constant_values=-1)
        labels = jnp.where(labels < 0, listed - 1 + jnp.cumsum(labels < 0, dtype="int32"), labels)
        order = jnp.lexsort((labels,) if keys is None else (keys, labels)).astype("int32")
        starts = jnp.searchsorted(labels[order], jnp.arange(listed + others + 1)).astype("int32")
        return cls(labels, order, starts, tuple(classes.values()))

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.starts) - 1

    @property
    def largest(self) -> int:
        """The size of the largest block."""
        return self.shapes[-1][1]

    def sums(self, values: Array) -> Array:
        """The sum over each block."""
        return jax.ops.segment_sum(values, self.labels, self.count)

    def fold(
        self,
        block: Index,
        visit: Callable[[Carry, Index, Index, Flag], Carry],
        carry: Carry,
        *,
        padded: bool = False,
    ) -> Carry:
        """carry = visit(carry, offset, index, present) over one block.

        A batch runs to its largest block. Past its end, a block repeats its last index as absent.
        A `padded` loop runs to the largest block of all, and so has a reverse mode.
        """
        start, stop = entry(self.starts, block), entry(self.starts, block + 1)

        def body(offset: Index, carry: Carry) -> Carry:
            at = start + offset
            present = at < stop if padded else true_unless_batched(at < stop)
            return visit(carry, offset, entry(self.order, jnp.minimum(at, stop - 1)), present)

        if padded:
            offsets = jnp.arange(self.largest, dtype=jnp.int32)
            return lax.scan(lambda carry, offset: (body(offset, carry), None), carry, offsets)[0]
        return lax.fori_loop(jnp.int32(0), eqxi.unvmap_max(stop - start), body, carry)

    def size_classes(self) -> Iterator[SizeClass]:
        """All blocks, narrowest first."""
        by_size, first = jnp.argsort(jnp.diff(self.starts)).astype("int32"), 0
        for count, width in self.shapes:
            blocks = by_size[first : (first := first + count)]
            places = self.starts[blocks][:, None] + jnp.arange(width, dtype=jnp.int32)[None]
            stops = self.starts[blocks + 1][:, None]
            yield SizeClass(blocks, self.order[jnp.minimum(places, stops - 1)], places < stops)

    def matrices(self, apply: BlockDiagonal, classes: list[SizeClass], dtype: Any) -> list[Array]:
        """The diagonal blocks of each class, padded with zeros. One product gives a row of each."""
        places = jnp.zeros_like(self.order).at[self.order].set(lax.iota("int32", len(self.order)))
        offsets = places - self.starts[self.labels]

        def fill(row: Index, matrices: list[Array]) -> list[Array]:
            image = apply((offsets == row).astype(dtype))
            return [
                own.at[:, row].set(jnp.where(present, image[indices], 0), mode="drop")
                for own, (_, indices, present) in zip(matrices, classes, strict=True)
            ]

        empty = [jnp.zeros(own.indices.shape + own.indices.shape[1:], dtype) for own in classes]
        return lax.fori_loop(0, classes[-1].indices.shape[1], fill, empty)

    def norms(self, apply: BlockDiagonal, dtype: Any) -> Float[Array, " blocks"]:
        """The top eigenvalue of each diagonal block: exact for a small one, else a bound."""
        classes, norms = list(self.size_classes()), jnp.zeros(self.count, dtype)
        small = [own for own in classes if own.indices.shape[1] <= _LANCZOS_STEPS]
        matrices = self.matrices(apply, small, dtype) if small else []
        for own, matrix in zip(small, matrices, strict=True):
            norms = norms.at[own.blocks].set(jnp.linalg.eigvalsh(matrix)[:, -1])
        if len(small) == len(classes):
            return norms
        large = jnp.concatenate([own.blocks for own in classes[len(small) :]])
        return norms.at[large].set(lax.stop_gradient(self._lanczos(apply, large, dtype)))

    def _lanczos(self, apply: BlockDiagonal, blocks: Indices, dtype: Any) -> Array:
        """One recurrence in every block, all sharing each product."""

        def normalized(v: Array) -> tuple[Array, Array]:
            lengths = jnp.sqrt(self.sums(v * v))
            return safe_divide(v, lengths[self.labels]), lengths

        def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array]]:
            previous, current, lengths = carry
            residual = lax.stop_gradient(apply(current)) - lengths[self.labels] * previous
            diagonal = self.sums(current * residual)
            following, lengths = normalized(residual - diagonal[self.labels] * current)
            return (current, following, lengths), (diagonal[blocks], lengths[blocks])

        def top(diagonal: Array, beside: Array) -> Array:
            matrix = jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
            return jnp.linalg.eigvalsh(matrix)[-1]

        start, lengths = normalized(jax.random.normal(jax.random.key(0), self.labels.shape, dtype))
        _, tridiagonals = lax.scan(step, (0 * start, start, lengths), length=_LANCZOS_STEPS)
        return jax.vmap(top, 1)(*tridiagonals) / (1 - _LANCZOS_MARGIN)
