"""Newton steps toward a point of the central path."""

import dataclasses

import jax
import jax.numpy as jnp

from .._core import dtypes, tree
from .._core.derivatives import constant
from .._core.sizes import finite
from .._core.types import Flag, Scalar, Vector
from ._barrier import Barrier
from ._factors import Part
from ._lagrangian import REFINEMENTS, PerTerm
from ._newton_system import NewtonSystem
from ._pieces import SIGNS, Interior, PathStep, Rows, Sides
from ._splitting import Scales


@dataclasses.dataclass(frozen=True)
class Linearized(PathStep):
    """The step in JAX, on the reduced Newton system. `weights` is D, and `proximal` delta."""

    barrier: Barrier
    point: Interior
    images: PerTerm
    slopes: PerTerm
    offset: Rows
    drift: Sides
    weights: Rows
    proximal: Rows
    hessians: list[Part]
    system: NewtonSystem

    @classmethod
    def of(
        cls, barrier: Barrier, at: Interior, scales: Scales, most: Scalar | float | None = None
    ) -> "Linearized":
        """The Newton system at a point. Under differentiation only its residuals move.

        D is at most `most` times the steps of the scales.
        """
        images, epsilon = barrier.splitting.images(at.x), dtypes.epsilon(at.x)
        offset = barrier.spread(images) - barrier.center - barrier.curvature * at.duals
        # The slacks keep digits that bound - u has lost, so only its derivative is used.
        drift = SIGNS * (finite(barrier.bounds) - at.duals[None]) - at.slacks
        drift = jnp.where(barrier.is_bounded, drift - constant(drift), 0)
        slopes = barrier.slopes(images, at.duals)

        fixed, point, places, scales = constant((barrier, at, images, scales))
        if most is None:
            # Beyond this, D would drown the Hessian, or else the multipliers, in rounding.
            most = jnp.where(scales.has_hessian, epsilon**-0.6, epsilon**-0.8).astype(offset.dtype)
        proximal = 1 / (most * fixed.steps(scales.steps, images))
        softness = fixed.curvature + proximal + jnp.sum(point.multipliers / point.slacks, axis=0)
        weights = jnp.where(barrier.is_free, 1 / softness, 0)
        pairs = zip(fixed.splitting.terms, barrier.gathered(weights, places), strict=True)
        parts = [Part(term.coupling, own) for term, own in pairs if not term.is_smooth]
        parts += (hessians := fixed.splitting.hessians(places))
        system = fixed.splitting.system(parts, tree.scale(epsilon**1.5, scales.curvature))
        offset -= jnp.sum(SIGNS * at.multipliers, axis=0)
        return cls(barrier, at, images, slopes, offset, drift, weights, proximal, hessians, system)

    def solved(self, offset: Rows, refine: bool) -> tuple[Vector, Rows, Scalar]:
        barrier, system = self.barrier, self.system
        pushes = barrier.gathered(self.weights * offset, self.images)
        b = tree.scale(-1, barrier.splitting.gradient(tree.add(self.slopes, pushes)))
        dx = system.precondition(b)
        du = self.weights * (barrier.spread(barrier.splitting.images(dx)) + offset)
        if refine:
            dx, du = tree.add((dx, du), self._correction(*constant((dx, du, system.size(b)))))
        return dx, du, tree.inner(b, dx)

    def _correction(self, dx: Vector, du: Rows, size: Scalar) -> tuple[Vector, Rows]:
        """Refinement against du as it came out, since a large D multiplies the rounding of K dx."""
        barrier, images, slopes = constant((self.barrier, self.images, self.slopes))
        slopes = tree.add(slopes, barrier.gathered(du, images))
        left = barrier.splitting.gradient(slopes)
        for part in self.hessians:
            left = tree.add(left, part.apply(dx))
        # Below the rounding of its terms, a residual would only drive x along the null space.
        epsilon, system = dtypes.epsilon(du), self.system
        terms = tree.total(tree.divide(barrier.splitting.gradient_squares(slopes), system.diagonal))
        enough = epsilon**1.5 * size + 16 * epsilon**2 * terms
        ddx = system.solve(tree.scale(-1, left), epsilon**0.8, enough, REFINEMENTS).x
        return ddx, self.weights * barrier.spread(barrier.splitting.images(ddx))

    def trusted(self, dx: Vector, curvature: Scalar, length: Scalar) -> Scalar:
        """The length, cut until the smooth terms are finite and curve no more than was assumed."""
        splitting = constant(self.barrier.splitting)
        curved = [
            i for i, t in enumerate(splitting.terms) if t.is_smooth and not t.function.is_quadratic
        ]
        if not curved:
            return length
        images, slopes, moves = constant((self.images, self.slopes, splitting.images(dx)))
        sizes = jax.tree.map(abs, [(slopes[i], moves[i]) for i in curved])
        rounding = 16 * dtypes.epsilon(length) * sum(tree.inner(*pair) for pair in sizes)

        def is_too_long(t: Scalar) -> Flag:
            ahead = tree.add_scaled(images, t, moves)
            rise = sum(
                tree.inner(
                    tree.subtract(splitting.terms[i].function.grad(ahead[i]), slopes[i]), moves[i]
                )
                for i in curved
            )
            is_mild = rise <= jnp.maximum(1.5 * t, 0.9) * curvature + rounding
            return ~(is_mild & splitting.is_inside(ahead)) & (t > 0)

        return jax.lax.while_loop(
            is_too_long, lambda t: t * jnp.where(t > 1 / 64, 0.5, 0.25), length
        )

    def is_held_back(self, direction: Interior, scales: Scales) -> Flag:
        """Whether the proximal term leaves most of the violation, although that is not rounding."""
        barrier, images, offset, du = constant(
            (self.barrier, self.images, self.offset, direction.duals)
        )
        sigma = jnp.where(barrier.is_free, barrier.steps(scales.steps, images), 0)
        violation = jnp.sum(sigma * offset**2)
        rounding = dtypes.epsilon(offset) * jnp.sum(sigma * barrier.spread(images) ** 2)
        return (4 * jnp.sum(sigma * (self.proximal * du) ** 2) > violation) & (violation > rounding)
