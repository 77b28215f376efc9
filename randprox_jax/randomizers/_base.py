"""The interface of a randomizer."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.checks import Checked, shown
from .._core.draws import Draw, Outcomes, TooManyOutcomesError
from .._core.types import Constant, Indices, Vector
from ..problem import Blocks

PerBlock: TypeAlias = Float[Array, "*blocks"] | float
"""One number, or one for each block."""

Selection: TypeAlias = Indices | Bool[Array, " blocks"]
"""Some blocks: a fixed number of distinct indices, or a flag for each block."""


class SecondMoment(NamedTuple):
    """E |K'R(r)|^2 <= shared |K'r|^2 + sum of own_i |r_i|^2.

    In the paper's terms, shared = 1 - zeta and own = omega_ran.
    """

    shared: Constant
    own: PerBlock


class Randomizer(Checked):
    """A random map R with E R(r) = r and E |R(r) - r|^2 <= omega |r|^2, for r shaped like Kx.

    A subclass defines `draw`, `apply` and `omega`. The rest has safe defaults, and can be
    overridden to allow longer steps or to save work.
    """

    keeps_or_drops: ClassVar[bool] = False
    """Whether R only drops blocks and multiplies the others by 1 + omega."""

    is_linear: ClassVar[bool] = False
    """Whether R is a linear map once it is drawn."""

    acts_by_block: ClassVar[bool] = False
    """Whether each block of R(r) depends on that block of r alone, and meets omega by itself."""

    is_all_or_nothing: ClassVar[bool] = False
    """Whether R multiplies the whole of r by one random number, and so commutes with any matrix."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, blocks: Blocks) -> Draw:
        """The randomness of one R, as a pytree of arrays."""

    @abc.abstractmethod
    def apply(self, draw: Draw, r: Vector, blocks: Blocks) -> Vector:
        """R(r)."""

    @abc.abstractmethod
    def omega(self, blocks: Blocks) -> PerBlock:
        """The relative variance: one number, or one for each block."""

    def bind(self, blocks: Blocks) -> "Randomizer":
        """The same R, with what depends on the problem worked out. Solvers ask once."""
        return self

    def second_moment(self, blocks: Blocks) -> SecondMoment:
        """A bound on E |K'R(r)|^2. The tighter it is, the longer the steps."""
        return SecondMoment(1.0, self.omega(blocks) * blocks.squared_norm())

    def range_bound(self, blocks: Blocks, tau: PerBlock = 1.0) -> Constant:
        """Lambda, with E |K'R(r)|^2 <= Lambda |r|^2, for K weighted by the square root of tau.

        Steps are safe when gamma times this is at most 1.
        """
        if jnp.ndim(tau) and not (self.acts_by_block or jnp.ndim(self.omega(blocks))):
            raise ValueError(
                f"tau must be a scalar, since {type(self).__name__} lets the size of one block "
                f"add noise to another; got shape {jnp.shape(tau)}"
            )
        shared, own = self.second_moment(blocks)
        # One block at a time needs no |K|, which can cost more than the solve.
        whole = 0.0 if is_zero(shared) else shared * blocks.squared_norm(tau)
        return whole if is_zero(own) else whole + jnp.max(tau * own)

    def dual_step_shape(self, blocks: Blocks) -> PerBlock:
        """What the default tau is proportional to."""
        return 1.0

    def selection(self, draw: Draw) -> Selection | None:
        """The blocks outside which r does not matter; None for all."""
        return None

    def steps_per_pass(self, blocks: Blocks) -> Constant:
        """The number of steps in which the whole of u is renewed about once."""
        return jnp.mean(1 + jnp.asarray(self.omega(blocks)))

    def outcomes(self, blocks: Blocks) -> Outcomes:
        """Every possible draw, with its probability."""
        raise TooManyOutcomesError(f"{type(self).__name__} does not list its draws")


class Sampler(Randomizer):
    """A randomizer that only drops blocks and multiplies the others by 1 + omega."""

    keeps_or_drops: ClassVar[bool] = True
    is_linear: ClassVar[bool] = True
    acts_by_block: ClassVar[bool] = True


def require_randomizer(name: str, value: Any) -> Randomizer:
    """The value, which must be a randomizer."""
    if not isinstance(value, Randomizer):
        raise TypeError(
            f"{name} must be one of `rp.randomizers` (an estimator goes in `gradient=`), "
            f"got {shown(value)}"
        )
    return value


def is_flags(selection: Selection) -> bool:
    """Whether a selection has a flag for each block, and so a varying number of blocks."""
    return selection.dtype == bool


def is_zero(factor: PerBlock) -> bool:
    """Whether types and shapes alone make a factor 0."""
    return isinstance(factor, float) and factor == 0
