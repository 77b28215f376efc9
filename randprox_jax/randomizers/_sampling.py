"""Taking the prox of some blocks only."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core import tree
from .._core.checks import require_count
from .._core.draws import Outcomes, subset, subset_outcomes
from .._core.types import Indices, Vector
from ..problem import Blocks
from ._base import PerBlock, Sampler, SecondMoment


class Minibatch(Sampler):
    """R keeps k of the n blocks, chosen uniformly, and multiplies them by n/k.

    omega = n/k - 1 and Lambda = (1 - z) |K|^2 + z n max |K_i|^2, with z = (n - k) / (k (n - 1)).

    Examples:
        >>> problem = rp.Problem(f=fn.SquaredNorm([1.0, 0.1], [3.0, 5.0]), h=fn.L1Norm())
        >>> stepper = rp.RandProx(rp.randomizers.Minibatch(1)).bind(problem)
        >>> print(np.round(stepper.advance(stepper.init(), jax.random.key(0), 500).u, 2))
        [1.  0.5]
    """

    size: int = eqx.field(static=True)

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

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        return subset_moment(self._population(blocks), self.size, blocks.squared_norms)

    def selection(self, draw: Indices) -> Indices:
        return draw

    def outcomes(self, blocks: Blocks) -> Outcomes:
        return subset_outcomes(self._population(blocks), self.size)

    def _population(self, blocks: Blocks) -> int:
        require_blocks("Minibatch", blocks)
        if self.size > blocks.count:
            raise ValueError(f"Minibatch: size is {self.size}, but h has {blocks.count} blocks")
        return blocks.count


def subset_moment(n: int, k: int, squared_norms: Callable[[], PerBlock]) -> SecondMoment:
    """The second moment of keeping k of n parts of K, chosen uniformly."""
    if k == n:
        return SecondMoment(1.0, 0.0)
    z = (n - k) / (k * (n - 1))
    return SecondMoment(1 - z, z * n * squared_norms())


def require_blocks(sampler: str, blocks: Blocks) -> None:
    """Raise unless h has blocks to sample."""
    if not (blocks.are_rows or blocks.are_terms):
        raise ValueError(
            f"{sampler} samples blocks of h, but this {type(blocks.problem.h).__name__} is not a "
            "sum along the leading axis of Kx. Pass h as a tuple of terms, or skip its prox with "
            "Bernoulli."
        )
