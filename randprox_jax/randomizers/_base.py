"""The interface of a randomizer."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import Checked
from .._core.draws import Draw, Outcomes, TooManyOutcomesError
from .._core.types import Constant, Indices, Vector
from ..problem import Blocks


class Randomizer(Checked):
    """A random map R with E R(r) = r and E |R(r) - r|^2 <= omega |r|^2, for r shaped like Kx.

    A subclass defines `draw`, `apply` and `omega`. The rest has safe defaults, and can be
    overridden to allow longer steps or to save work.
    """

    keeps_or_drops: ClassVar[bool] = False
    """Whether R only drops blocks and multiplies the others by 1 + omega."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Draw:
        """The randomness of one R, as a pytree of arrays."""

    @abc.abstractmethod
    def apply(self, draw: Draw, r: Vector, blocks: Blocks) -> Vector:
        """R(r)."""

    @abc.abstractmethod
    def omega(self, blocks: Blocks) -> Float[Array, "*blocks"] | float:
        """The relative variance: one number, or one for each block."""

    def range_bound(self, blocks: Blocks, tau: Float[Array, "*blocks"] | float = 1.0) -> Constant:
        """Lambda, with E |K'R(r)|^2 <= Lambda |r|^2, for K weighted by the square root of tau.

        Steps are safe when gamma times this is at most 1.
        """
        return blocks.squared_norm(tau * (1 + self.omega(blocks)))

    def dual_step_shape(self, blocks: Blocks) -> Float[Array, "*blocks"] | float:
        """What the default tau is proportional to: one number, or one for each block."""
        return 1.0

    def selection(self, draw: Draw) -> Indices | None:
        """The distinct blocks outside which r does not matter and R(r) is 0; None for all."""
        return None

    def steps_per_pass(self, blocks: Blocks) -> Constant:
        """The number of steps in which the whole of u is renewed about once."""
        return jnp.mean(1 + jnp.asarray(self.omega(blocks)))

    def outcomes(self, blocks: Blocks) -> Outcomes:
        """Every possible draw, with its probability."""
        raise TooManyOutcomesError(f"{type(self).__name__} does not list its draws")
