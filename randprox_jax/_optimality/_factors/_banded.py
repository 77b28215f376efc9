"""A factor of a banded matrix with a border.

Dense columns and dense rows k, with their weights D, make the border:

    [ B    C ]      B: the band, without those rows       C = (the dense columns, sqrt(D) k)
    [ C'   E ]      E: their corner, with -I for the rows
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..._core import dtypes, tree
from ..._core.flat import flat
from ..._core.sizes import full
from ..._core.types import Vector
from ...problem import Band
from ._band_entries import formed, ordered, restored
from ._band_kernels import Blocks, Columns
from ._dense import least_shifted
from ._part import Part


class Border(NamedTuple):
    """C, the inverse of B times C, and the inverse of E less their product."""

    columns: Float[Array, "border core"]
    solved: Float[Array, "border core"]
    inverse: Float[Array, "border border"]


class BandFactor(NamedTuple):
    """The factor of M in the band's order, scaled by `unit` on both sides."""

    order: Int[Array, " d"] | None
    unit: Float[Array, " d"]
    core: Columns | Blocks
    border: Border | None

    @classmethod
    def of(
        cls, parts: Sequence[Part], diagonal: Vector, damping: Vector, band: Band
    ) -> tuple["BandFactor", Float[Array, " d"]]:
        """The factor of the parts plus a diagonal, and the whole diagonal: at least `damping`."""
        parts, rows = _apart_from_long_rows(parts, damping, band)
        bands, columns = formed(parts, diagonal, band)
        core, rows, epsilon = len(bands), ordered(rows.T, band.order).T, dtypes.epsilon(bands)
        entries = jnp.concatenate([bands[:, 0], jnp.diag(columns[:, core:])])
        entries = jnp.maximum(entries, ordered(flat(damping), band.order))
        of_rows = jnp.sum(rows**2, axis=0)
        # Where only a dense row curves, the band alone would be too near singular to correct.
        unit = lax.rsqrt(entries + epsilon**0.75 * of_rows)
        ahead = jnp.arange(core)[:, None] + jnp.arange(band.width + 1)[None]
        bands = bands * unit[:core, None] * unit.at[ahead].get(mode="clip")
        kernel = Columns if band.block == 1 else Blocks
        factor: Columns | Blocks = least_shifted(
            lambda shift: kernel.of(bands.at[:, 0].set(1 + shift), band.block),
            lambda own: own.has_failed,
            kernel.failed(bands, band.block),
            band.width,
        )
        border = None
        if band.columns or band.rows:
            border = _border(factor, unit[core:, None] * columns * unit[None], rows * unit[None])
        return cls(band.order, unit, factor, border), restored(entries + of_rows, band.order)

    def solve(self, b: Vector) -> Vector:
        entries, unflatten = ravel_pytree(b)
        entries = self.unit * ordered(entries, self.order)
        if self.border is None:
            return unflatten(restored(self.unit * self.core.solve(entries), self.order))
        columns, solved, inverse = self.border
        core, rest = jnp.split(entries, [columns.shape[1]])
        x = self.core.solve(core)
        y = inverse @ (jnp.pad(rest, (0, len(inverse) - len(rest))) - columns @ x)
        x = jnp.concatenate([x - y @ solved, y[: len(rest)]])
        return unflatten(restored(self.unit * x, self.order))


def _apart_from_long_rows(
    parts: Sequence[Part], like: Vector, band: Band
) -> tuple[list[Part], Float[Array, "rows d"]]:
    """The parts without their long rows, and those rows times the roots of their weights."""
    rows = jnp.zeros((band.rows, tree.size(like)), dtypes.precision(like))
    kept, earlier = list(parts), jnp.int32(0)
    for number, part in enumerate(parts if band.rows else ()):
        if callable(part.weights):
            continue
        K, space = part.coupling.operator, part.coupling.space.like
        weights, unflatten = ravel_pytree(full(part.weights, K.image(space)))
        lengths = jnp.zeros(len(weights), jnp.int32).at[K.entries(space).rows].add(1, mode="drop")
        is_long = lengths > band.longest
        slots = jnp.where(is_long, earlier + jnp.cumsum(is_long, dtype=jnp.int32) - 1, -1)
        roots = jax.nn.one_hot(slots, band.rows, dtype=rows.dtype, axis=0) * jnp.sqrt(abs(weights))
        rows += jax.vmap(lambda own: flat(part.coupling.adjoint(unflatten(own))))(roots)  # noqa: B023
        kept[number] = part._replace(weights=unflatten(jnp.where(is_long, 0, weights)))
        earlier += jnp.sum(is_long, dtype=jnp.int32)
    return kept, rows


def _border(factor: Columns | Blocks, columns: Array, rows: Array) -> Border:
    """From the scaled dense columns and rows."""
    count, epsilon = len(columns), dtypes.epsilon(columns)
    left, right = jnp.split(jnp.concatenate([columns, rows]), [columns.shape[1] - count], axis=1)
    corner = jnp.concatenate([right, jnp.pad(right[count:].T, ((0, len(rows)), (0, 0)))], axis=1)
    signs = jnp.where(jnp.arange(len(corner)) < count, 1 + (4 + left.shape[1] ** 0.5) * epsilon, -1)
    corner = jnp.where(jnp.eye(len(corner), dtype=bool), signs.astype(corner.dtype)[None], corner)
    solved = lax.map(factor.solve, left)
    return Border(left, solved, jnp.linalg.inv(corner - left @ solved.T))
