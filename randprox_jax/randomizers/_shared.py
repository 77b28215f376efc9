"""One draw for all the clients of a federated problem."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from .._core import tree
from .._core.draws import Draw, Outcomes
from .._core.shapes import leading_length
from .._core.types import Indices, Like, Vector
from ..functions import Consensus, L2Norm, MoreauEnvelope
from ..operators import Identity
from ..problem import Blocks, Problem
from ._base import PerBlock, Randomizer, Sampler, SecondMoment
from ._chain import Chain
from ._compression import RandK


class Shared(Randomizer):
    """R(r)[i] = inner(r[i]) with the same draw for every i, where K is the identity.

    A linear `inner` then commutes with the mean over i, so that clients can compress first and
    average afterwards.
    """

    inner: Randomizer
    model: Blocks
    is_linear: ClassVar[bool] = True

    def __init__(self, inner: Randomizer, blocks: Blocks):
        _require_shareable(inner)
        self.model = model_blocks(blocks.like)
        self.inner = inner.bind(self.model)

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Draw:
        return self.inner.draw(key, self.model)

    def apply(self, draw: Draw, r: Vector, blocks: Blocks) -> Vector:
        return jax.vmap(lambda own: self.inner.apply(draw, own, self.model))(r)

    def mean(self, draw: Draw, compressed: Vector) -> Vector:
        """The mean of an R(r) over the clients, between whom only the kept entries pass."""
        sent = _kept_entries(self.inner, draw)
        if sent is None:
            return jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), compressed)
        messages = jax.vmap(lambda own: ravel_pytree(own)[0][sent])(compressed)
        zero, unflatten = ravel_pytree(tree.zeros(self.model.like))
        return unflatten(zero.at[sent].set(jnp.mean(messages, axis=0)))

    def omega(self, blocks: Blocks) -> PerBlock:
        return jnp.max(self.inner.omega(self.model))

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        return SecondMoment(1 + self.omega(blocks), 0.0)

    def outcomes(self, blocks: Blocks) -> Outcomes:
        return self.inner.outcomes(self.model)


def message_size(randomizer: Randomizer, problem: Problem) -> int | None:
    """The numbers that a client sends for one prox of h; None if h does not link clients."""
    h = problem.h.function if isinstance(problem.h, MoreauEnvelope) else problem.h
    if not (isinstance(h, Consensus) and isinstance(problem.K, Identity)):
        return None
    whole = tree.size(problem.like) // (leading_length(problem.like) or 1)
    if isinstance(randomizer, Shared):
        return compressed_size(randomizer.inner, randomizer.model)
    return whole


def model_blocks(like: Like) -> Blocks:
    """One client's model, as the one block that a compressor acts on."""
    row = jax.tree.map(lambda leaf: leaf.update(shape=leaf.shape[1:]), like)
    # The norm only stands for a function that does not split.
    return Blocks(Problem(h=L2Norm(), like=row))


def compressed_size(compressor: Randomizer, model: Blocks) -> int:
    """How many numbers of a model are left to send."""
    kept = jax.eval_shape(
        lambda: _kept_entries(compressor, compressor.draw(jax.random.key(0), model))
    )
    return tree.size(model.like) if kept is None else kept.size


def _kept_entries(randomizer: Randomizer, draw: Draw) -> Indices | None:
    """Places in the raveled R(r) outside which it is 0; None if none are known."""
    if isinstance(randomizer, Chain):
        kept = _kept_entries(randomizer.second, draw[1])
        passes_on = kept is None and randomizer.second.is_all_or_nothing
        return _kept_entries(randomizer.first, draw[0]) if passes_on else kept
    return draw if isinstance(randomizer, RandK) else None


def _require_shareable(randomizer: Randomizer) -> None:
    name = type(randomizer).__name__
    if isinstance(randomizer, Chain):
        _require_shareable(randomizer.first)
        _require_shareable(randomizer.second)
    elif isinstance(randomizer, Sampler) and not randomizer.is_all_or_nothing:
        raise ValueError(
            f"{name} samples blocks of h, but all clients take part in a round of RandProxFL. "
            "Use RandK to send fewer entries, or Bernoulli for fewer rounds."
        )
    elif not randomizer.is_linear:
        raise ValueError(
            f"RandProxFL needs a linear randomizer, such as RandK or Bernoulli, and {name} is not "
            "marked `is_linear`: the mean of compressed models would not be the compressed mean. "
            "RandProxFB takes any randomizer, but averages the whole models."
        )
