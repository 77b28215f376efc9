"""One randomizer after another."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core.draws import Draw, Outcomes, joint_outcomes
from .._core.types import Constant, Vector
from ..problem import Blocks
from ._base import PerBlock, Randomizer, SecondMoment, Selection, is_zero, require_randomizer


class Chain(Randomizer):
    """R(r) = second(first(r)), the two being drawn independently.

    1 + omega = (1 + omega_1) (1 + omega_2). A `Bernoulli` in either place skips the whole prox and
    divides Lambda by p. A sampler in either place saves the proxes of the blocks that it drops,
    unless `first` needs them, as `Dithering` does for its norm.
    """

    first: Randomizer
    second: Randomizer

    def __init__(self, first: Randomizer, second: Randomizer):
        self.first = require_randomizer("Chain: first", first)
        self.second = require_randomizer("Chain: second", second)

    @property
    def keeps_or_drops(self) -> bool:  # type: ignore[override]
        # With two samplers, `selection` names more blocks than are kept.
        has_one_sampler = self.first.is_all_or_nothing or self.second.is_all_or_nothing
        return self.first.keeps_or_drops and self.second.keeps_or_drops and has_one_sampler

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return self.first.is_linear and self.second.is_linear

    @property
    def acts_by_block(self) -> bool:  # type: ignore[override]
        return self.first.acts_by_block and self.second.acts_by_block

    @property
    def is_all_or_nothing(self) -> bool:  # type: ignore[override]
        return self.first.is_all_or_nothing and self.second.is_all_or_nothing

    def bind(self, blocks: Blocks) -> "Chain":
        return Chain(self.first.bind(blocks), self.second.bind(blocks))

    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Draw:
        keys = jax.random.split(key)
        return self.first.draw(keys[0], blocks), self.second.draw(keys[1], blocks)

    def apply(self, draw: Draw, r: Vector, blocks: Blocks) -> Vector:
        return self.second.apply(draw[1], self.first.apply(draw[0], r, blocks), blocks)

    def omega(self, blocks: Blocks) -> PerBlock:
        return self._growth(self.first, blocks) * self._growth(self.second, blocks) - 1

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        inner, outer = self.first.second_moment(blocks), self.second.second_moment(blocks)
        shared = (
            0.0 if is_zero(inner.shared) or is_zero(outer.shared) else inner.shared * outer.shared
        )
        own = outer.own if self.first.acts_by_block else jnp.max(outer.own)
        return SecondMoment(shared, outer.shared * inner.own + (1 + self.first.omega(blocks)) * own)

    def dual_step_shape(self, blocks: Blocks) -> PerBlock:
        if not self.acts_by_block:
            return 1.0
        shape = self.first.dual_step_shape(blocks)
        return shape if jnp.ndim(shape) else self.second.dual_step_shape(blocks)

    def selection(self, draw: Draw) -> Selection | None:
        chosen = self.first.selection(draw[0])
        is_open = chosen is None and self.first.acts_by_block
        return self.second.selection(draw[1]) if is_open else chosen

    def steps_per_pass(self, blocks: Blocks) -> Constant:
        return self.first.steps_per_pass(blocks) * self.second.steps_per_pass(blocks)

    def outcomes(self, blocks: Blocks) -> Outcomes:
        return joint_outcomes(self.first.outcomes(blocks), self.second.outcomes(blocks))

    def _growth(self, part: Randomizer, blocks: Blocks) -> PerBlock:
        """1 + omega of one part. Once blocks are mixed, only the largest holds for all."""
        omega = part.omega(blocks)
        return 1 + (omega if self.acts_by_block else jnp.max(omega))
