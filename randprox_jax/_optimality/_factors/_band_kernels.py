"""Factorizing a symmetric band, given as bands[j, d] = M[j, j + d], and solving with the factor.

A narrow band on a CPU goes column by column, in one kernel. Any other is block tridiagonal, and
each step of its loop is a dense factorization.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.types import Flag
from ..._core.xla.kernels import as_one_kernel

Bands = Float[Array, "n width_and_one"]
Flat = Float[Array, " n"]


class Columns(NamedTuple):
    """M = L D L'. Row j holds the pivot, and then the column of L below the diagonal."""

    columns: Bands

    @classmethod
    def of(cls, bands: Bands, block: int) -> "Columns":
        def eliminate(owed: Array, band: Array) -> tuple[Array, Array]:
            """`owed` is what earlier columns take from the next square of M."""
            column = band - jnp.pad(owed[0], (0, 1))
            below = column[1:] / column[0]
            owed = jnp.pad(owed[1:, 1:], (0, 1)) + below[:, None] * column[None, 1:]
            return owed, jnp.concatenate([column[:1], below])

        none = jnp.zeros((bands.shape[1] - 1,) * 2, bands.dtype)
        return cls(as_one_kernel(lambda owed: lax.scan(eliminate, owed, bands)[1], none))

    @classmethod
    def failed(cls, bands: Bands, block: int) -> "Columns":
        return cls(jnp.zeros_like(bands))

    @property
    def has_failed(self) -> Flag:
        return ~jnp.all(self.columns[:, 0] > 0)

    def solve(self, b: Flat) -> Flat:
        def forward(owed: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            y = own[1] - owed[0]
            return jnp.pad(owed[1:], (0, 1)) + y * own[0][1:], y / own[0][0]

        def backward(later: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            x = own[1] - jnp.sum(own[0][1:] * later)
            return jnp.concatenate([x[None], later[:-1]]), x

        def both(none: Array) -> Array:
            y = lax.scan(forward, none, (self.columns, b))[1]
            return lax.scan(backward, none, (self.columns, y), reverse=True)[1]

        return as_one_kernel(both, jnp.zeros(self.columns.shape[1] - 1, b.dtype))


class Blocks(NamedTuple):
    """M = L L', where L has `roots` on its diagonal and the transposed `links` below."""

    roots: Float[Array, "blocks block block"]
    links: Float[Array, "blocks block block"]

    @classmethod
    def of(cls, bands: Bands, block: int) -> "Blocks":
        size, reach = bands.shape
        rows = jnp.pad(bands, ((0, -size % block), (0, 2 * block + 1 - reach)))
        strips = rows.at[size:, 0].set(1).reshape(-1, block * (2 * block + 1))

        def eliminate(link: Array, strip: Array) -> tuple[Array, tuple[Array, Array]]:
            # Read with one entry less in a row, each row is shifted one place further.
            pair = strip[:-block].reshape(block, 2 * block)
            root = lax.linalg.cholesky(pair[:, :block].T - link.T @ link, symmetrize_input=False)
            link = lax.linalg.triangular_solve(root, pair[:, block:], left_side=True, lower=True)
            return link, (root, link)

        return cls(*lax.scan(eliminate, jnp.zeros((block, block), bands.dtype), strips)[1])

    @classmethod
    def failed(cls, bands: Bands, block: int) -> "Blocks":
        return cls(*jnp.full((2, -(-len(bands) // block), block, block), jnp.nan, bands.dtype))

    @property
    def has_failed(self) -> Flag:
        # A NaN anywhere reaches the last pivot.
        return jnp.isnan(self.roots[-1, -1, -1])

    def solve(self, b: Flat) -> Flat:
        def divided(root: Array, v: Array, is_transposed: bool) -> Array:
            options = {"left_side": True, "lower": True, "transpose_a": is_transposed}
            return lax.linalg.triangular_solve(root, v[:, None], **options)[:, 0]

        def forward(owed: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            y = divided(own[0], own[2] - owed, False)
            return y @ own[1], y

        def backward(later: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            x = divided(own[0], own[2] - own[1] @ later, True)
            return x, x

        block = self.roots.shape[1]
        none, blocks = (
            jnp.zeros(block, b.dtype),
            jnp.pad(b, (0, -len(b) % block)).reshape(-1, block),
        )
        y = lax.scan(forward, none, (*self, blocks))[1]
        return lax.scan(backward, none, (*self, y), reverse=True)[1].ravel()[: len(b)]
