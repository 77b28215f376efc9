"""Pieces in a row, and steps inside their bounds. The same code runs in JAX and in NumPy.

Each piece is max over lower <= u <= upper of u (z - center) - curvature u^2 / 2. With slacks s and
multipliers a for its two bounds, the central path at mu is

    sum of K_i' u_i = 0,     z - center - curvature u = a_upper - a_lower,     a s = mu.

A piece is an equation if it has no bound, and absent if its bounds meet. Bounds may be traced, so
those kinds are masks.
"""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.derivatives import constant
from .._core.types import Scalar, Vector

Rows = Float[Array, " pieces"]
Sides = Float[Array, "2 pieces"]

SIGNS = np.array([[1], [-1]], np.int8)
"""A slack is this times bound - u."""


class Interior(NamedTuple):
    """x and each u, with the slacks and the multipliers of the upper and the lower bounds."""

    x: Vector
    duals: Rows
    slacks: Sides
    multipliers: Sides

    @property
    def products(self) -> Sides:
        return self.slacks * self.multipliers


class Pieces:
    """A subclass has the upper and the lower `bounds`, the `center` and the `curvature` of each."""

    xp: ClassVar[Any] = jnp

    if TYPE_CHECKING:
        bounds: Sides

    def constant(self, arrays: Any) -> Any:
        """The arrays, cut off from differentiation."""
        return arrays if self.xp is np else constant(arrays)

    @property
    def is_free(self) -> Bool[Array, " pieces"]:
        """Whether u can move."""
        return self.bounds[1] < self.bounds[0]

    @property
    def is_bounded(self) -> Bool[Array, "2 pieces"]:
        return self.xp.isfinite(self.bounds) & self.is_free[None]

    def mean(self, values: Sides) -> Scalar:
        """The mean over the bounds that exist."""
        xp, bounded = self.xp, self.is_bounded
        count = xp.maximum(xp.count_nonzero(bounded), 1)
        return xp.where(bounded, values, 0).sum() / count.astype(values.dtype)

    def clipped(self, duals: Rows) -> Rows:
        return self.xp.minimum(self.xp.maximum(duals, self.bounds[1]), self.bounds[0])

    def depth(self, error: Scalar, size: Scalar, least: Scalar | float = 0.0) -> Scalar:
        """The mu of a start, from the mean energies of its residuals and of its entries."""
        xp = self.xp
        # A small residual can hide a long way, which a start near the boundary would creep along.
        mu = xp.sqrt(error) * xp.sqrt(xp.maximum(error, size))
        mu = xp.maximum(xp.maximum(mu, least), xp.finfo(mu.dtype).eps * size)
        return self.constant(xp.where(mu > 0, mu, 1))

    def inside(self, x: Vector, duals: Rows, ahead: Rows, sigma: Rows, mu: Scalar) -> Interior:
        """Each slack is that of the prox at `ahead`, with its kink rounded over sqrt(sigma mu)."""
        xp = self.xp
        bounds, width = (
            xp.where(xp.isfinite(own), own, 0)
            for own in (self.bounds, self.bounds[0] - self.bounds[1])
        )
        room = SIGNS * (bounds - self.constant(ahead)[None])
        rounding = xp.sqrt(sigma)[None] * xp.sqrt(mu)
        root = xp.hypot(room, 2 * rounding)
        slacks = xp.where(
            room > 0, (room + root) / 2, 2 * rounding * (rounding / (root - xp.minimum(room, 0)))
        )
        has_upper, has_lower = bounded = self.is_bounded
        nearer = xp.minimum(xp.min(slacks, axis=0), width / 2)[None]
        is_nearer = xp.stack([slacks[0] <= slacks[1], slacks[0] > slacks[1]])
        between = xp.where(is_nearer, nearer, width[None] - nearer)
        slacks = xp.where((has_upper & has_lower)[None], between, slacks)
        slacks = self.constant(xp.where(bounded, slacks, 1))
        ends = bounds - SIGNS * slacks
        duals = xp.where(has_lower, ends[1], xp.where(has_upper, ends[0], self.clipped(duals)))
        return Interior(x, duals, slacks, xp.where(bounded, mu / slacks, 0))


class PathStep(abc.ABC):
    """The conditions of the central path near a point. A subclass solves their Newton system."""

    barrier: Pieces
    point: Interior
    offset: Rows
    drift: Sides | float

    @abc.abstractmethod
    def solved(self, offset: Rows, refine: bool) -> tuple[Vector, Rows, Scalar]:
        """The dx and du = D (K dx + offset) that cancel the gradient, and dx' M dx."""

    def leaving(self, share: Scalar) -> "PathStep":
        """The conditions for a step that leaves this share of mu. It cancels all residuals."""
        return self

    def direction(self, targets: Sides | Scalar, refine: bool = True) -> tuple[Interior, Scalar]:
        """The Newton step that takes the products to these targets, and dx' M dx."""
        xp, bounded = self.barrier.xp, self.barrier.is_bounded
        slacks, multipliers = self.barrier.constant((self.point.slacks, self.point.multipliers))
        change = xp.where(bounded, targets - self.point.products, 0)
        upper, lower = (change - multipliers * self.drift) / slacks
        dx, du, energy = self.solved(self.offset - (upper - lower), refine)
        ds = xp.where(bounded, self.drift - SIGNS * du[None], 0)
        return Interior(dx, du, ds, (change - multipliers * ds) / slacks), energy

    def longest(self, direction: Interior) -> Scalar:
        """The length at which a slack or a multiplier would reach 0."""
        xp, (at, moves) = self.barrier.xp, self.barrier.constant((self.point, direction))
        multipliers = xp.where(at.multipliers == 0, xp.inf, at.multipliers)
        rates = xp.minimum(moves.slacks / at.slacks, moves.multipliers / multipliers)
        return -1 / rates.min(initial=-xp.finfo(rates.dtype).eps)

    def moved(self, direction: Interior, length: Scalar) -> Interior:
        barrier = self.barrier
        point = jax.tree.map(lambda own, move: own + length * move, self.point, direction)
        duals = barrier.xp.where(barrier.is_free, point.duals, barrier.bounds[0])
        return point._replace(duals=duals)
