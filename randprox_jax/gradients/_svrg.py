"""Loopless SVRG (Kovalev, Horvath and Richtarik, 2020)."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core import tree
from .._core.checks import Requirement, probability, require_count, require_scalar
from .._core.draws import Coin, Outcomes, coin_outcomes, joint_outcomes, on_heads
from .._core.dtypes import as_optional_inexact
from .._core.types import Constant, Indices, Scalar, Vector
from ..problem import Problem
from ._base import Bounds, Estimator, Oracle
from ._minibatch import Minibatches, SampledOracle


class LooplessSVRG(Estimator):
    """G(x) = grad f(y) + (n / B) times the sum of grad f_i(x) - grad f_i(y) over B of n terms.

    Then, with probability p, y = x and grad f(y) is taken anew. y starts at x0, which takes one
    pass. It stores two vectors, whatever n is.

    Args:
        batch_size: B.
        p: by default B / n, so that a step costs 3 B gradients of terms on average.
    """

    batch_size: int = eqx.field(static=True)
    p: Scalar | None

    def __init__(self, batch_size: int = 1, p: ArrayLike | None = None):
        self.batch_size = require_count("LooplessSVRG: batch_size", batch_size)
        self.p = as_optional_inexact(p)
        if self.p is not None:
            require_scalar("LooplessSVRG: p", self.p)

    def requirements(self) -> Iterator[Requirement]:
        return probability("LooplessSVRG: p", self.p)

    def bind(self, problem: Problem) -> Oracle:
        batches = Minibatches.of("LooplessSVRG", problem, self.batch_size)
        p = 1 / batches.weight if self.p is None else self.p
        return SVRGOracle(batches, jnp.asarray(p, problem.dtype))


class SVRGMemory(NamedTuple):
    """The point y, and the sum of the gradients of the sampled terms there."""

    anchor: Vector
    total: Vector


class SVRGOracle(SampledOracle):
    """A draw is a minibatch and the coin for the refresh, which all clients share."""

    batches: Minibatches
    p: Scalar

    def requirements(self) -> Iterator[Requirement]:
        return probability("LooplessSVRG: p", self.p)

    def init(self, x: Vector) -> SVRGMemory:
        return self.memory(x)

    def draw(self, key: PRNGKeyArray) -> tuple[Indices, Coin]:
        batch_key, coin_key = jax.random.split(key)
        return self.batches.draw(batch_key), Coin.toss(coin_key, self.p)

    def outcomes(self) -> Outcomes:
        return joint_outcomes(self.batches.outcomes(), coin_outcomes(self.p))

    def estimate(
        self, memory: SVRGMemory, x: Vector, draw: tuple[Indices, Coin]
    ) -> tuple[Vector, SVRGMemory]:
        samples, (indices, coin) = self.batches.samples, draw
        here, there = (samples.records(point, indices) for point in (x, memory.anchor))
        change = samples.total(tree.subtract(here, there), indices)
        gradient = samples.with_rest(tree.add_scaled(memory.total, self.batches.weight, change), x)
        return gradient, on_heads(coin, lambda _: self.memory(x), memory)

    def evaluations(self, draw: tuple[Indices, Coin]) -> Constant:
        batches = self.batches
        return 2 * batches.drawn + batches.unsampled + batches.population * draw[1].heads

    @property
    def initial_evaluations(self) -> int:
        return self.batches.population

    @property
    def bounds(self) -> Bounds:
        return self.batches.reduced_bounds(self.p)

    def memory_error(self, memory: SVRGMemory, solution: Vector) -> Scalar:
        return self.batches.error(self.batches.samples.records(memory.anchor), solution)

    def coordinates(self, memory: SVRGMemory) -> Vector:
        return memory.anchor

    def memory(self, coordinates: Vector) -> SVRGMemory:
        return SVRGMemory(coordinates, self.batches.samples.gradient(coordinates))
