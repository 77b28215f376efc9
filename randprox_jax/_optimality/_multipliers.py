"""The method of multipliers, with semismooth Newton steps for its inner problems."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.derivatives import constant
from .._core.types import Flag, Index, Scalar, Step, Vector
from ._lagrangian import Lagrangian, Move, PerTerm, Products
from ._splitting import Scales

# The multipliers move once the error of x is this share of their distance to the slopes.
_INNER_ACCURACY = 0.1
# The penalty grows by the first factor if one step has solved the inner problem.
_FAST_GROWTH, _GROWTH = 10.0, 3.0
_SLOW = 0.05


class Iterate(NamedTuple):
    """x, the multipliers `anchors` of its inner problem, and the slopes that would follow them.

    Attributes:
        penalty: sigma, as a multiple of the scales' steps.
        damping: the proximal weight, as a multiple of the scales' curvature.
        inner_steps: the steps since the anchors moved.
        violation: the squared distance of Kx from its z then, in the scales' units.
    """

    x: Vector
    anchors: PerTerm
    slopes: PerTerm
    scales: Scales
    penalty: Scalar
    damping: Scalar
    inner_steps: Index
    violation: Scalar

    @classmethod
    def at(
        cls, lagrangian: Lagrangian, x: Vector, multipliers: PerTerm, penalty: float, damping: float
    ) -> "Iterate":
        scales = constant(lagrangian).splitting.scales(*constant((x, multipliers)))
        numbers = jnp.array([penalty, damping, jnp.inf], dtypes.precision(x))
        return cls(
            x, multipliers, multipliers, scales, numbers[0], numbers[1], jnp.int32(0), numbers[2]
        )

    @property
    def sigmas(self) -> tuple[Step, ...]:
        return tree.scale(self.penalty, self.scales.steps)

    def improved(
        self,
        lagrangian: Lagrangian,
        tilt: Vector | None = None,
        is_rough: Flag | None = None,
        known: Products | None = None,
    ) -> tuple["Iterate", Move, Scalar]:
        """The next iterate, the step to it, and the slopes' distance from the old anchors."""
        epsilon, sigmas = dtypes.epsilon(self.x), self.sigmas
        damping = tree.scale(self.damping, self.scales.curvature)
        move = lagrangian.newton_step(
            self.x, self.anchors, sigmas, damping, tilt=tilt, is_rough=is_rough, known=known
        )
        distance = constant(lagrangian.distance(move.slopes, self.anchors, sigmas))
        is_solved = move.left <= _INNER_ACCURACY**2 * distance + 4 * move.noise
        growth = jnp.where(self.inner_steps == 0, _FAST_GROWTH, _GROWTH)
        # A large penalty drowns the Hessian, and then the multipliers, in rounding. So it grows
        # past the first point only while the violation falls slowly, and never past the second.
        violation = distance / self.penalty
        is_wanted = (self.penalty * growth <= epsilon**-0.5) | (violation > _SLOW * self.violation)
        size = constant(lagrangian.distance(move.slopes, tree.zeros(move.slopes), sigmas))
        is_safe = (move.noise < epsilon**0.7 * size) | (self.penalty < epsilon ** (-1 / 3))
        is_growing = is_solved & is_wanted & is_safe & (distance > 16 * move.noise)
        penalty = jnp.minimum(self.penalty * jnp.where(is_growing, growth, 1), epsilon**-1.5)
        damping = self.damping * jnp.where(
            move.length < 0.1, 10, jnp.where(move.length < 1, 1, 0.1)
        )
        following = Iterate(
            x=move.x,
            anchors=tree.where(is_solved, move.slopes, self.anchors),
            slopes=move.slopes,
            scales=self.scales,
            penalty=penalty.astype(self.penalty.dtype),
            damping=jnp.clip(damping, epsilon**1.5, 1).astype(self.damping.dtype),
            inner_steps=jnp.where(is_solved, 0, self.inner_steps + 1),
            violation=jnp.where(is_solved, violation, self.violation),
        )
        return following, move, distance
