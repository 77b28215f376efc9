"""Taking the prox of some blocks only."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import tree
from .._core.checks import require_count
from .._core.draws import Outcomes, subset, subset_outcomes
from .._core.types import Constant, Indices, Vector
from ..problem import Blocks
from ._base import Randomizer


class Minibatch(Randomizer):
    """R keeps k of the n blocks, chosen uniformly, and multiplies them by n/k.

    omega = n/k - 1 and Lambda = (1 - z) |K|^2 + z n max |K_i|^2, with z = (n - k) / (k (n - 1)).
    """

    size: int = eqx.field(static=True)
    keeps_or_drops: ClassVar[bool] = True

    def __init__(self, size: int):
        self.size = require_count("Minibatch: size", size)

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Indices:
        return subset(key, self._population(blocks), self.size)

    def apply(self, draw: Indices, r: Vector, blocks: Blocks) -> Vector:
        n = self._population(blocks)
        factors = jnp.zeros(n, blocks.problem.dtype).at[draw].set(n / self.size)
        return tree.scale(blocks.spread(factors), r)

    def omega(self, blocks: Blocks) -> float:
        return self._population(blocks) / self.size - 1

    def range_bound(self, blocks: Blocks, tau: Float[Array, "*blocks"] | float = 1.0) -> Constant:
        n, k = self._population(blocks), self.size
        if k == n:
            return blocks.squared_norm(tau)
        z = (n - k) / (k * (n - 1))
        single = n * jnp.max(tau * blocks.squared_norms())
        # One block at a time needs no |K|, which can cost more than the solve.
        return single if k == 1 else (1 - z) * blocks.squared_norm(tau) + z * single

    def selection(self, draw: Indices) -> Indices:
        return draw

    def outcomes(self, blocks: Blocks) -> Outcomes:
        return subset_outcomes(self._population(blocks), self.size)

    def _population(self, blocks: Blocks) -> int:
        require_blocks("Minibatch", blocks)
        if self.size > blocks.count:
            raise ValueError(f"Minibatch: size is {self.size}, but h has {blocks.count} blocks")
        return blocks.count


def require_blocks(sampler: str, blocks: Blocks) -> None:
    """Raise unless h has blocks to sample."""
    if not (blocks.are_rows or blocks.are_terms):
        raise ValueError(
            f"{sampler} samples blocks of h, but this {type(blocks.problem.h).__name__} is not a "
            "sum along the leading axis of Kx. Pass h as a tuple of terms, or skip its prox with "
            "Bernoulli."
        )
