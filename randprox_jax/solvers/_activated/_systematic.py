"""Drawing a fixed number of distinct blocks, each with a probability of its own."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt

from ..._core.categorical import Categorical
from ..._core.draws import Outcomes, require_listable
from ..._core.numerics import safe_divide
from ..._core.types import Indices


class Systematic(eqx.Module):
    """Systematic sampling: the blocks lie end to end on a line, each as long as its probability.

    A step takes those under `size` points, 1 apart, the first of which is uniform in [0, 1).

    Attributes:
        ends: where each block ends, in whole numbers that fill a random word.
    """

    probabilities: Float[Array, " blocks"]
    ends: UInt[Array, " blocks"]
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, probabilities: Float[Array, " blocks"], size: int) -> "Systematic":
        # What the sum misses is shared out so that every probability stays in (0, 1].
        room = probabilities * (1 - probabilities)
        missing = safe_divide(size - jnp.sum(probabilities), jnp.sum(room))
        probabilities += jnp.clip(missing, -0.5, 0.5) * room
        return cls(probabilities, Categorical.of(probabilities).ends, size)

    @property
    def _spacing(self) -> UInt[Array, ""]:
        return ~jnp.zeros((), self.ends.dtype) // self.size

    def _under(self, first: UInt[Array, ""]) -> Indices:
        ranks = jnp.arange(self.size, dtype=jnp.int32)
        found = jnp.searchsorted(self.ends, first + ranks.astype(first.dtype) * self._spacing)
        # By rounding, a block of probability 1 could lie under two points.
        before = lax.cummax(found.astype(jnp.int32) - ranks)
        return jnp.minimum(before, len(self.ends) - self.size) + ranks

    def draw(self, key: PRNGKeyArray) -> Indices:
        """The active blocks, at a cost of size log(blocks)."""
        return self._under(jax.random.bits(key, (), self.ends.dtype) // self.size)

    def outcomes(self) -> Outcomes:
        """The sample changes only where one of the points crosses an end."""
        require_listable(len(self.ends) + 1)
        firsts = jnp.append(jnp.sort(self.ends % self._spacing), self._spacing)
        lengths = jnp.diff(firsts, prepend=jnp.zeros_like(self._spacing))
        lengths = lengths.astype(self.probabilities.dtype)
        return Outcomes(jax.vmap(self._under)(firsts), lengths / jnp.sum(lengths))
