"""Drawing an index with given probabilities, accurately however many there are."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt

from . import dtypes
from .types import Index

_DEALS = 3


class Categorical(eqx.Module):
    """Every value of a random word is a ticket, and each index holds a run of them.

    A running sum in float32 would lose most of a probability of 1e-7. Whole tickets add up
    exactly: of n probabilities, each is met within a few tickets and a relative n / 2^32, and no
    index is left without a ticket. In float64 there are 2^64 tickets.
    """

    ends: UInt[Array, " n"]

    @classmethod
    def of(cls, probabilities: Float[Array, " n"]) -> "Categorical":
        shares = jax.lax.stop_gradient(probabilities / jnp.sum(probabilities))
        word = jnp.uint64 if shares.dtype == jnp.float64 else jnp.uint32
        n, supply = len(shares), ~jnp.zeros((), word)
        # Each deal holds back a little, so that rounding cannot hand out more than is left.
        shares *= 1 - dtypes.epsilon(shares) ** 0.5
        tickets = jnp.ones(n, word)
        for _ in range(_DEALS):
            left = supply - jnp.sum(tickets, dtype=word)
            tickets += (shares * left.astype(shares.dtype)).astype(word)
        each, odd = jnp.divmod(supply - jnp.sum(tickets, dtype=word), word(n))
        return cls(jnp.cumsum(tickets + each + (jnp.arange(n, dtype=word) < odd), dtype=word))

    def draw(self, key: PRNGKeyArray) -> Index:
        """The holder of a random ticket, found in log n steps."""
        ticket = jax.random.bits(key, (), self.ends.dtype)
        return jnp.searchsorted(self.ends, ticket).astype(jnp.int32)
