"""Taking the whole prox, always or sometimes."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core import tree
from .._core.checks import Requirement, probability, require_scalar
from .._core.draws import Coin, Draw, Outcomes, certain, coin_outcomes
from .._core.dtypes import as_inexact
from .._core.types import Scalar, Vector
from ..problem import Blocks
from ._base import Sampler, SecondMoment


class Identity(Sampler):
    """R(r) = r: no randomness. omega = 0 and Lambda = |K|^2."""

    is_all_or_nothing: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Draw:
        return ()

    def apply(self, draw: Draw, r: Vector, blocks: Blocks) -> Vector:
        return r

    def omega(self, blocks: Blocks) -> float:
        return 0.0

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        return SecondMoment(1.0, 0.0)

    def outcomes(self, blocks: Blocks) -> Outcomes:
        return certain()


class Bernoulli(Sampler):
    """R(r) = r / p with probability p, else 0. omega = 1/p - 1 and Lambda = |K|^2 / p."""

    p: Scalar
    is_all_or_nothing: ClassVar[bool] = True

    def __init__(self, p: ArrayLike):
        self.p = as_inexact(p)
        require_scalar("Bernoulli: p", self.p)

    def requirements(self) -> Iterator[Requirement]:
        return probability("Bernoulli: p", self.p)

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Coin:
        return Coin.toss(key, self.p)

    def apply(self, draw: Coin, r: Vector, blocks: Blocks) -> Vector:
        return tree.scale(jnp.where(draw.heads, 1 / self.p, 0), r)

    def omega(self, blocks: Blocks) -> Scalar:
        return 1 / self.p - 1

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        return SecondMoment(1 / self.p, 0.0)

    def outcomes(self, blocks: Blocks) -> Outcomes:
        return coin_outcomes(self.p)
